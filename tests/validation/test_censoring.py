"""Tails inside other distributions and in a user's own terms, and what the self-check and a run make of them."""

from dataclasses import replace
from functools import wraps

import arviz as az
import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_gibbs as pg
from pymc_gibbs.errors import SelfCheckError
from pymc_gibbs.graph.distributions.family import FAMILIES
from pymc_gibbs.plan.posterior import Posterior
from tests.validation.tail_cases import CASES, beta, exponential, gamma
from tests.validation.test_tails import Reading

# Each builds a term "y" of a positive k, and returns its probability, for mpmath. All are tried at k = 2.5.
TERMS = {}


def term(build):
    TERMS[build.__name__] = build
    return build


def poisson(count, rate):
    return mp.exp(-rate) * rate**count / mp.factorial(count)


@term
def censored_mixture(k):
    parts = [pm.Gamma.dist(3, k), pm.Exponential.dist(k)]
    pm.Censored("y", pm.Mixture.dist([0.25, 0.75], parts), None, 900.0, observed=[900.0, 900.0])
    return lambda k: (gamma(3, 900 * k)[1] / 4 + 3 * mp.exp(-900 * k) / 4) ** 2


@term
def interval_of_a_mixture(k):
    dist = pm.NormalMixture.dist([0.25, 0.75], [0.0, 1.0], sigma=k)
    pm.Potential("y", pm.math.logdiffexp(pm.logcdf(dist, 200.5), pm.logcdf(dist, 200.0)))
    return lambda k: CASES["normal"].mass(200, 200.5, 0, k) / 4 + 3 * CASES["normal"].mass(200, 200.5, 1, k) / 4


@term
def censored_zero_inflated(k):
    pm.Censored("y", pm.ZeroInflatedPoisson.dist(0.75, k), None, 400, observed=[0, 400])
    return lambda k: (0.25 + 0.75 * mp.exp(-k)) * 0.75 * gamma(400, k)[0]


@term
def censored_hurdle_count(k):
    pm.Censored("y", pm.HurdleNegativeBinomial.dist(0.75, mu=k, alpha=2.0), None, 3000, observed=[0, 3000])
    return lambda k: 0.25 * 0.75 * beta(2, 3000, 2 / k)[1] / beta(2, 1, 2 / k)[1]


@term
def censored_hurdle_gamma(k):
    pm.Censored("y", pm.HurdleGamma.dist(0.75, alpha=3.0, beta=k), None, 900.0, observed=[0.0, 900.0])
    return lambda k: 0.25 * 0.75 * gamma(3, 900 * k)[1]


@term
def hurdle_at_a_vanishing_rate(k):
    pm.HurdlePoisson("y", 0.75, pt.exp(-400 * k), observed=[1, 2])
    return lambda k: 0.75**2 * poisson(1, mp.exp(-400 * k)) * poisson(2, mp.exp(-400 * k)) / mp.exp(-800 * k)


@term
def late_entry_and_censoring(k):
    pm.Censored("y", pm.Truncated.dist(pm.Gamma.dist(3, k), 400.0, None), None, 900.0, observed=900.0)
    return lambda k: gamma(3, 900 * k)[1] / gamma(3, 400 * k)[1]


@term
def censored_between_two_truncations(k):
    pm.Censored("y", pm.Truncated.dist(pm.Gamma.dist(3, k), 400.0, 901.0), 401.0, 900.0, observed=[401.0, 900.0])
    mass = CASES["gamma"].mass
    return lambda k: mass(400, 401, 3, k) * mass(900, 901, 3, k) / mass(400, 901, 3, k) ** 2


@term
def bounds_that_are_infinite_in_some_rows(k):
    lower, upper = np.array([-np.inf, 900, 900, 0]), np.array([1, np.inf, 902, np.inf])
    pm.Truncated("y", pm.Gamma.dist(3, k), lower, upper, observed=[0.5, 901, 901, 1])
    case = CASES["gamma"]
    return lambda k: (
        mp.fprod(case.density(mp.mpf(x), 3, k) for x in (0.5, 901, 901, 1))
        / (gamma(3, k)[0] * gamma(3, 900 * k)[1] * case.mass(900, 902, 3, k))
    )


@term
def a_window_far_narrower_than_the_scale(k):
    pm.Truncated("y", pm.StudentT.dist(3, sigma=pt.exp(16 * k)), -1.0, 3.0, observed=0.5)
    return lambda k: mp.mpf(1) / 4


@term
def a_count_truncated_between_whole_numbers(k):
    pm.Truncated("y", pm.Poisson.dist(k), 0.5, 3.5, observed=2)
    return lambda k: poisson(2, k) / sum(poisson(count, k) for count in (1, 2, 3))


@term
def log_logistic(k):
    dist = pm.CustomDist.dist(k, dist=lambda k, size: pt.exp(pm.Logistic.dist(0, 1 / k / 100, size=size)))
    pm.Censored("y", dist, None, 50.0, observed=50.0)
    return lambda k: mp.sigmoid(-100 * k * mp.log(50))


@term
def shifted_gamma(k):
    dist = pm.CustomDist.dist(k, dist=lambda k, size: 5 + pm.Gamma.dist(3, k, size=size))
    pm.Censored("y", dist, None, 905.0, observed=905.0)
    return lambda k: gamma(3, 900 * k)[1]


@term
def rounded_down(k):
    pm.CustomDist("y", k, dist=lambda k, size: pt.floor(pm.Gamma.dist(3, k, size=size)), observed=[900.0])
    return lambda k: CASES["gamma"].mass(900, 901, 3, k)


@term
def a_cdf_of_ones_own(k):
    parts = {"logp": lambda x, k: pt.log(k) - k * x, "logcdf": lambda x, k, **_: pt.log1mexp(-k * x)}
    pm.Censored("y", pm.CustomDist.dist(k, **parts), None, 900.0, observed=900.0)
    return lambda k: exponential(900 * k)[1]


@term
def intervals_with_an_open_end(k):
    lower, upper = (pm.logcdf(pm.Weibull.dist(2.0, k), np.array(x)) for x in ([0, 90, 95.0], [1, 91, np.inf]))
    pm.Potential("y", pt.log(pt.exp(upper) - pt.exp(lower)))
    return lambda k: CASES["weibull"].mass(0, 1, 2, k) * CASES["weibull"].mass(90, 91, 2, k) * mp.exp(-((95 / k) ** 2))


@term
def complement_of_chosen_rows(k):
    cdf = pm.logcdf(pm.Gamma.dist(3, k * np.ones((2, 1))), np.array([1.0, 900.0]))
    pm.Potential("y", pt.log(1 - pt.exp(cdf[:, 1])) + pm.math.log1mexp(cdf.T.ravel()[[3]]))
    return lambda k: gamma(3, 900 * k)[1] ** 4


@term
def incomplete_functions_by_hand(k):
    terms = pt.log(1 - pt.gammainc(3, 900 * k)), pt.log1p(-pt.betainc(k, 2000, 0.5)), pt.log(pt.gammaincc(k, 900))
    pm.Potential("y", sum(terms) + pt.log(pt.erfc(30 * k)) + pt.log1mexp(pt.log(pt.gammainc(k, 900))))
    return lambda k: gamma(3, 900 * k)[1] * beta(k, 2000, mp.mpf(1))[1] * gamma(k, 900)[1] ** 2 * mp.erfc(30 * k)


@term
def bins_on_the_scale_of_probabilities(k):
    cdf = pt.exp(pm.logcdf(pm.Gamma.dist(3, k), np.array([1e-120, 1.0, 900.0, 901.0])))
    pm.Multinomial("y", 4, pt.diff(pt.concatenate([[0], cdf, [1]])), observed=[1, 1, 0, 1, 1])
    mass = CASES["gamma"].mass
    return lambda k: 24 * gamma(3, mp.mpf(1e-120) * k)[0] * gamma(3, k)[0] * mass(900, 901, 3, k) * gamma(3, 901 * k)[1]


@term
def differences_of_probabilities(k):
    survival = 0.5 * (1 - pt.exp(pm.logcdf(pm.Cauchy.dist(0, k), 1e20)))
    between, negative = pt.gammainc(3, 901 * k) - pt.gammainc(3, 900 * k), pt.gammaincc(3, k * np.ones(1)) - 1
    pm.Potential("y", pt.log(survival) + pt.log(between) + negative)
    return lambda k: k / mp.pi / 2e20 * CASES["gamma"].mass(900, 901, 3, k) * mp.exp(-gamma(3, k)[0])


@term
def a_cdf_at_whole_numbers(k):
    pm.Potential("y", pm.logcdf(pm.StudentT.dist(3, sigma=k), pt.as_tensor(np.array([-(10**9)]))))
    return lambda k: CASES["student_t"].tails(mp.mpf(-1e9), mp.mpf(3), 0, k)[0]


def beta_binomial(count, k):
    return mp.binomial(300, count) * mp.beta(count + k, 700 - count) / mp.beta(k, 400)


@term
def truncated_beta_binomial(k):
    pm.Truncated("y", pm.BetaBinomial.dist(n=300, alpha=k, beta=400), 290, None, observed=295)
    return lambda k: beta_binomial(295, k) / sum(beta_binomial(count, k) for count in range(290, 301))


@term
def censored_beta_binomial(k):
    pm.Censored("y", pm.BetaBinomial.dist(n=300, alpha=k, beta=400), None, 290, observed=290)
    return lambda k: sum(beta_binomial(count, k) for count in range(290, 301))


@term
def truncated_hypergeometric(k):
    pm.Truncated("y", pm.HyperGeometric.dist(N=1000, k=100, n=100), 98, None, observed=99)
    ways = [mp.binomial(100, count) * mp.binomial(900, 100 - count) for count in (98, 99, 100)]
    return lambda k: ways[1] / sum(ways)


@term
def censored_categorical(k):
    pm.Censored("y", pm.Categorical.dist(logit_p=-400 * k * np.arange(4)), None, 2, observed=[0, 2])
    return lambda k: mp.exp(-800 * k)


SHORT = "censored_zero_inflated", "late_entry_and_censoring", "intervals_with_an_open_end", "a_cdf_of_ones_own"


@pytest.mark.parametrize("name", [x if x in SHORT else pytest.param(x, marks=pytest.mark.long) for x in TERMS])
def test_a_term_far_out(name):
    with pm.Model() as model:
        truth = TERMS[name](pm.HalfFlat("k"))
    Reading(model).assert_right([2.5], lambda k: {"y": truth(k)})


def far_gamma():
    """PyMC's log density is +inf wherever the prior has mass."""
    pm.Truncated("y", pm.Gamma.dist(3, pm.Uniform("k", 2, 3)), lower=900.0, observed=[900.25, 901.0])
    return pm.Gamma


def censored_wald():
    pm.Censored("y", pm.Wald.dist(mu=pm.Uniform("k", 0.3, 1), lam=4), None, 0.7, observed=[0.4, 0.7])
    return pm.Wald


def far_count_in_a_potential():
    pm.Potential("y", pm.logccdf(pm.Poisson.dist(pm.Uniform("k", 2, 3)), 400))
    return pm.Poisson


def wald_in_a_loop():
    def step(x, k):
        return pm.logccdf(pm.Wald.dist(mu=k, lam=4.0), x)

    given = {"sequences": [np.array([0.7, 9.0])], "non_sequences": [pm.Uniform("k", 0.3, 1)]}
    pm.Potential("y", pytensor.scan(step, **given, return_updates=False))
    return pm.Wald


@pytest.mark.parametrize("build", [far_gamma, censored_wald, far_count_in_a_potential, wald_in_a_loop])
def test_the_self_check_passes_our_tail_and_catches_one_that_is_slightly_wrong(build, monkeypatch):
    with pm.Model() as model:
        kind = build().rv_type
    assert Posterior(model).checked
    tails = FAMILIES[kind].tails
    formula = wraps(tails.formula)(lambda *given: [1.0001 * tail for tail in tails.formula(*given)])
    monkeypatch.setitem(FAMILIES, kind, replace(FAMILIES[kind], tails=replace(tails, formula=formula)))
    with pytest.raises(SelfCheckError, match="'y'"):
        Posterior(model)


def test_results_where_pymc_has_no_density():
    with pm.Model():
        far_gamma()
        pm.Deterministic("beyond", pm.logccdf(pm.Gamma.dist(3, k := pm.modelcontext(None)["k"]), 900.0))
        pm.Truncated("new", pm.Gamma.dist(3, k), lower=900.0)
        idata = pg.sample(1000, chains=1, random_seed=0, progressbar=False, idata_kwargs={"log_likelihood": True})
    k, new = (np.ravel(idata.posterior[name]) for name in ("k", "new"))
    beyond = -900 * k + np.log(1 + 900 * k + (900 * k) ** 2 / 2)
    rows = stats.gamma.logpdf([900.25, 901.0], 3, scale=1 / k[:, None]) - beyond[:, None]
    np.testing.assert_allclose(idata.posterior["beyond"][0], beyond, 1e-12)
    np.testing.assert_allclose(idata.log_likelihood["y"][0], rows, atol=1e-9)
    # To a part in a thousand, the excess is exponential.
    excess = k * (new - 900)
    assert abs(excess.mean() - 1) < 4 * np.ravel(az.mcse(excess[None]))[0] < 0.3
    assert not idata.posterior.attrs.get("gibbs_warnings")


@pytest.mark.long
def test_the_log_likelihood_beside_missing_values_is_pymcs_where_that_is_right():
    with pm.Model():
        with pytest.warns(pm.ImputationWarning):
            data = np.array([[1.5, np.nan], [900.5, 901.0]])
            pm.Truncated("y", pm.Gamma.dist(3, pm.Uniform("k", 2, 3)), lower=[[1.0], [900.0]], observed=data)
        idata = pg.sample(5, tune=5, chains=1, random_seed=0, progressbar=False, idata_kwargs={"log_likelihood": True})
        pymcs = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)["y_observed"]
    ours = idata.log_likelihood["y_observed"]
    assert ours.dims == pymcs.dims and ours.shape == pymcs.shape and np.isfinite(ours).all()
    np.testing.assert_allclose(ours[..., 0], pymcs[..., 0], 1e-6)


@pytest.mark.parametrize("bounds", [(900.0, 902.0), (None, 0.5), (1e-4, 3e-4)])
def test_a_truncated_variable_starts_within_its_bounds(bounds):
    with pm.Model() as model:
        pm.Truncated("x", pm.LogNormal.dist(1.5), *bounds, shape=3)
    (start,) = Posterior(model).start({}, np.random.default_rng(0)).values()
    assert ((bounds[0] or 0) < start).all() and (start < bounds[1]).all()
