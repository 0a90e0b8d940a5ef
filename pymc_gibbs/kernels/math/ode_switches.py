"""Keeps the steps of a differential equation from passing over a switch.

A switch is a number that the slope's tape also computes. The slope may jump where that passes zero or, if it `counts`,
any whole number. A step samples each switch wherever it takes a slope. Within its `band` of an edge a switch is not
known to be on either side, so there it is left to the control of the error.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_gibbs.kernels.core.abi import In, Out, inline, routine, shifted

SAMPLES = 13  # the most that a step keeps
SHORT_OF_THE_EDGE = 1 - 1e-4
LEAST_CUT = 0.1  # a switch that starts on its edge does not tell when it will leave
BEND_BY_DISTANCE, BEND_BY_CHANGE = 0.25, 0.1


class Switches(NamedTuple):
    """`samples` has a row for each: the values of the switches, and then how far along the step it was taken."""

    size: int
    counts: In
    values: In
    bands: In
    rates: Out  # of change, in the step before
    samples: Out


@inline
def _piece(switches: Switches, j: int, x: float) -> float:
    return np.floor(x) if switches.counts[j] else 1.0 * (x > 0) - 1.0 * (x < 0)


@routine
def first_passed(switches: Switches) -> tuple[int, float]:
    """The first switch that is clearly not on the piece where the step began, and that piece's edge; or -1."""
    for j in range(switches.size):
        start, now = switches.samples[j], switches.values[j]
        if _piece(switches, j, start) != _piece(switches, j, now):
            edge = np.floor(start) + 1.0 * (now > start) if switches.counts[j] else 0.0
            if max(abs(start - edge), abs(now - edge)) > switches.bands[j]:
                return j, edge
    return -1, 0.0


@routine
def has_moved(switches: Switches) -> bool:
    """Whether any switch is on another piece than where the step began, however narrowly."""
    moved = False
    for j in range(switches.size):
        moved |= _piece(switches, j, switches.samples[j]) != _piece(switches, j, switches.values[j])
    return moved


@routine
def sampled(switches: Switches, k: int, along: float, h: float) -> float:
    """Keep the values as sample `k`. It returns the share of the step that ends short of a switch, or 1 for all.

    A switch comes before those that are computed from it, which may jump with it. Its own rate may change at the edge
    too, so the rate before is the better guide, if it leads to an edge this soon.
    """
    row = shifted(switches.samples, k * (switches.size + 1))
    for j in range(switches.size):
        row[j] = switches.values[j]
    row[switches.size] = along
    j, edge = first_passed(switches)
    if j < 0:
        return 1.0
    if 0 < (edge - switches.samples[j]) / (switches.rates[j] * h) < along:
        return SHORT_OF_THE_EDGE * (edge - switches.samples[j]) / (switches.rates[j] * h)
    share = (edge - switches.samples[j]) / (row[j] - switches.samples[j])
    return along * (SHORT_OF_THE_EDGE * share if share > LEAST_CUT else LEAST_CUT)


@routine
def note_rates(switches: Switches, h: float) -> None:
    """After a step of length `h`. NaN forgets them."""
    for j in range(switches.size):
        switches.rates[j] = (switches.values[j] - switches.samples[j]) / h


@routine
def bend(switches: Switches, last: int) -> float:
    """Above 1 if a switch might have gone to an edge and back between two samples. It grows as the step's square.

    One that strays little from its chord, beside its distance from an edge or beside its whole change, cannot have.
    """
    width, worst = switches.size + 1, 0.0
    for j in range(switches.size):
        start, end = switches.samples[j], switches.samples[last * width + j]
        stray, distance = 0.0, math.inf
        for k in range(last + 1):
            x, along = switches.samples[k * width + j], switches.samples[k * width + width - 1]
            stray = max(stray, abs(x - start - along * (end - start)))
            distance = min(distance, abs(x - np.floor(x + 0.5) if switches.counts[j] else x))
        ratio = stray / max(BEND_BY_DISTANCE * distance, BEND_BY_CHANGE * abs(end - start), switches.bands[j])
        worst = ratio if worst < ratio < math.inf else worst
    return worst
