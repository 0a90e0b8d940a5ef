"""A normal approximation to the conditional of some effects, from the model's own sparse curvature.

Terms that are quadratic in the effects are kept as they are. Any other is a function of *predictors*, which are affine
in the effects, and the predictors get normal pseudo-observations, with the slope and the curvature
that the term had there on average during warm-up. Where a term holds hyperparameters beside its predictors, its slope
at the mean predictors follows them; and so does its curvature, if they only scale it. So the approximation follows the
hyperparameters, and never depends on the present effects.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_gibbs.algebra.dependence import pattern
from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import (
    Node,
    Var,
    as_gather,
    concatenate,
    constant,
    scatter,
    substitute,
    take,
    where,
)
from pymc_gibbs.algebra.functions import equal, function, less, maximum, minimum
from pymc_gibbs.algebra.slopes import constant_times_scalar, curved_parts, is_affine
from pymc_gibbs.algebra.terms import Term, depends, merge, split_terms, sum_of
from pymc_gibbs.kernels.core.control import for_each
from pymc_gibbs.kernels.random.draws import draw_normal
from pymc_gibbs.plan.gaussian.quadratic import Quadratic, affine_factors
from pymc_gibbs.plan.update import Refused
from pymc_gibbs.runtime.statements import Assign, Run, Statement

LARGEST_GROUP = 6  # of predictors whose cross terms are kept
MOST_VARIABLES = 32  # among which effects are sought; each takes a pass over the density
FORGETTING = 6.0  # an average weighs draw t by t to the power of one less than this


def split_quadratic(density: Node, block: Sequence[Var]) -> tuple[list[Term], list[Term]]:
    """The terms that are quadratic in a block, and the others."""
    terms = split_terms(density, block)
    quadratic = [term for term in terms if affine_factors(term.statistic, block)]
    return quadratic, [term for term in terms if term not in quadratic]


def predictors_of(terms: Sequence[Term], block: Sequence[Var]) -> list[Node]:
    """The largest subexpressions that are affine in the block."""
    curved = list(curved_parts((term.statistic for term in terms), block))
    inside = set(curved)
    return list(dict.fromkeys(x for node in curved for x in node.args if depends(x, block) and x not in inside))


def effects_among(density: Node, variables: Sequence[Var]) -> list[Var]:
    """The largest variable with a quadratic term, and each other that spoils no such term and no predictor."""
    if len(variables) > MOST_VARIABLES:
        raise Refused("its effects have too many names")
    block: list[Var] = []
    kept: list[Node] = []
    for v in sorted(variables, key=lambda v: -v.size):
        if all(is_affine(x, [*block, v]) for x in kept):
            quadratic, others = split_quadratic(density, [*block, v])
            spoilt = any(depends(term.weight, [v]) for term in split_quadratic(density, block)[0] if _is_square(term))
            if not spoilt and (block or any(map(_is_square, quadratic))):
                block.append(v)
                factors = [x for term in quadratic for x in affine_factors(term.statistic, block) or ()]
                kept = [*factors, *predictors_of(others, block)]
    return block


def _is_square(term: Term) -> bool:
    return not isinstance(term.statistic, Var)


def _common_scale(terms: list[Term]) -> tuple[Node, list[Term]]:
    """A positive number that scales all the terms, as a precision does, and the terms without it."""
    scales, plain = set(), []
    for weight, statistic in terms:
        rows, scale = constant_times_scalar(weight) or (1.0, weight)
        if (found := as_gather(scale)) and found[1].size == 1:
            rows, scale = rows * found[0].scale, found[1]
        if scale.size > 1 or not scale.lower > 0:
            return constant(1.0), terms
        scales.add(scale)
        plain.append(Term(constant(rows), statistic))
    return (scales.pop(), plain) if len(scales) == 1 else (constant(1.0), terms)


def _ties(slope: Node, z: Var) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs i < j of predictors that bend together in small groups, and each one's place in its group."""
    links = pattern(slope, z)
    group = np.arange(z.size) if links is None else connected_components(links, directed=False)[1]
    sizes, order = np.bincount(group), np.argsort(group, kind="stable")
    place = np.empty(z.size, int)
    place[order] = np.arange(z.size) - (np.cumsum(sizes) - sizes)[group[order]]
    place[sizes[group] > LARGEST_GROUP] = 0
    pairs = [np.array([order[:-gap], order[gap:]])[:, place[order[gap:]] >= gap] for gap in range(1, place.max() + 1)]
    first, second = np.hstack([np.zeros((2, 0), int), *pairs])
    return first, second, place


class Approximation:
    """`observe` adds the present point to the averages, and `refit` makes them the pseudo-observations in `frozen`."""

    def __init__(self, density: Node, block: Sequence[Var], hyperparameters: Sequence[Var]) -> None:
        terms, others = split_quadratic(density, block)
        scale, others = _common_scale(others)
        self.count, self.is_exact = Var("draws", 1), not others
        self.observe: list[Statement] = [Assign(self.count, self.count + 1)]
        self.refit: list[Statement] = []
        self.frozen: list[Var] = []
        for weight, statistic in self._pseudo_observations(others, block, hyperparameters) if others else ():
            terms += split_terms(statistic, block, scale * weight)
        if not all(affine_factors(term.statistic, block) for term in terms):
            raise Refused("a predictor has no quadratic form")
        self.quadratic = Quadratic(merge(terms), block)

    def _pseudo_observations(self, terms: Sequence[Term], block: Sequence[Var], above: Sequence[Var]) -> list[Term]:
        predictors = predictors_of(terms, block)
        stacked = concatenate(predictors)
        n, z = stacked.size, Var("predictors", stacked.size)
        ends = np.cumsum([x.size for x in predictors])
        stand_ins = {x: take(z, np.arange(end - x.size, end)) for x, end in zip(predictors, ends, strict=True)}
        (slope,) = gradient(substitute(sum_of(terms), stand_ins), [z])
        i, j, place = _ties(slope, z)

        # A probe of one place in every group gives a column of each group's Hessian H. Where the groups are too
        # large, random signs s make the mean of s·Hs the diagonal.
        noise, probe, turn = Var("noise", n), Var("probe", n), Var("place", 1)
        bend = -gradient(slope, [z], probe)[0]
        middle, pull, diagonal, crossed = (Var("mean", size) for size in (n, n, n, i.size))
        columns = [Assign(probe, function("sign", noise) * equal(constant(place), turn))]
        columns.append(self._averaging(diagonal, probe * bend, probe**2))
        columns += [self._averaging(crossed, take(bend, i) * take(probe, j), take(probe, j) ** 2)] if i.size else []
        self.observe += [Assign(z, stacked), self._averaging(middle, z), self._averaging(pull, slope)]
        self.observe.append(Run(draw_normal, n, noise))
        self.observe.append(Run(for_each, place.max() + 1, constant(np.arange(place.max() + 1)), turn, columns))

        weights, shifts, ties = Var("weights", n, (0.0, np.inf)), Var("shifts", n), Var("ties", i.size)
        self.frozen, centre = [weights, shifts, ties], pull + weights * middle
        self.refit = [Assign(weights, maximum(diagonal, 0.0))]
        found = [Term(-0.5 * weights, stacked**2), Term(shifts, stacked)]
        if i.size:
            most = (take(weights, i) * take(weights, j)) ** 0.5
            self.refit.append(Assign(ties, minimum(maximum(crossed, -most), most)))
            centre += scatter(constant(i), ties * take(middle, j), n) + scatter(constant(j), ties * take(middle, i), n)
            found.append(Term(-ties, take(stacked, i) * take(stacked, j)))
        self.refit.append(Assign(shifts, centre))
        if followed := [h for h in above if h in slope.variables]:
            at_the_mean = substitute(slope, {z: self._frozen(middle)})
            usual = substitute(at_the_mean, {h: self._frozen(self._mean(h)) for h in followed})
            found.append(Term(at_the_mean - usual, stacked))
        return found

    def _mean(self, x: Var) -> Var:
        self.observe.append(self._averaging(mean := Var("mean", x.size), x))
        return mean

    def _frozen(self, mean: Var) -> Var:
        self.frozen.append(Var("frozen", mean.size))
        self.refit.append(Assign(self.frozen[-1], mean))
        return self.frozen[-1]

    def _averaging(self, mean: Var, value: Node, wanted: Node | float = 1.0) -> Assign:
        step = wanted * minimum(FORGETTING / self.count, 1.0) * (value - mean)
        return Assign(mean, mean + where(less(function("abs", value), 1e100), step, 0.0))

    def slope(self) -> Node:
        """The gradient of its log density, b − Qx."""
        return concatenate(gradient(sum_of(self.quadratic.terms), self.quadratic.block))
