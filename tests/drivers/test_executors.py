"""Chains on an executor give the draws of a local run."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pymc as pm
import pytest

import pymc_gibbs as pg
from tests.drivers import models
from tests.drivers.tools import assert_same_draws, via_pg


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


def test_a_lost_process_is_an_error(tmp_path):
    model = models.with_callback(models.PythonIdentity(tmp_path / "died"))
    executor = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with executor, pytest.raises(pg.SamplingError, match="BrokenProcessPool"):
        via_pg(model, 200, executor=executor)


def test_dask_also_when_a_worker_dies(cases, tmp_path):
    distributed = pytest.importorskip("distributed")
    doomed = models.with_callback(models.PythonIdentity(tmp_path / "died"))
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client:
        for model, expected in cases:
            assert_same_draws(via_pg(model, chains=3, executor=client.get_executor()), expected)
        result = via_pg(doomed, 200, executor=client.get_executor())
    assert (tmp_path / "died").exists()
    assert_same_draws(result, via_pg(doomed, 200))
