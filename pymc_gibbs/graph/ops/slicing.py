"""Reads and writes through slices whose ends vary, and through any index of an axis whose length does."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import IncSubtensor, Subtensor

from pymc_gibbs.algebra.expression import Node, concatenate, constant, take, where
from pymc_gibbs.algebra.functions import divide, function, less, maximum, minimum
from pymc_gibbs.graph.ops import indexing
from pymc_gibbs.graph.ops.callbacks import Deferred
from pymc_gibbs.graph.ops.padding import Padded, Ragged, along, demanding, least, never_exceeds, of_one_length, trimmed
from pymc_gibbs.graph.ops.scalar import truncate
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor

Array = Padded | Tensor


def whole_number(x: Any) -> Node:
    if isinstance(x, Deferred):
        raise NoRule
    return truncate(as_tensor(x).node)


def count_between(start: Node, stop: Node, step: int) -> Node:
    """The length of ``range(start, stop, step)``."""
    distance = (stop - start) * float(np.sign(step))
    return maximum(distance if abs(step) == 1 else function("ceil", divide(distance, abs(step))), 0)


def _resolved(part: slice, length: Node) -> tuple[Node, int, Node]:
    """The start, step and length of a slice, as `slice.indices` finds them."""
    indexing.fixed(part.step)
    if not (step := 1 if part.step is None else int(part.step)):
        raise NoRule
    low, high = (constant(0.0), length) if step > 0 else (constant(-1.0), length - 1)

    def end(given: Any, default: Node) -> Node:
        if given is None:
            return default
        x = whole_number(given)
        return where(less(x, 0), maximum(minimum(x, -1) + length, low), least(maximum(x, 0), high))

    start, stop = end(part.start, low if step > 0 else high), end(part.stop, high if step > 0 else low)
    return start, step, count_between(start, stop, step)


def _at(x: Tensor, axis: int, index: Any) -> Tensor:
    return indexing.indexed(x, [*[slice(None)] * axis, index])


def _sliced(x: Padded, part: slice) -> Array:
    start, step, length = _resolved(part, x.length)
    length = minimum(length, x.room)
    places = minimum(maximum(start + step * np.arange(int(length.upper), dtype=float), 0), x.room - 1)
    if not places.size:
        return _at(x.values, x.axis, slice(0, 0))
    return trimmed(Padded(_at(x.values, x.axis, Tensor(places, (places.size,))), x.axis, length))


def _places(x: Padded, index: Any) -> Tensor:
    """Where an index reads along the axis. It counts from the true end, and beyond that it is out of range."""
    given, length = whole_number(index), maximum(x.length, 1)
    if given.upper < 0 and never_exceeds(-given.lower, x.length):
        given += x.length
    elif not (given.lower >= 0 and never_exceeds(given + 1 if given.size == 1 else given.upper + 1, x.length)):
        given = function("wrap_index", given, length)
        given = demanding(Tensor(given, index.shape), less(0, x.length)).node
    return Tensor(minimum(maximum(given, 0), x.room - 1), index.shape)


def _indexed(x: Array, axis: int, part: Any) -> Array:
    """`x` with one of its axes indexed."""
    is_slice = isinstance(part, slice)
    varies = is_slice and any(isinstance(end, Tensor) for end in (part.start, part.stop, part.step))
    if isinstance(x, Padded) and x.axis != axis:
        if isinstance(found := _indexed(x.values, axis, part), Padded):
            raise NoRule
        return Padded(found, x.axis + (axis < x.axis) * (len(found.shape) - len(x.values.shape)), x.length)
    if isinstance(part, Ragged) and isinstance(x, Tensor):
        return Padded(_at(x, axis, part.padded.filled(0)), axis + part.padded.axis, part.padded.length)
    if isinstance(part, Deferred):
        raise NoRule
    if is_slice and (varies or isinstance(x, Padded)):
        return _sliced(along(x, axis), part)
    return _at(x, axis, part) if isinstance(x, Tensor) else _at(x.values, axis, _places(x, part))


def _selected(x: Array, node: Apply, first: int, inputs: list[Any]) -> Array:
    """Axis by axis, which is NumPy's meaning unless an array meets another index that is no slice."""
    index = indexing.written_index(node, first, inputs)
    is_basic = isinstance(node.op, Subtensor | IncSubtensor)
    if any(part is None for part in index) or any(getattr(y, "dtype", "") == "bool" for y in node.inputs[first:]):
        raise NoRule
    if not is_basic and sum(not isinstance(part, slice) for part in index) > 1:
        raise NoRule
    for axis, part in reversed(list(enumerate(index))):
        x = _indexed(x, axis, part)
    return x


def _array(x: Any) -> Array:
    if isinstance(x, Deferred) and not isinstance(x, Ragged):
        raise NoRule
    return x.padded if isinstance(x, Ragged) else as_tensor(x)


def subtensor(node: Apply, inputs: list[Any]) -> Array:
    return _selected(_array(inputs[0]), node, 1, inputs)


def increment(node: Apply, inputs: list[Any]) -> Array:
    """The same index is applied to the positions of the elements. The padding is written to one spare element."""
    x, y = _array(inputs[0]), _array(inputs[1])
    whole = x.values if isinstance(x, Padded) else x
    numbers = as_tensor(whole.positions)
    places = _selected(x._replace(values=numbers) if isinstance(x, Padded) else numbers, node, 2, inputs)
    shapes = [(z.values if isinstance(z, Padded) else z).shape for z in (places, y)]
    offset, size = len(shapes[0]) - len(shapes[1]), whole.node.size
    if isinstance(y, Padded) or (
        isinstance(places, Padded) and places.axis >= offset and node.inputs[1].type.shape[places.axis - offset] != 1
    ):
        axis = y.axis + offset if isinstance(y, Padded) else places.axis  # type: ignore[union-attr]
        places, y = of_one_length([along(places, axis), along(y, axis - offset)])
    position = places.filled(size) if isinstance(places, Padded) else places
    values = (y.values if isinstance(y, Padded) else y).flat(position.shape)
    spare = concatenate([whole.node, take(whole.node, np.zeros(1, int))]) if isinstance(places, Padded) else whole.node
    written = indexing.written(node, spare, position.node, values, is_distinct=isinstance(node.op, IncSubtensor))
    result = Tensor(take(written, np.arange(size)), whole.shape)
    return x._replace(values=result) if isinstance(x, Padded) else result
