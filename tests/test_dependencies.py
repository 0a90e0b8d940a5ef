"""What we need of other packages is declared, and what is private to them can be lost."""

import ast
import pickle
import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_gibbs as pg
from pymc_gibbs import private
from pymc_gibbs.graph.compat import results
from pymc_gibbs.graph.evaluation.numeric import Walker
from tests.drivers import models
from tests.drivers.tools import via_pg, via_pm
from tests.validation.oracle import uncompiled

ROOT = Path(pg.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}
PRIVATE = {name: x for name, x in vars(private).items() if isinstance(x, private.Private)}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', None) or ''}.{x.name}".strip(".") for x in node.names)


def test_what_is_imported_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {re.match(r"(\w+)>=", needed)[1] for needed in project["dependencies"]}
    used = {name.partition(".")[0] for tree in TREES.values() for name in imported(tree)}
    optional = {"matplotlib", "arviz_stats", "zarr"}  # for plots; a part of ArviZ 1; for checkpoints
    assert used - sys.stdlib_module_names - optional == declared | {"pymc_gibbs"}


def private_names(tree, ours):
    """Those of other packages: imported, or attributes that nothing of ours defines."""
    found = [x for x in imported(tree) if re.search(r"\._[a-zA-Z]|^\w+\.core\b", x) and not x.startswith("pymc_gibbs")]
    attributes = [x.attr for x in ast.walk(tree) if isinstance(x, ast.Attribute)]
    for x in ast.walk(tree):
        if isinstance(x, ast.Call) and getattr(x.func, "id", "") in ("getattr", "hasattr"):
            attributes.append(str(getattr(x.args[1], "value", "")))
    return found + [x for x in attributes if re.match("_[a-zA-Z]", x) and x not in ours]


def test_no_other_module_uses_a_private_name():
    ours = {"_replace", "_asdict", "_fields"}  # of named tuples
    for x in (x for tree in TREES.values() for x in ast.walk(tree)):
        if isinstance(x, ast.FunctionDef) or isinstance(getattr(x, "ctx", None), ast.Store):
            ours.update(getattr(x, field, None) for field in ("name", "attr", "id"))
    assert {path.name: found for path, tree in TREES.items() if (found := private_names(tree, ours))} == {}
    planted = "from xarray.core import indexing; from pymc.x import _A; op._infer_shape; getattr(op, '_b')"
    assert len(private_names(ast.parse(planted), ours)) == 4


def test_the_private_names_are_all_there():
    assert [name for name, lookup in PRIVATE.items() if lookup() is None] == []


def test_the_import_needs_none_of_them():
    script = f"""
import importlib, pymc, xarray.backends
for module, names in {[(x.module, x.names) for x in PRIVATE.values() if "numba" not in x.module]}:
    for name in names:
        vars(importlib.import_module(module)).pop(name, None)
import pymc_gibbs"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT.parent, timeout=300)


def model_that_needs_them_all():
    with pm.Model() as model:
        pm.HurdleGamma("y", pm.Beta("psi", 2, 3), alpha=2, beta=1, observed=[0.0, 0.0, 1.5])
        pm.HurdleGamma("atoms", 0.5, alpha=2, beta=1)
        pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0), compute_corr=False)
        pm.Potential("tilt", -model["atoms"])
        with uncompiled():
            decay = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], [1.0], n_states=1, n_theta=1)
        pm.Normal("left", decay([1.0], [0.5])[0, 0])
    return model


def lose(name, monkeypatch):
    """The libraries need these names themselves, so it is our record that changes."""
    monkeypatch.setattr(private, name, replace(PRIVATE[name], names=("_gone",)))
    return PRIVATE[name].without


@pytest.mark.parametrize("name", [name for name, x in PRIVATE.items() if re.match(r"pymc\.(?!sampling)", x.module)])
def test_a_lost_name_is_reported_and_the_model_is_still_read(name, monkeypatch):
    """Building the plan checks every density against PyMC's."""
    with model_that_needs_them_all(), pytest.warns(RuntimeWarning, match=re.escape(lose(name, monkeypatch))):
        plan = pg.explain()
    assert [name for name, entry in plan.items() if entry.method == "left to PyMC"] == ["atoms"]


def test_pm_sample_runs_without_the_function_that_we_wrap(monkeypatch):
    with pytest.warns(RuntimeWarning, match=lose("sample_return", monkeypatch)):
        assert via_pm(models.rate(), 5).posterior.sizes["draw"] == 5


def test_a_shape_is_found_without_pytensors_inference(monkeypatch):
    x = pm.Normal.dist(pytensor.shared(np.zeros(3)))
    with pytest.warns(RuntimeWarning, match=lose("random_shape", monkeypatch)):
        assert Walker({}).random_shape(x.owner) == (3,)


@pytest.mark.parametrize("lazy", [True, False])
def test_lp_is_right_with_and_without_xarrays_lazy_arrays(lazy, monkeypatch, recwarn):
    if not lazy:
        lose("lazy_arrays", monkeypatch)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=1.0)
    result = pickle.loads(pickle.dumps(via_pg(model, 20)))
    x = result.posterior["x"].values
    np.testing.assert_allclose(result.sample_stats["lp"], stats.norm.logpdf(x) + stats.norm.logpdf(1 - x))
    assert any(private.lazy_arrays.without in str(warning.message) for warning in recwarn) != lazy


def test_a_librarys_own_failure_is_not_blamed_on_the_dims(monkeypatch):
    monkeypatch.delattr(results.backend, "dict_to_dataset")
    with pytest.raises(AttributeError, match="dict_to_dataset"):
        via_pg(models.rate())
