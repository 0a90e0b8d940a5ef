"""Indices and lengths that cannot be proved in range.

An update tries values of zero probability, where an index may well be out of range. So expressions go on beyond
their range: an index wraps around, and a callback gives its value at the start. The chain then samples a model that
equals the user's wherever that is defined, and it is an error if it ever comes to rest anywhere else.
"""

from collections.abc import Iterable

from pymc_gibbs.algebra.branches import only_if
from pymc_gibbs.algebra.calls import Callback, callback
from pymc_gibbs.algebra.expression import Node, constant, pick, substitute, total, walk, where
from pymc_gibbs.algebra.functions import Function, at_most, function, less, negation
from pymc_gibbs.algebra.loops import Loop
from pymc_gibbs.graph.ops.callbacks import Extended


def range_conditions(nodes: Iterable[Node]) -> list[Node]:
    """Rows that are 1 where the expressions mean what the model does, and otherwise 0."""
    conditions = []
    for x in walk(nodes):
        if isinstance(x, Function) and x.name == "wrap_index":
            index, length = x.args
            conditions.append(at_most(-length, index) * less(index, length))
        elif isinstance(x, Callback) and isinstance(x.function, Extended):
            conditions.append(less(0, callback(x.name, x.function.is_defined, x.args, 1)))
        elif isinstance(x, Loop) and x.form.steps == 1 and not x.states:  # it may be on a branch
            inside = (substitute(y, x.sequences | x.givens) for y in range_conditions(x.body.outputs))
            conditions += [where(x.most_steps, only_if(x.most_steps, y), 1) for y in inside]
    return conditions


def demand(condition: Node) -> Node:
    """One zero, which `range_conditions` finds out of range unless the condition holds."""
    return function("wrap_index", 1 - condition, 1)


def zero_or_failure(condition: Node) -> Node:
    """One zero, whose evaluation fails with an index out of range unless the condition holds throughout."""
    return pick(constant(0.0), total(negation(condition)))
