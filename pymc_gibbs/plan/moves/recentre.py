"""Draws a label again, with an intercept that follows it so that the mean of their predictor stays where it is.

In ``a + g·b·year``, switching g on moves every row by 2000·b, so given `a` it never happens. In the coordinate
``a + g·b·mean(year)`` the column is centred. That change is a shear, whose Jacobian is 1.
"""

import contextlib
import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from pymc_gibbs.algebra import matrices
from pymc_gibbs.algebra.arrays import compact, is_uniform
from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.algebra.expression import (
    REALS,
    Affine,
    Node,
    Var,
    add,
    apply,
    constant,
    linear_parts,
    substitute,
    take,
    walk,
)
from pymc_gibbs.algebra.functions import at_most
from pymc_gibbs.algebra.matrices import Gather, Matrix
from pymc_gibbs.plan.coordinates import like
from pymc_gibbs.plan.rules.categorical import categorical
from pymc_gibbs.plan.smooth.slice import slice_update
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Refused, Update
from pymc_gibbs.runtime.statements import Assign

LEAST_ROWS = 4  # fewer do not pin the intercept
MOST_SAMPLED = 1000  # rows, from which a column is judged
MOST_STATES, MOST_ROWS_READ = 64, 10_000_000  # where the density is read at each value of each element

Terms = Iterable[tuple[Matrix, Node]]


def recentred_moves(target: Target, label: Var, movable: Collection[Var]) -> Iterator[Update]:
    """Of the label, and of the coefficients that it switches: their ridge with the intercept comes and goes with it."""
    if not (found := next(_shears(target, label, movable), None)):
        return
    intercept, shift = found
    centred = like(intercept, intercept.size)
    entry, leave = [Assign(centred, intercept + shift)], [Assign(intercept, centred - shift)]
    changed = target.changed({intercept: centred - shift}, entry)
    coefficients = [v for v in movable if v in shift.variables and target.unknowns[v].kind == "real"]
    for v in [label, *coefficients]:
        with contextlib.suppress(Refused):
            update = categorical(changed, v) if v is label else slice_update(changed, v)
            method = f"{'enumeration' if v is label else 'slice'} with {intercept.name!r} recentred"
            yield update.within(entry, leave, also_moved=(intercept,), method=method, extra=True, recentres=True)


def _shears(target: Target, label: Var, movable: Collection[Var]) -> Iterator[tuple[Var, Node]]:
    """Intercepts, each with the mean of what the label adds beside it, in the intercept's unit."""
    free = [v for v in movable if target.unknowns[v].kind == "real" and v.interval == REALS]
    densities = [factor.logp for factor in target.touching([label]) if not factor.logp.variables.isdisjoint(free)]
    for v, terms in _predictors(walk(densities, lambda x: label in x.variables), free):
        if label in (shift := _far_mean((m, x) for m, x in terms if label in x.variables)).variables:
            yield v, shift
    for density in densities:
        with contextlib.suppress(IndexError, KernelFailure):  # at a value that the model rules out
            yield from _shears_by_value(density, label, free)


def _shears_by_value(density: Node, label: Var, free: Sequence[Var]) -> Iterator[tuple[Var, Node]]:
    """For a label that chooses among predictors, as by a switch or an index. At any one value they are plain sums.

    The shift adds up what each step of each element adds to the predictor, with all other labels at their least.
    """
    labels, states = [v for v in density.variables if v.integer], label.size * (label.upper - label.lower)
    is_short = states <= MOST_STATES and states * density.size <= MOST_ROWS_READ and not density.has_routine
    if not is_short or density.size < LEAST_ROWS or not all(np.isfinite(v.lower) for v in labels):
        return
    least = {v: constant(v.lower, v.size) for v in labels}

    @functools.cache
    def beside_intercepts(element: int, value: int) -> dict[Var, Node]:
        values = constant(np.where(np.arange(label.size) == element, value, label.lower))
        fixed = substitute(density, least | {label: values})
        found: dict[Var, Node] = {}
        for v, terms in _predictors((x for x in walk([fixed]) if x.size == density.size), free):
            found.setdefault(v, add(0.0, *(apply(m, x) for m, x in terms)))
        return {v: found.get(v, constant(0.0)) for v in free if v in fixed.variables}

    steps = list(itertools.product(range(label.size), range(int(label.lower) + 1, int(label.upper) + 1)))
    for v in beside_intercepts(0, int(label.lower)):
        if all(v in beside_intercepts(j, k) for j, k in steps):
            shift: Node = constant(0.0)
            for j, k in steps:
                added = beside_intercepts(j, k)[v] - beside_intercepts(j, k - 1)[v]
                # A branch that is not taken may be undefined, and the shift must not be.
                mean = _far_mean((m, x) for m, x in linear_parts(added)[1] if x.finite)
                shift += at_most(k, take(label, np.array([j]))) * mean
            if label in shift.variables:
                yield v, shift


def _predictors(nodes: Iterable[Node], free: Collection[Var]) -> Iterator[tuple[Var, Terms]]:
    """Intercepts of sums, each with the other terms in its unit. Rows may differ in sign, as binary data make them."""
    for node in nodes:
        if isinstance(node, Affine) and node.size >= LEAST_ROWS:
            for matrix, v in [(m, x) for m, x in node.terms if isinstance(x, Var) and x in free]:
                if is_uniform(compact(np.abs(unit := matrix.dot(np.ones(v.size))))) and unit[0]:
                    per_unit = matrices.diagonal(compact(1 / unit))
                    yield v, [(matrices.compose(per_unit, m), x) for m, x in node.terms if v not in x.variables]


def _far_mean(terms: Terms) -> Node:
    return add(0.0, *(apply(_far_means(matrix), x) for matrix, x in terms))


def _far_means(matrix: Matrix) -> Matrix:
    """A row of the columns' means, where those exceed their standard deviations; and of zeros elsewhere."""
    rows, columns = matrix.shape
    if isinstance(matrix, Gather) and not matrix.expands:
        return matrices.from_dense(np.zeros((1, columns)))
    chosen = np.linspace(0, rows - 1, min(rows, MOST_SAMPLED)).astype(int)
    sample = matrices.compose(matrices.selector(chosen, rows), matrix).csr()
    is_far = 2 * sample.sum(0) ** 2 > chosen.size * sample.power(2).sum(0)
    return matrices.from_dense(np.where(is_far, matrix.T.dot(np.full(rows, 1 / rows)), 0.0)[None, :])
