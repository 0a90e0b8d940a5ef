"""Rules for arrays with an axis whose length varies: that of a loop that stops, or of a slice up to a variable."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply
from pytensor.tensor import basic, special
from pytensor.tensor import math as tensor_math
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import Reshape, Shape, Shape_i

from pymc_gibbs.algebra.expression import Node, add, concatenate, constant, where
from pymc_gibbs.algebra.functions import at_most, maximum, minimum, truth
from pymc_gibbs.graph.evaluation.foreign import is_foreign
from pymc_gibbs.graph.evaluation.numeric import IfElse, core_op, taken
from pymc_gibbs.graph.ops import indexing, slicing, steps, table
from pymc_gibbs.graph.ops.callbacks import Deferred
from pymc_gibbs.graph.ops.padding import Padded, Ragged, along, demanding, of_one_length, trimmed
from pymc_gibbs.graph.ops.slicing import Array, count_between, whole_number
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor, elementwise

MOST_PADDED = 1_000_000  # elements of an array that is made to a varying length
_NEUTRAL = {
    **{tensor_math.Sum: 0, tensor_math.Prod: 1, tensor_math.Max: -np.inf, tensor_math.Min: np.inf},
    **{tensor_math.Any: 0, tensor_math.All: 1},
}

Read = Callable[[Apply, list[Any]], Tensor]  # an op's rule for plain tensors


def of_ragged(node: Apply, inputs: list[Any], read: Read) -> list[Any]:
    """The results of an op that takes arrays of varying length, or makes them."""
    op = core_op(node)
    rule = next((_RULES[kind] for kind in type(op).__mro__ if kind in _RULES), None)
    if op is not node.op and rule is not _dot:
        raise NoRule
    if rule is None or is_foreign(op) or any(isinstance(x, Deferred) and not isinstance(x, Ragged) for x in inputs):
        raise NoRule
    found = rule(node, inputs, read)
    return [as_result(x, node, inputs, k) for k, x in enumerate(found if isinstance(found, list) else [found])]


def as_result(x: Array, node: Apply, inputs: list[Any], output: int) -> Tensor | Ragged:
    if isinstance(x, Padded) and (declared := node.outputs[output].type.shape[x.axis]) is not None:
        x = x.of_length(declared)
    x = trimmed(x) if isinstance(x, Padded) else x
    return Ragged(node, inputs, output, padded=x) if isinstance(x, Padded) else x


def _first(inputs: Sequence[Any]) -> Padded:
    if found := [x.padded for x in inputs if isinstance(x, Ragged)]:
        return found[0]
    raise NoRule


def _lengths(x: Any) -> list[Node]:
    if not isinstance(x, Ragged):
        return [constant(float(n)) for n in x.shape]
    values, axis, length = x.padded
    return [length if k == axis else constant(float(n)) for k, n in enumerate(values.shape)]


def _shape(node: Apply, inputs: list[Any], read: Read) -> Tensor:
    lengths = _lengths(inputs[0])
    if isinstance(node.op, Shape_i):
        return Tensor(lengths[node.op.i], ())
    return Tensor(concatenate(lengths), (len(lengths),))


def _elementwise(node: Apply, inputs: list[Any], read: Read) -> Padded:
    axis = _first(inputs).axis
    long = [k for k, x in enumerate(inputs) if isinstance(x, Ragged) or x.shape[axis : axis + 1] not in [(), (1,)]]
    parts = dict(zip(long, of_one_length([along(inputs[k], axis) for k in long]), strict=True))
    for k in set(steps.step_inputs(node)) & set(parts):
        # The last digit of a fraction of labels decides the step, and only PyTensor's own arithmetic has that digit.
        if steps.is_discrete((x := parts[k].values).node) and steps.may_be_on_a_step(x, node.inputs[k]):
            if steps.is_computed(x.node):
                raise NoRule
    values = read(node, [parts[k].values if k in parts else x for k, x in enumerate(inputs)])
    return Padded(values, axis, parts[long[0]].length)


def _shuffled(node: Apply, inputs: list[Any], read: Read) -> Padded:
    x = _first(inputs)
    if x.axis not in node.op.new_order:
        raise NoRule
    return Padded(read(node, [x.values]), list(node.op.new_order).index(x.axis), x.length)


def _flattened(node: Apply, inputs: list[Any], read: Read) -> Padded:
    x = _first(inputs[:1])
    if node.outputs[0].type.ndim != 1 or math.prod(x.values.shape[: x.axis]) != 1:
        raise NoRule
    size = x.values.node.size
    return Padded(Tensor(x.values.node, (size,)), 0, x.length * float(size // x.room))


def _reduced(node: Apply, inputs: list[Any], read: Read) -> Array:
    x = _first(inputs)
    ndim = len(x.values.shape)
    axes = range(ndim) if node.op.axis is None else [axis % ndim for axis in node.op.axis]
    if x.axis in axes:
        return read(node, [x.filled(next(_NEUTRAL[kind] for kind in type(node.op).__mro__ if kind in _NEUTRAL))])
    return Padded(read(node, [x.values]), x.axis - sum(axis < x.axis for axis in axes), x.length)


def _cumulated(node: Apply, inputs: list[Any], read: Read) -> Padded:
    x = _first(inputs)
    if node.op.axis is None and len(x.values.shape) > 1:
        raise NoRule
    return x._replace(values=read(node, [x.filled(node.op.mode != "add")]))


def _normalised(node: Apply, inputs: list[Any], read: Read) -> Padded:
    x = _first(inputs)
    axes = range(len(x.values.shape)) if node.op.axis is None else np.ravel(node.op.axis) % len(x.values.shape)
    return x._replace(values=read(node, [x.filled(-np.inf if x.axis in axes else 0)]))


def _dot(node: Apply, inputs: list[Any], read: Read) -> Array:
    """The padding is made zero, since a matrix product would spread a NaN."""
    ndims = [x.type.ndim for x in node.inputs]
    summed = [ndims[0] - 1, max(ndims[1] - 2, 0)]
    ragged = {k: x.padded for k, x in enumerate(inputs) if isinstance(x, Ragged)}
    if any(x.axis == summed[k] for k, x in ragged.items()):
        return read(node, [x.filled(0) for x in of_one_length(list(map(along, inputs, summed)))])
    if len(ragged) != 1:
        raise NoRule
    ((side, x),) = ragged.items()
    if x.axis < ndims[side] - 2:
        raise NoRule
    product = read(node, [x.filled(0) if k == side else y for k, y in enumerate(inputs)])
    return Padded(product, len(product.shape) - (2 if side == 0 and ndims[1] > 1 else 1), x.length)


def _joined(node: Apply, inputs: list[Any], read: Read) -> Padded:
    axis, inputs = (node.op.axis, inputs) if hasattr(node.op, "axis") else (inputs[0], inputs[1:])
    indexing.fixed(axis)
    parts = [along(x, _first(inputs).axis) for x in inputs]
    if (axis := int(axis) % node.outputs[0].type.ndim) != parts[0].axis:
        parts = of_one_length(parts)
        return parts[0]._replace(values=indexing.join([x.values for x in parts], axis))
    whole, length = indexing.join([x.values for x in parts], axis), add(*(x.length for x in parts))
    # Each place moves on by the padding of all the parts that end before it.
    places = constant(np.arange(min(int(length.upper), whole.shape[axis])))
    source: Node = places
    end: Node = constant(0.0)
    for x in parts[:-1]:
        source, end = source + at_most(end + x.length, places) * (x.room - x.length), end + x.length
    index = Tensor(minimum(maximum(source, 0), whole.shape[axis] - 1), (places.size,))
    return Padded(indexing.indexed(whole, [*[slice(None)] * axis, index]), axis, length)


def _room(lengths: Sequence[Node]) -> tuple[int, ...]:
    if not 0 < math.prod(max(x.upper, 0) for x in lengths) <= MOST_PADDED:
        raise NoRule
    return tuple(int(x.upper) for x in lengths)


def _allocated(node: Apply, inputs: list[Any], read: Read) -> Array:
    value, *given = [np.zeros(()), *inputs] if isinstance(node.op, basic.AllocEmpty) else inputs
    lengths = list(map(whole_number, given))
    axes = [k for k, x in enumerate(lengths) if x.lower < x.upper]
    if isinstance(value, Ragged):
        axes = sorted({*axes, value.padded.axis + len(lengths) - len(value.padded.values.shape)})
    if len(axes) != 1:
        raise NoRule
    shape, (axis,) = _room(lengths), axes
    length, own = maximum(lengths[axis], 0), axis - len(lengths) + len(_lengths(value))
    if isinstance(value, Ragged) or (own >= 0 and value.shape[own] != 1):
        value = along(value, own).of_length(length).values
    return Padded(demanding(as_tensor(value).broadcast_to(shape), at_most(0, lengths[axis])), axis, length)


def _counted(node: Apply, inputs: list[Any], read: Read) -> Padded:
    start, stop, step = (as_tensor(x).node for x in inputs)
    if step.variables or not step.lower or not (start.integer and stop.integer and step.integer):
        raise NoRule
    length = count_between(start, stop, int(step.lower))
    shape = _room([length])
    return Padded(Tensor(start + step * np.arange(float(shape[0])), shape), 0, length)


def _chosen(node: Apply, inputs: list[Any], read: Read) -> list[Array]:
    """An `ifelse` whose branches differ in length."""
    holds, results = Tensor(truth(inputs[0].node), ()), list[Array]()
    for pair in zip(taken(node, True, inputs), taken(node, False, inputs), strict=True):
        axes = {k for k, (m, n) in enumerate(zip(*map(_lengths, pair), strict=True)) if m is not n or m.variables}
        if len(axes) > 1:
            raise NoRule
        if not axes:
            results.append(elementwise(where, holds, *pair))
            continue
        a, b = (along(x, *axes) for x in pair)
        values = elementwise(where, holds, *(x.with_room(max(a.room, b.room)) for x in (a, b)))
        results.append(Padded(values, a.axis, where(holds.node, a.length, b.length)))
    return results


_RULES: dict[type, Callable[[Apply, list[Any], Read], Any]] = {
    **dict.fromkeys(table.SAME, lambda node, inputs, read: _first(inputs[:1])),
    **dict.fromkeys(table.READERS, lambda node, inputs, read: slicing.subtensor(node, inputs)),
    **dict.fromkeys(table.WRITERS, lambda node, inputs, read: slicing.increment(node, inputs)),
    **dict.fromkeys([Shape, Shape_i], _shape),
    **dict.fromkeys([Elemwise, CheckParameterValue], _elementwise),
    **dict.fromkeys([basic.Alloc, basic.AllocEmpty], _allocated),
    **dict.fromkeys(_NEUTRAL, _reduced),
    **dict.fromkeys([special.Softmax, special.LogSoftmax], _normalised),
    DimShuffle: _shuffled,
    Reshape: _flattened,
    CumOp: _cumulated,
    tensor_math.Dot: _dot,
    basic.Join: _joined,
    basic.ARange: _counted,
    IfElse: _chosen,
}
