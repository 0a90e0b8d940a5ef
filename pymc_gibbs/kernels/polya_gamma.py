"""Pólya-Gamma draws by Devroye's alternating series.

Polson, Scott and Windle (2013), "Bayesian inference for logistic models using Pólya-Gamma latent variables".
PG(1, tilt) is J/4, where with z = |tilt|/2 the density of J is proportional to exp(−z²x/2) a(x) S(x):

    a(x) = √(2/π) x^(−3/2) exp(−1/(2x))   and   c = 2/x        for x ≤ 0.64,
    a(x) = (π/2) exp(−π²x/8)              and   c = π²x/2      above,
    S(x) = Σ (−1)^j (2j + 1) exp(−j(j + 1) c),  between 0.994 and 1.

The paper normalises the left piece of the envelope, which costs two normal cdfs for each tilt. Here that piece is
itself bounded by a curve of known area, and any rejection starts again from the choice of piece.
"""

import math

import numpy as np

from pymc_gibbs.kernels.abi import NOT_FINITE, OK, In, Out, Rng, inline, kernel, routine
from pymc_gibbs.kernels.rng import exponential, normal, uniform

_SPLIT = 0.64
_SURE = 0.994
# On the left, 1/√x is a normal beyond _EDGE. This is the best exponential envelope of that tail, and its area.
_EDGE = 1 / math.sqrt(_SPLIT)
_SCALE = 2 / (_EDGE + math.sqrt(_EDGE**2 + 4))
_TAIL_AREA = 4 * _SCALE * math.exp((_SCALE**2 - _EDGE**2) / 2) / math.sqrt(2 * math.pi)
# From here up, the whole inverse Gaussian, of area 2 exp(−z), is the smaller envelope.
_STEEP = math.log(2 / _TAIL_AREA)
# A draw takes time in proportion to its count, so a count beyond any real one is an error rather than a hang.
_LARGEST_COUNT = 2.0**31


@routine
def _below_series(u: float, x: float) -> bool:
    """Whether u < S(x). The partial sums bound S from alternate sides."""
    c = 2.0 / x if x <= _SPLIT else 0.5 * math.pi**2 * x
    partial, j = 1.0, 1.0
    while True:
        partial -= (2.0 * j + 1.0) * math.exp(-j * (j + 1.0) * c)
        if u <= partial:
            return True
        partial += (2.0 * j + 3.0) * math.exp(-(j + 1.0) * (j + 2.0) * c)
        if u > partial:
            return False
        j += 2.0


@inline
def _jacobi(rng: Rng, z: float, rate: float, right_share: float) -> float:
    while True:
        if uniform(rng) < right_share:
            x = _SPLIT + exponential(rng) / rate
        elif z < _STEEP:
            excess = _SCALE * exponential(rng)
            x = 1.0 / ((_EDGE + excess) * (_EDGE + excess))
            if 2.0 * exponential(rng) < (excess - _SCALE) * (excess - _SCALE) + z * z * x:
                continue
        else:
            half = 0.5 * normal(rng) ** 2 / z
            ratio = 1.0 + half + math.sqrt(half * (half + 2.0))
            x = (1.0 / ratio if uniform(rng) * (ratio + 1.0) <= ratio else ratio) / z
            if x > _SPLIT:
                continue
        u = uniform(rng)
        if u < _SURE or _below_series(u, x):
            return x


@kernel
def draw_polya_gamma(rng: Rng, n: int, count: In, tilt: In, out: Out) -> int:
    """PG(count, tilt) for whole counts ≥ 0, as a sum of that many PG(1, tilt)."""
    for i in range(n):
        z = 0.5 * abs(tilt[i])
        if not (z < math.inf and 0.0 <= count[i] <= _LARGEST_COUNT and count[i] == np.floor(count[i])):
            return NOT_FINITE
        rate = 0.125 * math.pi**2 + 0.5 * z * z
        right = 0.5 * math.pi * math.exp(max(z - _STEEP, 0.0) - _SPLIT * rate) / rate
        right_share = right / (right + _TAIL_AREA)
        total = 0.0
        for _ in range(int(count[i])):
            total += _jacobi(rng, z, rate, right_share)
        out[i] = 0.25 * total
    return OK
