import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_gibbs as pg
from tests.estimates.cases import CASES, COUNTS, X, assert_close, poisson_regression, poisson_truth
from tests.estimates.test_rao_blackwell import check


@pytest.mark.parametrize("proposal", ["student_t", "laplace", stats.t(5, [0.2, 1.1], [0.5, 0.3])])
def test_poisson_regression(proposal):
    model, truth = poisson_regression()
    result = pg.importance_sample(model, 4000, proposal=proposal, random_seed=1)
    check(result.estimates, truth.moments)
    assert_close(result.attrs["log_evidence"], truth.log_evidence, result.attrs["log_evidence_mcse"])
    assert result.attrs["log_evidence_mcse"] < 0.03 and result.attrs["pareto_k"] < 0.7
    beta, (mean, sd) = result.posterior["beta"], truth.moments["beta"]
    assert beta.dims == ("chain", "draw", "term") and beta.shape == (1, 4000, 2)
    assert_close(beta.mean(["chain", "draw"]), mean, sd * np.sqrt(1 / 4000 + 1 / result.attrs["ess"]))
    np.testing.assert_allclose(result.posterior["rate"], np.exp(beta[..., 0]))
    weights = np.exp(result.weighted["log_weight"].values)
    np.testing.assert_allclose(weights @ result.weighted["beta"].values, result.estimates["beta"][0])


@pytest.mark.parametrize("name", ["regression", "box", "linear_bound"])
def test_bounded_variables(name):
    model, truth = CASES[name]()
    result = pg.importance_sample(model, 4000, random_seed=1)
    check(result.estimates, truth.moments)
    assert_close(result.attrs["log_evidence"], truth.log_evidence, result.attrs["log_evidence_mcse"])


def test_errors_are_those_of_the_weights():
    """For N(0, 1) from N(0, s²), E w² = s²/√(2s² − 1), and E w²x² is that times s²/(2s² − 1)."""
    with pm.Model():
        pm.Normal("x")
        result = pg.importance_sample(draws=10_000, proposal=pm.Normal.dist(0, 3), random_seed=1)
        exact = pg.importance_sample(draws=200, proposal=stats.norm(), random_seed=1)
    squares = 9 / 17**0.5
    # Each is the root of a mean of 10,000 bounded terms, with a relative error of about 1%.
    assert result.estimates["x"].sel(statistic="mcse_mean") == pytest.approx((squares * 9 / 17) ** 0.5 / 100, rel=0.04)
    assert result.attrs["log_evidence_mcse"] == pytest.approx((squares - 1) ** 0.5 / 100, rel=0.04)
    assert exact.attrs["pareto_k"] <= 0 and exact.attrs["ess"] == pytest.approx(200)


def test_narrow_proposal_warns():
    with pm.Model(), pytest.warns(UserWarning, match="Pareto k"):
        pm.Exponential("x", 1.0, shape=3)
        pg.importance_sample(draws=4000, proposal=stats.expon(0, 0.05), random_seed=1)


def test_flat_prior_has_moments_and_no_evidence():
    with pm.Model():
        beta = pm.Flat("beta", shape=2)
        pm.Poisson("y", pm.math.exp(beta[0] + beta[1] * X), observed=COUNTS)
        result = pg.importance_sample(draws=4000, random_seed=1)
    check(result.estimates, {"beta": poisson_truth(lambda a, b: 0).moments["beta"]})
    assert np.isnan(result.attrs["log_evidence"]) and "improper" in result.attrs["no_evidence"]


def test_refusals():
    with pytest.raises(ValueError, match="'change': it is discrete"):
        pg.importance_sample(CASES["coal"]()[0])
    with pytest.raises(ValueError, match="must cover"):
        pg.importance_sample(poisson_regression()[0], proposal=stats.uniform(0, 2))
