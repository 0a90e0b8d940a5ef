"""Rules for ops that only move elements about."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_gibbs.algebra import matrices
from pymc_gibbs.algebra.expression import (
    Const,
    Node,
    add,
    apply,
    as_scalar,
    concatenate,
    constant,
    pick,
    scatter,
    take,
    where,
)
from pymc_gibbs.algebra.functions import equal, function, less, maximum, minimum
from pymc_gibbs.graph.evaluation.numeric import Walker
from pymc_gibbs.graph.ops.scalar import truncate
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor, elementwise

MOST_WRITTEN_OUT = 100_000  # elements


def fixed(*values: Any) -> None:
    if any(isinstance(x, Tensor) for x in values):
        raise NoRule


def rearrange(node: Apply, inputs: list[Any]) -> list[Tensor]:
    """Run the op on the positions of its first input, which shows where each element goes."""
    x, *rest = inputs
    fixed(*rest)
    return [x.at(positions) for positions in Walker({}).apply(node, [x.positions, *rest])]


def join(parts: Sequence[Any], axis: int) -> Tensor:
    tensors = list(map(as_tensor, parts))
    starts = np.cumsum([0, *(x.node.size for x in tensors)])
    order = np.concatenate([x.positions + start for x, start in zip(tensors, starts, strict=False)], axis)
    return Tensor(take(concatenate([x.node for x in tensors]), order), order.shape)


def index_of(node: Apply, first: int, inputs: list[Any]) -> list[Any]:
    """An index whose result has one shape."""
    index = written_index(node, first, inputs)
    fixed(*(end for part in index if isinstance(part, slice) for end in (part.start, part.stop, part.step)))
    return index


def written_index(node: Apply, first: int, inputs: list[Any]) -> list[Any]:
    """The index as NumPy would take it, with a Tensor for each part that varies."""
    for variable, value in zip(node.inputs[first:], inputs[first:], strict=True):
        if isinstance(value, Tensor) and variable.type.dtype == "bool":
            raise NoRule
    if not getattr(node.op, "idx_list", None):
        return inputs[first:]
    values, index = iter(inputs[first:]), []
    for entry in node.op.idx_list:
        if isinstance(entry, slice):
            ends = [None if end is None else next(values) for end in (entry.start, entry.stop, entry.step)]
            index.append(slice(*ends))
        else:
            index.append(next(values))
    return index


def _positions(x: Tensor, index: list[Any]) -> tuple[Node, tuple[int, ...]]:
    """Where ``x[index]`` reads in the flat `x`, and its shape."""
    at_zero = [np.zeros(part.shape, int) if isinstance(part, Tensor) else part for part in index]
    base = x.positions[tuple(at_zero)]
    position: list[Node] = [constant(base)]
    axis = 0
    for k, part in enumerate(index):
        if isinstance(part, Tensor):
            # Index a table of the label's own positions, to learn which label each result uses.
            shape = (*x.shape[:axis], part.node.size, *x.shape[axis + 1 :])
            own = np.broadcast_to(np.arange(part.node.size).reshape(-1, *[1] * (len(shape) - axis - 1)), shape)
            used = own[(*at_zero[:k], part.positions, *at_zero[k + 1 :])]
            label = function("wrap_index", truncate(part.node), x.shape[axis])
            position.append(take(label, used) * math.prod(x.shape[axis + 1 :]))
        is_mask = isinstance(part, np.ndarray) and part.dtype == bool
        axis += part.ndim if is_mask else part is not None
    return add(*position), base.shape


def subtensor(node: Apply, inputs: list[Any]) -> Tensor:
    return indexed(as_tensor(inputs[0]), index_of(node, 1, inputs))


class ChosenRows(Tensor):
    """``table[label]``. A topic model's has a row of all words for each word, so it is written out on demand."""

    table: Tensor
    label: Tensor

    def __init__(self, table: Tensor, label: Tensor) -> None:
        vars(self).update(table=table, label=label, shape=(*label.shape, *table.shape[1:]))

    @cached_property
    def node(self) -> Node:  # type: ignore[override]
        return pick(self.table.node, _positions(self.table, [self.label])[0])

    @property
    def number(self) -> Tensor:
        return Tensor(function("wrap_index", truncate(self.label.node), self.table.shape[0]), self.label.shape)


def indexed(x: Tensor, index: list[Any]) -> Tensor:
    is_by_label = bool(index and isinstance(index[0], Tensor) and index[0].node.variables)
    if is_by_label and len(x.shape) == 2 and all(isinstance(part, slice) and part == slice(None) for part in index[1:]):
        if index[0].node.size * x.shape[1] > MOST_WRITTEN_OUT:
            return ChosenRows(x, index[0])
    position, shape = _positions(x, index)
    return Tensor(pick(x.node, position), shape)


def _increment_where(node: Apply, inputs: list[Any], place: int) -> Tensor:
    """A write through the varying mask `inputs[place]`: it is made everywhere, and kept where the mask holds."""
    x, mask = as_tensor(inputs[0]), inputs[place]
    everywhere = [*inputs[:place], np.ones(mask.shape, bool), *inputs[place + 1 :]]
    index = index_of(node, 2, everywhere)
    axes = [k for k, part in enumerate(index) if not isinstance(part, slice)]
    if len(axes) > 1:
        raise NoRule
    later = len(x.shape) - axes[0] - len(mask.shape)
    if as_tensor(inputs[1]).shape[::-1][later : later + 1] not in [(), (1,)]:  # a value for each true element
        raise NoRule
    return elementwise(where, mask[(..., *[None] * later)], increment(node, everywhere), x)


def increment(node: Apply, inputs: list[Any]) -> Tensor:
    for place in range(2, len(inputs)):
        if isinstance(inputs[place], Tensor) and node.inputs[place].type.dtype == "bool":
            return _increment_where(node, inputs, place)
    x, index = as_tensor(inputs[0]), index_of(node, 2, inputs)
    position, shape = _positions(x, index)
    return Tensor(written(node, x.node, position, as_tensor(inputs[1]).flat(shape)), x.shape)


def written(node: Apply, x: Node, position: Node, values: Node, is_distinct: bool = False) -> Node:
    """`x` after an op has added or set `values` at some positions. Of those set in one place, the last stays."""
    size, count = x.size, values.size
    if not node.op.set_instead_of_inc:
        if getattr(node.op, "ignore_duplicates", False):
            raise NoRule
        return x + scatter(position, values, size)
    if isinstance(position, Const):
        source = np.full(size, -1)
        source[position.value.astype(int)] = np.arange(count)
        new = matrices.Gather(np.maximum(source, 0), (source >= 0).astype(float), count)
        return x * (source < 0) + apply(new, values)
    if (value := as_scalar(values)) is not None:
        return where(less(0, scatter(position, 1.0, size)), value, x)
    numbers = constant(np.arange(1, count + 1)) * (1.0 if is_distinct else _is_last(position))
    number = function("round", scatter(position, numbers, size))  # of the value that lands in each place, or 0
    return where(less(0, number), pick(values, minimum(maximum(number - 1, 0), count - 1)), x)


def _is_last(position: Node) -> Node:
    """For each position, whether no later one is the same."""
    count, gaps = position.size, position - take(position, np.zeros(1, int))
    if isinstance(gaps, Const) and np.unique(gaps.value).size == count:
        return constant(1.0, count)
    if count**2 > MOST_WRITTEN_OUT:
        raise NoRule
    earlier, later = np.triu_indices(count, 1)
    return equal(scatter(constant(earlier), equal(take(position, earlier), take(position, later)), count), 0)
