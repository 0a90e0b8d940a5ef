"""Change points and lags whose parameters are not conjugate: summed out for the search, or else tempered."""

import numpy as np
import pytest

import pymc_gibbs as pg
from pymc_gibbs.algebra.calls import call
from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import Var, total
from pymc_gibbs.kernels.math.rows import split_sums
from pymc_gibbs.plan.discrete import summing
from pymc_gibbs.runtime.evaluator import Evaluator
from tests.drivers.tools import via_pg, via_pm, warnings_of
from tests.plan.modes.test_jumps import assert_mass
from tests.plan.modes.test_search import built


@pytest.mark.parametrize("name", ["a_rise_or_a_fall", "one_of_two_lags"])
def test_a_choice_of_many_values_is_searched_under_pm_sample_too(name):
    model, is_there, mass = built(name)
    assert "a search for modes" not in pg.explain(model).refused
    assert_mass(via_pm(model, 600, tune=300), model, is_there, mass)


@pytest.mark.parametrize("name", ["a_rise_or_a_fall", "one_of_two_lags"])
def test_a_sum_with_a_wrong_table_would_be_seen(name, monkeypatch):
    log_sum_exp = summing.log_sum_exp_by_row
    monkeypatch.setattr(summing, "log_sum_exp_by_row", lambda x, k: log_sum_exp(x + np.linspace(0, 4, k), k))
    model, is_there, mass = built(name)
    with pytest.raises(AssertionError):
        assert_mass(via_pg(model, 1000, tune=300), model, is_there, mass)


def test_a_choice_that_cannot_be_summed_out_is_tempered_or_warned_of():
    model, _, _ = built("three_of_four_changes")
    assert "gibbs_round_trips" in via_pg(model, 20, tune=400).posterior.attrs  # test_jumps has its masses
    plain = via_pg(model, 200, tune=200, compute_convergence_checks=True, tempering=False)
    assert any("nothing searched for its other modes" in x for x in warnings_of(plain))


def test_the_gradient_of_split_sums_is_their_matrix_transposed():
    before, after, weights = Var("before", 5), Var("after", 5), np.array([2.0, -3.0, 5.0, 7.0])
    height = total(weights * call(split_sums, 4, before, after, size=4))
    by_before, by_after = Evaluator(gradient(height, [before, after]))({before: np.ones(5), after: np.ones(5)})
    is_passed = np.tri(4, 5)
    np.testing.assert_allclose(by_before, weights @ (1 - is_passed))
    np.testing.assert_allclose(by_after, weights @ is_passed)
