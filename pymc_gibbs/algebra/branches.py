"""Branches that are computed only when they are taken.

Arithmetic on a branch that is not taken does no harm: a choice discards its value, and zero times its derivative is
zero. So only the hazards are held back, one by one, and proofs see all the rest. A Python function, a kernel or an
equation becomes the body of a loop that takes one step or none. A loop takes no steps, and an index is zero.
"""

from collections.abc import Collection, Iterable
from weakref import WeakKeyDictionary

from pymc_gibbs.algebra.calls import Call, Callback
from pymc_gibbs.algebra.expression import Const, Formal, Node, Pick, Scatter, walk, where
from pymc_gibbs.algebra.functions import argument_of
from pymc_gibbs.algebra.loops import Loop, loop
from pymc_gibbs.algebra.routines import Result, Routine
from pymc_gibbs.kernels.math import rows

_hazardous: WeakKeyDictionary[Node, bool] = WeakKeyDictionary()


def _is_called(x: Node) -> bool:
    """Whether it may fail, or turn a NaN into the derivative of a zero. The kernels along rows do neither."""
    if isinstance(x, Call):
        return x.kernel.function.__module__ != rows.__name__
    return isinstance(x, Callback) or (isinstance(x, Result) and not isinstance(x.routine, Loop))


def _loose_position(x: Node) -> int | None:
    """Which argument is an index that may be NaN or out of range."""
    if argument_of(x, "wrap_index") is not None:
        return 0
    place = 1 if isinstance(x, Pick) else 0 if isinstance(x, Scatter) else None
    return None if place is None or x.args[place].finite else place


def towards_hazards(nodes: Iterable[Node], known: Collection[Node] = ()) -> list[Node]:
    """The hazards under `nodes` and all that is computed from them, arguments first, but for what is `known`."""
    nodes = list(nodes)
    for x in walk(nodes, lambda x: x not in _hazardous):
        is_hazard = isinstance(x, Loop) or _is_called(x) or _loose_position(x) is not None
        _hazardous[x] = is_hazard or any(_hazardous[argument] for argument in x.args)
    return list(walk(nodes, lambda x: _hazardous[x] and x not in known))


def only_if(condition: Node, x: Node, computed: Collection[Node] = ()) -> Node:
    """`x` where the one number `condition` is 1, and anything where it is 0. Some nodes are `computed` in any case."""
    done: dict[Node, Node] = {}
    for node in towards_hazards([x], computed):
        args = [done.get(argument, argument) for argument in node.args]
        if isinstance(node, Loop):
            args[len(node.body.own)] *= condition
        elif argument_of(node, "wrap_index") is not None:
            args = [where(condition, args[0], 0), where(condition, args[1], 1) if args[1].variables else args[1]]
        elif (place := _loose_position(node)) is not None:
            args[place] = where(condition, args[place], 0)
        done[node] = node.rebuild(args)
        if _is_called(done[node]):
            done[node] = _once_or_never(condition, done[node])
    return done.get(x, x)


def _once_or_never(condition: Node, x: Node) -> Node:
    called = x.routine if isinstance(x, Result) else x
    # Each argument is a sequence of one row. As a constant of the loop, it would have the call lifted out.
    is_fixed = [isinstance(y, Const) and bool(called.variables) for y in called.args]
    formals = [y if is_fixed[k] else Formal.like(f"argument {k}", y) for k, y in enumerate(called.args)]
    inside = called.rebuild(formals)
    sequences = {v: y for v, y in zip(formals, called.args, strict=True) if isinstance(v, Formal)}
    body = x.rebuild([inside]) if isinstance(called, Routine) else inside
    return loop(1, [], sequences, [body], most_steps=condition).stack(0)
