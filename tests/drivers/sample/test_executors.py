"""Chains on an executor give the draws of a local run."""

import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_gibbs as pg
from pymc_gibbs.drivers.sample import remote
from pymc_gibbs.drivers.sample import run as run_module
from tests.drivers import models
from tests.drivers.tools import START_METHOD, assert_same_draws, draws_of, groups_of, needs_fork, via_pg


def processes():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def cases():
    with pm.Model() as tuned:
        shape, slope = pm.LogNormal("shape"), pm.Normal("slope")
        pm.Gamma("y", shape, 1, observed=[0.5, 2.0, 1.2])
        pm.Bernoulli("hit", logit_p=slope * [1.0, -2.0, 0.5], observed=[1, 0, 0])
    return [(model, via_pg(model, chains=3)) for model in (models.labelled(), models.with_callback(), tuned)]


@pytest.mark.parametrize("start", [ThreadPoolExecutor, processes])
def test_standard_executors(cases, start):
    with start() as executor:
        for model, expected in cases:
            assert_same_draws(via_pg(model, chains=3, executor=executor), expected)


class Forked(ProcessPoolExecutor):
    """It notes the size of the compiled run, if any, that goes with each task."""

    def __init__(self, workers):
        super().__init__(workers, multiprocessing.get_context(START_METHOD))
        self.sent = []

    def submit(self, function, leg, packed):
        self.sent.append(len(packed or b""))
        return super().submit(function, leg, packed)


@pytest.mark.parametrize(
    "limit",
    [{"LEG_BYTES": 200}, {"LEG_SECONDS": 1e-9, "STATE_BYTES_A_SECOND": float("inf")}],
    ids=["by room", "by time"],
)
@pytest.mark.parametrize("options", [{"thin": 3}, {"discard_tuned_samples": False}])
@needs_fork
def test_the_draws_do_not_depend_on_how_legs_are_cut(cases, limit, options, monkeypatch):
    for name, value in limit.items():
        monkeypatch.setattr(remote, name, value)
    model, options = cases[2][0], options | {"draws": 30, "tune": 220}
    with Forked(2) as executor:
        result = via_pg(model, executor=executor, **options)
    assert len(executor.sent) > 10
    for name, group in groups_of(expected := via_pg(model, **options)).items():
        xr.testing.assert_equal(groups_of(result)[name], group)
    assert result["posterior"].attrs["gibbs_moves"] == expected["posterior"].attrs["gibbs_moves"]


def test_a_worker_gets_the_data_once(capsys):
    rng = np.random.default_rng(0)
    predictors = rng.normal(size=(5000, 12))
    with pm.Model() as model, Forked(1) as executor:
        slopes = pm.Normal("slopes", shape=12)
        pm.Bernoulli("y", logit_p=predictors @ slopes, observed=rng.random(5000) < 0.5)
        via_pg(model, 5, tune=5, chains=4, executor=executor, progressbar=True)
    (size,) = filter(None, executor.sent)
    assert size < 2.5 * predictors.nbytes  # the sweep reads them in two scalings
    assert re.findall(r"Chain (\d) done .* 10/10", capsys.readouterr().out) == list("0123")


def test_arrays_arrive_as_they_were_laid_out():
    tall = np.random.default_rng(0).normal(size=(300, 4))
    by_columns, square = np.asfortranarray(tall), tall.ravel()[:400].reshape(20, 20).copy()
    sent = [tall.ravel(), tall, tall.T, by_columns, by_columns.T.ravel(), by_columns.T, tall.copy(), tall[::-1]]
    sent += [square, square.T, np.asfortranarray(square), tall.view(np.int64).ravel(), np.broadcast_to(2.0, (500,))]
    for x, arrived in zip(sent, pickle.loads(remote.pack(sent, []))[0], strict=True):
        np.testing.assert_array_equal(arrived, x, strict=True)
        assert arrived.strides == x.strides or not x.flags.forc


def dask_cluster(folder, **options):
    return pytest.importorskip("distributed").LocalCluster(
        threads_per_worker=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=folder,
        **options,
    )


def test_an_interrupt_frees_dasks_workers(tmp_path, monkeypatch):
    run_chains = run_module.run_chains

    def interrupted(compiled, jobs, pooling, out, cores, executor, report, lengthen):
        def look(_):
            if all(job.progress.rows for job in jobs):
                raise KeyboardInterrupt

        run_chains(compiled, jobs, pooling, out, cores, executor, look, lengthen)

    monkeypatch.setattr(run_module, "run_chains", interrupted)
    with dask_cluster(tmp_path, n_workers=1, processes=False) as cluster, cluster.get_client() as client:
        result = via_pg(models.rate(), 10**7, thin=10**4, executor=client.get_executor())
        assert client.submit(abs, -1).result(timeout=120) == 1  # the chains would take hours
    assert (draws_of(result, "rate") > 0).all()


def test_a_lost_process_is_an_error(tmp_path):
    model = models.with_callback(models.PythonIdentity(tmp_path / "died"))
    executor = ProcessPoolExecutor(1, multiprocessing.get_context(START_METHOD))
    with executor, pytest.raises(pg.SamplingError, match="BrokenProcessPool"):
        via_pg(model, 200, executor=executor)


@pytest.mark.long
def test_dask_also_when_a_worker_dies(cases, tmp_path):
    doomed = models.with_callback(models.PythonIdentity(tmp_path / "died"))
    with dask_cluster(tmp_path, n_workers=2, processes=True) as cluster, cluster.get_client() as client:
        for model, expected in cases:
            assert_same_draws(via_pg(model, chains=3, executor=client.get_executor()), expected)
        result = via_pg(doomed, 200, executor=client.get_executor())
    assert (tmp_path / "died").exists()
    assert_same_draws(result, via_pg(doomed, 200))
