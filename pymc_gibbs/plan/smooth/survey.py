"""A survey of a posterior before the chains: its modes, each with its curvature and a rough mass.

It climbs from starts that are dispersed over several scales, first about the model's initial point and then about the
best mode. It has a fixed seed and counted work, so it is the same for every chain, driver and process. It only shapes
proposals: what it misses costs trust, and never validity.
"""

import threading
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pymc_gibbs.algebra.calls import python_ops
from pymc_gibbs.algebra.expression import Var, constant
from pymc_gibbs.kernels.core.blas_threads import one_blas_thread
from pymc_gibbs.kernels.core.control import store
from pymc_gibbs.kernels.core.replay import fetch
from pymc_gibbs.kernels.core.sweeps import optional
from pymc_gibbs.plan.smooth.optimiser import Climbs, Mode, climb, polished
from pymc_gibbs.plan.smooth.space import LogDensity, Space
from pymc_gibbs.plan.target import Target
from pymc_gibbs.runtime.compiler import compile_program
from pymc_gibbs.runtime.cost import one_pass
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.statements import Assign, External, Run, Statement

WORK = 1e7  # nanoseconds, for each round of climbs
MOST_EVALUATIONS, MOST_WORK = 6000, 1.5e8  # of the density, and nanoseconds: the fewest climbs may not exceed both
FEWEST_STARTS, MOST_STARTS = 2, 48
FIRST_RADII, LATER_RADII = (1, 3, 1, 10), (3, 10, 30, 100)  # in units, and then in the best mode's standard deviations
MOST_POLISHED = 16
NEGLIGIBLE = 12.0  # below the best log mass. A normal approximation may be wrong by several units, and hardly by more
TWINS = 0.02  # the difference in height within which modes are taken for mirrors of each other
SEEN_ENOUGH = 3  # climbs to each mirror, for them to be taken as all that there are
BATCH = 512  # points

_lock = threading.Lock()


class _Batches:
    """A log density and its gradient at many points. Where the tape has no gradient, central differences stand in."""

    def __init__(self, log_density: LogDensity, space: Space, point: Mapping[Var, np.ndarray]) -> None:
        u, value, gradient, row = log_density.u, log_density.value, log_density.gradient, Var("row", 1)
        self._row, self._differences = row, gradient is None
        self._arrays = {"points": np.empty((BATCH, u.size)), "values": np.empty(BATCH)}
        tape: list[Statement] = [
            Run(fetch, u.size, External("points"), row, u),
            Assign(value, constant(np.nan)),
            Run(optional, log_density.slope or log_density.height, sometimes=True),
            Run(store, 1, value, row, External("values")),
        ]
        if gradient is not None:
            self._arrays["slopes"] = np.full((BATCH, u.size), np.nan)
            tape.append(Run(store, u.size, gradient, row, External("slopes")))
        tapes = {"next": [*tape, Assign(row, row + 1)], "enter": space.enter}
        self._at_once, self._points = log_density.at_once, Var("points", log_density.at_once * u.size)
        many = log_density.at_many(self._points, with_slopes=True) if self._at_once else []
        self._found = [Var("found", x.size) for x in many]
        program = compile_program(tapes | {"many": list(map(Assign, self._found, many))}, seldom=True)
        self.cost = one_pass(program.tapes["next"]) * (2 * u.size + 1 if self._differences else 1)
        self.evaluations = 2 * u.size + 1 if self._differences else 4  # of the density, that a gradient is worth
        self._machine = Machine(program, externals=self._arrays)
        self._machine.load(point)
        self._machine.run("enter")
        self.start = self._machine[u].copy()

    def _run(self, points: np.ndarray) -> list[np.ndarray]:
        results = {name: np.empty((len(points), *x.shape[1:])) for name, x in self._arrays.items() if name != "points"}
        done = 0
        while self._at_once and 4 * (count := min(self._at_once, len(points) - done)) >= self._at_once:
            self._machine[self._points][: count * points.shape[1]] = points[done : done + count].ravel()
            self._machine.run("many")
            values, *slopes = (self._machine[x].reshape(self._at_once, -1)[:count] for x in self._found)
            results["values"][done : done + count] = values[:, 0]
            if slopes:
                results["slopes"][done : done + count] = np.hstack(slopes)
            done += count
        for first in range(done, len(points), BATCH):
            count = min(BATCH, len(points) - first)
            self._arrays["points"][:count], self._machine[self._row][0] = points[first : first + count], 0
            self._machine.run("next", count)
            for name, result in results.items():
                result[first : first + count] = self._arrays[name][:count]
        results["values"][~(results["values"] < np.inf)] = -np.inf
        return list(results.values())

    def __call__(self, points: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._differences:
            values, slopes = self._run(points)
            return values, slopes
        count, p = points.shape
        offsets = np.vstack([np.zeros(p), np.eye(p), -np.eye(p)]) * steps[:, None]
        values = self._run((points[:, None] + offsets).reshape(-1, p))[0].reshape(count, -1)
        return values[:, 0], (values[:, 1 : p + 1] - values[:, p + 1 :]) / (2 * steps)


class Survey:
    """Of a log density that depends on nothing but its own coordinates. It runs when `modes` is first read."""

    def __init__(self, log_density: LogDensity, space: Space, target: Target) -> None:
        self._log_density, self._space = log_density, space
        self._point = {v: x for v, x in target.point.items() if v in space.block or v.size < BATCH}
        self.names = [v.name for v, free in zip(space.block, space.free, strict=True) for _ in range(free.size)]
        self.has_labels = target.has_labels

    @classmethod
    def of(cls, log_density: LogDensity, space: Space, target: Target) -> "Survey | None":
        return cls(log_density, space, target) if log_density.alone and target.point else None

    @property
    def modes(self) -> list[Mode]:
        """The heaviest first. Where some are mirrors that a chain could not all visit there are none."""
        with _lock, one_blas_thread(), np.errstate(all="ignore"):
            return self._modes

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the findings, and need not survey again."""
        return {"_modes": self.modes, "names": self.names, "has_labels": self.has_labels}

    @cached_property
    def _modes(self) -> list[Mode]:
        try:
            return self._surveyed()
        except Exception:  # a user's op may refuse points that no chain would come to
            if not python_ops(self._log_density.formulas) and not self._log_density.at_once:
                raise
            return []

    def _surveyed(self) -> list[Mode]:
        evaluate, rng, p = (
            _Batches(self._log_density, self._space, self._point),
            np.random.default_rng(0),
            len(self.names),
        )
        steps = 40 + 2 * p
        if FEWEST_STARTS * steps * min(evaluate.cost / MOST_WORK, evaluate.evaluations / MOST_EVALUATIONS) > 1:
            return []
        # NumPy's part, the updates of the curvature, takes about 4 ns an entry.
        count = int(np.clip(WORK / (steps * (evaluate.cost + 4 * p * p)), FEWEST_STARTS, MOST_STARTS))
        found: list[Mode] = []
        starts = evaluate.start + _offsets(rng, count, p, FIRST_RADII)
        starts[0] = evaluate.start
        hits = _add_modes(evaluate, climb(evaluate, starts, np.ones(p), steps), found)
        if found and count > FEWEST_STARTS:
            best = max(found, key=lambda mode: mode.log_mass)
            spread = np.linalg.norm(best.factor, axis=1)
            starts = best.centre + spread * _offsets(rng, count, p, LATER_RADII)
            starts[0] = -best.centre
            hits += _add_modes(evaluate, climb(evaluate, starts, spread, steps), found)
        least = max((mode.log_mass for mode in found), default=0.0) - NEGLIGIBLE
        kept = sorted((k for k, mode in enumerate(found) if mode.log_mass > least), key=lambda k: -found[k].log_mass)
        mirrors = [k for k in kept if any(j != k and abs(found[j].height - found[k].height) < TWINS for j in kept)]
        if mirrors and (self.has_labels or min(map(hits.count, mirrors)) < SEEN_ENOUGH):
            return []
        return [found[k] for k in kept]


def _offsets(rng: np.random.Generator, count: int, p: int, radii: tuple[int, ...]) -> np.ndarray:
    """Some move every coordinate, and others only a few, as where a single variable has two modes."""
    moved = rng.random((count, p)) < float(p) ** -rng.random((count, 1))
    moved[np.arange(count), rng.integers(p, size=count)] = True
    return np.resize(radii, count)[:, None] * rng.normal(size=(count, p)) * moved


def _add_modes(evaluate: _Batches, climbs: Climbs, found: list[Mode]) -> list[int]:
    """Add the new modes to `found`. Returns the number of the mode that each climb reached, if it reached one."""
    order = np.argsort(-climbs.heights)
    order = order[climbs.ended[order] | (order == order[:1])]  # one that is still climbing counts if it is the best
    hits: list[int] = []
    for attempt in range(-len(found), MOST_POLISHED):
        if not order.size:
            break
        if attempt < 0:
            k = attempt + len(found)
        else:
            mode, order = polished(evaluate, climbs.points[order[0]], climbs.covariances[order[0]]), order[1:]
            if mode is None or any(other.distances(mode.centre[None])[0] < 1 for other in found):
                continue
            k = len(found)
            found.append(mode)
            hits.append(k)
        near = found[k].distances(climbs.points[order]) < 1
        far_below = climbs.heights[order] < found[k].height - 4 * NEGLIGIBLE  # a low mode may be wide, but not so wide
        hits, order = hits + [k] * int(near.sum()), order[~(near | far_below)]
    return hits
