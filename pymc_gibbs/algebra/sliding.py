"""Equations whose state is driven to a threshold from both sides, as under a pump that runs below some level.

The switch would turn on and off for ever. In the limit the state slides along the threshold, and its slope is the
mixture of those on either side that keeps it there: Filippov's solution.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from pymc_gibbs.algebra.derivatives import NotDifferentiable, gradient
from pymc_gibbs.algebra.expression import Node, Var, add, broadcast, is_constant, substitute, take, total, walk, where
from pymc_gibbs.algebra.functions import Function, at_most, less, maximum, minimum
from pymc_gibbs.algebra.switches import magnitude, varies_smoothly

MOST_THRESHOLDS = 16  # each computes the slope twice more
MOMENT = 1e-12  # of the time; a state that would reach a threshold this soon is on it
_SIDES = {"less": (0.0, 1.0), "at_most": (0.0, 1.0), "sign": (1.0, -1.0)}  # with the first argument above, and below


def with_sliding(slope: Node, y: Var, t: Var, times: np.ndarray, band_of: Callable[[Node], Node]) -> Node:
    """`slope`, but for states within a band of a threshold whose jump drives them towards it."""
    changes: list[tuple[Node, Node]] = []
    with contextlib.suppress(NotDifferentiable):
        for gap, sides in _thresholds(slope, y).items():
            for k in range(gap.size):
                own, mask = take(gap, np.array([k])), 1.0 * (np.arange(gap.size) == k)
                by_state, by_time = gradient(own, [y, t])
                slopes = [
                    substitute(slope, {x: x * (1 - mask) + mask * at[side] for x, at in sides.items()})
                    for side in (0, 1)
                ]
                above, below = (np.sign(times[-1] - times[0]) * (total(by_state * x) + by_time) for x in slopes)
                if len(changes) < MOST_THRESHOLDS and not is_constant(jump := below - above, 0):
                    is_on = less(0, jump) * at_most(magnitude(own), band_of(own) + MOMENT * np.abs(times).max() * jump)
                    share = minimum(maximum(below / jump, 0), 1)  # at its ends, the state leaves the threshold
                    mixed = share * slopes[0] + (1 - share) * slopes[1]
                    changes.append((broadcast(is_on, slope.size), mixed))
    if len(changes) == 1:
        return where(*changes[0], slope)
    return add(slope, *(where(is_on, mixed - slope, 0.0) for is_on, mixed in changes))


def _thresholds(slope: Node, y: Var) -> dict[Node, dict[Node, tuple[float, float]]]:
    """For each gap between a state and its threshold, the values that conditions take above it and below."""
    found: dict[Node, dict[Node, tuple[float, float]]] = defaultdict(dict)
    for x in walk([slope], lambda x: y in x.variables):
        if isinstance(x, Function) and x.name in _SIDES:
            gap, (above, below) = x.args[0] - sum(x.args[1:], 0.0), _SIDES[x.name]
            if -gap in found:
                found[-gap][x] = below, above
            elif varies_smoothly(gap, y):
                found[gap][x] = above, below
    return found
