"""The first two derivatives of log Γ: reflection, recurrence up to 12, and then the asymptotic series."""

import math

import numpy as np

from pymc_gibbs.kernels.abi import routine
from pymc_gibbs.kernels.machine import polynomial

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_DIGAMMA = tuple(number / (2 * j) for j, number in enumerate(_BERNOULLI, start=1))


@routine
def digamma(x: float) -> float:
    total = 0.0
    if x < 0.0:
        fraction = x - np.rint(x)
        if fraction == 0.0:
            return math.nan
        total, x = -math.pi / math.tan(math.pi * fraction), 1.0 - x
    while x < 12.0:
        total -= 1.0 / x
        x += 1.0
    r = 1.0 / x
    return total + math.log(x) - r * (0.5 + r * polynomial(r * r, _DIGAMMA))


@routine
def trigamma(x: float) -> float:
    reflected, sign = 0.0, 1.0
    if x < 0.0:
        reflected, sign, x = (math.pi / math.sin(math.pi * (x - np.rint(x)))) ** 2, -1.0, 1.0 - x
    total = 0.0
    while x < 12.0:
        total += 1.0 / (x * x)
        x += 1.0
    r = 1.0 / x
    return reflected + sign * (total + r * (1.0 + r * (0.5 + r * polynomial(r * r, _BERNOULLI))))
