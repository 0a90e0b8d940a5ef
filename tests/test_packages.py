"""Models from pymc-bart, pymc-extras and PyMC-Marketing, where those are installed."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, special, stats

import pymc_gibbs as pg
from tests.drivers.tools import assert_mean, draws_of, via_pg


def test_bart_keeps_its_own_step():
    bart = pytest.importorskip("pymc_bart")
    x = np.linspace(0, 6, 150)
    y = np.sin(x) + np.random.default_rng(0).normal(0, 0.3, 150)
    with pm.Model() as model:
        pm.Normal("y", bart.BART("f", x[:, None], y, m=10), pm.HalfNormal("sd", 1), observed=y)
    plan = pg.explain(model)
    assert plan["sd"].exact and not plan["f"].exact and "PGBART" in plan["f"].reason
    result = via_pg(model, 100, tune=200, chains=1)
    # A flat prior would follow the noise, and be 0.3 from the curve.
    assert np.std(draws_of(result, "f").mean((0, 1)) - np.sin(x)) < 0.2
    assert 0.2 < draws_of(result, "sd").mean() < 0.45


@pytest.mark.parametrize("counts", ["none", "observed", "free"])
def test_a_marginalised_label(counts):
    marginalize = pytest.importorskip("pymc_extras.marginal").marginalize
    y, v, grid = np.array([0.3, 2.4, 1.6]), np.array([1, 4, 2]), np.linspace(0, 1, 2001)[1:-1, None]
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("w", 2, 3), shape=3)
        pm.Normal("y", 2 * z, 1, observed=y)
        if counts == "observed":
            pm.Poisson("v", 1 + 2 * z, observed=v)
        elif counts == "free":
            pm.Normal("v", z, 1)
    on, off = (stats.norm.pdf(y, 2 * k) * stats.poisson.pmf(v, 1 + 2 * k) ** (counts == "observed") for k in (1, 0))
    weights = stats.beta.pdf(grid[:, 0], 2, 3) * (grid * on + (1 - grid) * off).prod(1)
    marginal = marginalize(model, ["z"])
    assert not any("cannot be read" in entry.reason for entry in pg.explain(marginal).values())
    result = via_pg(marginal, 1000, tune=200)
    assert_mean(draws_of(result, "w"), np.average(grid[:, 0], weights=weights))
    if counts == "free":
        assert_mean(draws_of(result, "v"), np.average(grid * on / (grid * on + (1 - grid) * off), 0, weights))


def test_a_state_space_model_with_gaps_and_a_stationary_start():
    statespace = pytest.importorskip("pymc_extras.statespace")
    rng, n, grid = np.random.default_rng(0), 40, np.linspace(-1, 1, 401)[1:-1]
    y = rng.multivariate_normal(np.zeros(n), linalg.toeplitz(0.6 ** np.arange(n)))
    seen = rng.random(n) > 0.15
    space = statespace.BayesianSARIMAX(order=(1, 0, 0), verbose=False)
    with pm.Model(coords=space.coords) as model, pytest.warns(pm.ImputationWarning):
        pm.Deterministic("sigma_state", pm.math.constant(0.8))
        pm.Uniform("ar_params", -1, 1, dims="lag_ar")
        space.build_statespace_graph(pd.DataFrame(np.where(seen, y, np.nan), pd.date_range("2020-01-01", periods=n)))
    result = via_pg(model, 1000, tune=300)
    assert "gibbs_moves" in result["posterior"].attrs
    covariances = (linalg.toeplitz(a ** np.arange(n))[seen][:, seen] * 0.64 / (1 - a**2) for a in grid)
    mass = special.softmax([stats.multivariate_normal.logpdf(y[seen], cov=x) for x in covariances])
    assert_mean(draws_of(result, "ar_params"), mass @ grid)


def test_a_kalman_filter_that_stops_once_it_has_converged():
    statespace = pytest.importorskip("pymc_extras.statespace")
    if not hasattr(statespace.filters, "ConvergentFilter"):
        pytest.skip("this release has no convergent filter")
    n, grid = 60, np.linspace(-1, 1, 401)[1:-1]

    def covariance(a, b=0.4):
        later = (1 + a * b) * (a + b) * a ** np.arange(n - 1)
        return linalg.toeplitz(np.r_[1 + 2 * a * b + b**2, later]) / (1 - a**2)

    y = np.random.default_rng(0).multivariate_normal(np.zeros(n), covariance(0.6))
    space = statespace.BayesianSARIMAX(order=(1, 0, 1), verbose=False, filter_type="convergent")
    with pm.Model(coords=space.coords) as model:
        pm.Deterministic("sigma_state", pm.math.constant(1.0, dtype="float64"))
        pm.Deterministic("ma_params", pm.math.constant(np.array([0.4])), dims="lag_ma")
        pm.Uniform("ar_params", -1, 1, dims="lag_ar")
        space.build_statespace_graph(pd.DataFrame(y, pd.date_range("2020-01-01", periods=n)))
    entry = pg.explain(model)["ar_params"]
    assert "PyMC" not in entry.method and "Python" not in entry.reason
    mass = special.softmax([stats.multivariate_normal.logpdf(y, cov=covariance(a)) for a in grid])
    assert_mean(draws_of(via_pg(model, 1000, tune=300), "ar_params"), mass @ grid)


def test_a_media_mix_model_with_weibull_adstock():
    mmm = pytest.importorskip("pymc_marketing.mmm")
    rng, weeks = np.random.default_rng(0), 80
    X = pd.DataFrame({"date": pd.date_range("2021-01-04", periods=weeks, freq="W-MON"), "tv": rng.random(weeks) ** 3})
    effect = 2 * np.tanh(2 * np.convolve(X["tv"], [0.6, 0.3, 0.1])[:weeks])
    y = pd.Series(3 + effect + rng.normal(0, 0.1, weeks), name="y")
    shapes = {"adstock": mmm.WeibullCDFAdstock(l_max=4), "saturation": mmm.LogisticSaturation()}
    model = mmm.MMM(date_column="date", channel_columns=["tv"], target_column="y", **shapes)
    with pg.patch_pymc(all_samplers=True):
        model.fit(X, y, draws=300, tune=500, chains=2, random_seed=1, progressbar=False, nuts_sampler="numpyro")
    assert "gibbs_sweeps" in model.idata["sample_stats"]
    found = model.idata["posterior"]["channel_contribution"].mean(["chain", "draw"]).values.ravel() * y.max()
    assert np.std(found - effect) < 0.1 * np.std(effect)
