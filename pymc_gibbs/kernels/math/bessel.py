"""The logarithm of a scaled Bessel function, which SciPy's underflows before.

The series are those of the NIST Digital Library of Mathematical Functions, §10.25 and §10.40.
"""

import math

from pymc_gibbs.kernels.core.abi import OK, In, Out, kernel, routine

_ROUNDING, _MOST_TERMS = 2.0**-52, 100_000


@routine
def _log_scaled_bessel(order: float, x: float) -> float:
    """log(I(x) exp(−x)), for an order and an argument that are not negative."""
    if not (order >= 0.0 and x >= 0.0):
        return math.nan
    term = total = 1.0
    if x > 30.0 + order * order / 2:
        for k in range(1, 60):
            term *= ((2 * k - 1) ** 2 - 4 * order * order) / (8 * k * x)
            total += term
            if abs(term) < _ROUNDING:
                break
        return math.log(total) - 0.5 * math.log(2 * math.pi * x)
    logarithm = (order * math.log(x / 2) if order else 0.0) - math.lgamma(order + 1.0) - x
    for k in range(1, _MOST_TERMS):
        term *= x * x / (4 * k * (k + order))
        total += term
        if term < _ROUNDING * total:
            return logarithm + math.log(total)
        if total > 1e200:
            logarithm, term, total = logarithm + math.log(total), term / total, 1.0
    return math.nan


@kernel(each=150.0)
def log_scaled_bessel(n: int, order: In, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = _log_scaled_bessel(order[i], x[i])
    return OK
