"""Tells whether a saved run is of this model and these data, and whether its chains can go on exactly."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from scipy import sparse

from pymc_gibbs.algebra.arrays import digest
from pymc_gibbs.algebra.expression import Affine, Const, walk
from pymc_gibbs.drivers.base_step import by_name
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.request import Request
from pymc_gibbs.runtime.instructions import PythonCall
from pymc_gibbs.runtime.program import Point, Program

VALUES_AT_ONCE = 2**20
SAME_CODE, OTHER_CODE = 1e-11, 1e-6  # relative tolerances of a log density


def fingerprint(posterior: Posterior) -> dict[str, Any]:
    """Digests of the data, and the value of each term and stored Deterministic at a point.

    Those values also see priors and constant predictors, and do not depend on how a release reads the graph. The
    terms' `constants` see what acts only elsewhere, such as a bound; but they hold for one `reader` alone.
    """
    point = posterior.target.point
    return {
        "shapes": _shapes(posterior),
        "data": _data(posterior),
        "point": by_name(posterior, point),
        "values": _values(posterior, point),
        "code": code_digest(),
        "constants": _constants(posterior),
        "reader": f"{code_digest()} {pm.__version__} {pytensor.__version__}",
    }


def check_fingerprint(saved: Mapping[str, Any], present: Mapping[str, Any], posterior: Posterior) -> None:
    """Raise a `ValueError` that names what differs."""
    data, shapes = present["data"], present["shapes"]
    if changed := [name for name, then in saved["data"].items() if data.get(name, then) != then]:
        raise ValueError(f"The run cannot go on, since the data of {_names(changed)} have changed. Sample afresh.")
    if not (
        changed := [name for name in {**saved["shapes"], **shapes} if saved["shapes"].get(name) != shapes.get(name)]
    ):
        then, now = saved["values"], _values(posterior, by_variable(posterior, saved["point"]))
        tolerance = SAME_CODE if saved["code"] == code_digest() else OTHER_CODE
        changed = _differing(then, now, tolerance)
    if not changed and saved.get("reader") == present["reader"]:
        changed = _differing(saved["constants"], present["constants"], SAME_CODE)
    if changed:
        raise ValueError(
            f"The run cannot go on, since it is of another model: {_names(changed)} had another definition, other "
            "data or another shape. Sample afresh."
        )


def _differing(then: Mapping[str, float], now: Mapping[str, float], tolerance: float) -> list[str]:
    pairs = {name: (then.get(name, 0.0), now.get(name, 0.0)) for name in {**then, **now}}
    return [name for name, pair in pairs.items() if not np.isclose(*pair, tolerance, tolerance, equal_nan=True)]


def by_variable(posterior: Posterior, values: Mapping[str, np.ndarray]) -> Point:
    return {v: unknown.flattened(values[v.name]) for v, unknown in posterior.target.unknowns.items()}


def _names(names: list[str]) -> str:
    return ", ".join(map(repr, names[:5])) + f" and {len(names) - 5} more" * (len(names) > 5)


def _shapes(posterior: Posterior) -> dict[str, list[int]]:
    return {name: list(unknown.model_shape) for name, unknown in posterior.graph.unknowns.items()}


def _data(posterior: Posterior) -> dict[str, str]:
    arrays = {name: x for name, x in posterior.graph.data().items() if not sparse.issparse(x)}
    return {name: _digest_of_values(np.atleast_1d(x)) for name, x in arrays.items()}


def _digest_of_values(x: np.ndarray) -> str:
    """The same for any dtype and order in memory. A large array is converted piece by piece."""
    result = hashlib.sha256()
    for piece in np.array_split(x, max(1, min(len(x), x.size // VALUES_AT_ONCE))):
        result.update(np.ascontiguousarray(piece, "<f8").data)
    return result.hexdigest()[:32]


def _values(posterior: Posterior, point: Point) -> dict[str, float]:
    outputs = posterior.reading.outputs_at(point) if posterior.reading else {}
    with np.errstate(all="ignore"):
        # Unequal weights, so that another order of the elements shows.
        sums = {name: float(np.arcsinh(x) @ np.linspace(1, 2, x.size)) for name, x in outputs.items()}
    return sums | {name: float(x) for name, x in posterior.starts.log_densities(point).items()}


def _constants(posterior: Posterior) -> dict[str, float]:
    """By term, a sum over the numbers in its formula and its variable's bounds. Rounding may differ by processor."""
    sums = {v.name: _sum_of(np.array(v.interval)) for v in posterior.target.unknowns}
    for factor in posterior.target.factors:
        numbers = (
            x.value if isinstance(x, Const) else x.offset for x in walk([factor.logp]) if isinstance(x, Const | Affine)
        )
        sums[factor.name] = sums.get(factor.name, 0.0) + sum(map(_sum_of, numbers))
    return sums


def _sum_of(x: np.ndarray) -> float:
    """Of a function that tells numbers apart at any size. Long arrays are data, of which a sample will do."""
    return float(np.arcsinh(np.nan_to_num(x[:: 1 + x.size // 4096])).sum())


@functools.cache
def code_digest() -> str:
    """Of this package's source. Two builds of one version may differ."""
    return digest(*(path.read_bytes() for path in sorted(Path(__file__).parents[3].rglob("*.py")))).hex()


def plan_digest(program: Program, requests: Sequence[Request]) -> str:
    """Equal where a chain's memory means the same: the same code has compiled the same calls on the same variables."""
    calls = [(x.label, "" if isinstance(x.kernel, PythonCall) else x.kernel.name) for x in program.instructions]
    return digest(
        code_digest(),
        calls,
        [vars(x) | {"moves": sorted(x.moves)} for x in requests],
        [(v.name, v.size) for v in program.variables],
    ).hex()
