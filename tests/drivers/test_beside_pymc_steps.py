"""Our steps and PyMC's in one model, against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import pymc_gibbs as pg
from tests.drivers import models
from tests.drivers.tools import assert_mean, beside_nuts, draws_of, via_pm


def leftover_means():
    k = np.arange(40)
    weights = stats.poisson.pmf(k, 3) * stats.norm.pdf(4, 1 + k**2 / 4, np.hypot(0.5, 1.5))
    return np.average(k, weights=weights), np.average(1 + 0.1 * (3 - k**2 / 4), weights=weights)


@pytest.mark.parametrize("order", ["assigned", "ours last"])
def test_beside_metropolis(order):
    with models.with_leftover() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        step = None if order == "assigned" else [pm.Metropolis([model["k"]]), pg.NormalGibbs("mu")]
        result = via_pm(model, 1500, step=step)
    for name, truth in zip(["k", "mu"], leftover_means(), strict=True):
        assert_mean(draws_of(result, name), truth)


@pytest.mark.parametrize(("ours", "on_nuts"), [("top", "x"), ("x", "top")])
def test_a_variable_that_bounds_another(ours, on_nuts):
    with pm.Model() as model:
        top = pm.Gamma("top", 3, 1)
        pm.Uniform("x", 0, top)
        result = beside_nuts(model, 2500, [pg.Gibbs(ours), pm.NUTS([model[on_nuts]])], tune=300)
    top, x = draws_of(result, "top"), draws_of(result, "x")
    assert (x < top).all()
    assert_mean(np.stack([top, x, x * x], -1), [3, 1.5, 4])


def test_a_probit_whose_covariate_is_on_nuts():
    known, outcomes = np.array([0.3, -1.0, 1.2, 0.1, 2.0, -0.4]), np.array([1, 0, 1, 0, 1, 1])
    loading = np.array([1.0, 0.0, 0.5, -1.0, 0.0, 2.0])
    with pm.Model() as model:
        slope, shift = pm.Normal("slope", 0.5, 1), pm.Normal("shift", -0.2, 0.8)
        pm.Bernoulli("y", pm.math.invprobit(slope * (known + loading * shift)), observed=outcomes)
        result = beside_nuts(model, 2000, pg.AlbertChibProbit(slope), tune=300)
    b, u = np.meshgrid(np.linspace(-6, 8, 400), np.linspace(-6, 6, 400))
    rows = special.log_ndtr((2 * outcomes - 1) * b[..., None] * (known + loading * u[..., None]))
    weights = np.exp(rows.sum(-1)) * stats.norm.pdf(b, 0.5, 1) * stats.norm.pdf(u, -0.2, 0.8)
    slope, shift = draws_of(result, "slope"), draws_of(result, "shift")
    for values, grid in [(slope, b), (shift, u), (slope * shift, b * u)]:
        assert_mean(values, np.average(grid, weights=weights))


@pytest.mark.long
def test_draws_that_underflow_do_not_stall_nuts(caplog):
    with pm.Model() as model:
        rates = pm.Gamma("rates", 0.001, 0.001, shape=2)
        w = pm.Dirichlet("w", np.full(3, 1e-5))
        pm.Poisson("counts", rates[0], observed=[3, 5])
        pm.Categorical("labels", w, observed=[0, 0, 0, 1])
        pm.Normal("other", 2, 0.5)
        result = beside_nuts(model, 1000, pg.Gibbs([rates, w]), tune=300)
    other, rates = draws_of(result, "other"), draws_of(result, "rates")
    assert not result["sample_stats"]["diverging"].values.any()
    assert_mean(np.stack([other, (other - 2) ** 2], -1), [2, 0.25])
    assert_mean(rates[..., 0], 8.001 / 2.001)
    assert_mean(rates[..., 1] < 1e-100, stats.gamma.cdf(1e-100, 0.001, scale=1000))
    assert_mean(draws_of(result, "w")[..., 0], 0.75)
    assert "may be wrong" not in caplog.text


def test_an_underflow_that_another_step_would_feel_is_reported(caplog):
    with pm.Model() as model:
        rates = pm.Gamma("rates", pm.Uniform("shape", 1e-4, 1e-3), 1, shape=3)
        step = pg.GammaGibbs(rates, rng=1)
    step.stop_tuning()
    point = model.initial_point()
    for _ in range(20):
        point, _ = step.step(point)
    assert caplog.text.count("The posterior of 'shape' may be wrong") == 1
