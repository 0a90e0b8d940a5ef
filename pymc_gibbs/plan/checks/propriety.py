"""Improper posteriors that can be seen in the graph.

Take the variables with flat priors as one vector. The posterior is improper if there is a direction d along which no
factor ever falls, since the density then has infinite mass on a strip. A factor that depends on the vector through a
linear predictor says exactly which d those are: a normal's mean must not move, and a logit's may only move the way
that its outcome favours. Variables that meet any other kind of factor are not examined, so the check is not complete.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy import linalg, sparse

from pymc_gibbs.algebra import slopes
from pymc_gibbs.algebra.expression import Const, Node, Var, fixed_values
from pymc_gibbs.algebra.functions import log
from pymc_gibbs.algebra.matrices import chunks
from pymc_gibbs.algebra.terms import Term
from pymc_gibbs.graph.distributions.family import family_of
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.plan.gaussian.bounds import own_bounds
from pymc_gibbs.plan.gaussian.quadratic import affine_factors
from pymc_gibbs.plan.target import Target

MOST_ELEMENTS = 3000  # the test for collinearity is cubic in them
ROWS_AT_ONCE = 1000  # constraints that join the linear programme in each round


class Cone(NamedTuple):
    """The directions d with ``level @ d == 0`` and ``rising @ d >= 0``."""

    level: sparse.csr_array
    rising: sparse.csr_array


def check_propriety(target: Target) -> None:
    """Raise if variables with flat priors have no children, collinear predictors or separated data."""
    flat = _flat_variables(target)
    sizes = [v.size for v in flat]
    if not 0 < sum(sizes) <= MOST_ELEMENTS:
        return
    factors = target.touching(flat)
    cone = _intersection([cone for factor in factors if (cone := _never_falls(target, factor, flat))], sum(sizes))
    bounded = np.repeat([np.isfinite(own_bounds(v)) for v in flat], sizes, axis=0)  # each element: below, above
    # A null vector may point either way, so an element with a bound takes part only if no predictor holds it at all.
    free = ~bounded.any(1) | (abs(cone.level).sum(0) + abs(cone.rising).sum(0) == 0)
    triangle = _triangle_if_nearly_collinear(cone, free)
    cause, direction = "collinear predictors, or none,", None if triangle is None else _level_direction(triangle, free)
    if direction is None and cone.rising.shape[0]:
        cause = "perfectly separated data"
        if triangle is None or bounded.any():
            direction = _rising_direction(cone, bounded)
        else:  # the programme's tolerances suit orthonormal columns
            axes = linalg.solve_triangular(triangle, np.eye(free.size))
            found = _rising_direction(Cone(*(sparse.csr_array(rows @ axes) for rows in cone)), bounded)
            direction = None if found is None else axes @ found
    if direction is not None:
        moving = np.repeat([v.name for v in flat], sizes)[np.abs(direction) > 1e-6 * np.abs(direction).max()]
        names, children = (", ".join(map(repr, dict.fromkeys(x))) for x in (moving.tolist(), [f.name for f in factors]))
        raise ValueError(
            f"The posterior of {names} is improper: a flat prior meets {cause} in {children}. Use a proper prior."
        )


def _flat_variables(target: Target) -> list[Var]:
    """Unbounded variables with no prior term, all of whose factors are understood, singly and together."""
    flat = []
    for v, unknown in target.unknowns.items():
        if not v.size or unknown.kind != "real" or unknown.refusal or np.isfinite(v.interval).all():
            continue
        factors = target.touching([v])
        if not factors:
            raise ValueError(f"{v.name!r} has a flat prior and no children, so its posterior is improper.")
        if all(factor.name != v.name and _never_falls(target, factor, [v]) for factor in factors):
            flat.append(v)
    # A product of two of them is linear in each, and not in both.
    while flat and (tangled := [f for f in target.touching(flat) if not _never_falls(target, f, flat)]):
        flat = [v for v in flat if v not in tangled[0].logp.variables]
    return flat


def _never_falls(target: Target, factor: Factor, block: list[Var]) -> Cone | None:
    """The directions of `block` along which the factor stays above some bound for ever; None if unknown."""
    parameters, nothing = factor.parameters, sparse.csr_array((0, sum(v.size for v in block)))
    if factor.family in ("probit", "logit"):  # every row is a success at its predictor
        return None if (matrix := _jacobian(parameters["eta"], block)) is None else Cone(nothing, matrix)
    if factor.family == "poisson" and isinstance(factor.value, Const):  # a count of 0 lets its rate sink
        matrix, positive = _jacobian(log(parameters["rate"]), block), factor.value.value > 0
        return None if matrix is None else Cone(matrix[positive], -matrix[~positive])
    residuals: list[Node | None]
    # Only the location may move, and a t's degrees of freedom: as those grow, it tends to a normal.
    is_shifted = all(x.variables.isdisjoint(block) for name, x in parameters.items() if name not in ("mu", "nu"))
    if family_of(factor).location_scale and factor.value is not None and is_shifted:
        residuals = [factor.value - parameters.get("mu", 0.0)]
    else:
        residuals = [_root_of_square(term, block) for term in target.terms([factor], block)]
    matrices = [None if x is None else _jacobian(x, block) for x in residuals]
    if any(matrix is None for matrix in matrices):
        return None
    return Cone(sparse.vstack([nothing, *matrices], format="csr"), nothing)


def _root_of_square(term: Term, block: list[Var]) -> Node | None:
    """The affine r for which the term's statistic is r²."""
    factors = affine_factors(term.statistic, block) or []
    return factors[0] if len(factors) == 2 and factors[0] is factors[1] else None


def _jacobian(x: Node, block: list[Var]) -> sparse.csr_array | None:
    """The constant matrix by which `x` is affine in the block; None if it is not, or the matrix is too large."""
    columns = sum(v.size for v in block)
    if x.size * columns > slopes.MOST_PAIRS or not slopes.is_affine(x, block):
        return None
    matrix = sparse.csr_array((x.size, columns))
    for slope in slopes.slopes(x, block):
        if not all(isinstance(part, Const) for part in (slope.rows, slope.inner, slope.columns)):
            return None
        by_row, inner, at = map(fixed_values, (slope.rows, slope.inner, slope.columns))
        placed = sparse.csr_array((inner, (np.arange(inner.size), at.astype(int))), shape=(inner.size, columns))
        matrix = matrix + sparse.diags_array(by_row) @ slope.matrix.csr() @ placed
    return sparse.csr_array(matrix)


def _intersection(cones: Sequence[Cone], size: int) -> Cone:
    """The directions in all the cones. Columns get unit length, so that the predictors' units do not matter."""
    nothing = sparse.csr_array((0, size))
    level = sparse.vstack([nothing, *(cone.level for cone in cones)], format="csr")
    rising = sparse.vstack([nothing, *(cone.rising for cone in cones)], format="csr")
    lengths = np.sqrt(level.multiply(level).sum(0) + rising.multiply(rising).sum(0))
    units = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))
    return Cone(level @ units, rising @ units)


def _triangle_if_nearly_collinear(cone: Cone, columns: np.ndarray) -> np.ndarray | None:
    """R of the QR of some columns, unless their Gram matrix, which costs less and resolves less, is plainly regular."""
    rows = sparse.vstack(cone, format="csr")[:, columns]
    if not columns.any() or np.linalg.eigvalsh((rows.T @ rows).toarray())[0] > 1e-10:
        return None
    triangle = np.zeros((rows.shape[1], rows.shape[1]))
    for chunk in chunks(rows.shape[0]):
        triangle = np.linalg.qr(np.vstack([triangle, rows[chunk].toarray()]), mode="r")
    return triangle


def _level_direction(triangle: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """A direction that changes no predictor."""
    _, values, vectors = np.linalg.svd(triangle)
    direction = np.zeros(columns.size)
    direction[columns] = vectors[-1]
    return direction if values[-1] < 1e-14 * max(values[0], 1) else None


def _rising_direction(cone: Cone, bounded: np.ndarray) -> np.ndarray | None:
    """A direction in the cone that raises some row, and leads away from every bound.

    A linear programme maximises the mean rise within a box. It starts with a few of the rows as constraints, and
    those that its answer breaks most are added until it breaks none, or can gain nothing.
    """
    count = cone.rising.shape[0]
    rows = sparse.vstack([cone.rising, cone.level, -cone.level], format="csr") * np.sqrt(count)
    gain, box = rows[:count].mean(0), np.where(bounded, 0.0, [-1.0, 1.0])
    active = np.arange(0, rows.shape[0], 1 + rows.shape[0] // ROWS_AT_ONCE)
    while True:
        answer = scipy.optimize.linprog(-gain, -rows[active], np.zeros(active.size), bounds=box)
        if not answer.success or -answer.fun < 1e-9:
            return None
        margins = rows @ answer.x
        worst = np.argsort(margins)[:ROWS_AT_ONCE]
        broken = np.setdiff1d(worst[margins[worst] < -1e-11], active)
        if not broken.size:
            return answer.x if margins.min() >= -1e-11 else None
        active = np.concatenate([active, broken])
