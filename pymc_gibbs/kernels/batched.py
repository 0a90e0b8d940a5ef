"""Factors, inverses and determinants of stacks of small matrices. One that has none gives NaN, not a status."""

import math

from pymc_gibbs.kernels.abi import OK, In, Out, kernel, routine, shifted
from pymc_gibbs.kernels.lanes import keep_scalar
from pymc_gibbs.kernels.products import add_multiple


@routine
def small_cholesky(d: int, x: In, out: Out) -> bool:
    """Write the lower factor from the lower triangle of x, and say whether x is positive definite."""
    for j in range(d):
        pivot = x[j * d + j]
        for k in range(j):
            keep_scalar()
            pivot -= out[j * d + k] * out[j * d + k]
        if not 0.0 < pivot < math.inf:
            return False
        root = out[j * d + j] = math.sqrt(pivot)
        for i in range(j + 1, d):
            entry = x[i * d + j]
            for k in range(j):
                keep_scalar()
                entry -= out[i * d + k] * out[j * d + k]
            out[i * d + j], out[j * d + i] = entry / root, 0.0
    return True


@kernel
def batch_cholesky(batch: int, d: int, x: In, out: Out) -> int:
    """The lower factor of each matrix."""
    for b in range(batch):
        if not small_cholesky(d, shifted(x, b * d * d), shifted(out, b * d * d)):
            for i in range(d * d):
                out[b * d * d + i] = math.nan
    return OK


@kernel
def batch_log_determinant(batch: int, d: int, x: In, work: Out, out: Out) -> int:
    """The log determinant of each positive definite matrix. `work` has d × d values."""
    for b in range(batch):
        half = math.nan
        if small_cholesky(d, shifted(x, b * d * d), work):
            half = 0.0
            for j in range(d):
                keep_scalar()
                half += math.log(work[j * d + j])
        out[b] = 2.0 * half
    return OK


@routine
def _eliminate(d: int, rows: Out) -> bool:
    """Turn the right half of [A | I] into A⁻¹ by Gauss-Jordan elimination with partial pivoting."""
    width = 2 * d
    for j in range(d):
        best = j
        for i in range(j + 1, d):
            if abs(rows[i * width + j]) > abs(rows[best * width + j]):
                best = i
        pivot, row = rows[best * width + j], shifted(rows, j * width)
        if not 0.0 < abs(pivot) < math.inf:
            return False
        for k in range(j, width):
            keep_scalar()
            # A true division, so that equal rows cancel exactly.
            entry = rows[best * width + k] / pivot
            rows[best * width + k] = row[k]
            row[k] = entry
        for i in range(d):
            if i != j:
                other = shifted(rows, i * width + j)
                add_multiple(width - j, -other[0], shifted(row, j), other, other)
    return True


@kernel
def batch_inverse(batch: int, d: int, x: In, work: Out, out: Out) -> int:
    """The inverse of each square matrix. `work` has 2 d × d values."""
    for b in range(batch):
        for i in range(d):
            for j in range(d):
                keep_scalar()
                work[2 * i * d + j] = x[(b * d + i) * d + j]
                work[(2 * i + 1) * d + j] = 1.0 if i == j else 0.0
        regular = _eliminate(d, work)
        for i in range(d):
            for j in range(d):
                keep_scalar()
                out[(b * d + i) * d + j] = work[(2 * i + 1) * d + j] if regular else math.nan
    return OK
