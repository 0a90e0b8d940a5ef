"""What the solver of a differential equation must know of its slope: where it switches, and how it rounds."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pymc_gibbs.algebra import matrices
from pymc_gibbs.algebra.calls import Call, Callback
from pymc_gibbs.algebra.expression import (
    Affine,
    Node,
    Pick,
    Power,
    Product,
    Var,
    Where,
    add,
    apply,
    as_scalar,
    concatenate,
    constant,
    multiply,
    pick,
    take,
    walk,
    where,
)
from pymc_gibbs.algebra.functions import COMPARISONS, Function, function, maximum, minimum, sealed
from pymc_gibbs.algebra.routines import Result
from pymc_gibbs.kernels.math import rows

EPSILON = float(np.finfo(float).eps)
# Smooth functions that make all their turn while the argument is within a few units of zero.
_TURNS = ("exp", "expm1", "sigmoid", "log_sigmoid", "tanh", "arctan", "ndtr", "log_ndtr")
_CHOOSERS = (rows.row_maximum, rows.row_argsort, rows.segment_maximum)


class Switch(NamedTuple):
    """The slope may jump or turn where `value` passes zero or, if it `counts`, any whole number.

    A smooth turn has a `width`: a step may pass zero if it stays within that.
    """

    value: Node
    counts: bool = False
    width: float = 0.0


def magnitude(x: Node) -> Node:
    return function("abs", x)


def varies_smoothly(x: Node, *variables: Var) -> bool:
    """Whether it follows one of them other than through whole numbers, which change only at a switch."""
    return any(node in variables for node in walk([x], lambda node: not node.integer))


def switches_in(slope: Node, y: Var, t: Var) -> list[Switch]:
    """Each comes before those that are computed from it."""
    found: dict[tuple[frozenset[Node], bool, float], Switch] = {}
    for node in walk([slope], lambda node: y in node.variables or t in node.variables):
        for value, counts, width in _switches_of(node, y not in node.variables):
            value = as_scalar(value) or value
            has_edge = counts or width or value.lower <= 0 <= value.upper
            if has_edge and varies_smoothly(value, y, t):
                found.setdefault((frozenset([value, -value]), counts, width), Switch(value, counts, width))
    return list(found.values())


def _switches_of(x: Node, of_time_alone: bool) -> Iterator[Switch]:
    if isinstance(x, Power) and of_time_alone:  # the middle of a pulse, such as 1 / (1 + (t − 9)²)
        yield Switch(x.args[0])
    if not isinstance(x, Function):
        return
    a, b = x.args[0], x.args[-1]
    if x.name in (*COMPARISONS, "maximum", "minimum"):
        yield Switch(a - b)
    elif x.name in ("abs", "sign", "arctan2") or (x.name == "power" and of_time_alone):
        yield Switch(a)
    elif isinstance(a, Call) and a.kernel is rows.sorted_position and x.name == "floor":
        yield Switch(_place_in_table(a.args[0], a.args[1], x), counts=True)
    elif x.name in ("floor", "ceil", "round"):
        yield Switch(a + 0.5 * (x.name == "round"), counts=True)
    elif x.name == "modulo" and not x.integer:
        yield Switch(a / b, counts=True)
    elif x.name in (*_TURNS, "logaddexp"):
        yield Switch(a - b if x.name == "logaddexp" else a, width=1.0)


def _place_in_table(table: Node, x: Node, position: Node) -> Node:
    """The `position` of `x`, with the share of the way to the next entry, which makes it continuous."""
    first, last = (take(table, np.array([k])) for k in (0, table.size - 1))
    margin = last - first + 1
    padded = concatenate([first - margin, table, last + margin])
    below, above = pick(padded, position), pick(padded, position + 1)
    return minimum(maximum(position + (x - below) / (above - below), 0.5), table.size + 0.5)


def may_hide_switches(slope: Node, t: Var) -> bool:
    """Whether time passes through something into which `switches_in` cannot see."""
    timed = walk([slope], lambda node: t in node.variables)
    return any(isinstance(x, Callback | Result) or (isinstance(x, Call) and x.kernel in _CHOOSERS) for x in timed)


def with_steps_summed_first(slope: Node, y: Var, t: Var) -> Node:
    """The same slope. In ``(t > 8) − (t > 10) − k·y`` the steps then cancel before they can swallow a small state."""
    done: dict[Node, Node] = {}
    for x in walk([slope], lambda node: y in node.variables or t in node.variables):
        done[x] = node = x.rebuild([done.get(argument, argument) for argument in x.args]) if x.args else x
        if isinstance(node, Affine):
            smooth = [apply(*term) for term in node.terms if varies_smoothly(term[1], y, t)]
            steps = [apply(*term) for term in node.terms if not varies_smoothly(term[1], y, t)]
            if smooth and len(steps) + bool(node.offset.any()) > 1:
                done[x] = add(sealed(add(node.offset, *steps)), *smooth)
    return done.get(slope, slope)


def error_bound(x: Node, errors: Mapping[Var, Node]) -> Node:
    """How far `x` may be off, to first order, by rounding and by the `errors` of some variables.

    What follows those only through whole numbers, if at all, is constant between switches, and counts as exact.
    """
    bounds: dict[Node, Node] = {v: error / EPSILON for v, error in errors.items()}  # in units of EPSILON
    for node in walk([x], lambda node: node not in errors and not node.variables.isdisjoint(errors)):
        if node.size and not node.integer and any(argument in bounds for argument in node.args):
            bounds[node] = _bound(node, bounds)
    return EPSILON * bounds.get(x, constant(0.0, x.size))


def _bound(x: Node, bounds: Mapping[Node, Node]) -> Node:
    def of(argument: Node) -> Node:
        return bounds[argument] if argument in bounds else magnitude(argument)

    moving = [k for k, argument in enumerate(x.args) if argument in bounds]
    if isinstance(x, Affine):
        terms = (apply(matrices.from_sparse(abs(matrix.csr())), of(argument)) for matrix, argument in x.terms)
        return add(np.abs(x.offset), *terms)
    if isinstance(x, Product):
        sizes = list(map(magnitude, x.args))
        return add(constant(0.0, x.size), *(multiply(of(x.args[k]), *sizes[:k], *sizes[k + 1 :]) for k in moving))
    if isinstance(x, Where):
        return where(x.args[0], of(x.args[1]), of(x.args[2]))
    if isinstance(x, Pick):
        return pick(of(x.args[0]), x.args[1])
    if isinstance(x, Power):
        return magnitude(x) + abs(x.exponent) * magnitude(x.args[0]) ** (x.exponent - 1) * of(x.args[0])
    if isinstance(x, Function) and (partials := x.definition.partials):
        return add(magnitude(x), *(magnitude(partials[k](x, *x.args)) * of(x.args[k]) for k in moving))
    return magnitude(x)
