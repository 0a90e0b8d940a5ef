"""Special functions that distributions' tails and normalising constants need, with their derivatives."""

import numpy as np

from pymc_gibbs.algebra import stirling
from pymc_gibbs.algebra.calls import Call, adjoint, elementwise_call
from pymc_gibbs.algebra.expression import Node, Where, through_choice, where
from pymc_gibbs.algebra.functions import Function, at_most, define, exp, function, less, log
from pymc_gibbs.kernels.math import bessel, incomplete
from pymc_gibbs.kernels.math import hypergeometric as gauss

_STEP = 2e-5  # of a central difference, in units of the distance over which the function changes
_FAR = -1e7  # the logarithm of a tail that has too few digits left to be subtracted from that of its density
_NEGATIVE = (-np.inf, 0.0)


def log_gamma_tail(shape: Node | float, log_x: Node, upper: bool = False) -> Node:
    """log P(X ≤ x), or log P(X > x) if `upper`, for X ~ Gamma(shape)."""
    return elementwise_call(incomplete.log_gamma_tail, shape, log_x, options=[int(upper)], bounds=_NEGATIVE)


def log_beta_cdf(a: Node | float, b: Node | float, logit: Node) -> Node:
    """log P(logit X ≤ logit), for X ~ Beta(a, b)."""
    return elementwise_call(incomplete.log_beta_cdf, a, b, logit, bounds=_NEGATIVE)


def log_scaled_bessel(order: Node, x: Node) -> Node:
    """log(I(x) exp(−x)), for the modified Bessel function I of the first kind."""
    return elementwise_call(bessel.log_scaled_bessel, order, x)


def hypergeometric(a: Node, b: Node, c: Node, z: Node) -> Node:
    return elementwise_call(gauss.hypergeometric, a, b, c, z)


def opposite_tail(log_p: Node) -> Node | None:
    """log(1 − p), if p is a function whose complement is known. Formed from p, that is lost once p rounds to 1."""
    if isinstance(log_p, Function):
        x = log_p.args[0]
        if log_p.name in ("log_ndtr", "log_sigmoid"):
            return function(log_p.name, -x)
        if log_p.name == "log1mexp":
            return where(at_most(x, 0), x, np.nan)
        if log_p.name == "log1m" and x.lower >= 0 and x.upper <= 1:
            return log(x)
    if isinstance(log_p, Call) and log_p.kernel is incomplete.log_gamma_tail:
        _, upper, shape, log_x = log_p.operands
        return log_gamma_tail(shape, log_x, not upper)
    if isinstance(log_p, Call) and log_p.kernel is incomplete.log_beta_cdf:
        a, b, logit = log_p.args
        return log_beta_cdf(b, a, -logit)
    return through_choice(log1mexp, log_p) if isinstance(log_p, Where) else None


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


log1mexp = define(  # log(1 − exp(x))
    "log1mexp",
    _log1mexp,
    incomplete.log1mexp_of,
    lambda y, x: -function("exp_difference", x, y),
    bounds=_NEGATIVE,
    simplify=opposite_tail,
)


def log_exponential_cdf(log_x: Node) -> Node:
    """log(1 − exp(−x)), also where x underflows."""
    return where(less(log_x, -40), log_x, log1mexp(-exp(log_x)))


def _by_shape(node: Call, position: int, unit: Node) -> Node:
    """A derivative that has no closed form, by central differences. Its error, about 1e-9, can only cost speed."""
    args, step = node.args, _STEP * unit
    high, low = (node.rebuild([*args[:position], args[position] + h, *args[position + 1 :]]) for h in (step, -step))
    return (high - low) / (2 * step)


def _hazard(log_density: Node, log_tail: Node, slope: Node) -> Node:
    """A density over its tail. Far out that is the size of the log density's `slope`, to seven digits."""
    return where(less(log_tail, _FAR), function("abs", slope), exp(log_density - log_tail))


@adjoint(gauss.hypergeometric)
def _of_hypergeometric(node: Call, position: int, pull: Node) -> Node:
    a, b, c, z = node.args
    return pull * (
        _by_shape(node, position, a**0) if position < 3 else a * b / c * hypergeometric(a + 1, b + 1, c + 1, z)
    )


@adjoint(incomplete.log_gamma_tail)
def _of_gamma_tail(node: Call, position: int, pull: Node) -> Node:
    _, upper, a, log_x = node.operands
    if position == 0:
        return pull * _by_shape(node, 0, a * (1 + a / (1 - node)) ** -0.5)
    return pull * _hazard(stirling.log_gamma_density(a, log_x), node, a - exp(log_x)) * (-1.0 if upper else 1.0)


@adjoint(incomplete.log_beta_cdf)
def _of_beta_cdf(node: Call, position: int, pull: Node) -> Node:
    a, b, logit = node.args
    if position < 2:
        return pull * _by_shape(node, position, node.args[position] * (1 + a * b / (a + b) / (1 - node)) ** -0.5)
    log_x, log_y = function("log_sigmoid", logit), function("log_sigmoid", -logit)
    return pull * _hazard(stirling.log_beta_density(a, b, log_x, log_y), node, a * exp(log_y) - b * exp(log_x))


@adjoint(bessel.log_scaled_bessel)
def _of_bessel(node: Call, position: int, pull: Node) -> Node:
    order, x = node.args
    if position == 0:
        return pull * _by_shape(node, 0, order)
    return pull * (exp(log_scaled_bessel(order + 1, x) - node) + order / x - 1)
