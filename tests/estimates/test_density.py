import matplotlib.figure
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_gibbs as pg
from tests.estimates.cases import CASES, X, Y, assert_close, grid, norm, sample, sampled


def test_density_under_a_linear_bound():
    model, truth, idata = sampled("linear_bound")
    values = np.array([0.0, 0.5, 1.25])
    density = pg.marginal_density(idata, "b", values, coords={"b_dim_0": 1}, model=model)
    mass = special.ndtr(2.5 - 2 * values) - special.ndtr(1 - 2 * values)
    assert_close(density, np.exp(norm(values, 0.25, 0.5) - truth.log_evidence) * mass / 1.5, density["mcse"])


def test_density_of_a_variance_and_zero_outside_its_support():
    model, truth, idata = sampled("regression")
    values, design = [0.2, 0.4, 1.5], np.c_[np.ones(8), X]
    density = pg.marginal_density(idata, "variance", [-1, *values], model=model)
    prior = design @ np.diag([4, 2.25]) @ design.T
    logs = [stats.multivariate_normal.logpdf(Y, design @ [0.4, -0.2], prior + v * np.eye(8)) for v in values]
    expected = np.exp(logs + stats.invgamma.logpdf(values, 3.5, scale=1.25) - truth.log_evidence)
    assert_close(density, [0, *expected], density["mcse"])


@pytest.mark.parametrize(
    ("case", "name", "top"),
    [("non_centred", "tau", 9), ("proportions", "w", 1), ("log_normal", "x", 40), ("in_turn", "r", 14)],
)
def test_densities_have_unit_mass_and_the_true_mean(case, name, top):
    model, truth = CASES[case]()
    idata = sample(model, 250)
    t, logs = grid((0, top**0.5), points=80)
    x, weights = t**2, 2 * t * np.exp(logs)
    density = pg.marginal_density(idata, name, x, model=model)
    np.testing.assert_allclose(density.values @ weights, 1, atol=1e-4)
    assert_close(density.values @ (weights * x), truth.moments[name][0], density["mcse"].values @ (weights * x))


def test_probabilities_of_a_change_point():
    model, truth, idata = sampled("coal")
    density = pg.marginal_density(idata, "change", model=model)
    assert density.sum() == pytest.approx(1)
    offsets = density["value"].values - truth.moments["change"][0]
    assert_close(density.values @ offsets, 0.0, density["mcse"].values @ np.abs(offsets))


def test_plot_draws_the_density_of_each_chosen_element():
    with pm.Model(coords={"site": ["north", "south", "west"]}) as model:
        pm.Gamma("rate", [2, 3, 4], 1.5, dims="site")
        pm.Binomial("count", 5, 0.25)
        pm.Normal("many", shape=50)
        idata = sample(model, 100)
        given = matplotlib.figure.Figure().subplots(3)
        axes = pg.plot_marginal(idata, ["rate", "count"], coords={"site": ["west", "north"]}, ax=given)
        with pytest.raises(ValueError, match="54 panels"):
            pg.plot_marginal(idata)
        with pytest.raises(ValueError, match="city"):
            pg.plot_marginal(idata, "rate", coords={"city": 0})
    assert [ax.get_title() for ax in axes] == ["rate[west]", "rate[north]", "count"]
    x, y = axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, stats.gamma.pdf(x, 4, scale=1 / 1.5), rtol=1e-5)
    x, y = axes[2].lines[0].get_data()
    np.testing.assert_allclose(y.astype(float), stats.binom.pmf(x.astype(int), 5, 0.25), rtol=1e-5)
