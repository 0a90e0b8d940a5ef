"""Loops of any length. The derivative of one is another, which runs backwards over its stored states."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import Const, Formal, Node, add, constant, substitute, total
from pymc_gibbs.algebra.routines import Body, Routine, closed, result
from pymc_gibbs.algebra.terms import depends


class State(NamedTuple):
    """What is carried: `now` stands for it in the body, and is `start` at first and `next` after each step."""

    now: Formal
    start: Node
    next: Node


@dataclass(frozen=True)
class Form:
    """A body's own variables are the states and then a row of each sequence.

    Its outputs are the states' next values, the condition to stop after a step, and what is stacked step by step.
    The results are the last states, the count of steps, and a stack for each output and for each state before a step.
    The arguments are the starts, the sequences, the number of steps to take at most, and the givens.
    """

    steps: int
    states: int
    backwards: bool = False


class Loop(Routine):
    name = "loop"
    form: Form

    @classmethod
    def of(cls, form: Form, body: Body, args: Sequence[Node]) -> "Loop":
        node = cls()
        node.form, node.body = form, body
        return node.intern(0, args, form, body.digest, identity=body.identity)

    def rebuild(self, args: Sequence[Node]) -> Node:
        return self.of(self.form, self.body, args)

    @property
    def repeats(self) -> bool:
        return self.form.steps > 1

    @property
    def states(self) -> list[State]:
        return list(map(State, self.body.own[: self.form.states], self.args, self.body.outputs))

    @property
    def sequences(self) -> dict[Formal, Node]:
        return dict(zip(self.body.own[self.form.states :], self.args[self.form.states :], strict=False))

    @property
    def most_steps(self) -> Node:
        return self.args[len(self.body.own)]

    @property
    def stop(self) -> Node:
        return self.body.outputs[self.form.states]

    @property
    def is_fixed(self) -> bool:
        """Whether it always takes all its steps. If not, the rest of each stack is zeros."""
        return self.stop.upper == 0 and self.most_steps.lower == self.form.steps

    @property
    def stacked(self) -> dict[int, Node]:
        """By the index of its result."""
        n = self.form.states
        return dict(enumerate([*self.body.outputs[n + 1 :], *self.body.own[:n]], n + 1))

    def last(self, state: int) -> Node:
        now = self.body.own[state]
        return result(self, state, now.size, now if now.integer else None)

    @property
    def count(self) -> Node:
        if self.stop.upper == 0:
            return self.most_steps
        return result(self, self.form.states, 1, constant(0.0), (min(self.most_steps.lower, 1), self.most_steps.upper))

    def stack(self, output: int) -> Node:
        row = self.stacked[index := self.form.states + 1 + output]
        bounds = row.interval if self.is_fixed else (min(row.lower, 0), max(row.upper, 0))
        return result(self, index, self.form.steps * row.size, row, bounds)

    def needed(self, outputs: Iterable[Node]) -> frozenset[Node]:
        """The body's variables that some of its outputs need, at this step or through the states."""
        found = frozenset[Node]().union(*(x.variables for x in outputs))
        while more := frozenset().union(*(x.next.variables for x in self.states if x.now in found)) - found:
            found |= more
        return found

    def pulled_back(self, pulls: Mapping[int, Node], positions: Collection[int]) -> dict[int, Node]:
        n, own = self.form.states, self.body.own
        by_position = dict(enumerate(own)) | dict(enumerate(self.body.givens, len(own) + 1))
        needed = self.needed(own[k] if k < n else self.stacked[k] for k in pulls)
        moving = {by_position[k] for k in positions if k in by_position} & needed
        while more := {x.now for x in self.states if depends(x.next, moving) and x.now in needed} - moving:
            moving |= more
        inputs = {k: v for k, v in by_position.items() if v in moving and not v.integer}
        if not inputs:
            return {}

        sequences = {v: self.stack(len(self.stacked) - n + k) for k, v in enumerate(own[:n])} | self.sequences
        adjoints = {k: Formal(f"pull {k}", v.size) for k, v in inputs.items() if k < n or k > len(own)}
        products = [total(adjoints[k] * self.body.outputs[k]) for k in adjoints if k < n]
        for k in (k for k in pulls if k > n):
            row = row_of(f"pull of stack {k}", pulls[k], self.form.steps, sequences)
            products.append(total(row * self.stacked[k]))
        slopes = dict(zip(inputs, gradient(add(*products), list(inputs.values())), strict=True))
        # A state's adjoint is carried back; that of a given is summed; that of a sequence is stacked.
        states = [
            State(v, pulls.get(k) or constant(0.0, v.size), slopes[k])
            if k < n
            else State(v, constant(0.0, v.size), v + slopes[k])
            for k, v in adjoints.items()
        ]
        by_row = [k for k in inputs if k not in adjoints]
        back = loop(self.form.steps, states, sequences, [slopes[k] for k in by_row], most_steps=self.count)
        args = [substitute(x, self.givens) for x in back.args]
        back = Loop.of(replace(back.form, backwards=not self.form.backwards), back.body, args)
        found = {k: back.last(j) for j, k in enumerate(adjoints)} | {k: back.stack(j) for j, k in enumerate(by_row)}
        return {k: x for k, x in found.items() if k in positions}


def row_of(name: str, sequence: Node, steps: int, sequences: dict[Formal, Node]) -> Node:
    """What stands for a row of `sequence` in a body: a constant if all are alike, or else a new key of `sequences`."""
    if isinstance(sequence, Const):
        rows = sequence.value.reshape(steps, -1)
        if np.array_equal(rows[0], rows[-1]) and (rows == rows[0]).all():
            return constant(rows[0])
    sequences[row := Formal.like(name, sequence, sequence.size // steps)] = sequence
    return row


def loop(
    steps: int,
    states: Sequence[State],
    sequences: Mapping[Formal, Node],
    stacked: Sequence[Node],
    stop: Node | None = None,
    most_steps: Node | None = None,
) -> Loop:
    """Each of `sequences` has a row for each step. The loop ends after a step at which `stop` holds.

    `most_steps` is a whole number from 0 to `steps`.
    """
    outputs = [*(x.next for x in states), stop or constant(0.0), *stacked]
    sequences = {v: x for v, x in sequences.items() if any(v in output.variables for output in outputs)}
    body, givens = closed([*(x.now for x in states), *sequences], outputs)
    args = [*(x.start for x in states), *sequences.values(), most_steps or constant(steps), *givens]
    return Loop.of(Form(steps, len(states)), body, args)
