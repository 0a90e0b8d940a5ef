"""Draws a label again, with an intercept that follows it so that the mean of their predictor stays where it is.

In ``a + g·b·year``, switching g on moves every row by 2000·b, so given `a` it never happens. In the coordinate
``a + g·b·mean(year)`` the column is centred. That change is a shear, whose Jacobian is 1.
"""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np

from pymc_gibbs.algebra import matrices
from pymc_gibbs.algebra.arrays import compact, is_uniform
from pymc_gibbs.algebra.expression import REALS, Affine, Node, Var, add, apply, walk
from pymc_gibbs.algebra.matrices import Gather, Matrix
from pymc_gibbs.plan.coordinates import like
from pymc_gibbs.plan.rules.categorical import categorical
from pymc_gibbs.plan.smooth.slice import slice_update
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Refused, Update
from pymc_gibbs.runtime.statements import Assign

RECENTRED = "recentred"
LEAST_ROWS = 4  # fewer do not pin the intercept
MOST_SAMPLED = 1000  # rows, from which a column is judged


def recentred_moves(target: Target, label: Var, movable: Collection[Var]) -> Iterator[Update]:
    """Of the label, and of the coefficients that it switches: their ridge with the intercept comes and goes with it."""
    if not (found := next(_shears(target, label, movable), None)):
        return
    intercept, shift = found
    centred = like(intercept, intercept.size)
    entry, restored = [Assign(centred, intercept + shift)], centred - shift
    changed = target.changed({intercept: restored}, entry)
    coefficients = [v for v in movable if v in shift.variables and target.unknowns[v].kind == "real"]
    for v in [label, *coefficients]:
        with contextlib.suppress(Refused):
            update = categorical(changed, v) if v is label else slice_update(changed, v)
            method = f"{'enumeration' if v is label else 'slice'} with {intercept.name!r} {RECENTRED}"
            yield update.within(
                entry, [Assign(intercept, restored)], also_moved=(intercept,), method=method, extra=True
            )


def _shears(target: Target, label: Var, movable: Collection[Var]) -> Iterator[tuple[Var, Node]]:
    """Intercepts, each with the mean of what the label adds beside it, in the intercept's unit."""
    free = {v for v in movable if target.unknowns[v].kind == "real" and v.interval == REALS}
    for node in walk((factor.logp for factor in target.touching([label])), lambda x: label in x.variables):
        if not isinstance(node, Affine) or node.size < LEAST_ROWS:
            continue
        for matrix, v in [(m, x) for m, x in node.terms if isinstance(x, Var) and x in free]:
            if is_uniform(unit := compact(matrix.dot(np.ones(v.size)))) and unit[0]:
                switched = [(m, x) for m, x in node.terms if label in x.variables and v not in x.variables]
                shift = add(0.0, *(apply(_far_means(m), x) for m, x in switched))
                if label in shift.variables:
                    yield v, shift / unit[0]


def _far_means(matrix: Matrix) -> Matrix:
    """A row of the columns' means, where those exceed their standard deviations; and of zeros elsewhere."""
    rows, columns = matrix.shape
    if isinstance(matrix, Gather) and not matrix.expands:
        return matrices.from_dense(np.zeros((1, columns)))
    chosen = np.linspace(0, rows - 1, min(rows, MOST_SAMPLED)).astype(int)
    sample = matrices.compose(matrices.selector(chosen, rows), matrix).csr()
    is_far = 2 * sample.sum(0) ** 2 > chosen.size * sample.power(2).sum(0)
    return matrices.from_dense((is_far * matrix.T.dot(np.full(rows, 1 / rows)))[None, :])
