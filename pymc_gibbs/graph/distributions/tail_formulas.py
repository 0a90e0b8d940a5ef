"""Both tails of each scalar family, as logarithms: log P(X ≤ x) and log P(X > x), for any x.

The smaller of the two is never formed from the larger, nor from a probability that could underflow.
"""

import numpy as np
import pymc as pm

from pymc_gibbs.algebra.expression import Node, where
from pymc_gibbs.algebra.functions import (
    at_most,
    exp,
    function,
    less,
    log,
    log1m,
    log_ndtr_between,
    logaddexp,
    maximum,
    minimum,
)
from pymc_gibbs.algebra.special import log1mexp, log_beta_cdf, log_exponential_cdf, log_gamma_tail
from pymc_gibbs.graph.distributions import counts, univariate  # noqa: F401  (their records come first)
from pymc_gibbs.graph.distributions.family import tails_of
from pymc_gibbs.graph.distributions.univariate import LOG_ROOT_TWO_PI, between, nonnegative, positive, standardised

Pair = tuple[Node, Node]
LOG_TWO = np.log(2)


def _log_ndtr(z: Node) -> Node:
    return function("log_ndtr", z)


def _clipped(x: Node, lower: Node | float, upper: Node | float) -> Node:
    return minimum(maximum(x, lower), upper)


def _log_from_zero(x: Node) -> Node:
    return log(maximum(x, 0))


def _chosen(condition: Node, first: Pair, second: Pair) -> Pair:
    return where(condition, first[0], second[0]), where(condition, first[1], second[1])


def _from_upper(log_q: Node) -> Pair:
    return log1mexp(log_q), log_q


def _of_exponential(log_x: Node) -> Pair:
    return log_exponential_cdf(log_x), -exp(log_x)


def _of_gamma(shape: Node | float, log_x: Node) -> Pair:
    return log_gamma_tail(shape, log_x), log_gamma_tail(shape, log_x, upper=True)


def _of_beta(a: Node, b: Node, logit: Node) -> Pair:
    return log_beta_cdf(a, b, logit), log_beta_cdf(b, a, -logit)


def _log_mills(z: Node) -> Node:
    """log(Φ(−z) exp(z² / 2))."""
    return where(less(0, z), log(function("erfcx", z / np.sqrt(2))) - LOG_TWO, _log_ndtr(-z) + z**2 / 2)


def _change_of_mills(z: Node, step: Node) -> Node:
    """`_log_mills` at z + step, less that at z. Over a short step those would cancel, and its slope serves."""
    middle = z + step / 2
    slope = middle - exp(-_log_mills(middle) - LOG_ROOT_TWO_PI)
    return where(less(step, 1e-4 * maximum(z, 1)), step * slope, _log_mills(z + step) - _log_mills(z))


def _positive_scale(mu: Node, sigma: Node) -> Node:
    return positive(sigma)


@tails_of(pm.Normal, _positive_scale)
def normal(x: Node, mu: Node, sigma: Node) -> Pair:
    z = (x - mu) / sigma
    return _log_ndtr(z), _log_ndtr(-z)


@tails_of(pm.LogNormal, _positive_scale)
def log_normal(x: Node, mu: Node, sigma: Node) -> Pair:
    return normal(_log_from_zero(x), mu, sigma)


@tails_of(pm.HalfNormal, _positive_scale)
def half_normal(x: Node, mu: Node, sigma: Node) -> Pair:
    z = maximum(x - mu, 0) / sigma
    return log_ndtr_between(-z, z), LOG_TWO + _log_ndtr(-z)


@tails_of(pm.TruncatedNormal, lambda mu, sigma, lower, upper: positive(sigma) + nonnegative(upper - lower))
def truncated_normal(x: Node, mu: Node, sigma: Node, lower: Node, upper: Node) -> Pair:
    a, z, b = (standardised(end, mu, sigma) for end in (lower, _clipped(x, lower, upper), upper))
    mass = log_ndtr_between(a, b)
    return log_ndtr_between(a, z) - mass, log_ndtr_between(z, b) - mass


@tails_of(pm.Logistic, _positive_scale)
def logistic(x: Node, mu: Node, sigma: Node) -> Pair:
    z = (x - mu) / sigma
    return function("log_sigmoid", z), function("log_sigmoid", -z)


@tails_of(pm.Laplace, _positive_scale)
def laplace(x: Node, mu: Node, sigma: Node) -> Pair:
    z = (x - mu) / sigma
    return _chosen(less(z, 0), _from_upper(z - LOG_TWO)[::-1], _from_upper(-z - LOG_TWO))


@tails_of(pm.Gumbel, _positive_scale)
def gumbel(x: Node, mu: Node, sigma: Node) -> Pair:
    return _of_exponential((mu - x) / sigma)[::-1]


@tails_of(pm.Moyal, _positive_scale)
def moyal(x: Node, mu: Node, sigma: Node) -> Pair:
    return _of_gamma(0.5, (mu - x) / sigma - LOG_TWO)[::-1]


@tails_of(pm.Cauchy, _positive_scale)
def cauchy(x: Node, mu: Node, sigma: Node) -> Pair:
    return log(function("arctan2", sigma, mu - x) / np.pi), log(function("arctan2", sigma, x - mu) / np.pi)


@tails_of(pm.HalfCauchy, positive)
def half_cauchy(x: Node, sigma: Node) -> Pair:
    x = maximum(x, 0)
    return log(function("arctan2", x, sigma) * (2 / np.pi)), log(function("arctan2", sigma, x) * (2 / np.pi))


@tails_of(pm.StudentT, lambda nu, mu, sigma: positive(nu, sigma))
def student_t(x: Node, nu: Node, mu: Node, sigma: Node) -> Pair:
    """nu / (nu + t²) is a Beta(nu / 2, 1/2). At t = 0 its logit has no derivative, so a tangent serves near there."""
    log_size = log(function("abs", x - mu)) - log(sigma)
    beyond = log_beta_cdf(nu / 2, 0.5, log(nu) - 2 * log_size) - LOG_TWO
    within = log1mexp(beyond)
    rise = 2 * (x - mu) / sigma * exp(univariate.log_student_peak(nu))
    central = log1m(-rise) - LOG_TWO, log1m(rise) - LOG_TWO
    is_central = less(log_size - minimum(log(nu), 0) / 2, np.log(1e-6))
    return _chosen(is_central, central, _chosen(less(x, mu), (beyond, within), (within, beyond)))


@tails_of(pm.SkewStudentT, lambda a, b, mu, sigma: positive(a, b, sigma))
def skew_student_t(x: Node, a: Node, b: Node, mu: Node, sigma: Node) -> Pair:
    return _of_beta(a, b, univariate.skew_student_logit(x, a, b, mu, sigma))


@tails_of(pm.ExGaussian, lambda mu, sigma, nu: positive(sigma, nu))
def ex_gaussian(x: Node, mu: Node, sigma: Node, nu: Node) -> Pair:
    """PyMC's density is the normal's where nu is at most a twentieth of sigma, and the tails go with it."""
    z, ratio = (x - mu) / sigma, sigma / nu
    lower = _log_ndtr(z) + log1mexp(_change_of_mills(-z, ratio))
    upper = logaddexp(_log_ndtr(-z), ratio * (ratio / 2 - z) + _log_ndtr(z - ratio))
    return _chosen(less(0.05 * sigma, nu), (lower, upper), normal(x, mu, sigma))


@tails_of(pm.Wald, lambda mu, lam, shift: positive(mu, lam) + nonnegative(shift))
def wald(x: Node, mu: Node, lam: Node, shift: Node) -> Pair:
    """The cdf is Φ(z) + exp(2 lam / mu) Φ(−z − step), and that exponential is what Mills's ratio takes out."""
    time = maximum(x - shift, 0)
    step = 2 * (lam / time) ** 0.5
    z = step / 2 * (time / mu - 1)
    lower = logaddexp(_log_ndtr(z), _log_mills(step / 2 * (time / mu + 1)) - z**2 / 2)
    upper = _log_ndtr(-z) + log1mexp(_change_of_mills(z, step))
    return _chosen(less(0, time), (lower, upper), _from_upper(0 * x))


@tails_of(pm.Gamma, positive)
def gamma(x: Node, alpha: Node, scale: Node) -> Pair:
    return _of_gamma(alpha, _log_from_zero(x) - log(scale))


@tails_of(pm.InverseGamma, positive)
def inverse_gamma(x: Node, alpha: Node, beta: Node) -> Pair:
    return _of_gamma(alpha, log(beta) - _log_from_zero(x))[::-1]


@tails_of(pm.Weibull, positive)
def weibull(x: Node, alpha: Node, scale: Node) -> Pair:
    lower = log_exponential_cdf(alpha * (_log_from_zero(x) - log(scale)))
    return lower, -univariate.cumulative_hazard(maximum(x, 0), alpha, scale)


@tails_of(pm.Exponential, positive)
def exponential(x: Node, scale: Node) -> Pair:
    return weibull(x, x**0, scale)


@tails_of(pm.Pareto, positive)
def pareto(x: Node, alpha: Node, least: Node) -> Pair:
    return _from_upper(alpha * (log(least) - log(maximum(x, least))))


@tails_of(pm.Beta, positive)
def beta(x: Node, a: Node, b: Node) -> Pair:
    x = _clipped(x, 0, 1)
    return _of_beta(a, b, log(x) - log1m(x))


@tails_of(pm.Kumaraswamy, positive)
def kumaraswamy(x: Node, a: Node, b: Node) -> Pair:
    log_power = a * log(_clipped(x, 0, 1))
    upper = b * log1mexp(log_power)
    return log_exponential_cdf(where(less(log_power, -40), log(b) + log_power, log(-upper))), upper


@tails_of(pm.Uniform, lambda lower, upper: nonnegative(upper - lower))
def uniform(x: Node, lower: Node, upper: Node) -> Pair:
    return _from_lengths(x - lower, upper - x, upper - lower)


def _from_lengths(below: Node, above: Node, whole: Node) -> Pair:
    return log(_clipped(below, 0, whole)) - log(whole), log(_clipped(above, 0, whole)) - log(whole)


@tails_of(pm.Triangular, between)
def triangular(x: Node, lower: Node, mode: Node, upper: Node) -> Pair:
    def corner(distance: Node, side: Node) -> Node:
        return where(less(0, distance), 2 * log(distance) - log(side) - log(upper - lower), -np.inf)

    left, right = corner(x - lower, mode - lower), corner(upper - x, upper - mode)
    return _chosen(less(x, mode), _from_upper(left)[::-1], _from_upper(right))


def _counts_up_to(x: Node) -> Node:
    """How many of 0, 1, 2, … are at most x."""
    return maximum(function("floor", x) + 1, 0)


def _probability(p: Node) -> Node:
    return between(0, p, 1)


@tails_of(pm.Poisson, nonnegative)
def poisson(x: Node, rate: Node) -> Pair:
    return _of_gamma(_counts_up_to(x), log(rate))[::-1]


@tails_of(pm.Bernoulli, _probability)
def bernoulli(x: Node, p: Node) -> Pair:
    outside = log(at_most(1, x)), log(less(x, 0))
    return _chosen(at_most(0, x) * less(x, 1), (log1m(p), log(p)), outside)


@tails_of(pm.Binomial, lambda n, p: nonnegative(n) + _probability(p))
def binomial(x: Node, n: Node, p: Node) -> Pair:
    count = _counts_up_to(x)
    return _of_beta(maximum(n + 1 - count, 0), count, log1m(p) - log(p))


@tails_of(pm.NegativeBinomial, lambda n, p: positive(n) + _probability(p))
def negative_binomial(x: Node, n: Node, p: Node) -> Pair:
    return _of_beta(n, _counts_up_to(x), log(p) - log1m(p))


@tails_of(pm.Geometric, _probability)
def geometric(x: Node, p: Node) -> Pair:
    return _from_upper(_counts_up_to(x - 1) * log1m(p))


@tails_of(pm.DiscreteWeibull, lambda p, beta: positive(p, 1 - p, beta))
def discrete_weibull(x: Node, p: Node, beta: Node) -> Pair:
    return _of_exponential(log(-log(p)) + beta * log(_counts_up_to(x)))


@tails_of(pm.DiscreteUniform, lambda lower, upper: nonnegative(upper - lower))
def discrete_uniform(x: Node, lower: Node, upper: Node) -> Pair:
    last = function("floor", x)
    return _from_lengths(last - lower + 1, upper - last, upper - lower + 1)
