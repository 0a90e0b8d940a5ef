"""Elementwise functions as kernels. None fails: an argument outside the domain gives NaN."""

import math

import numpy as np

from pymc_gibbs.kernels.abi import OK, In, Kernel, Out, kernel
from pymc_gibbs.kernels.machine import stack_floats, stack_words
from pymc_gibbs.kernels.polygamma import digamma, trigamma
from pymc_gibbs.kernels.special import erfcx, exp, log, log1p, log_ndtr, log_normal_mass, ndtr, sigmoid
from pymc_gibbs.kernels.tables import LOG_NDTR_RANGE, LOG_SIGMOID_RANGE, tabulated_log_ndtr, tabulated_log_sigmoid

_BLOCK = 512
_FEW = 4  # too few to fill a vector, so libm's shorter latency wins


@kernel
def exp_of(n: int, x: In, out: Out) -> int:
    if n < _FEW:
        for i in range(n):
            out[i] = math.exp(x[i])
        return OK
    for i in range(n):
        out[i] = exp(x[i])
    return OK


@kernel
def log_of(n: int, x: In, out: Out) -> int:
    if n < _FEW:
        for i in range(n):
            out[i] = math.log(x[i])
        return OK
    for i in range(n):
        out[i] = log(x[i])
    return OK


@kernel
def log1m_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = log1p(-x[i])
    return OK


@kernel
def expm1_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = math.expm1(x[i])
    return OK


@kernel
def sqrt_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = math.sqrt(x[i])
    return OK


@kernel
def abs_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = abs(x[i])
    return OK


@kernel
def sign_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = np.sign(x[i])
    return OK


@kernel
def floor_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = np.floor(x[i])
    return OK


@kernel
def ceil_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = np.ceil(x[i])
    return OK


@kernel
def sin_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = math.sin(x[i])
    return OK


@kernel
def cos_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = math.cos(x[i])
    return OK


@kernel
def tanh_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = math.tanh(x[i])
    return OK


@kernel
def arctan_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = math.atan(x[i])
    return OK


@kernel
def sigmoid_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = sigmoid(x[i])
    return OK


@kernel
def log_sigmoid_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        if abs(x[i]) < LOG_SIGMOID_RANGE:
            out[i] = tabulated_log_sigmoid(x[i])
        else:  # exp(−|x|) is below the rounding of 1
            out[i] = x[i] if x[i] < 0.0 else -math.exp(-x[i])
    return OK


@kernel
def ndtr_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = ndtr(x[i])
    return OK


@kernel
def log_ndtr_of(n: int, x: In, out: Out) -> int:
    places, values = stack_words(_BLOCK), stack_floats(_BLOCK)
    for start in range(0, n, _BLOCK):
        # Arguments beyond the table are gathered, so that the general formula still vectorises.
        beyond = 0
        for i in range(start, min(start + _BLOCK, n)):
            if abs(x[i]) < LOG_NDTR_RANGE:
                out[i] = tabulated_log_ndtr(x[i])
            else:
                places[beyond], values[beyond] = i, x[i]
                beyond += 1
        for j in range(beyond):
            values[j] = log_ndtr(values[j])
        for j in range(beyond):
            out[places[j]] = values[j]
    return OK


@kernel
def erfcx_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = erfcx(x[i])
    return OK


@kernel
def lgamma_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = math.lgamma(x[i])
    return OK


@kernel
def digamma_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = digamma(x[i])
    return OK


@kernel
def trigamma_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = trigamma(x[i])
    return OK


@kernel
def square_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = x[i] * x[i]
    return OK


@kernel
def reciprocal_of(n: int, x: In, out: Out) -> int:
    for i in range(n):
        out[i] = 1.0 / x[i]
    return OK


UNARY: dict[str, Kernel] = {
    "exp": exp_of,
    "log": log_of,
    "log1m": log1m_of,
    "expm1": expm1_of,
    "sqrt": sqrt_of,
    "abs": abs_of,
    "sign": sign_of,
    "floor": floor_of,
    "ceil": ceil_of,
    "sin": sin_of,
    "cos": cos_of,
    "tanh": tanh_of,
    "arctan": arctan_of,
    "sigmoid": sigmoid_of,
    "log_sigmoid": log_sigmoid_of,
    "ndtr": ndtr_of,
    "log_ndtr": log_ndtr_of,
    "erfcx": erfcx_of,
    "lgamma": lgamma_of,
    "digamma": digamma_of,
    "trigamma": trigamma_of,
    "square": square_of,
    "reciprocal": reciprocal_of,
}


@kernel
def log_ndtr_between(n: int, lower: In, upper: In, out: Out) -> int:
    """log(Φ(upper) − Φ(lower)), which is −inf for lower ≥ upper. The bounds may be infinite."""
    for i in range(n):
        out[i] = log_normal_mass(lower[i], upper[i])
    return OK
