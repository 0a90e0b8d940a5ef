"""Routines: several results that are computed together, by running the tape of a body many times."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pymc_gibbs.algebra.arrays import digest
from pymc_gibbs.algebra.expression import (
    REALS,
    Affine,
    Const,
    Formal,
    Interval,
    Node,
    Product,
    Var,
    add,
    apply,
    as_scalar,
    broadcast,
    constant,
    multiply,
    walk,
)


@dataclass(frozen=True)
class Body:
    """`outputs` hold no variables but `own`, which change from run to run, and `givens`, which do not."""

    own: Sequence[Formal]
    givens: Sequence[Formal]
    outputs: Sequence[Node]

    @cached_property
    def digest(self) -> bytes:
        return digest(len(self.own), len(self.givens), *(x.digest for x in (*self.own, *self.givens, *self.outputs)))

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        """The Python functions in it, which its digest cannot tell apart."""
        found = (x.body.identity if isinstance(x, Routine) else getattr(x, "function", ()) for x in walk(self.outputs))
        return tuple(x if isinstance(x, tuple) else id(x) for x in found if x != ())


def closed(own: Sequence[Formal], outputs: Sequence[Node]) -> tuple[Body, list[Node]]:
    """A body, and the values of its givens: the largest parts of `outputs` that are free of `own`."""
    inside, givens, done = frozenset(own), dict[Node, Formal](), dict[Node, Node]()

    def lifted(x: Node) -> Node:
        if x in done or isinstance(x, Const):
            return done.get(x, x)
        part = as_scalar(x) or x
        return broadcast(givens.setdefault(part, Formal.like(f"given {len(givens)}", part)), x.size)

    for node in walk(outputs, lambda node: not inside.isdisjoint(node.variables)):
        moving = [x for x in node.args if x in done]
        if isinstance(node, Var):
            done[node] = node
        elif isinstance(node, Affine):
            fixed = add(constant(node.offset), *(apply(m, x) for m, x in node.terms if x not in done))
            done[node] = add(lifted(fixed), *(apply(m, done[x]) for m, x in node.terms if x in done))
        elif isinstance(node, Product) and len(moving) < len(node.args):
            done[node] = multiply(lifted(multiply(*(x for x in node.args if x not in done))), *map(lifted, moving))
        else:
            done[node] = node.rebuild(list(map(lifted, node.args)))
    outputs = list(map(lifted, outputs))
    return Body(own, list(givens.values()), outputs), list(givens)


class Routine(Node):
    """It has no elements of its own: only its `Result`s use it. Its last arguments are the values of the givens."""

    has_routine = True
    name: str
    body: Body

    @property
    def repeats(self) -> bool:
        """Whether its body may run more than once."""
        return True

    @property
    def givens(self) -> dict[Formal, Node]:
        return dict(zip(self.body.givens, self.args[len(self.args) - len(self.body.givens) :], strict=True))

    def pulled_back(self, pulls: Mapping[int, Node], positions: Collection[int]) -> dict[int, Node]:
        """The derivatives by the arguments at some `positions`, from those by some results."""
        raise NotImplementedError


class Result(Node):
    """One of a routine's results. `formula` is what the body gives for each of its rows, if there is one."""

    index: int
    formula: Node | None
    bounds: Interval

    @property
    def routine(self) -> Routine:
        assert isinstance(self.args[0], Routine)
        return self.args[0]

    @property
    def name(self) -> str:
        return f"result_{self.index}"

    def rebuild(self, args: Sequence[Node]) -> Node:
        return result(args[0], self.index, self.size, self.formula, self.bounds)

    @cached_property
    def interval(self) -> Interval:
        return self.bounds

    @cached_property
    def integer(self) -> bool:
        return self.formula is not None and self.formula.integer


def result(routine: Node, index: int, size: int, formula: Node | None = None, bounds: Interval = REALS) -> Node:
    node = Result()
    node.index, node.formula, node.bounds = index, formula, bounds
    return node.intern(size, [routine], index)
