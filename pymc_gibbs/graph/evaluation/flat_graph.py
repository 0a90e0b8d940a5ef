"""A compiled graph as a list of calls, for one that is evaluated thousands of times. Nothing is rewritten."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor

from pymc_gibbs.graph.evaluation.foreign import is_a, ufunc_of


class Evaluates(Protocol):
    """Gives the value of a constant, and applies an op, as a `Walker` does."""

    def __call__(self, variable: Variable) -> Any: ...

    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]: ...


class Operation(NamedTuple):
    """`values[result] = function(*values[arguments])`. For an elementwise op, `op` is its scalar op."""

    op: Any
    function: Callable[..., Any]
    arguments: Sequence[int]
    result: int


class FlatGraph:
    """`values` begin with those of the inputs, and the output is at `output`. Fused ops are laid out in their parts."""

    def __init__(self, inputs: Sequence[Variable], output: Variable, walker: Evaluates) -> None:
        self._walker = walker
        self.values: list[Any] = [None] * len(inputs)
        self.operations: list[Operation] = []
        (self.output,) = self._lay_out(inputs, range(len(inputs)), [output])

    def run(self, operations: Sequence[Operation]) -> Any:
        values = self.values
        for _, function, arguments, result in operations:
            values[result] = function(*[values[k] for k in arguments])
        return values[self.output]

    def _add(self, op: Any, function: Callable[..., Any], arguments: Sequence[int]) -> int:
        self.operations.append(Operation(op, function, arguments, len(self.values)))
        self.values.append(None)
        return len(self.values) - 1

    def _lay_out(self, inputs: Sequence[Variable], places: Sequence[int], outputs: Sequence[Variable]) -> list[int]:
        known = dict(zip(inputs, places, strict=True))

        def place(x: Variable) -> int:
            if x not in known:
                known[x] = len(self.values)
                self.values.append(self._walker(x))
            return known[x]

        for node in toposort(outputs, inputs):
            known.update(zip(node.outputs, self._results(node, list(map(place, node.inputs))), strict=True))
        return list(map(place, outputs))

    def _results(self, node: Apply, arguments: list[int]) -> list[int]:
        op: Any = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
        if isinstance(op, ScalarFromTensor | TensorFromScalar):
            return arguments
        if is_a(op, OpFromGraph):
            return self._lay_out(op.inner_inputs, arguments, op.inner_outputs)
        if isinstance(op, ps.Composite):
            results = self._lay_out(op.fgraph.inputs, arguments, op.fgraph.outputs)
            is_scalar = not getattr(node.outputs[0].type, "ndim", 0)
            return results if is_scalar else [self._add(None, _broadcast, [k, *arguments]) for k in results]
        if isinstance(op, ps.ScalarOp) and len(node.outputs) == 1:
            return [self._add(op, _elementwise(self._walker, op, node), arguments)]
        if is_a(op, Subtensor) and len(arguments) == 2 and not any(isinstance(x, slice) for x in op.idx_list):
            return [self._add(op, lambda x, k: x[int(k)], arguments)]
        if is_a(op, DimShuffle) and set(op.new_order) == {"x"} and not node.inputs[0].type.ndim:
            return [self._add(op, partial(np.array, ndmin=len(op.new_order)), arguments)]
        together = self._add(None, partial(_applied, self._walker, node), arguments)
        return [self._add(op, itemgetter(k), [together]) for k in range(len(node.outputs))]


def _broadcast(x: Any, *others: Any) -> Any:
    shape = reduce(np.broadcast_shapes, {np.shape(other) for other in others})
    return x if np.shape(x) == shape else np.broadcast_to(x, shape)


def _applied(walker: Evaluates, node: Apply, *inputs: Any) -> Sequence[Any]:
    return walker.apply(node, [np.asarray(x) if isinstance(x, np.generic) else x for x in inputs])


def _elementwise(walker: Evaluates, op: ps.ScalarOp, node: Apply) -> Callable[..., Any]:
    dtypes, dtype, ufunc = {x.type.dtype for x in node.inputs}, node.outputs[0].type.dtype, ufunc_of(op)
    if ufunc and len(node.inputs) == op.nfunc_spec[1] and (dtypes == {"float64"} or dtype == "bool"):
        return ufunc
    if isinstance(op, ps.Add | ps.Mul | ps.Sub | ps.TrueDiv) and ufunc and dtype == "float64":
        return lambda first, *others: reduce(ufunc, others, np.asarray(first, float))
    plain = Elemwise(op).make_node(*(x.type() for x in node.inputs))
    return lambda *inputs: _applied(walker, plain, *inputs)[0]
