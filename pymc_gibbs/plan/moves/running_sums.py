"""A change point's logits with conjugate blocks integrated out, in O(rows + values).

Give each row's density before and after its threshold a symbolic weight. The blocks' sufficient statistics are linear
in those weights, so a derivative gives each row's share, and running sums of the shares give the statistic at every
value. Nothing is subtracted, so a regime with no rows is left with exactly its prior.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from pymc_gibbs.algebra.calls import call
from pymc_gibbs.algebra.derivatives import NotDifferentiable, gradient
from pymc_gibbs.algebra.expression import (
    Node,
    Var,
    add,
    apply,
    concatenate,
    constant,
    is_constant,
    linear_parts,
    pick,
    scatter,
    substitute,
    take,
    total,
    where,
)
from pymc_gibbs.algebra.functions import less, log, require
from pymc_gibbs.algebra.slopes import at_zero
from pymc_gibbs.algebra.terms import Term, depends, free_part, split_terms, weight_of
from pymc_gibbs.kernels.math.rows import split_sums
from pymc_gibbs.plan.discrete.change_point import at_every_value, change_point_logits, two_regimes
from pymc_gibbs.plan.gaussian.conditioning import LOST
from pymc_gibbs.plan.gaussian.quadratic import Quadratic, affine_factors
from pymc_gibbs.plan.gaussian.solvers import dense_solver
from pymc_gibbs.plan.labels import value_count
from pymc_gibbs.plan.moves.integrals import Integrated
from pymc_gibbs.plan.update import Refused

MOST_NORMAL, MOST_OTHERS = 8, 24  # elements, each of which needs tables of its own


class _Weights:
    """Of what holds at one value only, of rows that have yet to pass their threshold, and of rows that have."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.all = [Var("weights", size, (0.0, 1.0)) for size in (count, count + 1, count + 1)]

    def rows(self, term: Term, k: Var) -> list[Node]:
        at, before, after = self.all
        if (lifted := at_every_value(term.statistic, k)) is not None:
            return [at * (term.weight * lifted)]
        if (found := two_regimes(term.statistic, k)) is None:
            raise Refused("it is no change point")
        passed_at, first, second = found
        return [take(before, passed_at) * term.weight * first, take(after, passed_at) * term.weight * second]

    def changes(self, x: Node) -> Node:
        """What the weighted rows add to a scalar, at every value."""
        try:
            at, before, after = gradient(x, self.all)
        except NotDifferentiable:
            raise Refused("a statistic is not visibly a sum over the rows") from None
        zero = constant(0.0, self.count + 1)
        return add(at, *(self._sums(a, zero) * s for a, s in _by_scalar(before)),
                   *(self._sums(zero, a) * s for a, s in _by_scalar(after)))  # fmt: skip

    def table(self, x: Node, element: int) -> Node:
        one = take(x, np.array([element]))
        return self.changes(one) + at_zero(one, self.all)

    def _sums(self, before: Node, after: Node) -> Node:
        return call(split_sums, self.count, before, after, size=self.count)


def _by_scalar(x: Node) -> list[tuple[Node, Node]]:
    """`x` as a sum of vectors times scalars. The running sums of those vectors that are constant are made once."""
    offset, terms = linear_parts(x)
    fixed = [(constant(matrix.dot(np.ones(1))), argument) for matrix, argument in terms if argument.size == 1]
    varying = [apply(matrix, argument) for matrix, argument in terms if argument.size > 1]
    if not all(np.isfinite(vector.interval).all() for vector, _ in fixed):
        return [(x, constant(1.0))]
    return [*fixed, (add(offset, *varying), constant(1.0))]


def integrated_logits(integrated: Integrated, x: Var, element: int) -> tuple[Node, list[Node]]:
    """For one element of `x`, given the others; and the joint log density, as read back from the same tables."""
    block = [v for redraw in integrated.normals for v in redraw.variables]
    if sum(v.size for v in block) > MOST_NORMAL or sum(v.size for v in integrated.conjugates) > MOST_OTHERS:
        raise Refused("the blocks have too many statistics")
    if any("precise" in redraw.conditional.parameters for redraw in integrated.normals):
        raise Refused("sums in plain precision would lose a block's digits")
    k, weights = Var(x.name, 1, x.interval, integer=True), _Weights(value_count(x))
    whole = scatter(constant(element), k, x.size) + x * (np.arange(x.size) != element)
    rows, unweighted = [], []
    for logp in (substitute(factor.logp, {x: whole}) for factor in integrated.view.factors):
        for term in split_terms(logp, [k]):
            if depends(term.weight, integrated.variables) or depends(term.statistic, integrated.variables):
                rows += weights.rows(term, k)
            else:
                unweighted.append(term)
        rows.append(free_part(logp, [k]) if k in logp.variables else logp)
    if (prior := change_point_logits(unweighted, k)) is None:
        raise Refused("it is no change point")

    def now(table: Node) -> Node:
        return pick(table, take(x, np.array([element])) - x.lower)

    terms, remainder = integrated.split(rows)

    @cache
    def tables(statistic: Node) -> list[Node]:
        return [weights.table(weight_of(statistic, terms), j) for j in range(statistic.size)]

    conjugates = integrated.conjugates.values()
    logits = add(0.0, *(piece for conjugate in conjugates for piece in conjugate.log_integrals(tables)))
    joint = [now(prior), *(concatenate(list(map(now, tables(s)))) * s for c in conjugates for s in c.statistics)]
    base = weights.changes(remainder)
    if block:
        normal = _NormalTables(weights, split_terms(remainder, block), block)
        base = substitute(base, normal.centres)
        logits += normal.log_integral()
        joint += [now(table) * statistic for table, statistic in normal.terms()]
    logits += base
    if depends(logits, [*integrated.variables, *weights.all]):
        raise Refused("the blocks are not integrated out whole")
    return where(less(-np.inf, prior), prior + logits, -np.inf), [*joint, now(base)]


class _NormalTables:
    """exp(−x'Qx/2 + b'x) at every value, relative to its height at a centre.

    The centre is the mean under all values pooled. Measured from zero, data far from it would lose their digits.
    """

    def __init__(self, weights: _Weights, terms: Sequence[Term], block: Sequence[Var]) -> None:
        if not all(affine_factors(term.statistic, block) for term in terms):
            raise Refused("the blocks are not normal together")
        quadratic = Quadratic(terms, block)
        p, dense = quadratic.size, quadratic.dense()
        self.x, self.shift = concatenate(block), [weights.table(quadratic.shift, i) for i in range(p)]
        upper = {(i, j): weights.table(dense, i * p + j) for i, j in combinations_with_replacement(range(p), 2)}
        self.precision = [[upper[min(i, j), max(i, j)] for j in range(p)] for i in range(p)]
        pooled = dense_solver(concatenate([total(entry) for row in self.precision for entry in row]), p)
        self.centre = pooled.upper(pooled.lower(concatenate(list(map(total, self.shift)))))
        self.centres = quadratic.parts(self.centre)
        self.pull = [add(*map(Node.__mul__, row, _elements(self.centre))) for row in self.precision]

    def terms(self) -> list[tuple[Node, Node]]:
        """Tables, and the scalars that they multiply in the log density."""
        gaps = _elements(self.x - self.centre)
        linear = [*zip(self.shift, gaps, strict=True), *zip(self.pull, (-gap for gap in gaps), strict=True)]
        return linear + [
            (q, -0.5 * gaps[i] * gaps[j]) for i, row in enumerate(self.precision) for j, q in enumerate(row)
        ]

    def log_integral(self) -> Node:
        """g'Q⁻¹g/2 − log|Q|/2 for the slope g at the centre, by Gaussian elimination at all values at once."""
        matrix, slope = (
            [list(row) for row in self.precision],
            [b - a for b, a in zip(self.shift, self.pull, strict=True)],
        )
        parts = []
        for i, row in enumerate(matrix):
            pivot, diagonal = row[i], self.precision[i][i]
            parts += [0.5 * slope[i] ** 2 / pivot, -0.5 * log(pivot)]
            if pivot is not diagonal:
                parts.append(-require(less(LOST * diagonal, pivot)))
            for j in (j for j in range(i + 1, len(row)) if not is_constant(row[j], 0)):
                ratio = row[j] / pivot
                slope[j] -= ratio * slope[i]
                matrix[j][j:] = [entry - ratio * above for entry, above in zip(matrix[j][j:], row[j:], strict=True)]
        return add(*parts)


def _elements(x: Node) -> list[Node]:
    return [take(x, np.array([i])) for i in range(x.size)]
