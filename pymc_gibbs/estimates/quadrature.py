"""Unimodal laws that Gauss-Legendre quadrature normalises, on each side of the mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_gibbs.estimates.laws import Law, Moments

DROP = 36.0  # of the log density, beyond which there is no mass that a float could hold
FARTHEST = 1e6  # on the log scale
_NODES, _WEIGHTS = special.roots_sh_legendre(48)
POINTS = 2 * _NODES.size


def _rule(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets from the mode, and their weights, to cover the distances `left` and `right` of it."""
    return (
        np.concatenate([np.multiply.outer(_NODES, side) for side in (-left, right)]),
        np.concatenate([np.multiply.outer(_WEIGHTS, side) for side in (left, right)]),
    )


def _bisect(is_below: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, steps: int) -> np.ndarray:
    for _ in range(steps):
        middle = (low + high) / 2
        below = is_below(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high


@dataclass(frozen=True)
class TruncatedNormal(Law):
    """exp(shift·x − precision·x²/2) between bounds. Closed forms cancel in the far tails, and fail at precision 0."""

    precision: np.ndarray
    shift: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @cached_property
    def _mode(self) -> np.ndarray:
        return np.clip(np.where(self.shift == 0, 0.0, self.shift / np.abs(self.precision)), self.lower, self.upper)

    def _height(self, offset: np.ndarray) -> np.ndarray:
        return offset * (self.shift - self.precision * self._mode - self.precision * offset / 2)

    @cached_property
    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        slope = np.abs(self.shift - self.precision * self._mode)
        reach = 2 * DROP / (slope + np.sqrt(slope**2 + 2 * DROP * self.precision))
        offsets, weights = _rule(np.minimum(reach, self._mode - self.lower), np.minimum(reach, self.upper - self._mode))
        return offsets, weights * np.exp(self._height(offsets))

    def moments(self) -> Moments:
        offsets, masses = self._masses
        p = masses / masses.sum(0)
        mean = (p * offsets).sum(0)
        return self._mode + mean, (p * (offsets - mean) ** 2).sum(0)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        inside = (self.lower <= x) & (x <= self.upper)
        return np.where(inside, self._height(x - self._mode) - np.log(self._masses[1].sum(0)), -np.inf)


@dataclass(frozen=True)
class PowerSum(Law):
    """x^(a − 1) exp(−Σ rate·x^power) between bounds, which is unimodal in log x. `rates` has a first axis of powers."""

    powers: tuple[float, ...]
    a: np.ndarray
    rates: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def _sum(self, u: np.ndarray, derivative: int = 0) -> np.ndarray:
        # The cap keeps a rate of 0, and rates of opposite signs, from making NaN; the higher power still wins.
        top = 500 / max(map(abs, self.powers), default=1)
        pairs = zip(self.powers, self.rates, strict=True)
        return sum((p**derivative * rate * np.exp(p * np.clip(u, -top, top)) for p, rate in pairs), np.zeros(u.shape))

    def _log_integral(self, moment: int) -> np.ndarray:
        a = self.a + moment
        low, high = (np.clip(np.log(end), -FARTHEST, FARTHEST) for end in (self.lower, self.upper))
        mode = _bisect(lambda u: a > self._sum(u, 1), low, high, 56)
        at_mode = self._sum(mode)

        def height(offset: np.ndarray) -> np.ndarray:
            return a * offset - (self._sum(mode + offset) - at_mode)

        def reach(side: int, room: np.ndarray) -> np.ndarray:
            ends = np.full(a.shape, -30.0), np.full(a.shape, np.log(2 * FARTHEST))
            return np.minimum(room, np.exp(_bisect(lambda t: height(side * np.exp(t)) > -DROP, *ends, 14)))

        left, right = reach(-1, mode - low), reach(1, high - mode)
        offsets, weights = _rule(left, right)
        integral = a * mode - at_mode + np.log((weights * np.exp(height(offsets))).sum(0))
        return np.where(np.maximum(left - mode, mode + right) > 0.99 * FARTHEST, np.inf, integral)

    def moments(self) -> Moments:
        mass, first, second = map(self._log_integral, range(3))
        mean = np.exp(first - mass)
        return mean, np.where(np.isinf(second), np.inf, mean**2 * np.expm1(second + mass - 2 * first))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        inside = (x > 0) & (self.lower <= x) & (x <= self.upper)
        return np.where(inside, (self.a - 1) * np.log(x) - self._sum(np.log(x)) - self._log_integral(0), -np.inf)
