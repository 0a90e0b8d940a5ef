"""What each of PyTensor's tensor ops means in our algebra."""

from collections.abc import Callable
from typing import Any

import pytensor.scalar as ps
import pytensor.sparse as sparse_ops
from pymc.distributions.dist_math import SplineWrapper
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops, special, subtensor
from pytensor.tensor import math as tensor_math
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp

from pymc_gibbs.algebra import square
from pymc_gibbs.algebra.expression import add, concatenate, where
from pymc_gibbs.algebra.functions import function, log_sum_exp, negation, require, truth
from pymc_gibbs.graph.evaluation.foreign import is_foreign
from pymc_gibbs.graph.evaluation.numeric import IfElse, taken
from pymc_gibbs.graph.evaluation.performing import is_dense
from pymc_gibbs.graph.ops import indexing, interpolation, linear_algebra, reductions
from pymc_gibbs.graph.ops.scalar import SCALAR_RULES, scalar_rule, truncate, zero_by_zero
from pymc_gibbs.graph.ops.undefined import matrix_product
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor, elementwise


def _elemwise(node: Apply, inputs: list[Any]) -> Tensor:
    scalar = getattr(node.op, "scalar_op", node.op)
    dtype = node.outputs[0].type.dtype
    rule = scalar_rule(scalar)
    if isinstance(scalar, ps.Cast):
        rule = truncate if "int" in dtype else SCALAR_RULES[ps.Identity]
    elif isinstance(scalar, ps.Invert) and dtype == "bool":
        rule = negation
    elif rule and isinstance(scalar, ps.Mod | ps.IntDiv) and not dtype.startswith("float"):
        rule = zero_by_zero(rule)
    if rule is None:
        raise NoRule
    return elementwise(rule, *inputs)


def _dot(node: Apply, inputs: list[Any]) -> Tensor:
    a, b = inputs
    if len(a.shape) == 0 or len(b.shape) == 0 or not is_dense(node.outputs[0]):
        raise NoRule
    result = matrix_product(a[None, :] if len(a.shape) == 1 else a, b[:, None] if len(b.shape) == 1 else b)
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
    condition, first, second = inputs[0], taken(node, True, inputs), taken(node, False, inputs)
    if not all(map(is_dense, node.outputs)) or any(a.shape != b.shape for a, b in zip(first, second, strict=True)):
        raise NoRule
    return [elementwise(where, elementwise(truth, condition), a, b) for a, b in zip(first, second, strict=True)]


def _cumulate(node: Apply, inputs: list[Any]) -> Tensor:
    return reductions.map_rows(reductions.cumsum if node.op.mode == "add" else reductions.cumprod)(node, inputs)


def _log_add_exp(node: Apply, inputs: list[Any]) -> Tensor:
    return elementwise(lambda *terms: log_sum_exp(terms), *inputs)


def kinds(module: Any, *names: str) -> list[type]:
    """The op classes among `names` that this version of PyTensor has."""
    return [getattr(module, name) for name in names if hasattr(module, name)]


SAME = [ViewOp, DeepCopyOp, CheckAndRaise, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar]
_MOVERS = [DimShuffle, Reshape, basic.ExtractDiag, basic.Split, extra_ops.Repeat, JoinDims, SplitDims]
READERS = kinds(subtensor, "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
WRITERS = kinds(subtensor, "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_DOTS = [tensor_math.Dot, *kinds(sparse_ops.math, "Dot", "StructuredDot")]
BATCHED = (tensor_math.Dot, *linear_algebra.RULES)
SHAPED_BY_VALUES = (*READERS, *_MOVERS, basic.Alloc, basic.AllocEmpty, basic.ARange, basic.Nonzero, extra_ops.Unique)

RULES: dict[type, Callable[[Apply, list[Any]], Any]] = {
    **dict.fromkeys(SAME, lambda node, inputs: inputs[0]),
    **dict.fromkeys(_MOVERS, indexing.rearrange),
    **dict.fromkeys(READERS, indexing.subtensor),
    **dict.fromkeys(WRITERS, indexing.increment),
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
    extra_ops.CumOp: _cumulate,
    special.Softmax: reductions.map_rows(reductions.softmax),
    special.LogSoftmax: reductions.map_rows(reductions.log_softmax),
    extra_ops.SearchsortedOp: interpolation.search_sorted,
    SplineWrapper: interpolation.spline,
    SortOp: reductions.map_rows(reductions.sort),
    ArgSortOp: reductions.map_rows(lambda x, width: function("floor", reductions.argsort(x, width))),
    tensor_math.Argmax: reductions.reduce_rows(reductions.argmax),
    **dict.fromkeys(kinds(special, "LogSumExp"), reductions.reduce_rows(reductions.log_sum_exp)),
    **dict.fromkeys(kinds(special, "LogAddExp"), _log_add_exp),
    **linear_algebra.RULES,
}


def _by_name(op: Any) -> Callable[[Apply, list[Any]], Any] | None:
    return linear_algebra.BY_NAME.get(f"{type(op).__module__}.{type(op).__name__}")


def rule_for(op: Any) -> Callable[[Apply, list[Any]], Any] | None:
    if is_foreign(op):
        return None
    return next((RULES[kind] for kind in type(op).__mro__ if kind in RULES), None) or _by_name(op)


def takes_batches(op: Any) -> bool:
    return isinstance(op, BATCHED) or _by_name(op) is not None
