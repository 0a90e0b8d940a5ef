import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_gibbs

ROOT = Path(pymc_gibbs.__file__).parent
LAYERS = [
    "private",
    "kernels",
    "errors",
    "algebra",
    "runtime",
    "graph",
    "plan",
    "tables",
    "explanation",
    "profiling",
    "drivers",
    "estimates",
    "precompile",
]
PLAN = [
    *(
        "pausing",
        "request",
        "findings",
        "update",
        "labels",
        "latents",
        "target",
        "schedule",
        "gaussian",
        "packing",
        "coordinates",
        "reach",
        "discrete",
        "rules",
    ),
    *(
        "smooth",
        "moves",
        "vanishing",
        "choice",
        "forward",
        "starts",
        "checks",
        "planner",
        "iteration",
        "posterior",
        "listing",
    ),
]


def nodes_of(layer):
    paths = [*(ROOT / layer).rglob("*.py"), *ROOT.glob(f"{layer}.py")]
    assert paths
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def imports_of(layer):
    for node in nodes_of(layer):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', None) or ''}.{x.name}".strip(".").split(".") for x in node.names)


def test_every_module_is_in_a_layer():
    assert {path.stem for path in ROOT.iterdir()} - {"__init__", "__pycache__", "py"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    used = {name[1] for name in imports_of(layer) if name[0] == "pymc_gibbs"}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", ["kernels", "algebra", "runtime", "plan"])
def test_the_lower_layers_know_no_pytensor(layer):
    foreign = {"pytensor"} if layer == "plan" else {"pytensor", "pymc"}
    assert not foreign & {name[0] for name in imports_of(layer)}


@pytest.mark.parametrize("layer", [layer for layer in LAYERS if layer != "graph"])
def test_only_graph_knows_how_pymcs_lines_differ(layer):
    telling = {"USES_DATATREE", "DataTree", "InferenceData", "add_groups", "setup_chain", "set_rng", "REPORTS_TUNE"}
    names = {getattr(node, field, None) for node in nodes_of(layer) for field in ("id", "attr", "name")}
    assert not telling & names


def test_every_module_of_plan_has_its_place():
    assert {path.stem for path in (ROOT / "plan").iterdir()} - {"__init__", "__pycache__"} == set(PLAN)


@pytest.mark.parametrize("part", PLAN)
def test_imports_within_plan_run_one_way(part):
    used = {name[2] for name in imports_of(f"plan/{part}") if name[:2] == ["pymc_gibbs", "plan"]}
    assert used <= set(PLAN[: PLAN.index(part) + 1])


def test_the_import_leaves_slow_modules_alone():
    slow = ["arviz", "matplotlib", "scipy.integrate", "scipy.optimize", "scipy.signal", "scipy.stats"]
    code = "import sys, pymc; before = set(sys.modules); import pymc_gibbs; print(*set(sys.modules) - before)"
    assert not set(subprocess.check_output([sys.executable, "-c", code], text=True).split()) & set(slow)


def test_the_import_brings_every_kernel():
    """Precompiling relies on that."""
    files = [path for path in (ROOT / "kernels").rglob("*.py") if "\n@kernel" in path.read_text(encoding="utf-8")]
    modules = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts) for path in files}
    code = "import pymc_gibbs, sys; print(*sys.modules)"
    assert modules and modules <= set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
