"""Runs an op by its own code: its `perform`, or else what PyTensor compiles of it."""

import contextlib
import copy
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_gibbs.graph.evaluation.foreign import is_foreign, own_backends

_ABSENT = NotImplementedError, MethodNotDefined

_prepared: weakref.WeakKeyDictionary[Apply, Apply] = weakref.WeakKeyDictionary()
_compiled: weakref.WeakKeyDictionary[Apply, "_Compiled"] = weakref.WeakKeyDictionary()
_lock = threading.RLock()  # a compiled function keeps its inputs in itself


def is_dense(variable: Variable) -> bool:
    """PyTensor's sparse type is a `TensorType` too."""
    return isinstance(variable.type, pt.TensorType) and not hasattr(variable.type, "format")


def widened(variable: Variable) -> str:
    return "float64" if variable.type.dtype.startswith("float") else variable.type.dtype


def twin_of(node: Apply) -> Apply:
    """The same op on fresh inputs. PyTensor 3 freezes the nodes of inner graphs, and those cannot be cloned."""
    return Apply(node.op, [x.type() for x in node.inputs], [x.type() for x in node.outputs])


def perform(node: Apply, inputs: list[Any]) -> Sequence[Any]:
    """PyTensor's own ops take floats in double precision. A foreign op gets just what its inputs' types declare."""
    if is_foreign(node.op):
        return list(map(_kept, _foreign(node, list(map(_as_declared, inputs, node.inputs))), node.outputs))
    if not isinstance(node.op, HasInnerGraph):
        try:
            return _in_python(node, inputs)
        except NotImplementedError:
            if isinstance(node.op, RandomVariable):
                raise
    return _by_backend(node, inputs)  # a Scan that draws, say


def _as_declared(value: Any, variable: Variable) -> Any:
    """An array is also contiguous and writable, as what PyTensor computes is: wrapped C and Cython rely on that."""
    if isinstance(variable.type, ps.ScalarType):
        return np.asarray(value, variable.type.dtype)[()]
    if sparse.issparse(value):
        return value.astype(variable.type.dtype, copy=False)
    if not is_dense(variable):
        return value
    array = np.asarray(value, variable.type.dtype)
    return array if array.flags.forc and array.flags.behaved else np.array(array, order="C")


def _kept(value: Any, variable: Variable) -> Any:
    """A copy, since an op may write its next result into the same array."""
    if is_dense(variable) or isinstance(variable.type, ps.ScalarType):
        return np.array(value, widened(variable))
    return value.astype(widened(variable)) if sparse.issparse(value) else value


def _foreign(node: Apply, inputs: list[Any]) -> Sequence[Any]:
    op = node.op
    if node not in _compiled and own_backends(op)[0] == "python":
        with contextlib.suppress(*_ABSENT):
            if isinstance(op, Elemwise) and is_foreign(op.scalar_op):  # its `perform` would take a parent's ufunc
                results = np.vectorize(op.scalar_op.impl, [x.type.dtype for x in node.outputs])(*inputs)
                return results if len(node.outputs) > 1 else [results]
            if node not in _prepared:
                op.prepare_node(twin := twin_of(node), None, None, "py")
                _prepared[node] = twin
            return _in_python(_prepared[node], inputs)
    return _by_backend(node, inputs)


def _in_python(node: Apply, inputs: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    destroyed = {k for positions in node.op.destroy_map.values() for k in positions}
    node.op.perform(node, [copy.deepcopy(x) if k in destroyed else x for k, x in enumerate(inputs)], storage)
    return [cell[0] for cell in storage]


def _by_backend(node: Apply, inputs: list[Any]) -> list[Any]:
    with _lock:
        if node not in _compiled:
            types = (tuple(x.type for x in side) for side in (node.inputs, node.outputs))
            _compiled[node] = _shared(node.op, id(node.op), *types)
        return [np.array(x) if isinstance(x, np.ndarray) else x for x in _compiled[node](inputs)]


@lru_cache(8)
def _shared(op: Op, identity: int, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> "_Compiled":
    """The tapes and the self-check each have their own node for an op, and should wait for one compilation."""
    return _Compiled(Apply(op, [x() for x in inputs], [x() for x in outputs]))


class _Compiled:
    """A node, by the first of PyTensor's backends that implements it."""

    def __init__(self, node: Apply) -> None:
        self.node = node
        self.function: Callable[..., list[Any]] | None = None

    def __call__(self, inputs: list[Any]) -> list[Any]:
        if self.function is not None:
            return self.function(*inputs)
        options = {"accept_inplace": True, "allow_input_downcast": True, "on_unused_input": "ignore"}
        for mode in self._modes():
            with contextlib.suppress(*_ABSENT):
                function = pytensor.function(self.node.inputs, self.node.outputs, mode=mode, **options)
                results, self.function = function(*inputs), function
                return results
        raise NotImplementedError(f"{self.node.op} is implemented for none of Python, C and numba.")

    def _modes(self) -> Iterator[Any]:
        """The last is the default one, whose rewrites may replace the op by others."""
        for backend in own_backends(self.node.op) if is_foreign(self.node.op) else ["thunk"]:
            if backend != "python":
                yield Mode({"thunk": "py", "c": "cvm", "numba": "numba"}[backend], None)
        yield None
