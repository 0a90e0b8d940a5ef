"""A graph that PyTensor has rewritten for a backend, in the plain ops for which there are rules."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, Elemwise

# By the name of a class in `pytensor.tensor.blas`, whose layout differs by version.
_BLAS: dict[str, Callable[..., Variable]] = {
    "Gemv": lambda y, alpha, a, x, beta: beta * y + alpha * (a @ x),
    "Gemm": lambda z, alpha, a, b, beta: beta * z + alpha * (a @ b),
    "Ger": lambda a, alpha, x, y: a + alpha * x[:, None] * y[None, :],
    "Dot22": lambda a, b: a @ b,
    "Dot22Scalar": lambda a, b, alpha: alpha * (a @ b),
    "BatchedDot": lambda a, b: a @ b,
}
_REDUCTIONS = {ps.Add: pt.sum, ps.Mul: pt.prod, ps.Maximum: pt.max, ps.Minimum: pt.min, ps.AND: pt.all, ps.OR: pt.any}


def unfused(outputs: Sequence[Variable], given: Mapping[Variable, Variable]) -> list[Variable]:
    """A copy of `outputs`, with some variables `given`. Scalars become tensors, and fused ops their parts."""
    copies = dict(given)

    def copy_of(x: Variable) -> Variable:
        is_number = isinstance(x, Constant) and isinstance(x.type, ps.ScalarType)
        return pt.constant(x.data, dtype=x.type.dtype) if is_number else copies.get(x, x)

    for node in toposort(outputs, list(given)):
        copies.update(zip(node.outputs, _applied(node, list(map(copy_of, node.inputs))), strict=True))
    return list(map(copy_of, outputs))


def _applied(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    op: Any = node.op
    if isinstance(op, ScalarFromTensor | TensorFromScalar):
        return inputs
    if isinstance(op, Elemwise | ps.ScalarOp):
        return _elementwise(getattr(op, "scalar_op", op), inputs, node.outputs)
    if isinstance(op, OpFromGraph) and ".rewriting." in type(op).__module__:
        return unfused(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if isinstance(op, CAReduce) and isinstance(op.scalar_op, ps.Composite):
        if (found := _reduction(op, inputs[0])) is not None:
            return [pt.cast(found, node.outputs[0].type.dtype)]
    if names := [kind.__name__ for kind in type(op).__mro__ if kind.__module__.startswith("pytensor.tensor.blas")]:
        if formula := next((_BLAS[name] for name in names if name in _BLAS), None):
            return [formula(*inputs)]
    pairs = zip(inputs, node.inputs, strict=True)
    typed = [pt.scalar_from_tensor(new) if isinstance(old.type, ps.ScalarType) else new for new, old in pairs]
    results = Apply(op, typed, [x.type() for x in node.outputs]).outputs
    return [pt.tensor_from_scalar(x) if isinstance(x.type, ps.ScalarType) else x for x in results]


def _elementwise(op: ps.ScalarOp, inputs: list[Variable], like: Sequence[Variable]) -> list[Variable]:
    if isinstance(op, ps.Composite):
        results = unfused(op.fgraph.outputs, dict(zip(op.fgraph.inputs, inputs, strict=True)))
        return [_broadcast(x, inputs, old) for x, old in zip(results, like, strict=True)]
    results = Elemwise(op)(*inputs, return_list=True)
    return [pt.cast(x, old.type.dtype) for x, old in zip(results, like, strict=True)]


def _broadcast(x: Variable, inputs: list[Variable], like: Variable) -> Variable:
    """An output of a fused op has the shape of all its inputs, though it may be computed from only some."""
    for other in inputs if isinstance(like.type, pt.TensorType) else ():
        if x.ndim < other.ndim or any(a > b for a, b in zip(x.broadcastable, other.broadcastable, strict=False)):
            x = pt.second(other, x)
    return x


def _reduction(op: Any, x: Variable) -> Variable | None:
    """Its fused scalar op joins what it carries with a function of the next element."""
    (carried, element), (joined,) = op.scalar_op.fgraph.inputs, op.scalar_op.fgraph.outputs
    join = joined.owner
    if type(join.op) not in _REDUCTIONS or len(join.inputs) != 2 or join.inputs[0] is not carried:
        return None
    return _REDUCTIONS[type(join.op)](unfused(join.inputs[1:], {element: x})[0], axis=op.axis)
