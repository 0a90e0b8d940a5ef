"""Each scalar family that PyMC can censor, with its two tails by the textbook and in mpmath."""

from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np
import pymc as pm


class Case(NamedTuple):
    """`tails` gives P(X ≤ x) and P(X > x). The first of the `settings` of its parameters is an ordinary one."""

    distribution: Any
    names: str
    tails: Callable
    settings: list[tuple]
    support: tuple = (-np.inf, np.inf)
    fixed: dict = {}  # noqa: RUF012

    @property
    def discrete(self):
        return issubclass(self.distribution, pm.Discrete)

    def dist(self, *parameters):
        return self.distribution.dist(**dict(zip(self.names.split(), parameters, strict=True)), **self.fixed)

    def mass(self, lower, upper, *parameters):
        """P(lower < X ≤ upper)."""
        (before, from_lower), (to_upper, beyond) = self.tails(lower, *parameters), self.tails(upper, *parameters)
        return to_upper - before if to_upper < from_lower else from_lower - beyond

    def density(self, x, *parameters):
        if self.discrete:
            return self.mass(x - 1, x, *parameters)
        step = (abs(x) or 1) * mp.mpf(10) ** -25
        return self.mass(x - step, x + step, *parameters) / (2 * step)


def normal(z):
    return mp.ncdf(z), mp.ncdf(-z)


def exponential(x):
    return -mp.expm1(-x), mp.exp(-x)


def _fraction(numerator):
    """1 / (1 + a₁ / (1 + a₂ / …)). mpmath's own incomplete functions give up at large shapes."""
    value, c, d = mp.mpf(1), mp.mpf(1), 0
    for k in range(1, 100_000):
        a = numerator(k)
        c, d, before = 1 + a / c, 1 / (1 + a * d), value
        value *= c * d
        if k % 2 and abs(value / before - 1) < mp.eps * 1e6:
            return 1 / value
    raise ArithmeticError


def gamma(a, x):
    if x < a + 30:
        ratio = _fraction(lambda k: (-(a + k // 2) if k % 2 else k // 2) * x / (a + k - 1) / (a + k))
        lower = mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1)) * ratio
        return lower, 1 - lower
    ratio = _fraction(lambda k: ((k + 1) // 2 - a if k % 2 else k // 2) / x)
    upper = mp.exp((a - 1) * mp.log(x) - x - mp.loggamma(a)) * ratio
    return 1 - upper, upper


def beta(a, b, odds):
    if odds > (a + 1) / (b + 1):
        return beta(b, a, 1 / odds)[::-1]
    x, y = odds / (1 + odds), 1 / (1 + odds)

    def numerator(k):
        m = k // 2
        return (-(a + m) * (a + b + m) if k % 2 else m * (b - m)) * x / (a + k - 1) / (a + k)

    lower = x**a * y**b / (a * mp.beta(a, b)) * _fraction(numerator)
    return lower, 1 - lower


def student_t(t, nu):
    outside = beta(nu / 2, mp.mpf(0.5), nu / t**2)[0] / 2 if t else mp.mpf(0.5)
    return (outside, 1 - outside) if t < 0 else (1 - outside, outside)


def skew_student_t(z, a, b):
    root = mp.sqrt(a + b + z**2) + abs(z)
    return beta(a, b, (root**2 / (a + b)) ** mp.sign(z))


def wald(x, mu, lam):
    second = mp.exp(2 * lam / mu) * mp.ncdf(-mp.sqrt(lam / x) * (x / mu + 1))
    lower, upper = normal(mp.sqrt(lam / x) * (x / mu - 1))
    return lower + second, upper - second


def ex_gaussian(x, mu, sigma, nu):
    second = mp.exp((mu - x) / nu + (sigma / nu) ** 2 / 2) * mp.ncdf((x - mu) / sigma - sigma / nu)
    lower, upper = normal((x - mu) / sigma)
    return lower - second, upper + second


def laplace(z):
    return (mp.exp(z) / 2, 1 - mp.exp(z) / 2) if z < 0 else laplace(-z or -mp.eps)[::-1]


def triangular(x, lower, c, upper):
    left, right = (x - lower) ** 2 / (upper - lower) / (c - lower), (upper - x) ** 2 / (upper - lower) / (upper - c)
    return (left, 1 - left) if x < c else (1 - right, right)


def truncated_normal(x, mu, sigma):
    whole = mp.ncdf((mu - 2) / sigma)
    return (whole - mp.ncdf((mu - x) / sigma)) / whole, mp.ncdf((mu - x) / sigma) / whole


def error_function(x):
    return mp.erf(x), mp.erfc(x)


def cauchy(z):
    return mp.atan2(1, -z) / mp.pi, mp.atan2(1, z) / mp.pi


POSITIVE, UNIT = (0.0, np.inf), (0.0, 1.0)
PLACES = [(0.3, 1.7), (-20.0, 1e-3)]
# fmt: off
CASES = {
    "normal": Case(pm.Normal, "mu sigma", lambda x, m, s: normal((x - m) / s), PLACES),
    "log_normal": Case(pm.LogNormal, "mu sigma", lambda x, m, s: normal((mp.log(x) - m) / s), PLACES, POSITIVE),
    "half_normal": Case(pm.HalfNormal, "sigma", lambda x, s: error_function(x / s / mp.sqrt(2)), [(1.7,)], POSITIVE),
    "truncated_normal": Case(
        pm.TruncatedNormal, "mu sigma", truncated_normal, [(0.3, 1.7), (-90.0, 1.1)], (2.0, np.inf), {"lower": 2.0}),
    "logistic": Case(
        pm.Logistic, "mu s", lambda x, m, s: (mp.sigmoid((x - m) / s), mp.sigmoid((m - x) / s)), PLACES),
    "laplace": Case(pm.Laplace, "mu b", lambda x, m, s: laplace((x - m) / s), PLACES),
    "gumbel": Case(pm.Gumbel, "mu beta", lambda x, m, s: exponential(mp.exp((m - x) / s))[::-1], PLACES),
    "moyal": Case(
        pm.Moyal, "mu sigma", lambda x, m, s: error_function(mp.exp((m - x) / s / 2) / mp.sqrt(2))[::-1], PLACES),
    "cauchy": Case(pm.Cauchy, "alpha beta", lambda x, m, s: cauchy((x - m) / s), PLACES),
    "half_cauchy": Case(
        pm.HalfCauchy, "beta", lambda x, s: (2 * mp.atan(x / s) / mp.pi, 2 * cauchy(x / s)[1]), [(1.7,)], POSITIVE),
    "student_t": Case(
        pm.StudentT, "nu mu sigma", lambda x, nu, m, s: student_t((x - m) / s, nu),
        [(130.5, 0.3, 1.7), (3.0, 0.3, 1e-3), (1e-5, 0.3, 1.7), (0.4, 0.3, 1.7), (3e4, 0.3, 1.7), (1e15, 0.3, 1.7)]),
    "skew_student_t": Case(
        pm.SkewStudentT, "a b mu sigma", lambda x, a, b, m, s: skew_student_t((x - m) / s, a, b),
        [(70.5, 90.2, 0.3, 1.7), (0.2, 3.1, 0.3, 1.7), (900.5, 700.1, 0.3, 1.7)]),
    "ex_gaussian": Case(
        pm.ExGaussian, "mu sigma nu", ex_gaussian, [(0.3, 1.7, 2.2), (0.3, 1.7, 0.1), (0.3, 1e-6, 50.0)]),
    "wald": Case(pm.Wald, "mu lam", wald, [(0.5, 4.0), (30.0, 1e-6), (0.5, 1e5)], POSITIVE),
    "gamma": Case(
        pm.Gamma, "alpha beta", lambda x, a, b: gamma(a, b * x),
        [(70.5, 1.7), (3.0, 1e-3), (0.3, 1.7), (1e-14, 1.7), (9e-4, 1.7), (499.5, 1.7), (501.5, 1.7), (1e5, 1.7)],
        POSITIVE),
    "inverse_gamma": Case(
        pm.InverseGamma, "alpha beta", lambda x, a, b: gamma(a, b / x)[::-1], [(70.5, 1.7), (1e-3, 1e-3)], POSITIVE),
    "weibull": Case(
        pm.Weibull, "alpha beta", lambda x, a, b: exponential((x / b) ** a), [(40.5, 1.7), (0.3, 1.7)], POSITIVE),
    "exponential": Case(pm.Exponential, "lam", lambda x, lam: exponential(lam * x), [(1.7,)], POSITIVE),
    "pareto": Case(
        pm.Pareto, "alpha", lambda x, a: exponential(a * mp.log(x / 2)), [(70.5,), (1e-3,)], (2.0, np.inf), {"m": 2.0}),
    "beta": Case(
        pm.Beta, "alpha beta", lambda x, a, b: beta(a, b, x / (1 - x)),
        [(70.5, 400.2), (0.3, 0.6), (1e-14, 2.5), (1e-5, 1e-7), (2.5, 1e12), (700.5, 3000.1), (600.5, 1e12)], UNIT),
    "kumaraswamy": Case(
        pm.Kumaraswamy, "a b", lambda x, a, b: exponential(-b * mp.log1p(-(x**a))), [(70.5, 400.2), (0.3, 0.6)], UNIT),
    "uniform": Case(pm.Uniform, "upper", lambda x, b: (x / b, 1 - x / b), [(1.0,)], UNIT, {"lower": 0.0}),
    "triangular": Case(
        pm.Triangular, "c upper", lambda x, c, b: triangular(x, 0, c, b), [(0.3, 1.0)], UNIT, {"lower": 0.0}),
    "poisson": Case(pm.Poisson, "mu", lambda x, m: gamma(x + 1, m)[::-1], [(3.5,), (1e-30,), (1.1e4,)], POSITIVE),
    "bernoulli": Case(pm.Bernoulli, "p", lambda x, p: (1 - p, p), [(0.3,), (1e-30,)], UNIT),
    "binomial": Case(
        pm.Binomial, "p", lambda x, p: beta(x + 1, 3000 - x, p / (1 - p))[::-1], [(0.03,), (1e-30,), (0.97,)],
        (0.0, 3000.0), {"n": 3000}),
    "negative_binomial": Case(
        pm.NegativeBinomial, "mu alpha", lambda x, m, a: beta(a, x + 1, a / m),
        [(0.7, 2.5), (900.0, 1e-12), (3.5, 1e14), (1.1e4, 1e6), (1e-30, 2.5), (800.0, 900.5)], POSITIVE),
    "geometric": Case(
        pm.Geometric, "p", lambda x, p: exponential(-x * mp.log1p(-p)), [(0.3,), (1e-12,)], (1.0, np.inf)),
    "discrete_weibull": Case(
        pm.DiscreteWeibull, "q beta", lambda x, q, b: exponential(-mp.log(q) * (x + 1) ** b), [(0.7, 1.3)], POSITIVE),
    "discrete_uniform": Case(
        pm.DiscreteUniform, "", lambda x: ((x + 1) / 50, (49 - x) / 50), [()], (0.0, 49.0), {"lower": 0, "upper": 49}),
}
# fmt: on
