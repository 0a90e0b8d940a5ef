"""Checks the factors and Deterministics that were read against PyMC's own graphs, at given points."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import numpy as np

from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.graph.evaluation.reference import UNDERFLOW, Reference, Value
from pymc_gibbs.graph.model import ModelGraph
from pymc_gibbs.plan.checks.self_check import TOLERANCE
from pymc_gibbs.runtime.evaluator import Evaluator
from pymc_gibbs.runtime.program import Point

MOST_VALUES = 32  # of a label, that are each tried
MOST_ROWS = 400_000  # evaluated for all the points of one kind, beyond the first

Mismatches = dict[str, str]  # by the name of a term or Deterministic


class ReadingCheck:
    """`log_densities` gives the sum of each name's factors. This holds no plan, so that it can outlast a run."""

    def __init__(self, graph: ModelGraph, log_densities: Callable[[Point], Mapping[str, float]], point: Point) -> None:
        self.point, self._log_densities = point, log_densities
        self._reference = Reference(graph)
        self.unknowns = self._reference.unknowns
        self._tolerance = TOLERANCE * (1000 if graph.single_precision else 1)
        self._rows = 1 + sum(factor.logp.size for factor in graph.factors)
        self._transformed = {name for name, u in graph.unknowns.items() if not u.var.integer}
        self._outputs: dict[str, tuple[Evaluator, int]] = {}  # with the name's place among the results

    def affordable(self, count: int) -> int:
        """How many of `count` points are worth their cost."""
        return max(1, min(count, MOST_ROWS // self._rows))

    def at_each_label(self) -> list[Point]:
        """Points among which each element of a label has each of its values, or some from end to end if it has many."""
        labels = [v for v in self.point if v.integer and v.size and 0 < v.upper - v.lower < math.inf]
        sizes = [int(v.upper - v.lower) + 1 for v in labels]
        count = self.affordable(max((size if size <= MOST_VALUES else 3 for size in sizes), default=0)) * bool(labels)

        def values(v: Var, size: int, turn: int) -> np.ndarray:
            choices = np.linspace(v.lower, v.upper, min(size, count)).round()
            return choices[(turn + np.arange(v.size)) % choices.size]

        return [
            self.point | {v: values(v, size, turn + k) for k, (v, size) in enumerate(zip(labels, sizes, strict=True))}
            for turn in range(count)
        ]

    def before_sampling(self, other: Point) -> Mismatches:
        """At `point` and one `other` of positive probability, and at each value of the labels."""
        found = self.of_terms(self.at_each_label(), [v for v in self.point if v.integer])
        with np.errstate(all="ignore"):
            return found | {name: text for point in (other, self.point) for name, text in self._terms_at(point, None)}

    def of_terms(self, points: Iterable[Point], moved: Collection[Var] | None = None) -> Mismatches:
        """If only the `moved` variables differ from `point`, the other terms are skipped."""
        found: Mismatches = {}
        for point in points:
            with _where_defined():
                found = dict(self._terms_at(point, moved)) | found
        return found

    def _terms_at(self, point: Point, moved: Collection[Var] | None) -> Iterator[tuple[str, str]]:
        ours, terms = self._log_densities(point), self._reference.terms(point, moved)
        sums = {name: _sum_and_size(parts) for name, parts in terms.items()}
        for name, (expected, size) in sums.items():  # where PyMC's differs, the fault may be in its formula for a tail
            value = ours.get(name, 0.0)
            if value != expected and not abs(value - expected) <= self._tolerance * size < math.inf:
                terms[name] = [part.with_integrals() for part in terms[name]]
                sums[name] = _sum_and_size(terms[name])
        # Outside the support, the terms need not agree on which of them says so.
        we_allow, they_allow = np.isfinite(list(ours.values())).all(), np.isfinite(list(sums.values())).all()
        for name, (expected, size) in sums.items():
            value = ours.get(name, 0.0)
            if np.isfinite([value, expected]).all():
                excess = abs(value - expected) - self._tolerance * size
            elif np.isfinite(expected):  # our factors also hold the bounds of a transform
                excess = math.inf if they_allow and (moved is None or name not in self._transformed) else 0.0
            else:
                excess = math.inf if we_allow and expected == -math.inf and value > UNDERFLOW else 0.0
            if excess > 0 and excess > sum(part.rounding_error().sum() for part in terms[name]):
                yield name, f"the log density read for {name!r} is {value}, and the model's is {expected}"

    def add_outputs(self, graph: ModelGraph, names: Iterable[str]) -> None:
        """From now on `of_outputs` covers these Deterministics."""
        fresh = [name for name in names if name in graph.graph.deterministics and name not in self._outputs]
        evaluator = Evaluator([graph.output(name)[0].node for name in fresh])
        self._outputs |= {name: (evaluator, k) for k, name in enumerate(fresh)}
        self._rows += sum(result.size for result in evaluator.results)

    def outputs_at(self, point: Point) -> dict[str, np.ndarray]:
        """Our values of the Deterministics that were added; none, if one is undefined there."""
        with _where_defined():
            results = {evaluator: evaluator(point) for evaluator in {x for x, _ in self._outputs.values()}}
            return {name: results[evaluator][k] for name, (evaluator, k) in self._outputs.items()}
        return {}

    def of_outputs(self, points: Iterable[Point]) -> Mismatches:
        found: Mismatches = {}
        for point in points if self._outputs else ():
            with _where_defined():
                ours = self.outputs_at(point)
                for name, value in self._reference.deterministics(point, ours).items():
                    if (gap := first_gap(ours[name], value, self._tolerance)) and self._allows(point):
                        found.setdefault(name, f"{name!r} is read as {gap[0]}, and the model's is {gap[1]}")
        return found

    def _allows(self, point: Point) -> bool:
        return bool(np.isfinite(list(self._log_densities(point).values())).all())


def first_gap(ours: np.ndarray, value: Value, tolerance: float) -> tuple[float, float] | None:
    """An element of ours and PyMC's, if they differ by more than its rounding and its formulas for tails explain."""
    expected = np.concatenate(list(value.chunks()), axis=None)
    if expected.dtype.kind == "f":
        if not np.allclose(ours, expected, tolerance, 1e-6 * tolerance, equal_nan=True):
            value = value.with_integrals()
            expected = np.concatenate(list(value.chunks()), axis=None)
        excess = np.abs(ours - expected) - tolerance * (1e-6 + np.abs(expected))
        wrong = np.isfinite(expected) & ~(excess <= 0)
    else:
        excess, wrong = np.inf, ours.astype(expected.dtype) != expected
    if wrong.any():
        error = value.rounding_error().ravel()
        wrong &= ~(excess <= error) & np.isfinite(error) & (expected.dtype.kind == "f" or error == 0)
    return (ours[wrong][0].item(), expected[wrong][0].item()) if wrong.any() else None


@contextlib.contextmanager
def _where_defined() -> Iterator[None]:
    """At a point of zero probability an index may be out of range, or an op may refuse its input."""
    refusals = KernelFailure, IndexError, ValueError, AssertionError, ArithmeticError
    with np.errstate(all="ignore"), contextlib.suppress(*refusals):
        yield


def _sum_and_size(parts: Iterable[Value]) -> np.ndarray:
    sums = np.zeros(2)
    for rows in (rows for part in parts for rows in part.chunks()):
        sums += np.sum(rows, dtype=float), np.size(rows) + np.abs(rows).sum(dtype=float)
    return sums
