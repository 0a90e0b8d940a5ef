"""The step methods for one kind of update each."""

from collections.abc import Collection
from typing import Any

import pymc as pm

from pymc_gibbs.algebra.expression import unpacked
from pymc_gibbs.drivers.base_step import PlannedStep, free_names
from pymc_gibbs.plan.latents.augmentations import INTERVAL, LOGIT, PROBIT
from pymc_gibbs.plan.planner import Planned
from pymc_gibbs.plan.request import Request, moves_from

_OTHERWISE = " Otherwise use Gibbs(), which picks an update that holds, or leave the variable to PyMC."


class _OneRule(PlannedStep):
    _rule = ""

    def __init__(self, vars: Any, *, model: pm.Model | None = None, rng: Any = None, sweeps: int | str = 1) -> None:
        model = pm.modelcontext(model)
        super().__init__(model, Request(free_names(model, vars), self._rule, moves=frozenset()), sweeps, rng)


class GammaGibbs(_OneRule):
    """Draw positive variables from their Gamma or inverse Gamma conditionals.

    Priors: Gamma, Exponential, ChiSquared, InverseGamma, or HalfFlat with a Potential of ``c * log(x)``.
    Children: Poisson, Exponential and Gamma rates; Normal, LogNormal and MvNormal precisions or variances.

    Parameters
    ----------
    vars : variable or list of variables
    model : pymc.Model, optional
    rng : seed or numpy.random.Generator, optional
        `pm.sample` replaces it for each chain.
    sweeps : int or "auto", default 1
        Sweeps for each stored draw.

    Raises
    ------
    NotConjugateError
        If a variable has no such conditional.
    """

    name, _rule = "gamma_gibbs", "gamma"
    _advice = "Use a Gamma prior for a rate or a precision, or an InverseGamma prior for a variance." + _OTHERWISE


class BetaGibbs(_OneRule):
    """Draw probabilities from their Beta conditionals. The parameters are those of `GammaGibbs`.

    Priors: Beta or Uniform(0, 1). Children: Bernoulli, Binomial, NegativeBinomial, Geometric, mixture weights.
    """

    name, _rule = "beta_gibbs", "beta"
    _advice = "Use a Beta prior, and pass the variable or 1 minus it, unscaled, as the children's p." + _OTHERWISE


class DirichletGibbs(_OneRule):
    """Draw rows on the simplex from their Dirichlet conditionals. The parameters are those of `GammaGibbs`.

    Prior: Dirichlet. Children: Categorical, Multinomial, mixture weights; a label may choose the row.
    """

    name, _rule = "dirichlet_gibbs", "dirichlet"
    _advice = "Use a Dirichlet prior, and pass whole rows of it as the children's p." + _OTHERWISE


class CategoricalGibbs(_OneRule):
    """Draw variables with finitely many values by enumeration. The parameters are those of `GammaGibbs`.

    Priors: Categorical, Bernoulli, Binomial, DiscreteUniform. Children: any.
    """

    name, _rule = "categorical_gibbs", "categorical"
    _advice = "Use a Categorical, Bernoulli or DiscreteUniform prior with fewer values." + _OTHERWISE


class _NormalBlock(PlannedStep):
    _forbidden: tuple[str, ...] = ()
    _latents: tuple[str, ...] = ()  # one of these must be used
    _bounded = True

    def __init__(
        self,
        vars: Any,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        elementwise: bool = False,
        sweeps: int | str = 1,
        accelerate: bool | str | Collection[str] = True,
    ) -> None:
        model = pm.modelcontext(model)
        moves = moves_from(accelerate) & ({"scale", "jump", "collapse"} if self._latents else set())
        super().__init__(
            model, Request(free_names(model, vars), "normal", self._forbidden, moves, elementwise), sweeps, rng
        )

    def _objections(self, planned: Planned) -> dict[str, str]:
        updates = [update for update in planned.updates if not update.extra]
        if self._latents and not any(a.kind in self._latents for update in updates for a in update.view.needs):
            return dict.fromkeys(self.request.names, f"no child needs {self._latents[0]}")
        objections = {}
        for update in updates:
            if not self._bounded and not update.conditional.parameters["bounds"].is_free:
                names = dict.fromkeys(repr(f.name) for f in update.view.factors)
                reason = f"its conditional is truncated by its support, its transform or one of {', '.join(names)}"
                objections.update(dict.fromkeys((v.name for v in unpacked(update.variables)), reason))
        return objections


class NormalGibbs(_NormalBlock):
    """Draw variables jointly from their normal conditional.

    Priors: Normal, MvNormal, ZeroSumNormal, GaussianRandomWalk, Flat, StudentT, Cauchy, Laplace.
    Children: Normal, LogNormal and MvNormal whose mean is affine in the variables, also censored, in
    mixtures, or with StudentT or Laplace errors.

    Parameters
    ----------
    vars : variable or list of variables
        They form one block.
    model : pymc.Model, optional
    rng : seed or numpy.random.Generator, optional
        `pm.sample` replaces it for each chain.
    elementwise : bool, default False
        Go coordinate by coordinate instead.
    sweeps : int or "auto", default 1
        Sweeps for each stored draw.
    accelerate : bool or collection of str, default True
        The mixing moves, as for `Gibbs`. Only the probit and logit steps have any.

    Raises
    ------
    NotConjugateError
        If the variables have no such conditional.
    """

    name, _forbidden, _bounded = "normal_gibbs", (PROBIT, LOGIT), False
    _advice = (
        "The children's means must be affine in the block, and their scales free of it. Give variables that "
        "multiply each other a step each; for bounds use TruncatedNormalGibbs, and for binary data "
        "AlbertChibProbit or PolyaGammaLogit." + _OTHERWISE
    )


class TruncatedNormalGibbs(_NormalBlock):
    """Draw variables from a normal conditional under bounds. The parameters are those of `NormalGibbs`.

    Priors: TruncatedNormal, HalfNormal, Uniform or Exponential on a mean; or a normal prior under box or
    linear bounds, from a Potential of 0 and -inf or from an ordered, log or interval transform.
    """

    name = "truncated_normal_gibbs"
    _advice = "The children's means, and any bounds, must be affine in the block." + _OTHERWISE


class AlbertChibProbit(_NormalBlock):
    """Draw probit coefficients given latent normals, which are the step's own (Albert and Chib 1993).

    Children: Bernoulli or Binomial with a probit link on an affine predictor, and OrderedProbit. The
    parameters are those of `NormalGibbs`; ``accelerate="scale"`` adds only the scale move (Liu and Wu 1999).
    """

    name, _forbidden, _latents = "albert_chib_probit", (LOGIT,), (PROBIT, INTERVAL)
    _advice = "Write the children's p as invprobit of a predictor that is affine in the block." + _OTHERWISE


class PolyaGammaLogit(_NormalBlock):
    """Draw logit coefficients given Pólya-Gamma latents (Polson, Scott and Windle 2013).

    Children: Bernoulli or Binomial with a logit link on an affine predictor. The parameters are those of
    `NormalGibbs`.
    """

    name, _forbidden, _latents = "polya_gamma_logit", (PROBIT,), (LOGIT,)
    _advice = "Give the children a logit_p that is affine in the block." + _OTHERWISE
