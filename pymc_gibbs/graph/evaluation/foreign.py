"""Foreign ops: those whose values come from code outside PyTensor and PyMC, so that no rule may stand in for them.

A subclass is foreign as soon as it defines anything that may compute, since it may have changed what its parent means.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from scipy import special

_METHODS = {"make_thunk": "thunk", "perform": "python", "impl": "python", "c_code": "c"}  # and the backend of each
_COMPUTE_NOTHING = {
    *("make_node", "infer_shape", "do_constant_folding", "connection_pattern", "output_types"),
    *("grad", "L_op", "R_op", "pullback", "pushforward", "_props", "_props_dict"),
}


@cache
def _is_from_a_library(kind: type) -> bool:
    """Some of PyTensor's ops only wrap a user's function."""
    wraps = kind is FromFunctionOp or kind.__module__.startswith("pytensor.link.jax")
    return kind.__module__.startswith(("pytensor.", "pymc.", "builtins", "typing")) and not wraps


def _backends_of(kind: type) -> list[str]:
    """Those for which the class itself, and not a parent, has an implementation."""
    dispatch = sys.modules.get("pytensor.link.numba.dispatch.basic")  # if nobody imported it, nobody registered
    registries = (getattr(dispatch, name, None) for name in ("numba_funcify", "numba_funcify_and_cache_key"))
    has_numba = any(kind in x.registry for x in registries if x is not None)
    return [backend for method, backend in _METHODS.items() if method in vars(kind)] + ["numba"] * has_numba


def _may_compute(kind: type) -> bool:
    methods = (name for name, x in vars(kind).items() if hasattr(x, "__get__") and not name.startswith("__"))
    return not _COMPUTE_NOTHING.issuperset(methods)


def is_foreign(op: Any) -> bool:
    """Random variables are not: their densities are found by their exact classes."""
    own: type = type(op)
    if _is_from_a_library(own):
        return hasattr(op, "scalar_op") and is_foreign(op.scalar_op)
    if isinstance(op, RandomVariable):
        return False
    for kind in (kind for kind in own.__mro__ if not _is_from_a_library(kind)):
        if "nfunc_spec" in vars(kind) and names_a_ufunc(op):
            return False
        # The methods of an op that is made of a graph are there to build that graph.
        if _backends_of(kind) or (_may_compute(kind) and not isinstance(op, OpFromGraph)):
            return True
    return isinstance(op, Elemwise) and is_foreign(op.scalar_op)


def names_a_ufunc(scalar: Any) -> bool:
    """Whether a scalar op says that it is a function of NumPy or `scipy.special`."""
    name = (getattr(scalar, "nfunc_spec", None) or [""])[0]
    return bool(name) and name.rpartition(".")[0] in ("", "numpy", "scipy.special")


def ufunc_of(scalar: ps.ScalarOp) -> Callable[..., Any] | None:
    """The function of NumPy or SciPy that PyTensor names as an op's meaning."""
    return _ufunc_named(scalar.nfunc_spec[0]) if names_a_ufunc(scalar) and not is_foreign(scalar) else None


@cache
def _ufunc_named(name: str) -> Callable[..., Any] | None:
    return getattr(special if name.startswith("scipy") else np, name.rpartition(".")[2], None)


def is_a(op: Any, kind: Any) -> bool:
    """As `isinstance`, for an op that has kept the meaning of that class."""
    return isinstance(op, kind) and not is_foreign(op)


def own_backends(op: Any) -> list[str]:
    """Where a foreign op is implemented, from its most derived class on: "thunk", "python", "c" or "numba"."""
    source = op.scalar_op if isinstance(op, Elemwise) and is_foreign(op.scalar_op) else op
    found = [x for kind in type(source).__mro__ if not _is_from_a_library(kind) for x in _backends_of(kind)]
    return list(dict.fromkeys(found)) or ["python"]
