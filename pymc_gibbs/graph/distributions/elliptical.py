"""The multivariate normal and Student's t, which see a draw only through its squared distance from the mean."""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
import scipy.linalg
from pytensor.tensor.math import Dot
from pytensor.tensor.type import TensorType

from pymc_gibbs.algebra import square, stirling
from pymc_gibbs.algebra.calls import Call
from pymc_gibbs.algebra.expression import Const, Node, concatenate, constant, linear_parts, take, walk
from pymc_gibbs.algebra.functions import function, log, log1m
from pymc_gibbs.algebra.repeats import WORTHWHILE, block_classes
from pymc_gibbs.graph.distributions import ordinal, univariate
from pymc_gibbs.graph.distributions.family import Given, vector_family
from pymc_gibbs.graph.distributions.multivariate import last_sums
from pymc_gibbs.graph.distributions.noise import Noise
from pymc_gibbs.graph.distributions.univariate import LOG_ROOT_TWO_PI, positive
from pymc_gibbs.graph.evaluation.foreign import is_a
from pymc_gibbs.graph.evaluation.numeric import core_op
from pymc_gibbs.graph.ops.linear_algebra import MatrixInverse
from pymc_gibbs.graph.tensor import Tensor, elementwise, matmul
from pymc_gibbs.kernels.linalg.batched import batch_inverse


class Spread(NamedTuple):
    """A covariance as the model gives it: itself, its inverse, or itself with a lower triangular factor."""

    matrix: Tensor
    inverted: bool = False
    factor: Tensor | None = None


def spread_of(given: Given) -> Spread:
    """PyMC turns `tau` and `chol` into a covariance, the last parameter. This finds them again."""
    covariance = ordinal.unwrapped(given.variables[-1])
    op = covariance.owner and core_op(covariance.owner)
    if is_a(op, MatrixInverse):
        return Spread(given.read(covariance.owner.inputs[0], 2), inverted=True)
    spread = Spread(given.read(covariance, 2))
    if is_a(op, Dot) and all(isinstance(x.type, TensorType) and x.ndim > 1 for x in covariance.owner.inputs):
        left, right = map(given.interpreter.tensor, covariance.owner.inputs)
        if left.shape == right.shape and left.mT.node is right.node:
            return spread._replace(factor=given.chosen(left, 2))
    return spread


def _inverts(x: Node) -> bool:
    return any(isinstance(node, Call) and node.kernel is batch_inverse for node in walk([x]))


def _times_vectors(matrix: Tensor, vectors: Tensor) -> Tensor:
    result = matmul(matrix, Tensor(vectors.node, (*vectors.shape, 1)))
    return Tensor(result.node, result.shape[:-1])


def _distances(residual: Tensor, spread: Spread) -> tuple[Tensor, Tensor]:
    """``rᵀ Σ⁻¹ r`` for each residual r, and ``log det Σ``. A scalar factor of Σ stays outside, to be conjugate."""
    matrix, shape, inverted = spread.matrix.node, spread.matrix.shape, spread.inverted
    d = shape[-1]
    if not inverted and _inverts(matrix) and not _inverts(precision := square.inverse(matrix, d)):
        matrix, inverted = precision, True
    scale, rest = square.split_scale(matrix) or (constant(1.0), matrix)
    if inverted:
        form = last_sums(elementwise(Node.__mul__, residual, _times_vectors(Tensor(rest, shape), residual)))
        return Tensor(form.node * scale, form.shape), Tensor(-square.log_determinant(matrix, d), shape[:-2])
    if spread.factor is not None and rest is matrix and square.is_lower(spread.factor.node, d):
        factor = spread.factor.node
        log_determinant = 2 * square.row_sums(log(function("abs", square.diagonals(factor, d))), d)
    else:
        factor, log_determinant = square.cholesky(rest, d), square.log_determinant(matrix, d)
    # No variable is normal through constant residuals, so there the form may be hidden, which is far cheaper.
    if isinstance(residual.node, Const) and isinstance(factor, Call) and d >= square.LARGE and rest.size == d * d:
        batch = np.broadcast_shapes(residual.shape[:-1], shape[:-2])
        form = Tensor(square.quadratic_forms(rest, residual.node, d), batch)
    else:  # whitening squares no condition number, unlike an inverse of the covariance
        white = _times_vectors(Tensor(square.inverse_of_lower(factor, d), shape), residual)
        form = last_sums(Tensor(white.node**2, white.shape))
    return Tensor(form.node / scale, form.shape), Tensor(log_determinant, shape[:-2])


def _residual(x: Tensor, mu: Tensor, spread: Spread) -> Tensor:
    residual = elementwise(Node.__sub__, x, mu)
    return residual.broadcast_to((*residual.shape[:-1], spread.matrix.shape[-1]))


def _pooled(residual: Tensor) -> Tensor:
    """Fewer residuals with the same outer products in sum: a mean for those that differ by constants, and a rest."""
    d = residual.shape[-1]
    count, offset = residual.node.size // d, linear_parts(residual.node)[0].reshape(-1, d)
    if not np.isfinite(offset).all():
        return residual
    first, member = block_classes(residual.node - offset.ravel(), d)
    if first.size + d > WORTHWHILE * count:
        return residual
    repeats, deviation = np.bincount(member), offset - offset[first][member]
    shift = np.column_stack([np.bincount(member, column) / repeats for column in deviation.T])
    means = take(residual.node, first[:, None] * d + np.arange(d)) + shift.ravel()
    triangle = scipy.linalg.qr(deviation - shift[member], mode="r")[0][:d]
    return Tensor(concatenate([means * np.repeat(np.sqrt(repeats), d), constant(triangle)]), (first.size + d, d))


def covariance_factor(given: Given) -> Tensor:
    """The lower Cholesky factor of an MvNormal's covariance; NaN unless that is positive definite."""
    covariance = given.read(given.variables[1], 2)
    return Tensor(square.cholesky(covariance.node, covariance.shape[-1]), covariance.shape)


def _draw_normal(noise: Noise, given: Given, shape: tuple[int, ...]) -> Node:
    white = Tensor(noise.normal(constant(0.0, math.prod(shape))), (*shape, 1))
    return given.parameters(1)[0].flat(shape) + matmul(covariance_factor(given), white).node


@vector_family(pm.MvNormal, draw=_draw_normal, checks=lambda given: [])  # an invalid covariance shows as NaN
def normal(x: Tensor, given: Given, pool: bool = False) -> Tensor:
    """One row a draw. If it may `pool` them, perhaps fewer rows with the same sum."""
    (mu,), spread = given.parameters(1), spread_of(given)
    (*batch, d), residual = spread.matrix.shape[:-1], _residual(x, mu, spread)
    if not spread.inverted and (variances := square.diagonal_of(spread.matrix.node, d)) is not None:
        return last_sums(elementwise(univariate.normal, x, mu, Tensor(variances**0.5, (*batch, d))))
    rows = _pooled(residual) if pool and math.prod(batch) == 1 else residual
    return normal_density(rows, spread, residual.node.size / rows.node.size)


def normal_density(rows: Tensor, spread: Spread, share: float = 1.0) -> Tensor:
    """Of residuals, each of which stands for a `share` of draws."""
    d = spread.matrix.shape[-1]
    return elementwise(
        lambda form, det: -0.5 * form - share * (det / 2 + d * LOG_ROOT_TWO_PI), *_distances(rows, spread)
    )


@vector_family(pm.MvStudentT)
def student_t(x: Tensor, given: Given) -> Tensor:
    (nu, mu), spread = given.parameters(0, 1), spread_of(given)
    return student_density(_residual(x, mu, spread), nu, spread)


def student_density(residual: Tensor, nu: Tensor, spread: Spread) -> Tensor:
    d = spread.matrix.shape[-1]

    def density(nu: Node, form: Node, det: Node) -> Node:
        scale = stirling.log_gamma_ratio(nu / 2, d / 2) - d * LOG_ROOT_TWO_PI - det / 2
        return scale - (nu + d) / 2 * log1m(-form / nu) + positive(nu)

    return elementwise(density, nu, *_distances(residual, spread))
