"""`ifelse`, which computes only the branch that it takes: in a tape, and also while a model is read."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_gibbs.algebra.branches import only_if, towards_hazards
from pymc_gibbs.algebra.expression import Formal, Node, Var, constant, pick, substitute
from pymc_gibbs.algebra.functions import truth
from pymc_gibbs.graph.evaluation.numeric import taken
from pymc_gibbs.graph.ops.callbacks import AtPoint, Deferred
from pymc_gibbs.graph.tensor import Tensor
from pymc_gibbs.graph.unreadable import Unreadable

MOST_TRIES = 100  # points, in search of one where a branch is taken


def lazy_inputs(node: Apply, inputs: list[Any]) -> list[Any]:
    """The inputs of an `ifelse` whose condition varies, each of which computes nothing harmful unless it is chosen."""
    holds, branches = truth(inputs[0].node), [taken(node, side, inputs) for side in (True, False)]
    first, second = (set(towards_hazards(x.node for x in branch if isinstance(x, Tensor))) for branch in branches)
    computed = {*towards_hazards([holds]), *(first & second)}
    return [
        inputs[0],
        *_mapped(branches[0], lambda x: only_if(holds, x, computed)),
        *_mapped(branches[1], lambda x: only_if(1 - holds, x, computed)),
    ]


def _mapped(values: Sequence[Any], function: Callable[[Node], Node]) -> list[Any]:
    done: dict[Deferred, Deferred] = {}

    def mapped(x: Any) -> Any:
        if isinstance(x, Deferred):
            return done[x] if x in done else done.setdefault(x, x.mapped(mapped))
        return Tensor(function(x.node), x.shape) if isinstance(x, Tensor) else x

    return list(map(mapped, values))


@dataclass(frozen=True)
class Context:
    """Where a part of a graph is computed: under some `conditions`, and in the bodies of loops.

    `rows` stand for those of a body's sequences, at a step that is 0 unless it is set. `starts` stand for its states.
    """

    conditions: tuple[Node, ...] = ()
    rows: Mapping[Var, Node] = field(default_factory=dict)
    starts: Mapping[Var, Node] = field(default_factory=dict)

    def on_branch(self, condition: Node) -> "Context":
        return replace(self, conditions=(*self.conditions, condition))

    def in_loop(self, steps: int, sequences: Mapping[Formal, Node], starts: Mapping[Formal, Node]) -> "Context":
        step, rows, first = Var("step", 1, (0, steps - 1), integer=True), dict(self.rows), dict(self.starts)
        for v, x in sequences.items():
            rows[v] = pick(substitute(x, self.rows), step * v.size + np.arange(v.size))
        for v, x in starts.items():
            first[v] = substitute(substitute(x, self.rows), self.starts)
        return replace(self, rows=rows, starts=first)

    def example(self, at_start: AtPoint) -> AtPoint:
        """As `at_start`, but at a point where PyTensor would compute this part. An op is tried there, for its shape."""

        def at(point: Mapping[Var, Node], nodes: list[Node]) -> list[np.ndarray]:
            return at_start([reduce(substitute, (self.rows, point, self.starts, point), x) for x in nodes])

        def evaluate(nodes: list[Node]) -> list[np.ndarray]:
            tested = frozenset().union(*(substitute(x, self.rows).variables for x in self.conditions))
            rng, point = np.random.default_rng(0), dict[Var, Node]()
            for _ in range(MOST_TRIES):
                with contextlib.suppress(ArithmeticError, ValueError, IndexError):
                    if all(at(point, [x])[0][0] for x in self.conditions):  # the outermost first
                        break
                point = {v: _any_value(v, rng) for v in sorted(tested, key=lambda v: v.digest)}
            else:
                raise Unreadable("an op of unknown shape is on a branch of an ifelse that was never seen to be taken")
            return at(point, nodes)

        return evaluate


def _any_value(v: Var, rng: np.random.Generator) -> Node:
    reach = 10 ** rng.uniform(-1, 3)
    centre = float(np.clip(0, *v.interval))
    values = rng.uniform(max(v.lower, centre - reach), min(v.upper, centre + reach), v.size)
    return constant(values.round() if v.integer else values)
