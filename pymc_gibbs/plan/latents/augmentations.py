"""Latent variables that make a factor conjugate in its parameters.

Given the latents, a factor's parts must equal its joint density with them, up to terms that are free
of the model's variables.
"""

from collections.abc import Callable

import numpy as np

from pymc_gibbs.algebra.calls import Work
from pymc_gibbs.algebra.expression import TINY, Const, Node, Var, add, constant, substitute, take
from pymc_gibbs.algebra.functions import at_most, function, require
from pymc_gibbs.graph.distributions import univariate
from pymc_gibbs.graph.distributions.family import family_of
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.kernels.random.draws import (
    draw_gamma,
    draw_inverse_gaussian,
    draw_positive_normal,
    draw_truncated_normal,
)
from pymc_gibbs.kernels.random.polya_gamma import draw_polya_gamma
from pymc_gibbs.plan.labels import draw_labels
from pymc_gibbs.plan.latents.normal_forms import normal_form
from pymc_gibbs.plan.update import Augmentation
from pymc_gibbs.runtime.statements import Run

PROBIT, LOGIT = "Albert-Chib latents", "Pólya-Gamma latents"
INTERVAL, SCALES, LABELS = "latent normals", "a scale mixture", "latent labels"
MOST_TRIALS = 20_000_000  # binomial trials cost one draw each


def _given(factor: Factor, logp: Node) -> list[Factor]:
    return [Factor(factor.name, factor.weight * logp)]


def _probit(factor: Factor) -> Augmentation | None:
    """Albert and Chib (1993): Φ(η) = P(z > 0) for z ~ N(η, 1)."""
    eta, counts, weight = factor.parameters["eta"], factor.parameters["counts"], factor.weight
    assert isinstance(counts, Const)
    if counts.value.sum() > MOST_TRIALS:
        return None
    if counts.upper > 1:
        rows = np.repeat(np.arange(eta.size), counts.value.astype(int))
        eta, weight = take(eta, rows), take(weight, rows) if isinstance(weight, Node) else weight
    z = Var(f"latents of {factor.name}", eta.size)
    part = Factor(factor.name, -0.5 * (z - eta) ** 2 * weight, parameters={"eta": eta})
    return Augmentation(PROBIT, factor, [Run(draw_positive_normal, z.size, eta, z)], [part], z)


def _logit(factor: Factor) -> Augmentation | None:
    """Polson, Scott and Windle (2013): sigmoid(η)ⁿ ∝ E exp(nη/2 − ωη²/2), and ω | η ~ PG(n, η)."""
    eta, counts = factor.parameters["eta"], factor.parameters["counts"]
    assert isinstance(counts, Const)
    if counts.value.sum() > MOST_TRIALS:
        return None
    omega = Var(f"latents of {factor.name}", eta.size, (TINY, np.inf))
    parts = _given(factor, 0.5 * counts * eta - 0.5 * omega * eta**2)
    return Augmentation(LOGIT, factor, [Run(draw_polya_gamma, omega.size, counts, eta, omega)], parts, omega)


def _interval(factor: Factor) -> Augmentation:
    """A normal that is only known to lie in an interval: censored data (Chib 1992), and ordered probit."""
    mu, sigma, lower, upper = (factor.parameters[name] for name in ("mu", "sigma", "lower", "upper"))
    z = Var(f"latents of {factor.name}", mu.size)
    draw = Run(draw_truncated_normal, z.size, sigma**-2, mu * sigma**-2, lower, upper, z)
    parts = _given(factor, univariate.normal(z, mu, sigma) + univariate.between(lower, z, upper))
    return Augmentation(INTERVAL, factor, [draw], parts, z)


def _student(factor: Factor) -> Augmentation:
    """Student's t, whole or half, is normal given a precision λ ~ Gamma(ν/2, ν/2)."""
    x, sigma = factor.value, factor.parameters["sigma"]
    assert x is not None
    nu, mu = (factor.parameters.get(name, constant(default, x.size)) for name, default in (("nu", 1), ("mu", 0)))
    precision = Var(f"precisions of {factor.name}", x.size, (TINY, np.inf))
    draw = Run(draw_gamma, x.size, (nu + 1) / 2, (nu + (x - mu) ** 2 * sigma**-2) / 2, precision, Work(x.size))
    logp = univariate.normal(x, mu, sigma * precision**-0.5) + univariate.gamma(precision, nu / 2, 2 / nu)
    half = require(at_most(0, x)) if family_of(factor).student == "half" else 0.0
    return Augmentation(SCALES, factor, [draw], _given(factor, logp + half), precision)


def _laplace(factor: Factor) -> Augmentation:
    """Park and Casella (2008): Laplace is normal given a precision, whose conditional is inverse Gaussian."""
    x, mu, sigma = factor.value, factor.parameters["mu"], factor.parameters["sigma"]
    assert x is not None
    precision = Var(f"precisions of {factor.name}", x.size, (TINY, np.inf))
    draw = Run(draw_inverse_gaussian, x.size, function("abs", x - mu) / sigma, constant(1.0, x.size), precision)
    parts = _given(factor, univariate.normal(x, mu, sigma * precision**-0.5))
    return Augmentation(SCALES, factor, [draw], parts, precision)


def _mixture(factor: Factor) -> Augmentation:
    """Diebolt and Robert (1994): the labels that the mixture sums out."""
    label = factor.label
    assert label is not None
    joint = add(*(part.logp for part in factor.parts))
    logits = [substitute(joint, {label: constant(c, label.size)}) for c in range(int(label.upper) + 1)]
    parts = [form for part in factor.parts for form in normal_form(part)]
    return Augmentation(LABELS, factor, draw_labels(label, logits), parts, label)


_BY_FAMILY: dict[str, Callable[[Factor], Augmentation | None]] = {
    "probit": _probit,
    "logit": _logit,
    "interval_normal": _interval,
    "laplace": _laplace,
    "mixture": _mixture,
}


def augment(factor: Factor) -> Augmentation | None:
    if family_of(factor).student:
        return _student(factor)
    return _BY_FAMILY[factor.family](factor) if factor.family in _BY_FAMILY else None
