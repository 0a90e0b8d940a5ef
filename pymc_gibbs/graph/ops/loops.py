"""Loops. A small one that is linear in its state becomes a recurrence, and any other runs its body step by step."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph

from pymc_gibbs.algebra import slopes
from pymc_gibbs.algebra.arrays import absorbing_product
from pymc_gibbs.algebra.batching import assembled
from pymc_gibbs.algebra.branches import towards_hazards
from pymc_gibbs.algebra.calls import python_ops
from pymc_gibbs.algebra.dependence import pattern
from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import (
    REALS,
    Formal,
    Interval,
    Node,
    Var,
    Where,
    add,
    as_node,
    constant,
    multiply,
    substitute,
)
from pymc_gibbs.algebra.functions import at_most, function, maximum, minimum, truth
from pymc_gibbs.algebra.loops import State, loop, row_of
from pymc_gibbs.algebra.recurrence import recurrence
from pymc_gibbs.graph.evaluation.numeric import is_if_else, nodes_under
from pymc_gibbs.graph.evaluation.scans import ScanParts, is_plain
from pymc_gibbs.graph.ops.callbacks import Deferred
from pymc_gibbs.graph.ops.indexing import join
from pymc_gibbs.graph.ops.padding import Padded, Ragged, along, demanding, never_exceeds
from pymc_gibbs.graph.ops.ragged import MOST_PADDED, as_result
from pymc_gibbs.graph.ops.ranges import range_conditions, zero_or_failure
from pymc_gibbs.graph.ops.slicing import whole_number
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor

MOST_STATES = 16  # values that a recurrence carries and that may act on each other

Read = Callable[[Mapping[Variable, Any]], Any]  # an interpreter for the loop's body, given its inputs


class Loop(ScanParts):
    """A Scan whose body has been read once, for any step. A state has a variable for each of its latest values."""

    def __init__(self, node: Apply, inputs: list[Any], read: Read) -> None:
        inputs, self.most_steps, self.fits = _at_full_length(node, inputs)
        if not is_plain(node, inputs):
            raise NoRule
        super().__init__(node, inputs)
        self.read = read
        self.sequences = [as_tensor(x)[: self.steps] for x in self.sequences]
        self.pasts = [as_tensor(x)[: max(lags)] for x, lags in zip(self.buffers, self.lags, strict=True)]
        self.pasts += [as_tensor(x)[None] for x in self.untraced]
        self.lags += [[1]] * len(self.untraced)
        self.formals = [
            [_state(f"state {k} {lag}", past, x) for lag in range(1, len(past.positions) + 1)]
            for k, (past, x) in enumerate(zip(self.pasts, self.nexts, strict=True))
        ]
        self.rows: dict[Formal, Node] = {}
        self._now = [
            Tensor(row_of(f"row {k}", x.node, self.steps, self.rows), x.shape[1:]) if x.node.size else x[0]
            for k, x in enumerate(self.sequences)
        ]
        self._bound_counters()
        body = self._body()
        if any(isinstance(body(x), Deferred) and not isinstance(body(x), Ragged) for x in self.outputs):
            raise NoRule
        self.results = [body.tensor(x) for x in self.outputs]
        self._has_layouts = any(isinstance(x, Deferred) for x in body.values.values())  # which cannot be vectorised
        self.condition = None if self.stop is None else truth(body.tensor(self.stop).node)
        for k, past in enumerate(self.pasts):
            self.results[k] = self.results[k].broadcast_to(past.shape[1:])

    def _body(self) -> Any:
        """An interpreter for any step."""
        now, starts = list(self._now), dict[Formal, Node]()
        for own, past, lags in zip(self.formals, self.pasts, self.lags, strict=True):
            now += [Tensor(own[lag - 1] if past.node.size else past.node, past.shape[1:]) for lag in lags]
            starts |= {v: past[-lag].node for lag, v in enumerate(own, 1)}
        body = self.read(self.given | dict(zip(self.moving, now, strict=True)))
        body.context = body.context.in_loop(self.steps, self.rows, starts)
        return body

    def _bound_counters(self) -> None:
        """Give an interval to each integer state that moves by bounded steps, since it may be an index or a length."""
        for own, past, following in zip(self.formals, self.pasts, self.nexts, strict=True):
            dtype, unbounded = np.dtype(following.type.dtype), own[0]
            if dtype.kind != "i" or len(own) > 1 or not unbounded.size:
                continue
            # In a byte any sum could overflow, so a bound is assumed there. It holds by induction if it is not left.
            assumed = (-100, 100) if dtype.itemsize == 1 else REALS
            own[0] = Formal(unbounded.name, unbounded.size, assumed, integer=True)
            found = self._body()(following)
            low, high = (
                REALS if isinstance(found, Deferred) else _reach(as_tensor(found).node, own[0], past.node, self.steps)
            )
            is_proved = assumed[0] <= low and high <= assumed[1]
            own[0] = Formal(unbounded.name, unbounded.size, (low, high), integer=True) if is_proved else unbounded

    @property
    def varies(self) -> bool:
        return self.condition is not None or self.most_steps.lower < self.steps

    @property
    def is_linear(self) -> bool:
        """Whether it is affine in its state, and that state is small or falls into separate series."""
        nodes, block = [x.node for x in self.results], [v for own in self.formals for v in own]
        if self.varies or self.untraced or self._has_layouts or python_ops(nodes) or any(x.has_routine for x in nodes):
            return False
        if towards_hazards(nodes) and any(is_if_else(x.op) for x in nodes_under(self.outputs)):
            return False  # at all steps at once, each branch would be computed at every step
        nexts = nodes[: len(self.pasts)]
        is_small = sum(v.size for v in block) <= MOST_STATES
        return all(slopes.is_affine(x, block) and (is_small or all(_is_diagonal(x, v) for v in block)) for x in nexts)

    def all_at_once(self, states: list[Tensor]) -> list[Tensor]:
        """The body's outputs at every step, given the states that it reads at every step."""
        timed = {x: pt.tensor(dtype=x.dtype, shape=(self.steps, *x.type.shape)) for x in self.moving}
        own = {x: x.type() for x in self.given}
        values = dict(zip((timed | own).values(), [*self.sequences, *states, *self.given.values()], strict=True))
        body = self.read(values)
        results = [body.tensor(x) for x in vectorize_graph(self.outputs, timed | own)]
        if python_ops([x.node for x in results]):
            raise NoRule
        return [x.broadcast_to((self.steps, *y.shape)) for x, y in zip(results, self.results, strict=True)]


def _state(name: str, past: Tensor, output: Variable) -> Formal:
    kind = np.dtype(output.type.dtype).kind
    return Formal(name, math.prod(past.shape[1:]), (0, 1) if kind == "b" else REALS, integer=kind != "f")


def _reach(following: Node, now: Formal, start: Node, steps: int) -> Interval:
    """Bounds on a state before any step. Each choice in `following` either moves it by some amount, or sets it anew."""
    starts, moves, pending = [start], [as_node(0.0)], [following]
    while pending:
        if isinstance(x := pending.pop(), Where):
            pending += x.args[1:]
        elif now in x.variables:
            moves.append(x - now)
        else:
            starts.append(x)
    low, high = (
        float(absorbing_product(steps - 1, end)) for end in (min(x.lower for x in moves), max(x.upper for x in moves))
    )
    return min(x.lower for x in starts) + low, max(x.upper for x in starts) + high


def _at_full_length(node: Apply, inputs: list[Any]) -> tuple[list[Any], Node, Node]:
    """A Scan's inputs for the most steps that it can take; how many it is asked to take; and whether it can."""
    info, count = node.op.info, whole_number(inputs[0])
    traced = 1 + info.n_seqs + info.n_mit_mot + info.n_mit_sot + info.n_sit_sot
    stacks = slice(first := traced + info.n_untraced_sit_sot, first + info.n_nit_sot)
    if any(isinstance(x, Deferred) for x in inputs[traced : stacks.stop]):
        raise NoRule
    timed = [along(x, 0) for x in inputs[1:traced]]
    sequences, buffers = timed[: info.n_seqs], timed[info.n_seqs + info.n_mit_mot :]
    pasts = [-min(taps) for taps in (*info.mit_sot_in_slices, *info.sit_sot_in_slices)]
    rooms = [*(x.length - past for x, past in zip(buffers, pasts, strict=True)), *map(whole_number, inputs[stacks])]
    steps = min([count.upper, *(x.room for x in sequences)])
    if not (0 < steps <= (MOST_PADDED if count.variables else np.inf) and all(never_exceeds(count, x) for x in rooms)):
        raise NoRule
    fits = [at_most(count, x.length) for x in sequences if not never_exceeds(count, x.length)]
    full = [np.array(int(steps)), *(x.values for x in timed), *inputs[traced:]]
    full[stacks] = full[:1] * info.n_nit_sot
    return full, minimum(maximum(count, 0), steps), multiply(at_most(0, count), *fits)


def scan(node: Apply, inputs: list[Any], read: Read) -> list[Any]:
    parts, results, count = Loop(node, inputs, read), None, None
    if parts.is_linear:
        with contextlib.suppress(NoRule, NotImplementedError, ValueError):  # not every body can be vectorised
            results = _linear(parts)
    if results is None:
        results, count = step_by_step(parts)
    found: list[Any] = []
    for k, (x, output) in enumerate(zip(results, parts.outputs, strict=True)):
        x = demanding(x if "float" in output.dtype else Tensor(function("round", x.node), x.shape), parts.fits)
        is_traced = not len(parts.buffers) <= k < len(parts.pasts)
        found.append(Padded(x, 0, x.shape[0] - parts.steps + count) if count and parts.varies and is_traced else x)
    return [as_result(x, node, inputs, k) for k, x in enumerate(parts.in_order(found))]


def step_by_step(parts: Loop) -> tuple[list[Tensor], Node]:
    """The outputs, and the count of steps."""
    rows, traced = [x.node for x in parts.results], len(parts.buffers)
    # Outside, nothing would see that an index in the body was out of range.
    if failures := [zero_or_failure(x) for x in range_conditions(rows)]:
        rows = [add(x, *failures) for x in rows]
    states: list[State] = []
    first = []
    for own, past, row in zip(parts.formals, parts.pasts, rows, strict=False):
        first.append(len(states))
        states += [State(v, past[-1 - k].node, own[k - 1] if k else row) for k, v in enumerate(own)]
    whole = loop(parts.steps, states, parts.rows, rows, parts.condition, parts.most_steps)
    results = [Tensor(whole.stack(k), (parts.steps, *x.shape)) for k, x in enumerate(parts.results)]
    for k, past in enumerate(parts.pasts):
        results[k] = join([past, results[k]], 0) if k < traced else Tensor(whole.last(first[k]), past.shape[1:])
    return results, whole.count


def _linear(loop: Loop) -> list[Tensor]:
    """The state is widened to hold every lag, so that each step reads only the one before."""
    steps, slots = loop.steps, [(k, lag) for k, lags in enumerate(loop.lags) for lag in range(1, max(lags) + 1)]
    shapes = {slot: (steps, *loop.pasts[slot[0]].shape[1:]) for slot in slots}
    before = {slot: Tensor(Var(f"state {slot}", math.prod(shape)), shape) for slot, shape in shapes.items()}
    outputs = loop.all_at_once([before[k, lag] for k, lags in enumerate(loop.lags) for lag in lags])
    if not slots:
        return outputs
    after = [outputs[k].broadcast_to(shapes[k, 1]) if lag == 1 else before[k, lag - 1] for k, lag in slots]
    start = [loop.pasts[k][None, -lag] for k, lag in slots]
    whole = dict(zip(slots, _solve(list(before.values()), after, start), strict=True))
    solved = {before[slot].node: whole[slot][:-1].node for slot in slots}
    states = [join([past, whole[k, 1][1:]], 0) for k, past in enumerate(loop.pasts)]
    return states + [Tensor(substitute(x.node, solved), x.shape) for x in outputs[len(states) :]]


def _solve(before: list[Tensor], after: list[Tensor], start: list[Tensor]) -> list[Tensor]:
    """Each part of the state at the start and after every step. Elements that never meet are separate series."""
    block, steps = [x.node for x in before if isinstance(x.node, Var)], before[0].shape[0]
    if not all(slopes.is_affine(x.node, block) for x in after):
        raise NoRule
    apart = len({x.shape for x in before}) == 1 and all(_is_diagonal(x.node, v) for x in after for v in block)
    series = block[0].size // steps if apart else 1

    def side_by_side(nodes: list[Node], length: int = steps) -> Tensor:
        return _stacked([Tensor(x, (length, series, x.size // (length * series))) for x in nodes], -1)

    following = side_by_side([x.node for x in after])
    if (d := following.shape[-1]) > MOST_STATES:
        raise NoRule
    rows = [side_by_side(gradient(following[..., i].node, block))[..., None, :] for i in range(d)]
    a = join([np.zeros((1, series, d, d)), _stacked(rows, -2)], 0)
    at_zero = Tensor(substitute(following.node, {v: constant(0.0, v.size) for v in block}), following.shape)
    b = join([side_by_side([x.node for x in start], 1), at_zero], 0)
    solution, ends = Tensor(recurrence(a.node, b.node, steps + 1), b.shape), np.cumsum([v.size for v in block])
    places = np.split(solution.positions, ends[:-1] // (steps * series), axis=-1)
    return [solution.at(at.reshape(steps + 1, *x.shape[1:])) for at, x in zip(places, before, strict=True)]


def _is_diagonal(x: Node, v: Var) -> bool:
    links = pattern(x, v)
    return links is not None and np.array_equal(*links.nonzero())


def _stacked(parts: list[Tensor], axis: int) -> Tensor:
    """As `join`, but at a cost that does not grow with the square of the number of parts."""
    starts = np.cumsum([0, *(x.node.size for x in parts)])
    order = np.concatenate([x.positions + start for x, start in zip(parts, starts, strict=False)], axis)
    places = np.split(np.argsort(order, axis=None), starts[1:-1])
    return Tensor(assembled(order.size, zip(places, (x.node for x in parts), strict=True)), order.shape)
