"""The adjoints of kernels.

Those of matrices follow Giles (2008), "Collected matrix derivative results for forward and reverse mode algorithmic
differentiation", and Murray (2016), "Differentiation of the Cholesky decomposition".
"""

from typing import Any

import numpy as np

from pymc_gibbs.algebra.calls import Call, Work, adjoint, call, elementwise_call
from pymc_gibbs.algebra.expression import Node, concatenate, constant, take
from pymc_gibbs.algebra.functions import equal, exp
from pymc_gibbs.algebra.square import (
    LARGE,
    each_row,
    inverse,
    inverse_of_lower,
    lower_triangle,
    row_products,
    row_sums,
    solve_upper,
    transpose,
)
from pymc_gibbs.algebra.walks import running_sums, sums_from_the_end, width_of
from pymc_gibbs.kernels.linalg import batched, blas, cholesky, dense, products, sparse_cholesky
from pymc_gibbs.kernels.math import rows
from pymc_gibbs.kernels.math.functions import log_ndtr_between
from pymc_gibbs.kernels.math.incomplete import log_normal_mass_slope


@adjoint(log_ndtr_between)
def _of_normal_mass(node: Call, position: int, pull: Node) -> Node:
    lower, upper = node.args
    ends = (lower, upper) if position else (-upper, -lower)
    return pull * exp(elementwise_call(log_normal_mass_slope, *ends, node)) * (1.0 if position else -1.0)


@adjoint(log_normal_mass_slope)
def _of_normal_mass_slope(node: Call, position: int, pull: Node) -> Node | None:
    return (None, -pull * node.args[1], -pull)[position]


@adjoint(rows.held)
@adjoint(rows.row_shift)
@adjoint(rows.row_argsort)
@adjoint(rows.sorted_position)
def _of_steps(node: Call, position: int, pull: Node) -> None:
    return None


@adjoint(rows.row_maximum)
def _of_maximum(node: Call, position: int, pull: Node) -> Node:
    _, width, x = node.operands
    attained = equal(x, each_row(node, width))
    return attained * each_row(pull / row_sums(attained, width), width)


@adjoint(rows.row_cumsum)
def _of_cumsum(node: Call, position: int, pull: Node) -> Node:
    return sums_from_the_end(pull, width_of(node))


@adjoint(rows.split_sums)
def _of_split_sums(node: Call, position: int, pull: Node) -> Node:
    if position:
        return concatenate([sums_from_the_end(pull, pull.size), constant(0.0)])
    return concatenate([constant(0.0), running_sums(pull, pull.size)])


@adjoint(dense.batch_product)
def _of_product(node: Call, position: int, pull: Node) -> Node:
    batch, n, m, k, lower, a, b = node.operands
    if batch == 1 and not lower and min(n, m, k) < LARGE and n * m * k >= blas.LEAST_PRODUCTS:
        return _pulled_through(n, m, k, 0, 1, a, b, position, pull)  # transposing would cost as much as multiplying
    pull = lower_triangle(pull, n) if lower else pull
    if position:
        return row_products(transpose(pull, n, m), transpose(a, n, k), batch, n)
    return row_products(pull, transpose(b, m, k), batch, m)


@adjoint(blas.matrix_product)
def _of_turned_product(node: Call, position: int, pull: Node) -> Node:
    n, m, k, turn_a, turn_b, a, b = node.operands
    return _pulled_through(n, m, k, turn_a, turn_b, a, b, position if isinstance(a, Node) else 1, pull)


def _pulled_through(n: int, m: int, k: int, turn_a: int, turn_b: int, a: Any, b: Any, side: int, pull: Node) -> Node:
    """For C = A B, the pull P gives P Bᵀ and Aᵀ P; each in the order in which its factor is stored."""
    if side:
        operands = (m, k, n, 1, turn_a, pull, a) if turn_b else (k, m, n, 1 - turn_a, 0, a, pull)
    else:
        operands = (k, n, m, turn_b, 1, b, pull) if turn_a else (n, k, m, 0, 1 - turn_b, pull, b)
    return call(blas.matrix_product, *operands, size=operands[0] * operands[1])


@adjoint(products.weighted_gram)
def _of_gram(node: Call, position: int, pull: Node) -> Node:
    n, p, q, left, right, weights, _ = node.operands
    if position == 1:
        p, q, left, right, pull = q, p, right, left, transpose(pull, p, q)
    through = row_products(transpose(right, q, n), pull, 1, q)
    if position == 2:
        return row_sums(through * transpose(left, p, n), p)
    return transpose(through * each_row(weights, p), n, p)


@adjoint(dense.batch_solve_lower)
def _of_solve(node: Call, position: int, pull: Node) -> Node:
    batch, d, m, factor, _ = node.operands
    back = solve_upper(transpose(factor, d), pull, d)
    return back if position else -row_products(transpose(back, m, d), transpose(node, m, d), batch, m, lower=True)


@adjoint(batched.batch_cholesky)
@adjoint(dense.large_cholesky)
def _of_cholesky(node: Call, position: int, pull: Node) -> Node:
    """With Φ the lower triangle and half the diagonal, Φ(S + Sᵀ) for S = L⁻ᵀ Φ(Lᵀ pull) L⁻¹."""
    batch, d = node.operands[:2]
    back = transpose(inverse_of_lower(node, d), d)
    inner = row_products(transpose(node, d), transpose(lower_triangle(pull, d), d), batch, d, lower=True)
    whole = row_products(back, row_products(back, lower_triangle(inner, d, 0.5), batch, d), batch, d)
    return lower_triangle(whole + transpose(whole, d), d, 0.5)


@adjoint(batched.batch_log_determinant)
def _of_log_determinant(node: Call, position: int, pull: Node) -> Node | None:
    """All of the derivative goes to the matrix's lower triangle, which is cheaper than going through the factor."""
    batch, d, _, factor = node.operands
    if position:
        return None
    back = transpose(inverse_of_lower(factor, d), d)
    return lower_triangle(row_products(back, back, batch, d, lower=True), d, 0.5) * each_row(2 * pull, d * d)


@adjoint(cholesky.half_log_determinant)
def _of_half_log_determinant(node: Call, position: int, pull: Node) -> Node | None:
    """A sparse matrix needs its inverse only where its factor has entries."""
    p, _, factor, matrix = node.operands
    if not position:
        return None
    if factor.kernel is sparse_cholesky.sparse_cholesky:
        slope = sparse_cholesky.sparse_log_determinant_slope
        return pull * call(slope, *factor.operands[:-2], factor, Work(3 * p), size=matrix.size)
    back = transpose(inverse_of_lower(take(factor, np.arange(p * p)), p), p)
    return pull * lower_triangle(row_products(back, back, 1, p, lower=True), p, 0.5)


@adjoint(dense.batch_quadratic_form)
def _of_quadratic_form(node: Call, position: int, pull: Node) -> Node | None:
    """As for the determinant, the derivative goes straight to the matrix and the rows."""
    batch, d, m, _, factor, _, white = node.operands
    if position in (1, 3):
        return None
    solved = solve_upper(transpose(factor, d), white, d)
    pulled = solved * each_row(2 * pull, d)
    if position:
        return pulled
    return -lower_triangle(row_products(transpose(pulled, m, d), transpose(solved, m, d), batch, m, lower=True), d, 0.5)


@adjoint(batched.batch_signed_log_determinant)
def _of_signed_log_determinant(node: Call, position: int, pull: Node) -> Node:
    _, d, x, _ = node.operands
    return transpose(inverse(x, d), d) * each_row(take(pull, np.arange(1, pull.size, 2)), d * d)


@adjoint(batched.batch_inverse)
def _of_inverse(node: Call, position: int, pull: Node) -> Node:
    batch, d = node.operands[:2]
    return -row_products(transpose(node, d), row_products(node, pull, batch, d), batch, d)
