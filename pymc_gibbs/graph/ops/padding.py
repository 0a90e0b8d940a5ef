"""Arrays with one axis whose length varies, each held in an array that has room for its greatest length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_gibbs.algebra.expression import Node, add, as_node, constant, is_constant, linear_parts, where
from pymc_gibbs.algebra.functions import Function, equal, less, minimum
from pymc_gibbs.graph.ops.callbacks import Deferred
from pymc_gibbs.graph.ops.ranges import demand
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor, elementwise


class Padded(NamedTuple):
    """The first `length` entries of `values` along an axis. The others may be anything, even NaN."""

    values: Tensor
    axis: int
    length: Node

    @property
    def room(self) -> int:
        return self.values.shape[self.axis]

    @property
    def inside(self) -> Tensor:
        """1 for the entries that count and 0 for the padding, in a shape that broadcasts."""
        places = np.arange(self.room).reshape(-1, *[1] * (len(self.values.shape) - self.axis - 1))
        return elementwise(less, places, Tensor(self.length, ()))

    def filled(self, padding: float) -> Tensor:
        return elementwise(where, self.inside, self.values, padding)

    def with_room(self, room: int) -> Tensor:
        if room == self.room:
            return self.values
        if not self.room:
            return as_tensor(np.zeros([n if k != self.axis else room for k, n in enumerate(self.values.shape)]))
        return self.values.at(self.values.positions.take(np.arange(room), self.axis, mode="clip"))

    def of_length(self, length: Any) -> "Padded":
        """The same, where the model takes it to have that length. Anywhere else a length is out of range."""
        length = as_node(length)
        values = self.with_room(int(length.upper))
        return Padded(demanding(values, equal(self.length, length)), self.axis, length)


@dataclass(eq=False, kw_only=True)
class Ragged(Deferred):
    """A result that is known as a padded array. An op that has no rule for that takes it as any deferred value."""

    padded: Padded

    def mapped(self, function: Callable[[Any], Any]) -> "Ragged":
        values, axis, length = self.padded
        padded = Padded(function(values), axis, function(Tensor(length, ())).node)
        return replace(self, inputs=list(map(function, self.inputs)), padded=padded)


def along(x: Any, axis: int) -> Padded:
    """Any array as a padded one, if no other axis of it varies."""
    x = x.padded if isinstance(x, Ragged) else x
    if isinstance(x, Deferred) or (isinstance(x, Padded) and x.axis != axis):
        raise NoRule
    return x if isinstance(x, Padded) else Padded(as_tensor(x), axis, constant(float(x.shape[axis])))


def trimmed(x: Padded) -> Padded | Tensor:
    """With no room to spare, and as a plain tensor if its length does not vary after all."""
    length = minimum(x.length, x.room)
    values = x.with_room(int(length.upper))
    return values if length.lower == length.upper else Padded(values, x.axis, length)


def of_one_length(parts: Sequence[Padded]) -> list[Padded]:
    """Arrays that an op takes to be equally long."""
    length = min((x.length for x in parts), key=lambda x: (x.upper - x.lower, x.upper))
    return [x.of_length(length) for x in parts]


def demanding(x: Tensor, condition: Node) -> Tensor:
    if is_constant(condition, 0):
        raise NoRule  # the op itself will say what is wrong
    return x if is_constant(condition, 1) else elementwise(add, x, Tensor(demand(condition), ()))


def never_exceeds(a: Any, b: Any) -> bool:
    """Whether one length is proved to be at most another: by intervals, and by each argument of a minimum."""
    gap = add(a, -as_node(b))
    if gap.upper <= 0:
        return True
    for matrix, x in linear_parts(gap)[1]:
        if isinstance(x, Function) and x.size == 1:
            weight = float(matrix.dot(np.ones(1))[0])
            if x.name == ("minimum" if weight > 0 else "maximum"):
                if any(never_exceeds(gap + weight * (bound - x), 0) for bound in x.args):
                    return True
    return False


def least(a: Any, b: Any) -> Node:
    return as_node(a) if never_exceeds(a, b) else as_node(b) if never_exceeds(b, a) else minimum(a, b)
