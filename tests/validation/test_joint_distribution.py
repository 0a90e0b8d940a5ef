"""Every update and move keeps the joint distribution, alone and in its sweep; and planted faults do not."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_gibbs.plan.checks import self_check
from pymc_gibbs.plan.checks.reading import ReadingCheck
from pymc_gibbs.plan.gaussian import precise, solvers
from pymc_gibbs.plan.request import SCANS
from pymc_gibbs.plan.rules import truncated_normal
from tests.validation import cases, faults
from tests.validation.cases import CASES, LONG_CASES
from tests.validation.geweke import WHOLE, Trial, joint_draws
from tests.validation.grammar import HAS_WISHART
from tests.validation.sizes import as_if_long
from tests.validation.truth import LIMIT

QUICK, LONG = 4000, 50_000
COUNTS = [QUICK, pytest.param(LONG, marks=pytest.mark.long)]


def test_the_quick_draws_of_labels_and_weights_have_their_laws():
    alphas = np.array([0.5, 1.0, 2.5])

    def case(b):
        w = pm.Dirichlet("w", alphas, shape=(*b, 3))
        pm.Categorical("label", w)
        pm.Multinomial("counts", 4, w)

    drawn, mean = joint_draws(case, 5 * QUICK), alphas / alphas.sum()
    w, chosen = drawn["w"], np.eye(3)[drawn["label"]]
    residuals = [w - mean, w**2 - mean * (alphas + 1) / (alphas.sum() + 1), chosen - w, drawn["counts"] - 4 * w]
    for x in [*residuals, *(w * given_w for given_w in residuals[2:])]:
        assert (np.abs(x.mean(0)) < LIMIT * stats.sem(x)).all()


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("name", CASES)
def test_updates_alone_and_together(name, count):
    if name == "wishart" and not HAS_WISHART:
        pytest.skip("PyMC 5's Wishart cannot be sampled")
    case, methods, options = CASES[name]
    trial = Trial(case, count, **options)
    assert all(any(method in used for used in trial.methods) for method in methods), trial.methods
    assert not trial.failures()


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("scan", SCANS)
def test_scans(scan, elementwise, count):
    trial = Trial(cases.everything, count, scan=scan, elementwise=elementwise)
    assert len(trial.planned.units) > 1
    assert not trial.failures([WHOLE])


@pytest.mark.parametrize("faulty", [False, True])
@pytest.mark.parametrize("name", ["crossed", "scale move", "wedged", "selection by multipliers"])
def test_blocks_in_twice_the_precision(name, faulty, monkeypatch):
    for module in (solvers, truncated_normal):
        monkeypatch.setattr(module, "DOUBTFUL", np.inf)
    if faulty:
        monkeypatch.setattr(self_check, "check_conditionals", lambda *_: [])
        scale_apart = precise._scale_apart
        monkeypatch.setattr(precise, "_scale_apart", lambda weight: scale_apart(1.3 * weight))
    case, _, options = CASES[name]
    assert bool(Trial(case, 5 * QUICK, **options).failures()) == faulty


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        (faults.shape_off_by_one_half, "rates"),
        (faults.nested_effects_that_do_not_make_up, "nested"),
        (faults.dropped_child, "rates"),
        (faults.scale_move_as_a_gamma, "scale move"),
        (faults.interweaving_with_a_wrong_jacobian, "centred, half-normal"),
        (faults.interweaving_with_a_wrong_jacobian, "non-centred, half-normal"),
        (faults.interweaving_with_a_wrong_jacobian, "logistic effects"),
        (faults.zero_sums_counted_as_free, "zero sums, centred"),
        (faults.slice_with_a_wrong_jacobian, "shapes"),
        (faults.determinant_off_by_a_tenth, "walk"),
        (faults.predictor_left_behind_by_the_shift, "ordinal effects"),
        (faults.series_with_a_wrong_slope, "N-mixture"),
        (faults.integer_slice_of_a_tempered_density, "coupled counts"),
        (faults.integer_slice_of_a_tempered_density, "latent multinomial"),
        (faults.swaps_always_accepted, "stick-breaking weights"),
        (faults.determinant_off_by_a_tenth, "count effects, centred"),
        (faults.determinant_off_by_a_tenth, "factors"),
        (faults.long_row_left_out_of_the_determinant, "soft sum"),
        (faults.proposal_without_its_normaliser, "count effects, non-centred"),
        (faults.ridge_without_a_jacobian, "answers"),
        (faults.intercept_left_behind, "switched slopes"),
        (faults.intercept_left_behind, "chosen predictors"),
        (faults.directions_that_are_not_of_unit_length, "surfaces"),
        (faults.columns_taken_for_shorter, "wide and bounded"),
        (faults.integrals_without_their_gamma_functions, "change point"),
        (faults.integrals_without_their_gamma_functions, "two change points"),
        (faults.regimes_without_their_determinants, "change of a line"),
        (faults.integrated_blocks_not_drawn_again, "model indicator"),
        (faults.a_column_twice_in_its_swap, "rival columns"),
        (faults.angles_wound_too_tightly, "angles"),
        (faults.stale_latents, "ordinal, there and back"),
    ],
)
def test_planted_faults_are_caught(fault, name, monkeypatch):
    monkeypatch.setattr(ReadingCheck, "before_sampling", lambda *_: {})
    monkeypatch.setattr(self_check, "check_conditionals", lambda *_: [])
    fault(monkeypatch)
    case, _, options = CASES[name]
    assert any(Trial(case, count, **options).failures() for count in (QUICK, 5 * QUICK))


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("name", LONG_CASES)
def test_moves_for_long_data(name, count):
    case, methods, options = LONG_CASES[name]
    with as_if_long():
        trial = Trial(case, count, **options)
    assert all(any(method in used for used in trial.methods) for method in methods), trial.methods
    assert not trial.failures()


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        (faults.levels_without_their_jacobian, "trend"),
        (faults.levels_without_their_jacobian, "walking counts"),
        (faults.queued_densities_out_of_order, "tall"),
        (faults.walls_passed_after_two_tries, "walls"),
        (faults.urns_without_their_prior, "topics"),
        (faults.groups_entered_by_another_map, "tastes"),
    ],
)
def test_planted_faults_in_moves_for_long_data(fault, name, monkeypatch):
    monkeypatch.setattr(self_check, "check_conditionals", lambda *_: [])
    fault(monkeypatch)
    case, _, options = LONG_CASES[name]
    with as_if_long():
        assert Trial(case, QUICK, **options).failures()
