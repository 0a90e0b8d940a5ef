"""The solution of a `pm.ode.DifferentialEquation` by SciPy, for the self-check.

It shares nothing with our own: it runs PyMC's compiled graph op by op, and finds switches in another way. The results
of the ops that jump are held as they were at the start of a piece, so that LSODA sees a smooth equation. Once a step
has changed one of the graph's labels, the piece ends at the time that bisection finds.

The op's own solver would not do. It compiles first, steps over doses, and gives arbitrary numbers where it fails.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy
from pytensor.tensor.extra_ops import SearchsortedOp
from pytensor.tensor.math import Argmax

from pymc_gibbs.graph.captured import Captured
from pymc_gibbs.graph.evaluation.flat_graph import Evaluates, FlatGraph, Operation

TOLERANCE = 1e-10  # relative
FLOORS = 1e-100, 1e-13  # the absolute tolerances that are tried, in units of the largest state
MOST_STEPS = 4000  # in all, and some more for each of the times
STEPS_A_TIME = 50
LEAST_STEPS = 30
BISECTIONS = 60
MOST_MOMENTS = 12  # pieces in a row that last only a moment; then a switch is turning on and off for ever
MOMENT = 1e-8  # of the whole time

_Y, _T, _PARAMETERS, _SENSITIVITIES = range(4)
_COMPARISONS = ps.LT, ps.LE, ps.GT, ps.GE, ps.EQ, ps.NEQ
_ROUNDINGS = ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.IntDiv, ps.Sign
# For ops that are continuous, a label that changes at a kink, or in the middle of a turn or a pulse.
_LABELS: dict[Any, Callable[..., Any]] = {
    (ps.Maximum, ps.Minimum): lambda a, *others: [a < b for b in others],
    ps.Clip: lambda x, low, high: [x < low, x > high],
    (ps.Abs, ps.Sigmoid, ps.Softplus, ps.Tanh, ps.ArcTan, ps.Erf, ps.Erfc): lambda x: x < 0,
}
_LABELS_OF_TIME: dict[Any, Callable[..., Any]] = {
    (ps.Sqr, ps.Pow): lambda x, *_: x < 0,
    (ps.Sin, ps.Cos): lambda x: x // (np.pi / 2),
}
# A window or a bell of time may open and close within a step. Whether these rise is a label, which changes within it.
_HUMPS: dict[Any, Callable[..., Any]] = {
    (*_COMPARISONS, ps.Maximum, ps.Minimum): lambda a, b, *_: 1.0 * a - b,
    (ps.Exp, ps.Sigmoid, ps.Sign): lambda x: x,
}


class _Slope:
    def __init__(self, equation: Captured, start: np.ndarray, theta: np.ndarray, walker: Evaluates) -> None:
        self._graph = graph = FlatGraph(equation[:4], equation.slope, walker)
        values, self._size = graph.values, start.size
        values[_Y], values[_T] = start, np.float64(equation.times[0])
        values[_PARAMETERS], values[_SENSITIVITIES] = (
            np.r_[start, theta],
            np.zeros(start.size * (start.size + theta.size)),
        )
        graph.run(graph.operations)
        sources = {_Y: {_Y}, _T: {_T}}
        self._all: list[Operation] = []
        self._smooth: list[Operation] = []
        self._labels: list[Callable[[], Any]] = []
        self._humps: list[Callable[[], Any]] = []
        self._moment = MOMENT * np.ptp(equation.times)
        for operation in graph.operations:
            if found := set().union(*(sources.get(k, ()) for k in operation.arguments)):
                sources[operation.result] = found
                self._add(operation, _LABELS | (_LABELS_OF_TIME if found == {_T} else {}))
                self._humps += self._readers(operation, _HUMPS) if found == {_T} else []
        self.has_labels, self.has_time = bool(self._labels or self._humps), _T in sources.get(graph.output, ())

    def _add(self, operation: Operation, labels: dict[Any, Callable[..., Any]]) -> None:
        (op, _, arguments, result), values = operation, self._graph.values
        if isinstance(op, ps.Mod):  # a − b·quotient, where it is the quotient that jumps
            values.append(None)
            self._add(Operation(ps.int_div, np.floor_divide, arguments, len(values) - 1), labels)
            operation = Operation(None, lambda a, b, q: a - b * q, [*arguments, len(values) - 1], result)
        self._all.append(operation)
        truncates = isinstance(op, ps.Cast) and np.asarray(values[result]).dtype.kind != "f"
        if truncates or isinstance(op, (*_COMPARISONS, *_ROUNDINGS, SearchsortedOp, Argmax)):
            self._labels.append(lambda: values[result])
            return
        self._smooth.append(operation)
        self._labels += self._readers(operation, labels)

    def _readers(self, operation: Operation, table: dict[Any, Callable[..., Any]]) -> list[Callable[[], Any]]:
        """The table's entry for an op, as a function of the values that its arguments have at the time."""

        def read(function: Callable[..., Any]) -> Any:
            return function(*(self._graph.values[k] for k in operation.arguments))

        return [partial(read, function) for kinds, function in table.items() if isinstance(operation.op, kinds)]

    def _run(self, operations: list[Operation], t: float, y: np.ndarray) -> Any:
        self._graph.values[_Y], self._graph.values[_T] = y, np.float64(t)
        return self._graph.run(operations)

    def labels(self, t: float, y: np.ndarray) -> list[bytes]:
        """From now on the ops that jump are held as they are here."""
        if self._humps:
            self._run(self._all, t + self._moment, y)
        later = [hump() for hump in self._humps]
        self._run(self._all, t, y)
        rising = [x - hump() > 1e-13 * np.abs(x) for x, hump in zip(later, self._humps, strict=True)]  # past rounding
        return [np.asarray(x, float).tobytes() for x in (*rising, *(label() for label in self._labels))]

    def __call__(self, t: float, y: np.ndarray) -> np.ndarray:
        return np.zeros(self._size) + self._run(self._smooth, t, y)


def solved(
    equation: Captured, start: np.ndarray, theta: np.ndarray, walker: Evaluates, tolerance: float = TOLERANCE
) -> np.ndarray:
    """The states at the times after t0. They are NaN from where the solver fails."""
    slope, values = _Slope(equation, start, theta, walker), np.full((equation.times.size, start.size), np.nan)
    largest = np.abs(start).max()
    for floor in FLOORS if np.isfinite(largest) else ():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")
            values[:], atol = np.nan, floor * (largest or 1.0) * tolerance / TOLERANCE
            _fill(values, slope, equation.times, start, tolerance, atol)
        if np.isfinite(values).all():
            break
    return values[1:]


def _fill(values: np.ndarray, slope: _Slope, times: np.ndarray, y: np.ndarray, rtol: float, atol: float) -> None:
    """Each piece counts its time from its own start, where a state that leaves zero takes very short steps."""
    began, direction, steps = times[0], np.sign(times[-1] - times[0]), MOST_STEPS + STEPS_A_TIME * times.size
    options = {"rtol": rtol, "atol": atol, "max_step": np.ptp(times) / LEAST_STEPS if slope.has_time else np.inf}
    values[times == began], stop, moments = y, None, 0
    while began != times[-1] and np.isfinite(y).all():
        labels, end = slope.labels(began, y), times[-1] if stop is None else stop
        solver = scipy.integrate.LSODA(lambda s, y, t=began: slope(t + s, y), 0.0, y, end - began, **options)
        ahead, is_looking, stop = direction * (times - began), slope.has_labels and stop is None, None
        while solver.status == "running":
            before, y = solver.t, solver.y.copy()
            solver.step()
            if (steps := steps - 1) < 0 or solver.status == "failed" or not np.isfinite(solver.y).all():
                return
            if is_looking and slope.labels(began + solver.t, solver.y) != labels:
                # The step may have missed the first half of a pulse, so it is made again, to end at the change.
                began, stop = began + before, _time_of_change(slope, labels, solver, began)
                steps -= BISECTIONS // 4
                moments = moments + 1 if abs(before) + abs(stop - began) < MOMENT * np.ptp(times) else 0
                if moments > MOST_MOMENTS:
                    return
                break
            if (rows := (ahead > abs(before)) & (ahead <= abs(solver.t))).any():
                values[rows] = solver.dense_output()(direction * ahead[rows]).T
        else:
            began, y = end, solver.y
        values[times == began] = y


def _time_of_change(slope: _Slope, labels: list[bytes], solver: Any, began: float) -> float:
    path, before, after = solver.dense_output(), began + solver.t_old, began + solver.t
    for _ in range(BISECTIONS):
        if (middle := (before + after) / 2) in (before, after):
            break
        is_past = slope.labels(middle, path(middle - began)) != labels
        before, after = (before, middle) if is_past else (middle, after)
    return after if after != began + solver.t_old else np.nextafter(after, solver.direction * np.inf)
