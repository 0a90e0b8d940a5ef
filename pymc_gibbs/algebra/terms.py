"""A log density as ``Σ weight · statistic``, where only the statistics depend on the chosen variables.

Weights are pushed down through everything linear, so they arrive as sufficient statistics. A rule
proves conjugacy by recognising every statistic that is left.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_gibbs.algebra.expression import (
    Affine,
    Node,
    Pick,
    Product,
    Var,
    Where,
    add,
    apply,
    constant,
    is_constant,
    is_finite,
    multiply,
    scatter,
    total,
)
from pymc_gibbs.algebra.functions import negation, require


class Term(NamedTuple):
    weight: Node
    statistic: Node


def depends(x: Node, variables: Collection[Var]) -> bool:
    return not x.variables.isdisjoint(variables)


def split_terms(x: Node, variables: Collection[Var], weight: Node | None = None) -> list[Term]:
    """The terms of ``sum(weight * x)`` that depend on `variables`."""
    return merge(_descend(x, frozenset(variables), constant(1.0, x.size) if weight is None else weight))


def merge(terms: Iterable[Term]) -> list[Term]:
    weights: dict[Node, list[Node]] = {}
    for weight, statistic in terms:
        weights.setdefault(statistic, []).append(weight)
    merged = [Term(add(*parts), statistic) for statistic, parts in weights.items()]
    return [term for term in merged if not is_constant(term.weight, 0)]


def weight_of(statistic: Node, terms: Iterable[Term]) -> Node:
    return add(constant(0.0, statistic.size), *(term.weight for term in terms if term.statistic is statistic))


def sum_of(terms: Iterable[Term]) -> Node:
    return add(0.0, *(total(weight * statistic) for weight, statistic in terms))


def _descend(x: Node, variables: frozenset[Var], weight: Node) -> Iterator[Term]:
    if not depends(x, variables) or is_constant(weight, 0):
        return
    if isinstance(x, Affine):
        for matrix, argument in x.terms:
            if depends(argument, variables):
                yield from _descend(argument, variables, apply(matrix.T, weight))
    elif isinstance(x, Product):
        moving = [factor for factor in x.args if depends(factor, variables)]
        still = [factor for factor in x.args if factor not in moving]
        # A label may switch off a factor of -inf, as in (1 − z)·log(1 − p); as a weight, that would be lost.
        masks = any(v.integer for v in variables) and not all(is_finite(f) or f.lower > -np.inf for f in still)
        if still and not masks:
            yield from _descend(multiply(*moving), variables, multiply(weight, *still))
        else:
            yield Term(weight, x)
    elif isinstance(x, Pick) and not depends(x.args[1], variables):
        yield from _descend(x.args[0], variables, scatter(x.args[1], weight, x.args[0].size))
    elif isinstance(x, Where):
        yield from _descend_branches(x, variables, weight)
    else:
        yield Term(weight, x)


def _descend_branches(x: Where, variables: frozenset[Var], weight: Node) -> Iterator[Term]:
    condition, a, b = x.args
    if is_constant(b, -np.inf):
        yield from _descend(a + require(condition), variables, weight)
    elif is_constant(a, -np.inf):
        yield from _descend(b + require(negation(condition)), variables, weight)
    elif depends(condition, variables):
        yield Term(weight, x)
    else:
        for branch, chosen in ((a, condition), (b, 1 - condition)):
            if depends(branch, variables):
                yield from _descend(branch, variables, weight * chosen)
