"""Posteriors with separate modes, each with the exact mass of one. The data are made up.

A builder fills the model in context, and returns a test of the draws for being in that mode, and its mass.
"""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from benchmarks.case import Suite

MODELS = Suite()


def spaced(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


def _cycle(t, y, frequencies, sds, sd_prior):
    """The log likelihood of each frequency, with Normal(0, 1) weights of its sine and cosine integrated out."""
    s, c = np.sin(2 * np.pi * frequencies[:, None] * t), np.cos(2 * np.pi * frequencies[:, None] * t)
    v = sds[:, None] ** 2
    ss, cc, sc, sy, cy = v + (s * s).sum(1), v + (c * c).sum(1), (s * c).sum(1), s @ y, c @ y
    determinant = ss * cc - sc**2
    explained = (cc * sy**2 - 2 * sc * sy * cy + ss * cy**2) / determinant
    logp = ((explained - y @ y) / v - np.log(determinant) - (t.size - 2) * np.log(v)) / 2
    return special.logsumexp(logp + sd_prior[:, None], 0)


@MODELS.add
def faint_cycle():
    """A period among hundreds of false ones, under unknown noise. The test splits the true peak."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 400, 300))
    y = 0.6 * np.cos(2 * np.pi * t / 4.1) + rng.normal(size=t.size)
    phase, w = 2 * np.pi * t / pm.Uniform("period", 1.5, 60), pm.Normal("weights", shape=2)
    pm.Normal("y", w[0] * pt.sin(phase) + w[1] * pt.cos(phase), pm.HalfNormal("noise", 2), observed=y)
    f, sds = 1 / 4.1 + np.linspace(-0.003, 0.003, 3000), np.linspace(0.7, 1.4, 40)
    mass = special.softmax(_cycle(t, y, f, sds, -(sds**2) / 8) - 2 * np.log(f))
    return lambda d: d["period"] < 4.1, mass @ (f > 1 / 4.1)


@MODELS.add
def nightly_alias():
    """A star that is seen only at about midnight shows the frequencies f and 1 − f alike."""
    rng = np.random.default_rng(1)
    t = np.sort(rng.choice(150, 60, replace=False)) + rng.normal(0, 0.012, 60)
    y = 1.2 * np.sin(2 * np.pi * 0.27 * t + 2) + rng.normal(size=t.size)
    f, phase = pm.Uniform("frequency", 0.02, 0.98), pm.Uniform("phase", -np.pi, np.pi)
    pm.Normal("y", pm.Weibull("amplitude", 2, 2**0.5) * pt.sin(2 * np.pi * f * t + phase), 1, observed=y)
    grid = np.linspace(0.02, 0.98, 30_000)
    return lambda d: d["frequency"] > 0.5, special.softmax(_cycle(t, y, grid, np.ones(1), np.zeros(1))) @ (grid > 0.5)


def _regimes(counts, changes):
    """Log rates that change at sorted times. The prior is tilted so that a late first change has a mass of 0.3."""
    n, grid = counts.size, np.linspace(-6, 8, 701)
    sums = np.vstack([0 * grid, stats.poisson.logpmf(counts[:, None], np.exp(grid)).cumsum(0)])
    spans = special.logsumexp(sums - sums[:, None] + stats.norm.logpdf(grid, 0, 2), -1)
    spans[np.tril_indices(n + 1)] = -np.inf
    rest = spans[:, n]
    for _ in range(changes - 1):
        rest = special.logsumexp(spans + rest, 1)
    logp, is_late = spans[0] + rest, np.arange(n + 1) >= 1.5 * n / (changes + 2)
    tilt = special.logit(0.3) - special.logsumexp(logp[is_late]) + special.logsumexp(logp[~is_late])
    times = [pm.DiscreteUniform(f"change {k}", 1, n - 1) for k in range(changes)]
    for k, (earlier, later) in enumerate(itertools.pairwise(times)):
        pm.Potential(f"order {k}", pt.switch(earlier < later, 0, -np.inf))
    pm.Potential("tilt", tilt * (times[0] >= is_late.argmax()))
    level = pm.Normal("level", 0, 2, shape=changes + 1)
    log_rate = level[changes]
    for k in reversed(range(changes)):
        log_rate = pt.switch(np.arange(n) < times[k], level[k], log_rate)
    pm.Poisson("y", pt.exp(log_rate), observed=counts)
    return lambda d: d["change 0"] >= is_late.argmax(), 0.3


def _high_and_low(spells, length):
    return np.random.default_rng(0).poisson(np.repeat(np.resize([3, 9], spells), length))


@MODELS.add
def a_rise_or_a_fall():
    """The rates are not conjugate, and there is one change point too few."""
    return _regimes(_high_and_low(3, 30), 1)


@MODELS.add
def two_of_three_changes():
    return _regimes(_high_and_low(4, 20), 2)


@MODELS.add
def three_of_four_changes():
    """There are too many states to sum out."""
    return _regimes(_high_and_low(5, 16), 3)


@MODELS.add
def one_of_two_lags():
    """The predictor acts at two of ninety lags, with opposite signs."""
    rng, t, slopes = np.random.default_rng(1), np.arange(90, 290), np.linspace(-1, 1, 801)
    x = rng.normal(size=290)
    y = rng.poisson(np.exp(1 + 0.3 * x[t - 5] - 0.3 * x[t - 86]))
    rows = [stats.poisson.logpmf(y[:, None], np.exp(1 + slopes * x[t - k, None])).sum(0) for k in range(90)]
    logp = special.logsumexp(rows + stats.norm.logpdf(slopes), 1)
    weights = np.exp(np.where(np.arange(90) < 45, logp[86] - logp[5], 0))
    lag = pm.Categorical("lag", weights / weights.sum())
    pm.Poisson("y", pt.exp(1 + pm.Normal("slope") * pt.as_tensor(x)[t - lag]), observed=y)
    return lambda d: d["lag"] < 45, special.softmax(logp + np.log(weights))[:45].sum()


def _conflict(loglik):
    mu = pm.StudentT("mu", 6, mu=0, sigma=1)
    pm.StudentT("report", 6, mu=mu, sigma=1, observed=60.0)
    x = np.linspace(-30, 90, 2401)
    logp = stats.t.logpdf(x, 6) + stats.t.logpdf(60 - x, 6) + loglik(x)
    return mu, (lambda d: d["mu"] > 30, special.softmax(logp) @ (x > 30))


@MODELS.add
def conflict_over_1000_counts():
    """A prior and a report disagree about a mean, which slightly moves a thousand Poisson effects."""
    y, z = stats.poisson.ppf((np.arange(1000) + 0.5) / 1000, 6), np.linspace(-6, 6, 241)
    values, counts = np.unique(y, return_counts=True)

    def loglik(x):
        rates = 6 * np.exp(0.2 * z + 0.0001 * x[:, None])
        return sum(
            n * np.log(stats.poisson.pmf(k, rates) @ stats.norm.pdf(z)) for k, n in zip(values, counts, strict=True)
        )

    mu, truth = _conflict(loglik)
    pm.Poisson("y", 6 * pt.exp(pm.Normal("effect", 0.0001 * mu, 0.2, shape=y.size)), observed=y)
    return truth


@MODELS.add
def conflict_in_a_hierarchy():
    """The effects follow the mean closely, under an unknown spread, and their data say nothing of their level."""
    mu, truth = _conflict(lambda x: 0 * x)
    effects = pm.Normal("effect", mu, pm.HalfNormal("spread"), shape=40)
    pm.Poisson("y", 5 * pt.exp(effects - mu), observed=np.round(5 * np.exp(0.7 * spaced(40))))
    return truth


@MODELS.add
def twelve_conflicts():
    """Each of twelve means has two modes of its own, so there are 4,096."""
    mu = pm.StudentT("mu", 8, mu=0, sigma=1, shape=12)
    pm.StudentT("y", 8, mu=mu, sigma=1.05, observed=np.full(12, 35.0))
    x = np.linspace(-20, 55, 3001)
    mass = special.softmax(stats.t.logpdf(x, 8) + stats.t.logpdf(35, 8, x, 1.05)) @ (x > 17.5)
    return lambda d: (d["mu"] > 17.5).mean(-1), mass


def _islands(size, scales, masses, seed):
    """Under a Normal(0, 5) prior, normals about random centres, each with its own correlations."""
    rng, x, parts, centres = np.random.default_rng(seed), pm.Normal("x", 0, 5, shape=size), [], []
    for scale, mass in zip(scales, masses, strict=True):
        centres.append(rng.normal(0, 4, size))
        root = scale * np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.3, 2, size)
        parts.append(np.log(mass) + pm.logp(pm.MvNormal.dist(centres[-1], root @ root.T), x))
    pm.Potential("data", pt.logsumexp(pt.stack(parts)) - pm.logp(pm.Normal.dist(0, 5), x).sum())
    return lambda d: np.linalg.norm(d["x"][..., None, :] - centres, axis=-1).argmin(-1) == 0, masses[0]


@MODELS.add
def three_islands():
    return _islands(30, [0.2, 1, 0.6], [0.25, 0.45, 0.3], 1)


@MODELS.add
def skewed_regimes():
    """Two modes in 150 dimensions, one of them far from normal."""
    x = pm.Flat("x", shape=150)
    parts = pm.logp(pm.Normal.dist(-5, 1), x).sum(), pm.logp(pm.Logistic.dist(5, 0.4), x).sum()
    pm.Potential("data", pt.logaddexp(*parts))
    return lambda d: d["x"].mean(-1) > 0, 0.5


def _mixture(y, means, count, labels):
    sds, weights = pm.Gamma("sds", 2, 1, shape=count), pm.Dirichlet("weights", np.ones(count))
    if labels:
        label = pm.Categorical("label", weights, shape=y.size)
        pm.Normal("y", means[label], sds[label], observed=y)
    else:
        pm.NormalMixture("y", weights, means, sds, observed=y)


def _four_clusters(labels):
    """Three components for four clusters, in a mirrored design: the leftmost pair merges as often as the rightmost."""
    y = np.add.outer([-9, -4, 4, 9], 0.5 * spaced(20)).ravel()
    means = pm.Normal("means", 0, 10, shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
    _mixture(y, means, 3, labels)
    return lambda d: d["means"][..., 1] > 0, 0.5


@MODELS.add
def too_few_components():
    return _four_clusters(labels=False)


@MODELS.add
def too_few_labels():
    return _four_clusters(labels=True)


def _overdispersion(y, rate, sds):
    """By sd, the log of the Bayes factor for normal effects on the log rates."""
    z = np.linspace(-7, 7, 1401)
    each = [stats.poisson.pmf(y[:, None], rate * np.exp(sd * z)) @ special.softmax(-(z**2) / 2) for sd in sds]
    return np.log(each).sum(1) - stats.poisson.logpmf(y, rate).sum()


@MODELS.add
def effects_of_unknown_spread():
    """An indicator switches 60 effects on, and their spread is known only while they are."""
    y, sds = np.round(30 * np.exp(0.3 * spaced(60))), np.linspace(0.002, 1, 250)
    factor = special.logsumexp(_overdispersion(y, 30, sds) + stats.halfnorm.logpdf(sds, 0, 0.5)) + np.log(0.998 / 249)
    on = pm.Bernoulli("on", logit_p=-factor - 0.5)
    effects = pm.HalfNormal("spread", 0.5) * pm.Normal("z", shape=y.size)
    pm.Poisson("y", 30 * pt.exp(on * effects), observed=y)
    return lambda d: d["on"], special.expit(-0.5)


@MODELS.add
def five_switches():
    """Each of five indicators switches 15 effects of its own."""
    y, odds = np.round(80 * np.exp(0.3 * spaced(15))), np.array([-1, 0, 1, 0.5, -0.5])
    on = pm.Bernoulli("on", logit_p=odds - _overdispersion(y, 80, [0.8])[0])
    pm.Poisson("y", 80 * pt.exp(on[:, None] * pm.Normal("effect", 0, 0.8, shape=(5, 15))), observed=np.tile(y, (5, 1)))
    return lambda d: d["on"][..., 0], special.expit(-1)


@MODELS.add
def magnet():
    """Twelve spins that all pull one another one way, with no continuous variable at all."""
    total = (2 * pm.Bernoulli("up", 0.5, shape=12) - 1).sum()
    pm.Potential("pull", 0.25 * total**2 + 0.03 * total)
    totals = 2 * np.array(list(itertools.product([0, 1], repeat=12))).sum(1) - 12
    return lambda d: d["up"].sum(-1) > 6, special.softmax(0.25 * totals**2 + 0.03 * totals) @ (totals > 0)


# The seven on which peers are run.


@MODELS.add
def period_of_a_star():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 600, 600))
    y = 0.45 * np.sin(2 * np.pi * t / 7.3 + 1) + rng.normal(size=600)
    phase, w = 2 * np.pi * t / pm.Uniform("period", 2, 100), pm.Normal("weights", shape=2)
    pm.Normal("y", w[0] * pt.sin(phase) + w[1] * pt.cos(phase), 1, observed=y)
    return lambda d: np.abs(d["period"] - 7.3) < 0.1, 1.0  # the other peaks have under 1e-6 in all


@MODELS.add
def conflict_in_a_large_model():
    y, mu, x = 1.4 * spaced(99), pm.StudentT("mu", 10, mu=0, sigma=1), np.linspace(-20, 60, 4000)
    pm.StudentT("report", 10, mu=mu, sigma=1.1, observed=40.0)
    pm.Normal("y", pm.Normal("effect", shape=99) + 0.001 * mu, 1, observed=y)
    logp = (
        stats.t.logpdf(x, 10) + stats.t.logpdf(40, 10, x, 1.1) + stats.norm.logpdf(y, 0.001 * x[:, None], 2**0.5).sum(1)
    )
    return lambda d: d["mu"] > 20, special.softmax(logp) @ (x > 20)


def _two_regimes(size, wide, narrow):
    x = pm.Normal("x", 0, 5, shape=size)
    parts = [np.log(w) + pm.logp(pm.Normal.dist(at, sd), x).sum() for w, at, sd in ((0.3, wide, 1), (0.7, narrow, 0.5))]
    pm.Potential("data", pt.logaddexp(*parts) - pm.logp(pm.Normal.dist(0, 5), x).sum())
    return lambda d: d["x"].mean(-1) > (wide + narrow) / 2, 0.7


@MODELS.add
def mode_away_from_the_start():
    return _two_regimes(10, -1, 3)


@MODELS.add
def two_modes_in_100_dimensions():
    return _two_regimes(100, -4, 4)


def _three_clusters(labels):
    y = np.add.outer([-6, 0, 6], 0.5 * spaced(30)).ravel()
    _mixture(y, pm.Normal("centre", 0, 10) + pm.HalfNormal("gap", 10) * np.array([-0.5, 0.5]), 2, labels)
    return lambda d: d["centre"] > 0, 0.5


@MODELS.add
def clusters_summed_out():
    return _three_clusters(labels=False)


@MODELS.add
def clusters_with_labels():
    return _three_clusters(labels=True)


@MODELS.add
def do_the_rates_differ():
    y = np.round(50 * np.exp(0.25 * spaced(40)))
    differ = pm.Bernoulli("differ", logit_p=-_overdispersion(y, 50, [0.6])[0])
    pm.Poisson("y", 50 * pt.exp(differ * pm.Normal("effect", 0, 0.6, shape=40)), observed=y)
    return lambda d: d["differ"], 0.5


BESIDE_PEERS = list(MODELS)[-7:]
