"""The self-check at a run's own draws, which lie where the posterior is and not where a start is."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_gibbs.plan.checks.reading import ReadingCheck
from pymc_gibbs.plan.checks.self_check import report
from pymc_gibbs.plan.pausing import collecting_rarely
from pymc_gibbs.runtime.program import Point

DRAWS = 3  # that are checked in a result
STEPS = (10, 1000)  # after warm-up, at which a step method checks its point
WARNINGS = "gibbs_warnings"
AFTER_A_LONE_WARNING = "See the page on troubleshooting in the manual of pymc-gibbs."
LEAST_SCALE, LARGEST = 1e-150, 1e150  # whose squares a double holds

_log = logging.getLogger("pymc_gibbs")


def has_its_digits(point: Point) -> bool:
    """A value that has rounded onto its bound is none that we computed with, and the square of a tiny one is 0."""
    least = {v: max(v.lower, LEAST_SCALE) if v.lower > 0 else v.lower for v in point}
    return all(
        ((x >= least[v]) & (x <= v.upper) & ((x == 0) | (np.abs(x) >= LEAST_SCALE))).all() for v, x in point.items()
    )


def check_points(check: ReadingCheck, points: Iterable[Point], outputs: bool = False) -> list[str]:
    """Warnings, which have been logged."""
    mismatches: dict[str, str] = {}
    overflowing: set[str] = set()
    for point in filter(has_its_digits, points):
        found = check.of_terms([point]) | check.of_outputs([point] if outputs else ())
        if found and (huge := {v.name for v, x in point.items() if (np.abs(x) > LARGEST).any()}):
            overflowing |= huge
        else:
            mismatches = found | mismatches
    bugs = [report(f"at one of the draws, {mismatch}", "THESE DRAWS MAY BE WRONG") for mismatch in mismatches.values()]
    return [*bugs, *map(_warn_of_overflow, sorted(overflowing))]


def _warn_of_overflow(name: str) -> str:
    message = (
        f"{name!r} has a draw beyond {LARGEST:g}, whose square overflows, and the log density is wrong there. "
        "THESE DRAWS MAY BE WRONG. Give it, or its scale, a less vague prior."
    )
    _log.warning(message)
    return message


@collecting_rarely()
def check_draws(check: ReadingCheck | None, result: Any, outputs: bool) -> None:
    """At draws spread over the chains and their length; also of the Deterministics, if those were our `outputs`.

    A variable that was not stored keeps a value of its own.
    """
    draws = getattr(result, "posterior", None)
    if check is None or draws is None or not (length := draws.sizes.get("draw", 0)):
        return
    stored, count = {v: draws.variables[v.name].values for v in check.point if v.name in draws}, check.affordable(DRAWS)
    places = [(k % draws.sizes["chain"], (length - 1) * (count - k) // count) for k in range(count)]
    points = [
        check.point | {v: check.unknowns[v].flattened(np.array(x[place], float)) for v, x in stored.items()}
        for place in places
    ]
    add_warnings(result, check_points(check, points, outputs))


def add_warnings(result: Any, warnings: Sequence[str]) -> None:
    """The attribute is absent while there are none. It is never a list of one, which netCDF would read as a string."""
    if warnings:
        attrs = result.posterior.attrs
        texts = [x for x in (*attrs.get(WARNINGS, ()), *warnings) if x != AFTER_A_LONE_WARNING]
        attrs[WARNINGS] = texts + [AFTER_A_LONE_WARNING] * (len(texts) == 1)
