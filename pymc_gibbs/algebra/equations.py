"""The solution of an ordinary differential equation. Its derivatives solve another, for the sensitivities."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import Formal, Node, Var, concatenate, constant, substitute, take
from pymc_gibbs.algebra.routines import Body, Routine, closed, result
from pymc_gibbs.algebra.sliding import with_sliding
from pymc_gibbs.algebra.square import row_products, transpose
from pymc_gibbs.algebra.switches import (
    EPSILON,
    error_bound,
    magnitude,
    may_hide_switches,
    switches_in,
    with_steps_summed_first,
)
from pymc_gibbs.kernels.math.ode import RESOLUTION

SENSITIVITY_TOLERANCE = 1e-5  # an error in a gradient can cost only speed
BLIND_STEPS = 1000  # the fewest, where the switches cannot be seen


class System(NamedTuple):
    """For the solver: the `values` of the slope and then of the switches, their `errors`, and which switches count."""

    values: Node
    errors: Node
    noise: Formal  # that rounding has left in the states
    counts: np.ndarray
    longest_step: float


class Equation(Routine):
    """dy/dt is the body's output, for its own variables y and t. The first argument is y at the first of `times`."""

    name = "ode"
    times: np.ndarray
    tolerance: float  # of a step, relative to each state

    @classmethod
    def of(cls, times: np.ndarray, tolerance: float, body: Body, args: Sequence[Node]) -> "Equation":
        node = cls()
        node.times, node.tolerance, node.body = times, tolerance, body
        return node.intern(0, args, times, tolerance, body.digest, identity=body.identity)

    def rebuild(self, args: Sequence[Node]) -> Node:
        return self.of(self.times, self.tolerance, self.body, args)

    def system(self) -> System:
        (y, t), (slope,) = self.body.own, self.body.outputs
        noise = Formal("noise", y.size)
        errors: dict[Var, Node] = {y: self.tolerance * magnitude(y), t: EPSILON * magnitude(t)}

        def band_of(x: Node) -> Node:
            return 4 * error_bound(x, errors)

        switches, longest = (
            switches_in(slope, y, t),
            np.ptp(self.times) / (BLIND_STEPS if may_hide_switches(slope, t) else 1),
        )
        slope = with_steps_summed_first(with_sliding(slope, y, t, self.times, band_of), y, t)
        rounding = 16 * error_bound(slope, errors | {y: (RESOLUTION * errors[y] + noise) / 16})
        values = concatenate([slope, *(x.value for x in switches)])
        bands = [x.width + band_of(x.value) for x in switches]
        counts = np.array([x.counts for x in switches for _ in range(x.value.size)], float)
        return System(values, concatenate([rounding, *bands]), noise, counts, longest)

    def pulled_back(self, pulls: Mapping[int, Node], positions: Collection[int]) -> dict[int, Node]:
        """S has a row for each element θ that moves, with dy/dθ. So dS/dt = S (∂f/∂y)ᵀ + (∂f/∂θ)ᵀ."""
        (y, t), (slope,), n, count = self.body.own, self.body.outputs, self.args[0].size, self.times.size - 1
        inputs = {k: [y, *self.body.givens][k] for k in sorted(positions)}
        ends = np.cumsum([v.size for v in inputs.values()])
        rows = [gradient(take(slope, np.array([i])), [y, *inputs.values()]) for i in range(n)]
        forcing = [x if k else constant(0.0, n) for row in rows for k, x in zip(inputs, row[1:], strict=True)]
        both = Formal("state and sensitivities", n * (1 + (q := int(ends[-1]))))
        change = row_products(take(both, np.arange(n, both.size)), concatenate([row[0] for row in rows]), 1, n)
        whole = concatenate([slope, change + transpose(concatenate(forcing), n, q)])
        start = concatenate([self.args[0], constant(np.eye(q, n) * (0 in inputs))])
        whole = substitute(whole, {y: take(both, np.arange(n))})
        solved = substitute(solution(both, t, whole, start, self.times, SENSITIVITY_TOLERANCE), self.givens)
        by_element = take(solved, np.arange(solved.size).reshape(count, 1 + q, n)[:, 1:].transpose(1, 0, 2))
        found = row_products(by_element, pulls[0], 1, count * n)
        return {k: take(found, at) for k, at in zip(inputs, np.split(np.arange(q), ends[:-1]), strict=True)}


def solution(y: Formal, t: Formal, slope: Node, start: Node, times: np.ndarray, tolerance: float) -> Node:
    """y at each of `times` but the first, where it is `start`. From where a solve has failed, it is NaN."""
    body, givens = closed([y, t], [slope])
    return result(Equation.of(times, tolerance, body, [start, *givens]), 0, (times.size - 1) * y.size)
