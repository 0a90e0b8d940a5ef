"""The self-check finds planted faults. For a user it warns and hands over to PyMC; in these tests it raises."""

from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_gibbs as pg
from pymc_gibbs.algebra.functions import minimum
from pymc_gibbs.errors import SelfCheckError
from pymc_gibbs.graph.distributions import univariate
from pymc_gibbs.graph.distributions.family import FAMILIES
from pymc_gibbs.graph.evaluation.rounding import rounding_error
from pymc_gibbs.graph.ops import scalar, steps
from pymc_gibbs.plan.checks.self_check import STRICT
from tests.drivers.tools import via_pm, warnings_of
from tests.validation import cases, faults
from tests.validation.geweke import model_of

RUN = {"tune": 50, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (faults.shape_off_by_one_half, "the conditional of 'rate'"),
        (faults.dropped_child, "the conditional of 'rate'"),
        (faults.rate_read_as_a_scale, "the log density read for 'y2'"),
    ],
)
def test_planted_faults_go_to_pymc(fault, message, monkeypatch, caplog):
    model = pm.observe(model_of(cases.rates), {"y": [1, 3], "y2": [0.4, 1.1]})
    assert pg.explain(model)["rate"].exact
    fault(monkeypatch)
    with pytest.raises(SelfCheckError, match=message):
        pg.explain(model)
    monkeypatch.delenv(STRICT)
    entry = pg.explain(model)["rate"]
    assert entry.method == "left to PyMC" and "self-check" in entry.reason
    assert message in caplog.text and "please report" in caplog.text


@pytest.mark.parametrize(
    "build",
    [
        lambda k: pm.Normal("y", pt.eq(k / 10, 0.7) * 1.0, observed=1.0),
        lambda k: pm.Potential("y", pt.switch(pt.eq(k / 10, 0.7), -np.inf, 0)),
        lambda k: pm.Potential("y", pt.switch(pt.eq(k / 10, 0.7) | (k < 7), 0, -np.inf)),
        lambda k: pm.Deterministic("y", pt.eq(k / 10, 0.7)),
    ],
)
def test_a_fault_at_one_value_of_a_label_is_found(build, monkeypatch):
    monkeypatch.setattr(steps, "may_be_on_a_step", lambda *_: False)
    monkeypatch.setattr(steps, "compares_fractions", lambda *_: False)
    with pm.Model(), pytest.raises(SelfCheckError, match="'y'"):
        build(pm.DiscreteUniform("k", 0, 9))
        pg.sample(1, **RUN | {"tune": 0})


def _wrong_far_from_the_start(monkeypatch, deterministic):
    monkeypatch.setitem(scalar.SCALAR_RULES, ps.Tanh, lambda x: scalar.function("tanh", minimum(x, 0.5)))
    with pm.Model() as model:
        x = pm.Normal("x", 0, 100)
        pm.Normal("y", x, observed=50.0)
        (pm.Deterministic if deterministic else pm.Potential)("bent", pt.tanh(x / 20))
    return model


@pytest.mark.parametrize("deterministic", [False, True])
def test_a_fault_among_the_draws_is_recorded(deterministic, monkeypatch, caplog, tmp_path):
    model = _wrong_far_from_the_start(monkeypatch, deterministic)
    with pytest.raises(pg.SamplingError, match="SelfCheckError"):
        pg.sample(20, model=model, **RUN)
    monkeypatch.delenv(STRICT)
    result = pg.sample(20, model=model, **RUN)
    (warning,) = warnings_of(result)
    assert "'bent'" in warning and "MAY BE WRONG" in warning and warning in caplog.text
    pytest.importorskip("h5netcdf")
    result.to_netcdf(tmp_path / "draws.nc")
    assert warning in np.ravel(az.from_netcdf(tmp_path / "draws.nc").posterior.attrs["gibbs_warnings"])
    assert deterministic or "'bent'" in warnings_of(via_pm(model, 20, **RUN))[0]  # PyMC computes its own Deterministics
    monkeypatch.undo()
    assert "gibbs_warnings" not in pg.sample(20, model=model, **RUN).posterior.attrs


@pytest.mark.parametrize(("scale", "overflows"), [(1e140, False), (1e158, True)])
def test_a_draw_whose_square_overflows_is_named(scale, overflows):
    with pm.Model() as model:
        pm.Normal("x", 0, pm.LogNormal("root", np.log(scale) / 2, 0.1) ** 2)
    warnings = warnings_of(pg.sample(20, model=model, **RUN))
    assert [warning.split(",")[0] for warning in warnings] == ["'x' has a draw beyond 1e+150"] * overflows


def test_a_step_method_checks_its_draws(monkeypatch, caplog):
    monkeypatch.delenv(STRICT)
    with _wrong_far_from_the_start(monkeypatch, deterministic=False):
        pm.sample(20, step=pg.Gibbs(), **RUN)
    assert "the log density read for 'bent'" in caplog.text


def test_the_digits_that_pymc_loses_are_no_mismatch_and_hide_none(monkeypatch):
    """The normal density is right for 10¹³ degrees of freedom, where PyMC's is noise, and wrong for 1,000."""
    kind = pm.StudentT.rv_type
    limit = replace(FAMILIES[kind], density=lambda x, nu, mu, sigma: univariate.normal(x, mu, sigma))
    monkeypatch.setitem(FAMILIES, kind, limit)

    def explain(nu):
        with pm.Model():
            pm.StudentT("y", nu=nu, mu=pm.Normal("mu"), sigma=1, observed=[1.0, 2.0, 3.0])
            return pg.explain()

    assert explain(1e13)["mu"].method != "left to PyMC"
    with pytest.raises(SelfCheckError):
        explain(1e3)


def test_the_rounding_error_bounds_the_true_one_closely():
    k, values = pt.dvector(), 10.0 ** np.arange(15) + 0.25
    error = rounding_error(pt.gammaln(k + 1) - pt.gammaln(k), {k: values}, [k], checks=True)
    assert (np.abs(special.gammaln(values + 1) - special.gammaln(values) - np.log(values)) <= error).all()
    assert (error < 1e-13 * values * (1 + np.log(values))).all()


def test_a_cast_that_overflows_is_no_mismatch():
    with pm.Model():
        x = pm.LogNormal("x", 0, 10, shape=2)  # it starts at its mean, e⁵⁰
        pm.Deterministic("whole", 0.5 * x.astype(int))
        draws = pg.sample(20, **RUN).posterior
    held = draws["x"].values < 2.0**63
    np.testing.assert_array_equal(draws["whole"].values[held], 0.5 * np.floor(draws["x"].values[held]))
