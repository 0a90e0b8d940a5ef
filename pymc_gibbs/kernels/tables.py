"""log Φ and log sigmoid from tables of Taylor coefficients, over the arguments that binary regressions mostly meet.

A row costs a third of the arithmetic of the formulas in `special`, at the same accuracy. Both functions have a
derivative that solves a Riccati equation, which gives all the coefficients of a row from the first two.
"""

import numpy as np
from scipy import special

from pymc_gibbs.kernels.abi import inline
from pymc_gibbs.kernels.machine import choose, to_bits

# The tables serve |x| below these. Steps and lengths put the first term left out at the level of rounding.
LOG_NDTR_RANGE, _NDTR_STEP, _NDTR_TERMS = 8.0, 1 / 32, 10
LOG_SIGMOID_RANGE, _SIGMOID_STEP, _SIGMOID_TERMS = 40.0, 1 / 16, 8


def _taylor(value: np.ndarray, slope: np.ndarray, offset: np.ndarray | float, gain: float, terms: int) -> np.ndarray:
    """Rows of coefficients in r of a function whose derivative h solves h' = −h (offset + gain r + h)."""
    h = [slope]
    for k in range(terms - 2):
        square = sum(h[j] * h[k - j] for j in range(k + 1))
        h.append(-(offset * h[k] + (gain * h[k - 1] if k else 0.0) + square) / (k + 1))
    return np.column_stack([value, *(term / (k + 1) for k, term in enumerate(h))]).ravel()


def _log_ndtr_table() -> np.ndarray:
    x = np.arange(-LOG_NDTR_RANGE, LOG_NDTR_RANGE + _NDTR_STEP, _NDTR_STEP)
    gaussian = np.exp(-x * x / 2)
    tail = special.erfcx(np.abs(x) / np.sqrt(2)) * gaussian / 2
    slope = gaussian / np.sqrt(2 * np.pi) / np.where(x > 0, 1 - tail, tail)
    return _taylor(np.where(x > 0, np.log1p(-tail), np.log(tail)), slope, x, 1.0, _NDTR_TERMS)


def _log_sigmoid_table() -> np.ndarray:
    x = np.arange(0, LOG_SIGMOID_RANGE + _SIGMOID_STEP, _SIGMOID_STEP)
    # Here h' = −h (1 − h), so it is −log sigmoid whose derivative has the form that `_taylor` takes.
    return -_taylor(np.log1p(np.exp(-x)), -special.expit(-x), 1.0, 0.0, _SIGMOID_TERMS)


_LOG_NDTR, _LOG_SIGMOID = _log_ndtr_table(), _log_sigmoid_table()
# Adding one of these rounds to the nearest row's argument, and leaves the row's number in the low bits.
_NDTR_ROUNDER = 1.5 * 2.0**52 * _NDTR_STEP + LOG_NDTR_RANGE
_SIGMOID_ROUNDER = 1.5 * 2.0**52 * _SIGMOID_STEP


@inline
def tabulated_log_ndtr(x: float) -> float:
    """log Φ(x). The caller must check that |x| < LOG_NDTR_RANGE."""
    rounded = x + _NDTR_ROUNDER
    r, row = x - (rounded - _NDTR_ROUNDER), (to_bits(rounded) & 0xFFFF) * _NDTR_TERMS
    even, odd = _LOG_NDTR[row + _NDTR_TERMS - 2], _LOG_NDTR[row + _NDTR_TERMS - 1]
    for j in range(_NDTR_TERMS - 4, -1, -2):
        even, odd = even * (r * r) + _LOG_NDTR[row + j], odd * (r * r) + _LOG_NDTR[row + j + 1]
    return even + r * odd


@inline
def tabulated_log_sigmoid(x: float) -> float:
    """log sigmoid(x). The caller must check that |x| < LOG_SIGMOID_RANGE."""
    rounded = abs(x) + _SIGMOID_ROUNDER
    r, row = abs(x) - (rounded - _SIGMOID_ROUNDER), (to_bits(rounded) & 0xFFFF) * _SIGMOID_TERMS
    even, odd = _LOG_SIGMOID[row + _SIGMOID_TERMS - 2], _LOG_SIGMOID[row + _SIGMOID_TERMS - 1]
    for j in range(_SIGMOID_TERMS - 4, -1, -2):
        even, odd = even * (r * r) + _LOG_SIGMOID[row + j], odd * (r * r) + _LOG_SIGMOID[row + j + 1]
    return (even + r * odd) + choose(x < 0.0, x, 0.0)
