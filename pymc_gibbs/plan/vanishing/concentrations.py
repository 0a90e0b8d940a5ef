"""Gamma, Beta and Dirichlet effects whose concentration may explode.

Their relative spread is one over the root of the least shape. A double holds 1e-16, and rounded effects would say that
the concentration is either infinite or far too small. So the shapes are scaled down together, to `MOST_SHAPE` or so.
That keeps the means, and widens the effects by at most 1e-9 of their size. A count n sees a change of n / MOST_SHAPE.

Conjugate effects can then be integrated out. Any others are standardised, as normal effects are.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from pymc_gibbs.algebra import stirling
from pymc_gibbs.algebra.expression import Node, Var, add
from pymc_gibbs.algebra.functions import function, log, minimum
from pymc_gibbs.algebra.square import each_row, row_sums
from pymc_gibbs.algebra.terms import depends
from pymc_gibbs.graph.distributions import multivariate, univariate
from pymc_gibbs.graph.distributions.family import family_of
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.graph.tensor import Tensor
from pymc_gibbs.plan import coordinates
from pymc_gibbs.plan.gaussian.bounds import own_bounds
from pymc_gibbs.plan.reach import reaches
from pymc_gibbs.plan.rules.beta import beta
from pymc_gibbs.plan.rules.gamma import gamma
from pymc_gibbs.plan.target import Target, first_that_holds
from pymc_gibbs.plan.update import Refused
from pymc_gibbs.plan.vanishing.standardised import Standardisation, in_units

MOST_SHAPE = 1e18


def shapes_of(factor: Factor) -> list[Node]:
    """The parameters that concentrate a factor, if its family has such."""
    return [factor.parameters[name] for name in family_of(factor).shapes]


def with_capped_concentrations(target: Target, movable: Collection[Var]) -> Target:
    """Of the priors of variables whose shapes, by the priors of some `movable` ones, may pass the cap."""
    causes: dict[Node, list[Var]] = {}  # by shape
    capped: dict[Factor, Factor] = {}
    for factor in target.factors:
        if (shapes := shapes_of(factor)) and isinstance(factor.value, Var) and factor.weight == 1:
            if (shape := shapes[0]) not in causes:
                found = reaches(target, 1 / shape, [v for v in shape.variables if v in movable])
                causes[shape] = [reach.variable for reach in found if reach.least < -math.log(MOST_SHAPE)]
            if causes[shape]:
                capped[factor] = _capped(factor, factor.value, target.unknowns[factor.value].shape)
    if capped:
        target = target.restated(capped)
        target.far_reaching = target.far_reaching.union(*causes.values())
    return target


def of_exploding_concentrations(target: Target, movable: Collection[Var]) -> list[Standardisation]:
    """For the `movable` effects whose shapes were capped, and which are not conjugate to their children."""
    found = []
    for prior in target.factors:
        u, shapes = prior.value, shapes_of(prior)
        if not (isinstance(u, Var) and u in movable and shapes and not family_of(prior).surface):
            continue
        unknown = target.unknowns[u]
        is_whole = unknown.kind == "real" and own_bounds(u) == (0, 1 if prior.family == "beta" else math.inf)
        if not is_whole or unknown.refusal or unknown.order or not depends(add(*shapes), target.far_reaching):
            continue
        try:
            first_that_holds(target, u, gamma, beta)
        except Refused:
            found.append(_standardisation(u, prior, shapes))
    return found


def _standardisation(u: Var, prior: Factor, shapes: Sequence[Node]) -> Standardisation:
    """Of the logarithm or logit. Its density is written whole: under a tiny shape, the Jacobian would cancel it."""
    z, given = Var(u.name, u.size), prior.parameters
    scale = add(*(1 / shape + shape**-2 for shape in shapes)) ** 0.5  # near the root of the sum of trigammas
    if prior.family == "beta":
        centre = log(given["a"]) - log(given["b"])
        logs = (function("log_sigmoid", sign * (centre + scale * z)) for sign in (1, -1))
        logp = stirling.log_beta_density(given["a"], given["b"], *logs)
    else:
        is_inverse, alpha = "beta" in given, given["alpha"]
        centre = log(given["beta"] / alpha if is_inverse else alpha * given["scale"])
        logp = stirling.log_gamma_density(alpha, log(alpha) + scale * (-z if is_inverse else z))
    value, log_slope = coordinates.constrained(centre + scale * z, u)
    standard = Factor(prior.name, logp + log(scale) + univariate.positive(*given.values()))
    present = in_units(coordinates.unconstrained(u), centre, scale)
    return Standardisation(u, z, value, present, log_slope + log(scale), {prior: standard}, scale, centre)


def _capped(factor: Factor, x: Var, shape: tuple[int, ...]) -> Factor:
    """A harmonic sum stands for the least of several shapes. In its product with each, their common factor cancels."""
    given = factor.parameters
    if factor.family == "dirichlet":
        a, width = given["a"], shape[-1]
        a = minimum(a, MOST_SHAPE * a * each_row(row_sums(1 / a, width), width))
        rows = multivariate.dirichlet_density(Tensor(x, shape), Tensor(a, shape)).node
        return replace(factor, logp=rows, parameters={"a": a})
    if factor.family == "beta":
        a, b = given["a"], given["b"]
        new = {"a": minimum(a, MOST_SHAPE * (1 + a / b)), "b": minimum(b, MOST_SHAPE * (1 + b / a))}
    elif factor.family == "gamma":
        new = {
            "alpha": (alpha := minimum(given["alpha"], MOST_SHAPE)),
            "scale": given["scale"] * given["alpha"] / alpha,
        }
    else:
        new = {"alpha": (alpha := minimum(given["alpha"], MOST_SHAPE)), "beta": given["beta"] / given["alpha"] * alpha}
    return replace(factor, logp=getattr(univariate, factor.family)(x, **new), parameters=new)
