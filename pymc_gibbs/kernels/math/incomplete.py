"""The regularised incomplete gamma and beta functions, as logarithms and of logarithms, so that nothing underflows.

The smaller tail is computed, and the other is its complement. It is a density times a ratio that neither overflows nor
cancels: a series or a continued fraction (NIST Digital Library of Mathematical Functions, §8.7, §8.9 and §8.17), or,
for shapes so large that those would be long, a quadrature. What does not converge gives NaN.
"""

import math

import numpy as np

from pymc_gibbs.kernels.core.abi import OK, In, Out, inline, kernel, routine, same_sizes
from pymc_gibbs.kernels.math.polygamma import digamma_of_positive
from pymc_gibbs.kernels.math.special import exp_remainder
from pymc_gibbs.kernels.math.stirling import factorial_remainder

_ROUNDING, _FLOOR, _MOST_TERMS = 2.0**-52, 1e-300, 10_000
_SMALL, _LARGE = 1e-3, 500.0  # shapes
_DROP = 45.0  # a quadrature ends where the log density has fallen by about this much
_NODES, _WEIGHTS = (x / 2 for x in np.polynomial.legendre.leggauss(28))  # on [−1/2, 1/2]


@inline
def _complement(log_p: float) -> float:
    return math.log(-math.expm1(log_p)) if log_p > -0.7 else math.log1p(-math.exp(log_p))


@kernel(each=10.0)
def log1mexp_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = _complement(x[i])
    return OK


@routine
def _remainder(x: float) -> float:
    """exp(x) − 1 − x."""
    return exp_remainder(x) if abs(x) < 0.35 else math.exp(x) - 1.0 - x


@routine
def _cell(count: float, log_ratio: float) -> float:
    """The Poisson log probability of a count, at a mean of count · exp(log_ratio)."""
    return -factorial_remainder(count) - count * _remainder(log_ratio)


@routine
def _log_gamma_step(x: float, step: float) -> float:
    """log Γ(x + step) − log Γ(x), for x ≥ 1 and a small step, by Gauss's rule of two points."""
    middle, offset = x + step / 2, step / math.sqrt(12.0)
    return step / 2 * (digamma_of_positive(middle - offset) + digamma_of_positive(middle + offset))


@inline
def _lentz(numerator: float, denominator: float, c: float, d: float) -> tuple[float, float]:
    """One more level of a continued fraction, whose value then grows by the factor c d."""
    c, d = denominator + numerator / c, denominator + numerator * d
    return (c if abs(c) > _FLOOR else _FLOOR), 1.0 / (d if abs(d) > _FLOOR else _FLOOR)


@inline
def _reach(slope: float, curvature: float) -> float:
    """The s at which slope · s + curvature · s² / 2 is `_DROP`."""
    return 2 * _DROP / (slope + math.hypot(slope, math.sqrt(2 * _DROP * curvature)))


@routine
def _log_gamma_integral(a: float, x: float, direction: float) -> float:
    """The density of log X, integrated from log x away from its mode, over its value there."""
    slope, total = abs(a - x), 0.0
    length = _reach(slope, x)
    for k in range(_NODES.size):
        s = length * (0.5 + _NODES[k])
        total += _WEIGHTS[k] * math.exp(-slope * s - x * _remainder(direction * s))
    return math.log(length * total)


@routine
def _log_gamma_series(a: float, x: float, log_x: float) -> float:
    """The lower tail, for x < a + 1. At a small shape it is near 1, and each term of its logarithm is small."""
    term, total = 1.0, 0.0
    for k in range(1, _MOST_TERMS):
        term *= -x / k if a < _SMALL else x / (a + k)
        total += term / (a + k) if a < _SMALL else term
        if abs(term) < _ROUNDING:
            if a < _SMALL:
                return a * log_x - _log_gamma_step(1.0, a) + math.log1p(a * total)
            return _cell(a, log_x - math.log(a)) + math.log1p(total)
    return math.nan


@routine
def _log_gamma_fraction(a: float, x: float) -> float:
    """The upper tail over the density of log X, for x ≥ a + 1."""
    value = c = x + 1.0 - a
    d = 0.0
    for k in range(1, _MOST_TERMS):
        c, d = _lentz(k * (a - k), x + 1.0 - a + 2 * k, c, d)
        value *= c * d
        if abs(c * d - 1.0) <= 4 * _ROUNDING:
            return -math.log(value)
    return math.nan


@routine
def _log_gamma_tail(a: float, log_x: float, upper: bool) -> float:
    x = math.exp(log_x)
    if not (a >= 0.0 and x >= 0.0):
        return math.nan
    if a == 0.0 or a == math.inf or log_x == -math.inf or x == math.inf:
        return 0.0 if upper != (a == 0.0 or x == math.inf) else -math.inf
    is_upper = x >= a + 1.0
    if a < _LARGE and not is_upper:
        tail = _log_gamma_series(a, x, log_x)
    else:
        ratio = _log_gamma_fraction(a, x) if a < _LARGE else _log_gamma_integral(a, x, 1.0 if is_upper else -1.0)
        tail = _cell(a, log_x - math.log(a)) + math.log(a) + ratio
    return tail if upper == is_upper else _complement(tail)


@kernel(sizes=same_sizes, each=150.0)
def log_gamma_tail(n: int, upper: int, a: In, log_x: In, out: Out) -> int:
    """log P(X ≤ x), or log P(X > x) if `upper`, for X ~ Gamma(a). A shape of 0 puts X at 0."""
    for i in range(n):
        out[i] = _log_gamma_tail(a[i], log_x[i], upper != 0)
    return OK


# The rest is for the lower tail of a Beta(a, b) at x = 1 − y, which lies below the mean or near it. Both x and y
# are given, since either may be too small to be had from the other.


@routine
def _log_beta_integral(a: float, b: float, x: float, y: float) -> float:
    """The tail over the density of logit X."""
    slope, total = a * y - b * x, 0.0
    length = _reach(slope, (a + b) * x * y)
    for k in range(_NODES.size):
        s = length * (0.5 + _NODES[k])
        bend = math.log1p(y * _remainder(x * s) + x * _remainder(-y * s))
        total += _WEIGHTS[k] * math.exp(-slope * s - (a + b) * bend)
    return math.log(length * total)


@routine
def _log_beta_fraction(a: float, b: float, x: float, y: float) -> float:
    """The tail over the density of logit X, by the even part of the usual continued fraction."""
    slope = a * y - b * x
    value = c = a / (a + 1.0) * (slope + 1.0)
    d = 0.0
    for m in range(1, _MOST_TERMS):
        below = a + (2 * m - 1)
        share = m * ((b - m) * x)
        numerator = (a + (m - 1)) / below * ((a + b + (m - 1)) * x / below) * share
        c, d = _lentz(numerator, m + share / below + (a + m) / (below + 2.0) * (slope + 1.0 + m * (1.0 + y)), c, d)
        value *= c * d
        if abs(c * d - 1.0) <= 4 * _ROUNDING:
            return -math.log(value)
    return math.nan


@routine
def _log_beta_series(a: float, b: float, x: float, log_x: float) -> float:
    """The tail at a small a. It may be near 1, and then each term of its logarithm is small."""
    term, total = 1.0, 0.0
    for k in range(1, _MOST_TERMS):
        term *= (k - b) * x / k
        total += term / (a + k)
        if abs(term) < _ROUNDING:
            scale = _log_gamma_step(b + 1.0, a) - math.log1p(a / b) - _log_gamma_step(1.0, a)
            return a * log_x + scale + math.log1p(a * total)
    return math.nan


@routine
def _log_beta_tail(a: float, b: float, log_x: float, log_y: float) -> float:
    x, y = math.exp(log_x), math.exp(log_y)
    if a < _SMALL:
        return _log_beta_series(a, b, x, log_x)
    cells = _cell(a, log_x + math.log1p(b / a)) + _cell(b, log_y + math.log1p(a / b)) + factorial_remainder(a + b)
    ratio = _log_beta_fraction(a, b, x, y) if min(a, b) < _LARGE else _log_beta_integral(a, b, x, y)
    return cells + math.log(a / (a + b) * b) + ratio


@routine
def _log_beta_cdf(a: float, b: float, logit: float) -> float:
    if not (a >= 0.0 and b >= 0.0) or math.isnan(logit):
        return math.nan
    if a == 0.0 or b == 0.0 or a == math.inf or b == math.inf:
        return 0.0 if a < b else -math.inf
    if math.isinf(logit):
        return min(logit, 0.0)
    shared = math.log1p(math.exp(-abs(logit)))
    log_x, log_y = min(logit, 0.0) - shared, min(-logit, 0.0) - shared
    if logit < math.log((a + 1.0) / (b + 1.0)):
        return _log_beta_tail(a, b, log_x, log_y)
    return _complement(_log_beta_tail(b, a, log_y, log_x))


@kernel(each=250.0)
def log_beta_cdf(n: int, a: In, b: In, logit: In, out: Out) -> int:
    """log P(logit X ≤ logit), for X ~ Beta(a, b). A shape of 0 puts X at that end."""
    for i in range(n):
        out[i] = _log_beta_cdf(a[i], b[i], logit[i])
    return OK


@kernel(each=1.0)
def log_normal_mass_slope(n: int, lower: In, upper: In, mass: In, out: Out) -> int:
    """log φ(upper) − mass, for mass = log(Φ(upper) − Φ(lower)). Far out those cancel, and Mills's ratio takes over."""
    for i in range(n):
        near, width = max(lower[i], -upper[i]), upper[i] - lower[i]
        if near > 100.0:
            fall = width * (near + width / 2)
            share = _complement(-fall - math.log1p(width / (near + 2.0 / near)))
            out[i] = math.log(near + 1.0 / (near + 2.0 / near)) - share - (fall if lower[i] > 0.0 else 0.0)
        else:
            out[i] = -0.5 * upper[i] ** 2 - 0.5 * math.log(2 * math.pi) - mass[i]
    return OK
