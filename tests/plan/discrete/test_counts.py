"""Unbounded and wide counts, against long sums."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_gibbs as pg
from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import add, total
from pymc_gibbs.plan.discrete.series import METHOD
from pymc_gibbs.plan.discrete.summing import summed_out
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.runtime.evaluator import Evaluator
from tests.validation.truth import BATCHES, LIMIT, draw

SEEN = np.array([[3, 1], [0, 0], [7, 9]])
K = np.arange(2000.0)[:, None]


def binomials(p):
    return stats.binom.logpmf(SEEN, K[..., None], p).sum(-1)


def poisson():
    N = pm.Poisson("N", pm.Gamma("rate", 8, 1), initval=np.full(3, 9), shape=3)
    pm.Binomial("y", N[:, None], pm.Beta("p", 2, 2), observed=SEEN)
    return lambda rate, p: (
        stats.gamma.logpdf(rate, 8) + stats.beta.logpdf(p, 2, 2),
        stats.poisson.logpmf(K, rate) + binomials(p),
    )


def negative_binomial():
    N = pm.NegativeBinomial("N", mu=9, alpha=pm.Gamma("alpha", 3, 1), initval=np.full(3, 9), shape=3)
    pm.BetaBinomial("y", n=N[:, None], alpha=2, beta=pm.Gamma("beta", 3, 1), observed=SEEN)
    return lambda alpha, beta: (
        stats.gamma.logpdf([alpha, beta], 3).sum(),
        stats.nbinom.logpmf(K, alpha, alpha / (alpha + 9))
        + stats.betabinom.logpmf(SEEN, K[..., None], 2, beta).sum(-1),
    )


def zero_inflated():
    there = pm.Bernoulli("there", pm.Beta("psi", 2, 2), initval=np.ones(3, int), shape=3)
    pm.Binomial("y", pm.Poisson("N", 4 * there, initval=np.full(3, 9))[:, None], 0.3, observed=SEEN)
    return lambda psi: (
        stats.beta.logpdf(psi, 2, 2),
        np.log(psi * stats.poisson.pmf(K, 4) + (1 - psi) * (K == 0)) + binomials(0.3),
    )


def by_a_potential():
    """The closed population of Otis et al. (1978), with a prior of 1/N."""
    N, p = pm.DiscreteUniform("N", 1, 1999, initval=40), pm.Beta("p", 1, 1)
    ways = pt.gammaln(N + 1) - pt.gammaln(N - 30 + 1) - pt.log(N)
    pm.Potential("y", ways + 41 * pt.log(p) + (3 * N - 41) * pt.log1p(-p))
    n = K[30:]
    fixed = special.gammaln(n + 1) - special.gammaln(n - 29) - np.log(n)
    return lambda p: (-np.log(1999), fixed + 41 * np.log(p) + (3 * n - 41) * np.log1p(-p))


def hypergeometric():
    N = pm.Truncated("N", pm.Poisson.dist(pm.Gamma("rate", 30, 0.1)), lower=50)
    pm.HyperGeometric("y", N=N, k=40, n=30, observed=4)
    n = K[66:]
    return lambda rate: (
        stats.gamma.logpdf(rate, 30, scale=10) - stats.poisson.logsf(49, rate),
        stats.poisson.logpmf(n, rate) + stats.hypergeom.logpmf(4, n, 40, 30),
    )


@pytest.mark.parametrize("case", [hypergeometric, poisson, negative_binomial, zero_inflated, by_a_potential])
@np.errstate(divide="ignore")
def test_sums_and_their_gradients(case):
    with pm.Model() as model:
        truth = case()
    target = Posterior(model).target
    integers, reals = ([v for v in target.unknowns if v.integer == kind] for kind in (True, False))
    summed = summed_out(target, integers)
    assert set(summed.variables) == set(integers)
    assert pg.explain(model)["N"].method.startswith(METHOD)

    def log_sum(**values):
        prior, terms = truth(**values)
        return prior + special.logsumexp(terms, 0).sum()

    density = add(*(total(factor.logp) for factor in summed.target.factors))
    value, *slopes = Evaluator([density, *gradient(density, reals)])(target.point)
    at = {v.name: target.point[v][0] for v in reals}
    assert value[0] == pytest.approx(log_sum(**at), abs=1e-5)
    for name, slope in zip(at, slopes, strict=True):
        ahead, behind = (log_sum(**at | {name: at[name] + h}) for h in (1e-6, -1e-6))
        assert slope[0] == pytest.approx((ahead - behind) / 2e-6, rel=1e-4, abs=1e-5)


def assert_law(draws, values, log_weights):
    p = special.softmax(log_weights)
    for level in np.unique(values[np.searchsorted(np.cumsum(p), [0.05, 0.3, 0.5, 0.7, 0.95])]):
        batches = (np.asarray(draws) <= level).reshape(BATCHES, -1).mean(1)
        assert batches.std() < 0.2
        assert abs(batches.mean() - p[values <= level].sum()) < LIMIT * batches.std() / np.sqrt(BATCHES) + 1e-9


WIDE = np.arange(1.0, 3e6)


@pytest.mark.long
@pytest.mark.parametrize("draws", [400, 2000])
def test_a_population_with_a_heavy_tail(draws):
    with pm.Model() as model:
        pm.Binomial("y", pm.Geometric("N", 1e-5), 1e-5, observed=2)
    assert pg.explain(model)["N"].exact
    posterior = draw(model, draws=draws)
    log_weights = stats.geom.logpmf(WIDE, 1e-5) + stats.binom.logpmf(2, WIDE, 1e-5)
    assert_law(posterior["N"], WIDE, log_weights)
    mean = pg.rao_blackwell(posterior.dataset if hasattr(posterior, "dataset") else posterior, model=model)["N"][0]
    assert float(mean) == pytest.approx(special.softmax(log_weights) @ WIDE, rel=1e-6)


@pytest.mark.parametrize("bounded", [False, True])
def test_a_count_that_is_no_series_is_sliced(bounded):
    with pm.Model() as model:
        N = pm.DiscreteUniform("N", 1, 2_999_999, shape=2) if bounded else pm.Geometric("N", 1e-5, shape=2)
        pm.Normal("y", pt.log(N), 0.6, observed=[1.0, 11.0])
    assert pg.explain(model)["N"].method == "slice on the integers"
    draws = draw(model, draws=5000)["N"].values
    for k, y in enumerate([1.0, 11.0]):
        prior = 0 if bounded else stats.geom.logpmf(WIDE, 1e-5)
        assert_law(draws[..., k], WIDE, prior + stats.norm.logpdf(y, np.log(WIDE), 0.6))


def test_a_multinomial_whose_total_is_unknown_too():
    """Its cells are then independent Poisson counts."""
    p, y, k = np.array([0.2, 0.5, 0.3]), np.array([4, 1, 0]), np.arange(60)
    with pm.Model() as model:
        cells = pm.Multinomial("cells", pm.Poisson("N", 12, initval=12), p, initval=[5, 4, 3])
        pm.Binomial("y", cells, 0.4, observed=y)
    posterior = draw(model, draws=5000)
    assert (posterior["cells"].values.sum(-1) == posterior["N"].values).all()
    for j in range(3):
        log_weights = stats.poisson.logpmf(k, 12 * p[j]) + stats.binom.logpmf(y[j], k, 0.4)
        assert_law(posterior["cells"].values[..., j], k, log_weights)


def test_a_count_held_by_an_equality_is_refused_with_the_reason():
    with pm.Model() as model:
        a, b = pm.Poisson("a", 3, initval=2), pm.Poisson("b", 2, initval=3)
        pm.Potential("sum", pt.switch(pt.eq(a * b, 6), 0, -np.inf))
    assert "an equality holds it in place" in pg.explain(model)["a"].reason


def test_estimators_say_what_they_cannot_do_and_still_enumerate_a_wide_range():
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("N", 5), 0.5, observed=2)
        pm.Normal("x", pm.DiscreteUniform("k", 0, 2000), 30, observed=700.0)
        w = pm.StickBreakingWeights("w", 2.0, K=2)
        pm.Categorical("z", w, observed=[0, 2, 2])
        idata = pg.sample(50, tune=20, chains=2, random_seed=1, progressbar=False, compute_convergence_checks=False)
        estimates = pg.rao_blackwell(idata).sel(statistic="mean")
        for name in ("N", "w"):
            with pytest.raises(pg.NotConjugateError, match=f"'{name}': only the mean"):
                pg.marginal_density(idata, name)
    assert not pg.explain(model)["k"].exact
    np.testing.assert_allclose([estimates["N"], estimates["k"]], [4.5, 700])
    np.testing.assert_allclose(estimates["w"], [2 / 6, 4 / 6 * 1 / 5, 4 / 6 * 4 / 5])


def test_the_evidence_of_stick_breaking_weights():
    with pm.Model():
        pm.Categorical("z", pm.StickBreakingWeights("w", 2.0, K=2), observed=[0, 2, 2])
        evidence = pg.log_evidence(pg.sample(50, tune=20, chains=2, random_seed=1, progressbar=False))
    assert float(evidence) == pytest.approx(special.betaln(2, 4) + special.betaln(1, 4) - 2 * special.betaln(1, 2))
