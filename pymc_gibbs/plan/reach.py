"""How far a variable's prior lets it go. The answers choose a chain's start and coordinates, and prove nothing."""

import contextlib
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pymc_gibbs.algebra.calls import KernelFailure, python_ops
from pymc_gibbs.algebra.expression import Node, Var, add, substitute, total
from pymc_gibbs.algebra.functions import log
from pymc_gibbs.plan import coordinates
from pymc_gibbs.plan.gaussian.bounds import own_bounds
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Refused
from pymc_gibbs.runtime.evaluator import Evaluator
from pymc_gibbs.runtime.program import Point

DROP = 10.0  # in log density below the prior's peak; a run of default length seldom goes further
UNDERFLOW = np.log(1e-100)  # of a scale; not far below, its square is 0
HUGE = 1e10  # a start below this is left as it is, which saves a look at every prior
_SIDE = 2.0 ** np.arange(-1, 24, 0.5)
STEPS = np.concatenate([-_SIDE[::-1], [0.0], _SIDE])  # from the start, on the unconstrained scale


class Reach(NamedTuple):
    """The logarithms of a spread: at the peak of a variable's prior, and the least within `DROP` of it."""

    variable: Var
    usual: float
    least: float


def reaches(target: Target, spread: Node, movable: Collection[Var]) -> list[Reach]:
    """One for each variable of the `spread`, whose elements move together while the other variables stay put."""
    found = []
    for h in movable:
        unknown = target.unknowns[h]
        if h in spread.variables and h in target.point and unknown.kind == "real" and not unknown.refusal:
            with contextlib.suppress(KernelFailure, Refused), np.errstate(all="ignore"):
                found += _reach(target, spread, h)
    return found


def _path(target: Target, point: Point, h: Var, logs: Node) -> tuple[np.ndarray, list[np.ndarray]]:
    """At each of the `STEPS` from `point`: the log prior of an element of `h`, and `logs`."""
    # A child's term may come as several factors, of which its normaliser alone would be no prior.
    shared = {f.name for f in target.factors if f.logp.variables - {h}}
    priors = [total(f.logp) for f in target.touching([h]) if f.name == h.name or f.name not in shared]
    if python_ops([logs, *priors]):
        raise Refused("it would call Python far from any draw")
    free = Var(h.name, h.size)
    value, log_slope = coordinates.constrained(free, h)
    prior, logs = (substitute(x, {h: value}) for x in (add(0.0, *priors), logs))
    evaluate = Evaluator([(prior + total(log_slope)) / h.size, logs, coordinates.unconstrained(h)])
    start = evaluate(point)[2]
    path = [evaluate({free: start + step}) for step in STEPS]
    heights = np.array([height[0] for height, _, _ in path])
    return np.where(np.isfinite(heights), heights, -np.inf), [values for _, values, _ in path]


def out_of_far_tails(target: Target, point: Point, movable: Collection[Var]) -> Point:
    """`point`, with a huge positive value that its prior all but rules out moved to that prior's peak.

    PyMC starts at the mean, which for LogNormal(0, 20) is 1e86, and ten standard deviations out.
    """
    moved = dict(point)
    for h in movable:
        if target.unknowns[h].kind == "real" and own_bounds(h) == (0, np.inf) and point[h].max(initial=0) > HUGE:
            with contextlib.suppress(KernelFailure, Refused):
                heights, logs = _path(target, moved, h, log(h))
                if heights.max() > heights[STEPS.size // 2] + DROP:
                    moved[h] = np.exp(logs[int(heights.argmax())])
    return moved


def _reach(target: Target, spread: Node, h: Var) -> list[Reach]:
    heights, logs = _path(target, target.point, h, log(spread))
    least = np.array([np.where(np.isnan(x), np.inf, x).min() for x in logs])
    # On a plateau the peak is the point nearest the start.
    peak = min(np.flatnonzero(heights >= heights.max() - 0.5), key=lambda k: abs(STEPS[k]))
    if not np.isfinite(margins := heights - (heights[peak] - DROP))[peak]:
        return []
    within = margins >= 0
    ends = [(k, j) for k in np.flatnonzero(within) for j in (k - 1, k + 1) if 0 <= j < STEPS.size and not within[j]]
    crossings = [np.interp(0, margins[[j, k]], least[[j, k]]) if margins[j] > -np.inf else least[j] for k, j in ends]
    return [Reach(h, least[peak], np.nanmin([*least[within], *crossings]))]
