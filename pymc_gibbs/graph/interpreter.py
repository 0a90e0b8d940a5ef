"""Interprets a PyTensor graph op by op, as expressions in the model's variables.

A value is a NumPy constant, or a `Tensor` if it depends on a variable. An op without a rule gives an
unknown result, never a guess.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.sparse as sparse_ops
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops, special, subtensor
from pytensor.tensor import math as tensor_math
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp

from pymc_gibbs.algebra import square
from pymc_gibbs.algebra.expression import Const, Node, Var, add, concatenate, where
from pymc_gibbs.algebra.functions import negation, require, truth
from pymc_gibbs.graph import indexing, reductions
from pymc_gibbs.graph.numeric import IfElse, Walker, core_op
from pymc_gibbs.graph.scalar_ops import SCALAR_RULES, truncate
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor, elementwise, matmul
from pymc_gibbs.graph.unknown import Deferred, settle

# These classes live in different modules in PyTensor 2 and 3.
MatrixInverse = type(core_op(pt.linalg.inv(pt.matrix()).owner))
Cholesky = type(core_op(pt.linalg.cholesky(pt.matrix()).owner))

UNREGISTERED = "a distribution that is not a variable of the model"


class Interpreter(Walker):
    def __init__(self, given: Mapping[Variable, Any], at_start: Callable[[list[Node]], list[np.ndarray]]) -> None:
        super().__init__(given)
        self.at_start = at_start

    def tensor(self, variable: Variable) -> Tensor:
        value = self(variable)
        return settle(value, self.at_start) if isinstance(value, Deferred) else as_tensor(value)

    def inner(self, given: Mapping[Variable, Any]) -> Walker:
        return Interpreter(given, self.at_start)

    def random(self, node: Apply, inputs: list[Any]) -> Any:
        lengths = self.random_shape(node)
        return Tensor(Var(UNREGISTERED, math.prod(lengths)), lengths)

    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        op = core_op(node)
        if not any(isinstance(x, Tensor | Deferred) for x in inputs):
            return super().apply(node, inputs)
        ragged = any(isinstance(x, Deferred) for x in inputs)
        rule = next((_RULES[kind] for kind in type(op).__mro__ if kind in _RULES), None)
        if not ragged and rule and (not isinstance(node.op, Blockwise) or isinstance(op, _BATCHED)):
            try:
                results = rule(node, inputs)
                return list(map(_typed, results if isinstance(results, list) else [results], node.outputs))
            except NoRule:
                pass
        elif not ragged and isinstance(node.op, OpFromGraph | RandomVariable | Shape | Shape_i):
            return super().apply(node, inputs)
        results = [Deferred(node, inputs, k) for k in range(len(node.outputs))]
        ragged = ragged or isinstance(op, _SHAPED_BY_VALUES)
        return [
            settle(x, self.at_start)
            if isinstance(output.type, pt.TensorType) and (x.shape is not None or not ragged)
            else x
            for x, output in zip(results, node.outputs, strict=True)
        ]


def _typed(value: Any, output: Variable) -> Any:
    """A rule's result as its type holds it: a sum of booleans is their "or", and small integers wrap around."""
    if not isinstance(value, Tensor):
        return value
    dtype = np.dtype(output.type.dtype)
    if dtype.kind == "b":
        value = elementwise(truth, value)
    elif dtype.kind in "iu" and (_may_wrap(value.node, dtype) or _may_truncate(value.node, output.owner)):
        raise NoRule
    if not isinstance(value.node, Const):
        return value
    return np.array(value.node.value, "float64" if dtype.kind == "f" else dtype).reshape(value.shape)


def _may_wrap(x: Node, dtype: np.dtype) -> bool:
    """An unknown bound is trusted only in the signed types that PyMC gives its own counts."""
    limits, trusted = np.iinfo(dtype), dtype.kind == "i" and dtype.itemsize > 1
    return any(not limits.min <= end <= limits.max and (np.isfinite(end) or not trusted) for end in x.interval)


def _may_truncate(x: Node, node: Apply) -> bool:
    """As when fractions are written into an array of integers."""
    return not x.integer and any(getattr(given.type, "dtype", "").startswith("float") for given in node.inputs)


def _elemwise(node: Apply, inputs: list[Any]) -> Tensor:
    scalar = getattr(node.op, "scalar_op", node.op)
    dtype = node.outputs[0].type.dtype
    rule: Callable[..., Node] | None = SCALAR_RULES.get(type(scalar))
    if isinstance(scalar, ps.Cast):
        rule = truncate if "int" in dtype else SCALAR_RULES[ps.Identity]
    elif isinstance(scalar, ps.Invert) and dtype == "bool":
        rule = negation
    if rule is None or dtype.startswith("complex"):
        raise NoRule
    return elementwise(rule, *inputs)


def _dot(node: Apply, inputs: list[Any]) -> Tensor:
    a, b = inputs
    if len(a.shape) == 0 or len(b.shape) == 0 or not isinstance(node.outputs[0].type, pt.TensorType):
        raise NoRule
    result = matmul(a[None, :] if len(a.shape) == 1 else a, b[:, None] if len(b.shape) == 1 else b)
    if min(len(a.shape), len(b.shape)) > 1:
        return result
    return Tensor(result.node, (*a.shape[:-1], *b.shape[1:]))


def _checked(node: Apply, inputs: list[Any]) -> Tensor:
    return elementwise(lambda x, *conditions: add(x, *map(require, conditions)), *inputs)


def _join(node: Apply, inputs: list[Any]) -> Tensor:
    if hasattr(node.op, "axis"):
        return indexing.join(inputs, node.op.axis)
    indexing.fixed(inputs[0])
    return indexing.join(inputs[1:], int(inputs[0]))


def _alloc(node: Apply, inputs: list[Any]) -> Tensor:
    indexing.fixed(*inputs[1:])
    lengths = tuple(map(int, inputs[1:]))
    return inputs[0].broadcast_to(lengths)


def _if_else(node: Apply, inputs: list[Any]) -> list[Any]:
    condition, *branches = inputs
    first, second = branches[: node.op.n_outs], branches[node.op.n_outs :]
    if not isinstance(condition, Tensor):
        return first if condition else second
    if any(a.shape != b.shape for a, b in zip(first, second, strict=True)):
        raise NoRule
    return [elementwise(where, elementwise(truth, condition), a, b) for a, b in zip(first, second, strict=True)]


def _cholesky(node: Apply, inputs: list[Any]) -> Tensor:
    if not core_op(node).lower:
        raise NoRule
    return Tensor(square.cholesky(inputs[0].node, inputs[0].shape[-1]), inputs[0].shape)


def _kinds(module: Any, *names: str) -> list[type]:
    """The op classes among `names` that this version of PyTensor has."""
    return [getattr(module, name) for name in names if hasattr(module, name)]


_SAME = [ViewOp, DeepCopyOp, CheckAndRaise, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar]
_MOVERS = [DimShuffle, Reshape, basic.ExtractDiag, basic.Split, extra_ops.Repeat]
_READERS = _kinds(subtensor, "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_WRITERS = _kinds(subtensor, "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_DOTS = [tensor_math.Dot, *_kinds(sparse_ops.math, "Dot", "StructuredDot")]
_BATCHED = (tensor_math.Dot, MatrixInverse, Cholesky)
_SHAPED_BY_VALUES = (*_READERS, *_MOVERS, basic.Alloc, basic.ARange, basic.Nonzero, extra_ops.Unique)

_RULES: dict[type, Callable[[Apply, list[Any]], Any]] = {
    **dict.fromkeys(_SAME, lambda node, inputs: inputs[0]),
    **dict.fromkeys(_MOVERS, indexing.rearrange),
    **dict.fromkeys(_READERS, indexing.subtensor),
    **dict.fromkeys(_WRITERS, indexing.increment),
    **dict.fromkeys(_DOTS, _dot),
    Elemwise: _elemwise,
    ps.ScalarOp: _elemwise,
    CheckParameterValue: _checked,
    IfElse: _if_else,
    basic.Join: _join,
    basic.Alloc: _alloc,
    basic.MakeVector: lambda node, inputs: Tensor(concatenate([as_tensor(x).node for x in inputs]), (len(inputs),)),
    tensor_math.Sum: reductions.reduce_rows(square.row_sums),
    tensor_math.Prod: reductions.reduce_rows(reductions.product),
    tensor_math.Max: reductions.reduce_rows(reductions.largest),
    tensor_math.Min: reductions.reduce_rows(reductions.smallest),
    tensor_math.All: reductions.reduce_rows(reductions.every),
    tensor_math.Any: reductions.reduce_rows(reductions.some),
    extra_ops.CumOp: reductions.map_rows(reductions.cumsum),
    special.Softmax: reductions.map_rows(reductions.softmax),
    special.LogSoftmax: reductions.map_rows(reductions.log_softmax),
    SortOp: reductions.map_rows(reductions.sort),
    ArgSortOp: reductions.map_rows(reductions.argsort),
    MatrixInverse: lambda node, inputs: Tensor(square.inverse(inputs[0].node, inputs[0].shape[-1]), inputs[0].shape),
    Cholesky: _cholesky,
}
