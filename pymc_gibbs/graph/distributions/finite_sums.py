"""The probability of a set of values, for a family that has finitely many and no formula for its tails."""

import math
from collections.abc import Callable

import numpy as np

from pymc_gibbs.algebra.expression import Node
from pymc_gibbs.algebra.functions import at_most, require
from pymc_gibbs.graph.distributions.family import Family, Given
from pymc_gibbs.graph.ops import reductions
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor, elementwise

MOST_TERMS = 10_000_000


def log_sum(family: Family, given: Given, holds: Callable[..., Node], *operands: Tensor) -> Tensor:
    """The log probability of the values for which a condition `holds`. It takes a value, and then the `operands`."""
    least, most = map(as_tensor, family.bounds(given))
    first, last = least.node.lower, most.node.upper
    if "int" not in given.dist.dtype or not last - first < MOST_TERMS:
        raise NoRule
    shape = np.broadcast_shapes(family.rows(as_tensor(first), given).logp.shape, *(x.shape for x in operands))
    if (last - first) * math.prod(shape) > MOST_TERMS:
        raise NoRule
    values = as_tensor(np.arange(first, last + 1).reshape(-1, *[1] * len(shape)))

    def term(logp: Node, x: Node, least: Node, most: Node, *others: Node) -> Node:
        counted = at_most(least, x) * at_most(x, most) * holds(x, *others)
        return counted * logp + require(counted)

    terms, width, _ = elementwise(term, family.rows(values, given).logp, values, least, most, *operands).along([0])
    return Tensor(reductions.log_sum_exp(terms, width), shape)
