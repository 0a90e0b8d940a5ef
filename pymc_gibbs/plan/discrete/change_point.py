"""The logits of a scalar k that each row meets only through a threshold, in O(rows + values).

Such a row has one log density before k passes its threshold and another after. The logit of k is
then a running sum of the second over the rows passed, plus one of the first over the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_gibbs.algebra import arrays
from pymc_gibbs.algebra.arrays import uniform
from pymc_gibbs.algebra.calls import call
from pymc_gibbs.algebra.dependence import pattern, separates
from pymc_gibbs.algebra.expression import (
    Affine,
    Const,
    Node,
    Pick,
    Power,
    Product,
    Var,
    Where,
    add,
    broadcast,
    constant,
    linear_parts,
    pick,
    scatter,
    substitute,
    walk,
)
from pymc_gibbs.algebra.functions import Function
from pymc_gibbs.algebra.matrices import Gather, chunks
from pymc_gibbs.algebra.terms import Term
from pymc_gibbs.kernels.math.rows import split_sums
from pymc_gibbs.plan.labels import value_count


def change_point_logits(terms: Sequence[Term], k: Var) -> Node | None:
    count = value_count(k)
    before: list[Node] = []
    after: list[Node] = []
    direct: list[Node] = [constant(0.0, count)]
    for weight, statistic in terms:
        if (lifted := at_every_value(statistic, k)) is not None:
            direct.append(weight * lifted)
        elif found := two_regimes(statistic, k):
            passed_at, first, second = found
            before.append(scatter(constant(passed_at), weight * first, count + 1))
            after.append(scatter(constant(passed_at), weight * second, count + 1))
        else:
            return None
    return add(*direct, *([call(split_sums, count, add(*before), add(*after), size=count)] if before else []))


def at_every_value(x: Node, k: Var) -> Node | None:
    """A scalar expression, such as a prior, as a vector over the values of k."""
    count = value_count(k)
    lifted: dict[Node, Node] = {k: constant(k.lower + np.arange(count))}
    for node in walk([x], lambda node: k in node.variables and node is not k):
        if node.size > 1:
            return None
        if isinstance(node, Pick) and k not in node.args[0].variables:
            lifted[node] = pick(node.args[0], lifted[node.args[1]])
        elif isinstance(node, Affine):
            moving = [(float(matrix.dot(np.ones(1))[0]), arg) for matrix, arg in node.terms if arg in lifted]
            rest = substitute(node, {arg: constant(0.0) for _, arg in moving})
            lifted[node] = add(rest, *(slope * lifted[arg] for slope, arg in moving))
        elif isinstance(node, Product | Power | Where | Function):
            lifted[node] = node.rebuild([lifted.get(arg) or broadcast(arg, count) for arg in node.args])
        else:
            return None
    return lifted[x]


def _line(x: Node, k: Var) -> tuple[np.ndarray, np.ndarray] | None:
    """The constants a and b for which x = a + b·k."""
    if x is k:
        return np.zeros(1), np.ones(1)
    if not isinstance(x, Affine | Const):
        return None
    offset, terms = linear_parts(x)
    slope = uniform(0.0, x.size)
    for matrix, argument in terms:
        if (inner := _line(argument, k)) is None:
            return None
        offset, slope = arrays.plus(offset, matrix.dot(inner[0])), arrays.plus(slope, matrix.dot(inner[1]))
    return offset, slope


def _monotone(x: Node, k: Var) -> Callable[[Any, np.ndarray], np.ndarray] | None:
    """Some rows of `x`, each at its own value of k, if no row changes direction. It rounds as the kernels do."""
    if line := _line(x, k):
        return lambda rows, at: line[0][rows] + line[1][rows] * at
    if isinstance(x, Affine) and len(x.terms) == 1 and isinstance(matrix := x.terms[0][0], Gather):
        if (inner := _monotone(x.args[0], k)) is None:
            return None
        offset, scale, index = x.offset, matrix.scale, matrix.positions
        return lambda rows, at: offset[rows] + scale[rows] * inner(index[rows], at)
    if isinstance(x, Function) and x.name in ("sealed", "divide", "floor", "ceil", "round"):
        fixed = [y.value for y in x.args[1:] if isinstance(y, Const) and y.value.all()]
        if len(fixed) == len(x.args) - 1 and (first := _monotone(x.args[0], k)):
            return lambda rows, at: x.definition.numpy(first(rows, at), *(y[rows] for y in fixed))
    return None


def _passing(comparison: Node, k: Var) -> tuple[np.ndarray, np.ndarray] | None:
    """For each row of a threshold, its value at the first k, and the first position at which that changes."""
    if not (isinstance(comparison, Function) and comparison.name in ("less", "at_most")):
        return None
    sides = [side for x in comparison.args if (side := _monotone(x, k))]
    if len(sides) < 2 or all(k in x.variables for x in comparison.args):
        return None

    def at(rows: slice, position: np.ndarray) -> np.ndarray:
        return comparison.definition.numpy(*(side(rows, k.lower + position) for side in sides))

    first, changes = np.empty(comparison.size, bool), np.full(comparison.size, value_count(k), np.int32)
    for rows in chunks(comparison.size):
        low, high = np.zeros_like(changes[rows]), changes[rows]
        first[rows] = at(rows, low)
        while (high - low > 1).any():
            middle = (low + high) // 2
            same = at(rows, middle) == first[rows]
            low, high[:] = np.where(same, middle, low), np.where(same, high, middle)
    return first, changes


def two_regimes(x: Node, k: Var) -> tuple[np.ndarray, Node, Node] | None:
    """For each row, the position at which k passes its threshold; and `x` before that and after."""
    count = value_count(k)
    passed_at = np.full(x.size, count, np.int32)
    regimes: tuple[dict[Node, Node], dict[Node, Node]] = {}, {}
    thresholds = {node: found for node in walk([x], lambda node: k in node.variables) if (found := _passing(node, k))}
    for node, (first, changes) in thresholds.items():
        links = pattern(x, node)
        if links is None or not separates(links):
            return None
        changing = changes < count
        if len(thresholds) == 1 and np.unique(first[changing]).size == 1:
            # A row that starts where the others end has passed already. Each regime is then the same for all rows.
            start = first[changing.argmax()]
            changes[first != start] = 0
            regimes[0][node], regimes[1][node] = constant(start, node.size), constant(not start, node.size)
        else:
            regimes[0][node], regimes[1][node] = constant(first), constant(first ^ changing)
        own = np.full(x.size, count, np.int32)
        own[np.diff(links.indptr) > 0] = changes[links.indices]
        if ((own != passed_at) & (own < count) & (passed_at < count)).any():
            return None
        np.minimum(passed_at, own, out=passed_at)
    before, after = (substitute(x, regime) for regime in regimes)
    return None if k in before.variables | after.variables else (passed_at, before, after)
