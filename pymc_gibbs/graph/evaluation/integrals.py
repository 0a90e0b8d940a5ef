"""Tail probabilities as integrals of PyMC's own density: the self-check's second opinion, where PyMC's cdf differs.

Nothing here uses a formula for a tail. Each integral comes with its error, which is infinite where it failed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_gibbs.graph.distributions.family import ScalarFamily
from pymc_gibbs.graph.distributions.tails import pymcs_density
from pymc_gibbs.graph.evaluation.forgetful import evaluate
from pymc_gibbs.graph.evaluation.numeric import Walker
from pymc_gibbs.graph.evaluation.rounding import rounding_error

TERMS = 400  # of a sum, on each side of the centre
MARGIN = 10.0
_SCAN = np.sinh(np.linspace(-7.25, 7.25, 65))  # logarithms of distances, over all that a float holds
_STEP = 1 / 16
_GRID = np.arange(-104, 105) * _STEP

LogDensity = Callable[[np.ndarray], np.ndarray]  # of a table, with a row for each integral


class _Piece(NamedTuple):
    """Logarithms of an integral and of its error, and the point that adds most to it."""

    value: np.ndarray
    error: np.ndarray
    peak: np.ndarray


def log_probabilities(
    family: ScalarFamily, lower: np.ndarray, upper: np.ndarray, parameters: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """log P(lower < X ≤ upper) and its error, for vectors. It is cut at the centre, so that no peak is missed."""
    assert family.tails is not None
    logp, inputs = pymcs_density(family.tails, 2)
    columns = [x[:, None] for x in parameters]

    def given(x: np.ndarray) -> dict:
        return dict(zip(inputs, np.broadcast_arrays(x, *columns), strict=True))

    def density(x: np.ndarray) -> np.ndarray:
        return evaluate([logp], given(x), checks=False)[0]

    with np.errstate(all="ignore"):
        discrete = family.tails.discrete
        least, most = family.support(*parameters) if callable(family.support) else family.support
        lower = np.maximum(np.floor(lower) + 1 if discrete else lower, least)
        upper = np.minimum(np.floor(upper) if discrete else upper, most)
        typical = Walker({})(family.tails.distribution.support_point(None, None, *map(pt.as_tensor, parameters)))
        centre = np.clip(np.where(np.isfinite(typical), typical, 1.0), lower, upper)
        if discrete:
            pieces = _sum(density, np.floor(centre), lower, -1), _sum(density, np.floor(centre) + 1, upper, 1)
        else:
            pieces = _integral(density, centre, lower), _integral(density, centre, upper)
        value = np.logaddexp(pieces[0].value, pieces[1].value)
        error = MARGIN * np.exp(np.logaddexp(pieces[0].error, pieces[1].error) - value)
        peak = np.where(pieces[0].value > pieces[1].value, pieces[0].peak, pieces[1].peak)
        error += rounding_error(logp, given(peak[:, None]), inputs[discrete:], False)[:, 0]
        is_empty = lower > upper if discrete else lower >= upper
        return np.where(is_empty, -np.inf, value), np.where(is_empty, 0.0, np.where(error < 0.1, error, np.inf))


def _at_largest(table: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.take_along_axis(np.broadcast_to(table, terms.shape), terms.argmax(1)[:, None], 1)


def _beside_gaps(terms: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """A bound on what is lost beyond the ends, and where the density has failed: many times the terms next to those."""
    padded = np.pad(is_gap, [(0, 0), (1, 1)], constant_values=True)
    return np.where(padded[:, :-2] | padded[:, 2:], terms, -np.inf).max(1) + np.log(1e3)


def _sum(density: LogDensity, start: np.ndarray, end: np.ndarray, direction: int) -> _Piece:
    x = start[:, None] + direction * np.arange(TERMS)
    inside = direction * (end[:, None] - x) >= 0
    terms = np.where(inside, density(x), -np.inf)
    failed = inside & ~np.isfinite(terms)
    terms = np.where(failed, -np.inf, terms)
    cut_short = np.where(failed[:, 1:] | (np.arange(1, TERMS) == TERMS - 1) & inside[:, 1:], terms[:, :-1], -np.inf)
    return _Piece(special.logsumexp(terms, 1), cut_short.max(1) + np.log(1e3), _at_largest(x, terms)[:, 0])


def _integral(density: LogDensity, start: np.ndarray, end: np.ndarray) -> _Piece:
    """By the trapezoid rule in u, the logit of the share of the way, or the logarithm of the distance if it is endless.

    There the integrand is one bump, whatever the scale. It is found first, and the grid then widens away from it.
    """
    start, end = start[:, None], end[:, None]
    span = end - start

    def integrand(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        within = np.where(u < 0, start + span * special.expit(u), end - span * special.expit(-u))
        stretch = np.log(np.abs(span)) + special.log_expit(u) + special.log_expit(-u)
        x = np.where(np.isinf(span), start + np.sign(span) * np.exp(u), within)
        terms = density(x) + np.where(np.isinf(span), u, stretch)
        return x, np.where(np.isfinite(terms) & (np.abs(x) < 1e150), terms, -np.inf)  # densities square x

    top = _at_largest(_SCAN, integrand(_SCAN)[1])
    nearby = top + np.hypot(1, top) * np.linspace(-0.25, 0.25, 33)
    x, terms = integrand(_at_largest(nearby, integrand(nearby)[1]) + 2 * np.sinh(_GRID))
    terms = terms + np.log(2 * _STEP * np.cosh(_GRID))
    even, odd = (special.logsumexp(terms[:, k::2], 1) for k in (0, 1))
    value = np.logaddexp(even, odd)
    error = np.fmax(value + np.log(np.abs(even - odd)), _beside_gaps(terms, np.isinf(terms)))
    return _Piece(value, error, _at_largest(x, terms)[:, 0])
