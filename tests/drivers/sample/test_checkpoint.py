"""A run that is killed at any instant, and called again, equals one that was left alone."""

import errno
import shutil

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_gibbs as pg
from pymc_gibbs.drivers.chain import Chain
from pymc_gibbs.drivers.sample import resources, run
from pymc_gibbs.drivers.sample.saved import checkpoint
from tests.drivers import models
from tests.drivers.sample.stopping import stopped_after
from tests.drivers.sample.test_resume import STORED, assert_same, counts_in_groups, more
from tests.drivers.tools import draws_of, via_pg

zarr = pytest.importorskip("zarr", minversion="3")


class Killed(BaseException):
    pass


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS", 0)
    monkeypatch.setattr(checkpoint, "SHARE", 20)


@pytest.mark.parametrize("options", [{"thin": 2}, {"discard_tuned_samples": False}])
def test_killed_in_warm_up_and_among_the_draws(options, path, eager):
    model, options = counts_in_groups(), {"tune": 100, **options}
    for iterations in (50, 170):
        with stopped_after(iterations, by=Killed), pytest.raises(Killed):
            via_pg(model, 60, checkpoint=path, **options)
    assert_same(via_pg(model, 60, checkpoint=path, **options), via_pg(model, 60, **options))


def test_killed_at_each_write_of_a_save(path, monkeypatch):
    """A copy of the store before any change to it is what a kill at that instant would leave."""
    model, copies = models.rate(), []
    via_pg(model, 5, checkpoint=path)
    for name in ("set", "delete_dir"):

        async def copying(store, *given, write=getattr(zarr.storage.LocalStore, name)):  # noqa: B008
            copies.append(shutil.copytree(path, path.with_name(f"copy {len(copies)}")))
            await write(store, *given)

        monkeypatch.setattr(zarr.storage.LocalStore, name, copying)
    with zarr.config.set({"async.concurrency": 1}):
        whole = via_pg(model, 10, checkpoint=path)
    monkeypatch.undo()
    assert len(copies) > 10
    for copy in copies[:: len(copies) // 8] + copies[-4:]:
        assert_same(via_pg(model, 10, checkpoint=copy), whole)


def test_nothing_is_drawn_twice(path, monkeypatch):
    model = models.labelled()
    first = via_pg(model, 20, checkpoint=path)
    with monkeypatch.context() as patch:
        patch.setattr(Chain, "run", None)
        assert_same(via_pg(model, 20, checkpoint=path), first)
    assert_same(via_pg(model, 30, checkpoint=path), via_pg(model, 30))


def test_with_resume_and_min_ess(path):
    model = models.rate()
    first = via_pg(model, 20)
    found = more(model, first, 10, checkpoint=path, min_ess=400)
    assert found["posterior"].sizes["draw"] >= 200
    assert_same(more(model, first, 10, checkpoint=path, min_ess=400), found)
    assert_same(found, via_pg(model, found["posterior"].sizes["draw"]))


def test_xarray_opens_a_run_in_progress(path):
    with stopped_after(2 * 50 + 10):
        part = via_pg(models.labelled(), 40, checkpoint=path)
    tree = xr.open_datatree(path, engine="zarr", consolidated=False)
    mu, (made, none) = tree["posterior"]["mu"], tree.attrs["rows"]
    assert mu.dims == ("chain", "draw", "kind") and mu["kind"].values.tolist() == ["low", "high"] and none == 0
    assert (mu.values[0, :made] == draws_of(part, "mu")[0]).all() and np.isnan(mu.values[0, made:]).all()


def test_names_that_a_folder_cannot_have(path):
    with pm.Model() as model:
        pm.Normal("y", sum(pm.Normal(name) for name in ("1|g", "..", "__x", "zarr.json", "μ %2F")), observed=1.0)
    via_pg(model, 5, checkpoint=path)
    assert_same(via_pg(model, 8, checkpoint=path), via_pg(model, 8))


def test_draws_that_do_not_fit_in_memory(path, monkeypatch):
    model = models.labelled()
    expected, on_disk = via_pg(model, 30), []
    monkeypatch.setattr(resources, "available_memory", lambda: 1000)
    monkeypatch.setattr(run, "on_disk", lambda *given: on_disk.append(given) or resources.on_disk(*given))
    with pytest.raises(MemoryError, match="checkpoint"):
        via_pg(model, 30)
    assert_same(via_pg(model, 30, checkpoint=path), expected)
    assert on_disk


def test_a_full_disk_loses_nothing(path, monkeypatch):
    model = models.rate()
    via_pg(model, 5, checkpoint=path)

    async def full(store, key, value, write=zarr.storage.LocalStore.set):
        if "numbers" in key:
            raise OSError(errno.ENOSPC, "No space left on device")
        await write(store, key, value)

    with monkeypatch.context() as patch, pytest.raises(pg.SamplingError, match=r"No space.*before is kept") as caught:
        patch.setattr(zarr.storage.LocalStore, "set", full)
        via_pg(model, 10, checkpoint=path)
    expected = via_pg(model, 12)
    assert_same(more(model, caught.value.idata, 2), expected)
    assert_same(via_pg(model, 12, checkpoint=path), expected)


@pytest.mark.parametrize(
    "damage, words",
    [
        (lambda path: shutil.rmtree(path / "posterior/rate/c/1"), "draws of 'rate' are not those"),
        (lambda path: (path / "posterior/rate/c/0/0").write_bytes(b"rubbish"), "draws of 'rate' cannot be read"),
        (lambda path: shutil.rmtree(path / "gibbs_state_1/numbers"), "state of its chains"),
        (lambda path: (path / "zarr.json").write_text("{"), "not a checkpoint, or is damaged"),
    ],
)
def test_a_damaged_store_is_refused_and_left_alone(damage, words, path):
    via_pg(models.rate(), 5, checkpoint=path)
    damage(path)
    before = {x: x.read_bytes() for x in path.rglob("*") if x.is_file()}
    with pytest.raises(ValueError, match=words):
        via_pg(models.rate(), 10, checkpoint=path)
    assert before == {x: x.read_bytes() for x in path.rglob("*") if x.is_file()}


def test_another_run_is_refused(path, tmp_path):
    via_pg(models.rate(), 5, checkpoint=path)
    for model, options, words in [
        (models.rate(models.COUNTS + 1), {}, "data of 'counts'"),
        (models.rate(), {"random_seed": 2}, "random_seed=1"),
        (models.rate(), {"draws": 4}, "a run of 5 draws"),
        (models.rate(), {"checkpoint": tmp_path}, "not a checkpoint"),
    ]:
        with pytest.raises(ValueError, match=words):
            via_pg(model, **{"draws": 5, "checkpoint": path} | options)
    with checkpoint.opened(path), pytest.raises(ValueError, match="in use by another run"):
        via_pg(models.rate(), 5, checkpoint=path)


def test_a_checkpoint_of_format_1(path):
    shutil.unpack_archive(STORED / "format_1.zip", path)
    before = xr.open_datatree(path, engine="zarr", consolidated=False)["posterior"]["u"].values
    found = draws_of(via_pg(counts_in_groups(), 8, tune=20, checkpoint=path), "u")
    assert found.shape == (2, 8, 6) and (found[:, :5] == before).all() and np.isfinite(found).all()
