"""A run that goes on from its result equals one that never stopped."""

import logging
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_gibbs as pg
from pymc_gibbs.drivers.sample import pooling, waiting_room
from pymc_gibbs.drivers.sample.saved import fingerprint, plain_data, state
from pymc_gibbs.graph.compat.results import groups_of
from tests.drivers import models
from tests.drivers.sample.stopping import stopped_after
from tests.drivers.tools import PYMC_6, QUIET, START_METHOD, assert_mean, draws_of, via_pg, via_pm
from tests.seeds import long_seeds
from tests.validation.agreement import is_rejected_by_pymc
from tests.validation.grammar import build, hierarchy_of, source_of

STORED = Path(__file__).parent / "stored"


def more(model, result, draws, **options):
    return pg.sample(draws, model=model, resume=result, cores=1, **QUIET | options)


def assert_same(found, expected):
    found, expected = groups_of(found), groups_of(expected)
    assert found.keys() == expected.keys()
    for name in expected.keys() - {state.GROUP}:
        xr.testing.assert_equal(found[name], expected[name])


def counts_in_groups(prior=2.0, shift=0.0, doubled=2):
    """Warm-up has NUTS, independence Metropolis and a Laplace reparameterisation to adapt."""
    x = np.linspace(-1, 1, 24) + shift
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("m"), pm.HalfNormal("sd", prior), shape=6)
        b = pm.Normal("b")
        pm.Deterministic("twice", doubled * b)
        pm.Poisson("y", pt.exp(u[np.arange(24) % 6] + b * x), observed=np.arange(24) % 5)
    return model


def probit():
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("m"), pt.exp(pm.Normal("log_sd", 0, 10)), shape=4)
        pm.Bernoulli("y", pm.math.invprobit(u[np.arange(12) % 4]), observed=np.arange(12) % 3 > 0)
    return model


@pytest.fixture(scope="module")
def fit():
    model = counts_in_groups()
    return model, via_pg(model, 30, tune=120)


@pytest.mark.parametrize(
    "build, options",
    [
        (models.labelled, {"idata_kwargs": {"log_likelihood": ["y"], "include_transformed": True}}),
        (counts_in_groups, {"thin": 3, "var_names": ["twice"], "target_accept": 0.9}),
        (probit, {"discard_tuned_samples": False, "chains": 3}),
        (models.with_callback, {"tune": 0}),
    ],
)
def test_draws_and_more_draws_equal_one_run(build, options):
    options = {"tune": 120} | options
    first = via_pg(build(), 30, **options)
    assert_same(more(build(), more(build(), first, 15), 25), via_pg(build(), 70, **options))
    assert first["posterior"].sizes["draw"] == 30


def test_a_default_run_and_as_many_more_equal_a_run_of_twice_the_length():
    model = models.labelled()
    assert_same(more(model, via_pg(model, 1000, tune=None), 1000), via_pg(model, 2000, tune=None))


@pytest.mark.parametrize("seed", [0, 1, *long_seeds(2, 40)])
def test_generated_models(seed):
    source = (source_of if seed % 4 else hierarchy_of)(seed)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if is_rejected_by_pymc(source):
            pytest.skip("PyMC rejects the model")
        try:
            whole = via_pg(model := build(source), 20, tune=100)
        except (ValueError, pg.SamplingError, pm.exceptions.SamplingError):
            whole = None
        if whole is None or state.GROUP not in groups_of(whole):
            pytest.skip("it does not run in compiled code")
        with stopped_after(np.random.default_rng(seed).integers(1, 220)):
            part = via_pg(model, 20, tune=100)
        assert_same(more(model, part, 20 - part["posterior"].sizes["draw"]), whole)


@pytest.mark.parametrize(
    "iterations", [50, 108, 250, 400, *(pytest.param(k, marks=pytest.mark.long) for k in (3, 360))]
)
def test_after_ctrl_c(iterations, monkeypatch):
    """Before, at and between the barriers, and among the draws. Some chains wait in files."""
    monkeypatch.setattr(waiting_room, "WAITING_BYTES", 0)
    model, options = counts_in_groups(), {"tune": 120, "chains": 3, "discard_tuned_samples": iterations % 4 == 0}
    with stopped_after(iterations):
        part = via_pg(model, 30, **options)
    made = part["posterior"].sizes["draw"]
    assert made * part["posterior"].sizes["chain"] < 90
    assert_same(more(model, part, 30 - made), via_pg(model, 30, **options))


@pytest.mark.parametrize("iterations", [500, 610])
def test_after_ctrl_c_in_a_warm_up_that_ends_early(iterations, monkeypatch):
    monkeypatch.setattr(pooling, "WORTH_SAVING", 0)
    whole = via_pg(models.labelled(), 20, tune=None)
    with stopped_after(iterations):
        part = via_pg(models.labelled(), 20, tune=None)
    found = more(models.labelled(), part, 20 - part["posterior"].sizes["draw"])
    assert_same(found, whole)
    assert found["posterior"].attrs["tuning_steps"] == whole["posterior"].attrs["tuning_steps"] < 1000


def go_on_from(path):
    return more(counts_in_groups(), xr.open_datatree(path).load(), 10)


@pytest.mark.parametrize("form", ["nc", pytest.param("zarr", marks=pytest.mark.long)])
def test_from_a_file_in_another_process(form, fit, tmp_path):
    pytest.importorskip("h5netcdf" if form == "nc" else "zarr")
    (model, first), path = fit, tmp_path / f"run.{form}"
    first.to_netcdf(path) if form == "nc" else (first if PYMC_6 else first.to_datatree()).to_zarr(path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn" if form == "nc" else START_METHOD)) as pool:
        assert_same(pool.submit(go_on_from, path).result(), via_pg(model, 40, tune=120))


def test_on_an_executor_and_until_the_ess_is_enough(fit):
    model, first = fit
    with ProcessPoolExecutor(2, multiprocessing.get_context(START_METHOD)) as executor:
        found = more(model, first, 0, min_ess=300, executor=executor)
    length = found["posterior"].sizes["draw"]
    assert length >= 150
    assert_same(found, via_pg(model, length, tune=120))


def test_another_build_keeps_the_draws_and_warms_up_again(monkeypatch, caplog):
    model = models.rate()
    with stopped_after(2 * 50 + 200 + 20):
        first = via_pg(model, 200, thin=1)
    monkeypatch.setattr(fingerprint, "code_digest", lambda: "another")
    with caplog.at_level(logging.WARNING):
        found = more(model, first, 400)
    assert "warm up again" in caplog.text
    draws = draws_of(found, "rate")
    assert draws.shape == (2, 600) and np.unique(draws).size == draws.size
    assert (draws[0, :200] == draws_of(first, "rate")[0]).all()
    assert (draws[1, :20] == draws_of(via_pg(model, 200), "rate")[1, :20]).all()
    assert_mean(draws, 16 / 5.5)
    assert (draws_of(more(model, found, 5), "rate")[:, :600] == draws).all()


def test_a_result_of_format_1():
    pytest.importorskip("h5netcdf")
    stored = xr.open_datatree(STORED / "format_1.nc").load()
    found = more(counts_in_groups(), stored, 10)
    assert found["posterior"].sizes["draw"] == 15
    for name in ("u", "sd", "twice"):
        assert (draws_of(found, name)[:, :5] == draws_of(stored, name)).all()
    with pytest.raises(ValueError, match="'sd'"):
        more(counts_in_groups(prior=3.0), stored, 10)


@pytest.mark.parametrize("change, name", [({"prior": 2.1}, "sd"), ({"shift": 1e-4}, "y"), ({"doubled": 3}, "twice")])
def test_another_model_is_refused_by_name(fit, change, name):
    with pytest.raises(ValueError, match=f"another model: '{name}' had"):
        more(counts_in_groups(**change), fit[1], 10)


@pytest.mark.parametrize("name", ["wall", "x"])
def test_a_bound_that_has_moved_is_refused_though_no_draw_was_near_it(name):
    def walled(wall=50.0, x=60.0):
        with pm.Model() as model:
            value = pm.TruncatedNormal("x", upper=x, default_transform=None)
            pm.Potential("wall", pt.switch(value < wall, 0, -np.inf))
        return model

    first = via_pg(walled(), 5)
    assert more(walled(), first, 5)["posterior"].sizes["draw"] == 10
    with pytest.raises(ValueError, match=f"another model: '{name}'"):
        more(walled(**{name: 55.0}), first, 5)


def test_other_data_are_refused_by_name():
    model = models.rate()
    first = via_pg(model, 5)
    pm.set_data({"counts": models.COUNTS[::-1]}, model=model)
    with pytest.raises(ValueError, match="the data of 'counts', 'y' have changed"):
        more(model, first, 5)
    with pm.Model() as other:
        pm.Poisson("y", pm.Gamma("mean", 2, 0.5), observed=models.COUNTS)
    with pytest.raises(ValueError, match="another model: 'rate', 'mean'"):
        more(other, first, 5)


def edited(result, group, change):
    return xr.DataTree.from_dict(groups_of(result) | {group: change(groups_of(result)[group].copy(deep=True))})


@pytest.mark.parametrize(
    "group, change, words",
    [
        ("posterior", lambda x: x.isel(draw=slice(10)), "2 chains of 10 draws"),
        ("posterior", lambda x: x.isel(chain=[1, 0]), "changed or removed"),
        ("posterior", lambda x: x.assign(m=x.m + 1), "'m' were changed"),
        ("posterior", lambda x: x.drop_vars("b"), "'b' were changed or removed"),
        (state.GROUP, lambda x: x.assign(numbers=x.numbers + 1e-9), "damaged"),
        (state.GROUP, lambda x: x.assign_attrs(format_version=2), "later pymc-gibbs"),
    ],
)
def test_a_result_that_was_changed_is_refused(fit, group, change, words):
    with pytest.raises(ValueError, match=words):
        more(fit[0], edited(fit[1], group, change), 10)


@pytest.mark.parametrize("option", [{"chains": 3}, {"thin": 2}, {"tune": 5}, {"var_names": ["b"]}])
def test_other_settings_are_refused(fit, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.* differs"):
        more(*fit, 10, **option)


def test_what_cannot_be_resumed_says_so(fit):
    with pytest.raises(ValueError, match="no group 'gibbs_state'"):
        more(models.rate(), via_pm(models.rate(), 5), 5)
    with pytest.raises(ValueError, match=r"need a run in compiled code.*callback"):
        more(*fit, 5, callback=print)
    with pytest.raises(TypeError, match="resume must be a result"):
        more(fit[0], "run.nc", 5)


def test_reading_a_state_builds_nothing_but_our_own_records():
    for module, name in (("subprocess", "Popen"), ("pymc_gibbs.drivers.sample.saved.checkpoint", "Checkpoint")):
        with pytest.raises(ValueError, match="no record"):
            plain_data.decoded({"record": [module, name], "of": {}}, np.zeros(0))
