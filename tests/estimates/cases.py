"""Small models, each with its evidence and moments from closed forms or quadrature that use none of the package."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_gibbs as pg

norm = stats.norm.logpdf
CASES = {}

DISASTERS = np.array(
    [
        int(c)
        for c in "4540143406334026335453144155342522342132211113001011003103220111010100021000110233111211112420001400"
    ]
)
X = np.array([-1.3, -0.6, -0.2, 0.1, 0.5, 0.9, 1.4, 2.2])
Y = np.array([-0.9, 0.8, 0.1, 1.3, 0.7, 2.4, 1.9, 3.8])
HITS = np.array([0, 0, 1, 0, 1, 0, 1, 1])
COUNTS = np.array([0, 1, 0, 2, 3, 2, 6, 9])


@dataclass
class Truth:
    log_evidence: float
    moments: dict  # by name: the mean and the sd


def case(function):
    @cache
    def built():
        with pm.Model() as model:
            truth = function()
        return model, truth

    CASES[function.__name__] = built
    return built


def sample(model, draws=1000, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pg.sample(draws, **{"tune": 300, "chains": 2, "cores": 1, "random_seed": 5, **quiet, **options}, model=model)


@cache
def sampled(name):
    model, truth = CASES[name]()
    return model, truth, sample(model)


def assert_close(estimate, truth, error):
    """Within 4.5 standard errors; the rest of the allowance is for the truth's quadrature and float32 constants."""
    estimate, error = np.asarray(estimate), np.asarray(error)
    assert estimate.shape == np.shape(truth)
    assert np.isfinite(error).all()
    assert (np.abs(estimate - truth) <= 4.5 * error + 2e-5).all(), (estimate, truth, error)


def grid(*ranges, points=64):
    """Gauss-Legendre nodes over a box, as flat arrays, and last the logs of their weights."""
    t, w = special.roots_sh_legendre(points)
    nodes = np.meshgrid(*(a + (b - a) * t for a, b in ranges), indexing="ij")
    weights = sum(np.meshgrid(*(np.log((b - a) * w) for a, b in ranges), indexing="ij"))
    return [x.ravel() for x in (*nodes, weights)]


def weighted(logs, **values):
    """The truth from points with these log masses; a value may be a pair of conditional means and variances."""
    p, moments = special.softmax(logs), {}
    for name, x in values.items():
        x, variance = x if isinstance(x, tuple) else (x, np.zeros_like(x))
        mean = np.tensordot(p, x, 1)
        moments[name] = mean, np.sqrt(np.tensordot(p, variance + (x - mean) ** 2, 1))
    return Truth(special.logsumexp(logs), moments)


def linear(y, design, mean, covariance, noise):
    """The evidence, and posterior means and variances, of a normal linear model."""
    marginal = design @ covariance @ design.T + noise * np.eye(len(y))
    gain = covariance @ design.T @ np.linalg.inv(marginal)
    evidence = stats.multivariate_normal.logpdf(y, design @ mean, marginal)
    return evidence, mean + gain @ (y - design @ mean), np.diag(covariance - gain @ design @ covariance)


def over(scales, fit):
    return [np.array(column) for column in zip(*map(fit, scales), strict=True)]


@case
def regression():
    design = np.c_[np.ones(8), X]
    beta, variance = pm.Normal("beta", [0.4, -0.2], [2.0, 1.5]), pm.InverseGamma("variance", 3.5, 1.25)
    pm.Normal("y", design @ beta, pt.sqrt(variance), observed=Y)
    u, w = grid((-5, 6), points=120)
    v = np.exp(u)
    evidence, means, variances = over(v, lambda v: linear(Y, design, np.array([0.4, -0.2]), np.diag([4, 2.25]), v))
    return weighted(w + u + evidence + stats.invgamma.logpdf(v, 3.5, scale=1.25), beta=(means, variances), variance=v)


@case
def coal():
    n = DISASTERS.size
    early, late, change = pm.Gamma("early", 2, 0.5), pm.Gamma("late", 1.5, 1.25), pm.DiscreteUniform("change", 1, n - 1)
    pm.Poisson("y", pt.switch(np.arange(n) < change, early, late), observed=DISASTERS)
    k = np.arange(1, n)
    before = np.cumsum(DISASTERS)[:-1]
    a, b, c, d = 2 + before, 0.5 + k, 1.5 + DISASTERS.sum() - before, 1.25 + n - k

    def mass(shape, rate):
        return special.gammaln(shape) - shape * np.log(rate)

    logs = (
        mass(a, b) + mass(c, d) - mass(2, 0.5) - mass(1.5, 1.25) - np.log(n - 1) - special.gammaln(DISASTERS + 1).sum()
    )
    return weighted(logs, early=(a / b, a / b**2), late=(c / d, c / d**2), change=k)


def _binary(link, log_cdf):
    a, b = pm.Normal("a", 0.25, 1.5), pm.Normal("b", -0.5, 1.25)
    pm.Bernoulli("y", link(a + b * X), observed=HITS)
    a, b, w = grid((-7, 7), (-7, 8))
    likelihood = log_cdf((a[:, None] + b[:, None] * X) * (2 * HITS - 1)).sum(1)
    return weighted(w + likelihood + norm(a, 0.25, 1.5) + norm(b, -0.5, 1.25), a=a, b=b)


@case
def probit():
    return _binary(pm.math.invprobit, special.log_ndtr)


@case
def logit():
    return _binary(pm.math.invlogit, special.log_expit)


@case
def scale_priors():
    """A generalised inverse Gaussian, a half-Cauchy through its latent, and a bounded scale."""
    logs, moments = 0.0, {}
    for name, prior, density, top in [
        ("half_normal", pm.HalfNormal("half_normal", 1.5), stats.halfnorm(0, 1.5), 3.0),
        ("half_cauchy", pm.HalfCauchy("half_cauchy", 0.75), stats.halfcauchy(0, 0.75), 6.0),
        ("uniform", pm.Uniform("uniform", 0, 1.75), stats.uniform(0, 1.75), np.log(1.75)),
    ]:
        pm.Normal(f"y_{name}", 0.5, prior, observed=Y)
        u, w = grid((-2, top), points=120)
        s = np.exp(u)
        truth = weighted(w + u + density.logpdf(s) + norm(Y, 0.5, s[:, None]).sum(1), **{name: s})
        logs, moments = logs + truth.log_evidence, moments | truth.moments
    return Truth(logs, moments)


@case
def non_centred():
    tau, z = pm.HalfNormal("tau", 1.25), pm.Normal("z", shape=3)
    pm.Normal("y", 0.25 + tau * z, 1.0, observed=Y[:3])
    t, w = grid((0, 10))
    evidence, means, variances = over(t, lambda t: linear(Y[:3] - 0.25, t * np.eye(3), np.zeros(3), np.eye(3), 1.0))
    return weighted(w + evidence + stats.halfnorm.logpdf(t, 0, 1.25), tau=t, z=(means, variances))


@case
def box():
    b = pm.TruncatedNormal("b", [0.5, -0.25], 1.5, lower=np.array([0.0, -1.0]), upper=np.array([0.75, 1.0]))
    pm.Normal("y", b[0] + b[1] * X, 1.25, observed=Y)
    a, b, w = grid((0, 0.75), (-1, 1))
    prior = stats.truncnorm.logpdf(a, -1 / 3, 1 / 6, 0.5, 1.5) + stats.truncnorm.logpdf(b, -0.5, 5 / 6, -0.25, 1.5)
    return weighted(w + prior + norm(Y, a[:, None] + b[:, None] * X, 1.25).sum(1), b=np.c_[a, b])


@case
def linear_bound():
    """The data bound a sum, through the support of a uniform."""
    b = pm.Normal("b", [0.5, 0.25], [1.0, 0.5])
    pm.Uniform("y", b[0] + 2 * b[1] - 1, b[0] + 2 * b[1] + 0.5, observed=2.0)
    s, b, w = grid((1.5, 3), (-4, 5))
    return weighted(w + norm(s - 2 * b, 0.5, 1) + norm(b, 0.25, 0.5) - np.log(1.5), b=np.c_[s - 2 * b, b])


@case
def proportions():
    p, w = pm.Beta("p", 1.5, 4), pm.Dirichlet("w", np.array([[0.5, 2, 1.25], [3, 1, 2]]))
    pm.Binomial("hits", 9, p, observed=6)
    counts = np.array([[4, 0, 2], [1, 2, 3]])
    pm.Multinomial("counts", 6, w, observed=counts)
    prior = np.array([[0.5, 2, 1.25], [3, 1, 2]])
    evidence = stats.betabinom.logpmf(6, 9, 1.5, 4) + stats.dirichlet_multinomial.logpmf(counts, prior, 6).sum()
    rows, beta = [stats.dirichlet(a) for a in prior + counts], stats.beta(7.5, 7)
    return Truth(
        evidence, {"p": (beta.mean(), beta.std()), "w": ([r.mean() for r in rows], [r.var() ** 0.5 for r in rows])}
    )


@case
def zero_sum():
    group = np.array([0, 0, 1, 1, 1, 2, 2, 2])
    mu, effect = pm.Normal("mu", 0.5, 2), pm.ZeroSumNormal("effect", 0.75, shape=3)
    pm.Normal("y", mu + effect[group], 1.25, observed=Y)
    covariance = np.diag([4.0, 0, 0, 0])
    covariance[1:, 1:] = 0.75**2 * (np.eye(3) - 1 / 3)
    evidence, mean, variance = linear(
        Y, np.c_[np.ones(8), np.eye(3)[group]], np.array([0.5, 0, 0, 0]), covariance, 1.25**2
    )
    return Truth(evidence, {"mu": (mean[0], variance[0] ** 0.5), "effect": (mean[1:], variance[1:] ** 0.5)})


@case
def log_normal():
    x = pm.LogNormal("x", 0.25, 0.75)
    pm.Normal("y", pt.log(x), 1.5, observed=Y)
    evidence, mean, variance = linear(Y, np.ones((8, 1)), np.array([0.25]), np.array([[0.75**2]]), 2.25)
    law = stats.lognorm(variance[0] ** 0.5, scale=np.exp(mean[0]))
    return Truth(evidence, {"x": (law.mean(), law.std())})


@case
def in_turn():
    """Each rate is Gamma only given the other."""
    r = pm.Gamma("r", [2.5, 4], [1.25, 2])
    pm.Poisson("y", pt.stack([r[0] * r[1], r[0]]), observed=[5, 1])
    a, b, w = grid((0, 16), (0, 16), points=100)
    prior = stats.gamma.logpdf(a, 2.5, scale=0.8) + stats.gamma.logpdf(b, 4, scale=0.5)
    return weighted(w + prior + stats.poisson.logpmf(5, a * b) + stats.poisson.logpmf(1, a), r=np.c_[a, b])


@case
def coupled_labels():
    chances, sizes = np.array([0.25, 0.5, 0.625]), np.array([1.0, 0.5, 2.0])
    pm.Normal("y", pt.dot(pm.Bernoulli("z", chances), sizes), 1.0, observed=1.75)
    z = np.array(list(itertools.product([0, 1], repeat=3)))
    return weighted(stats.bernoulli.logpmf(z, chances).sum(1) + norm(1.75, z @ sizes), z=z)


@case
def known_components():
    """Nothing can switch. The labels are summed out, and the count is a prediction."""
    w = pm.Beta("w", 2, 3.5)
    pm.NormalMixture("y", pt.stack([1 - w, w]), [0.0, 2.0], 1.0, observed=Y)
    pm.Poisson("next", 2.5)
    w, logs = grid((0, 1), points=200)
    classes = np.stack([np.log(1 - w)[:, None] + norm(Y), np.log(w)[:, None] + norm(Y, 2)], -1)
    logs = logs + stats.beta.logpdf(w, 2, 3.5) + special.logsumexp(classes, -1).sum(1)
    truth = weighted(logs, w=w, y_probability=special.softmax(classes, -1))
    truth.moments["next"] = 2.5, 2.5**0.5
    return truth


def poisson_truth(log_prior):
    a, b, w = grid((-3, 3), (-1.5, 3.5), points=100)
    likelihood = stats.poisson.logpmf(COUNTS, np.exp(a[:, None] + b[:, None] * X)).sum(1)
    return weighted(w + likelihood + log_prior(a, b), beta=np.c_[a, b], rate=np.exp(a))


def poisson_regression():
    with pm.Model(coords={"term": ["intercept", "slope"]}) as model:
        beta = pm.Normal("beta", [0.5, -0.25], [1.0, 2.0], dims="term")
        pm.Deterministic("rate", pt.exp(beta[0]))
        pm.Poisson("y", pt.exp(beta[0] + beta[1] * X), observed=COUNTS)
    return model, poisson_truth(lambda a, b: norm(a, 0.5) + norm(b, -0.25, 2))
