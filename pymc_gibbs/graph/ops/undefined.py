"""Zero times the logarithm or root of a negative number: NaN to PyMC, which rejects the point, and zero to our algebra.

So in ``y * log(rate)`` a count of 0 still demands a rate that is not negative, and products are read with that demand.
"""

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from pymc_gibbs.algebra.arrays import short
from pymc_gibbs.algebra.expression import (
    Affine,
    Const,
    Node,
    Pick,
    Power,
    Product,
    Where,
    add,
    apply,
    constant,
    is_constant,
    multiply,
    pick,
    walk,
    where,
)
from pymc_gibbs.algebra.functions import Function, argument_of, less, log1m
from pymc_gibbs.graph.tensor import Tensor, elementwise, matmul

_CARRY_NAN = Affine | Product | Power | Function | Where | Pick


def can_erase(x: Node) -> bool:
    """Whether it can be exactly zero, with positive probability. PyTensor itself drops a product with zeros alone."""
    if isinstance(x, Const):
        return not short(x.value).all() and not is_constant(x, 0)
    return x.integer and x.lower <= 0 <= x.upper


def undefined_rows(x: Node) -> Node:
    """NaN where `x` takes the logarithm or a root of a negative number, and 0 elsewhere."""
    found: dict[Node, Node] = {}

    def of(node: Node) -> Node:
        return found.get(node) or constant(0.0, node.size)

    for node in walk([x], lambda node: isinstance(node, _CARRY_NAN) and not node.integer):
        if (base := _must_not_be_negative(node)) is not None and base.lower < 0:
            found[node] = log1m(2 * less(base, 0)) + of(node.args[0])
        elif found.keys().isdisjoint(node.args):
            continue
        elif isinstance(node, Affine):
            found[node] = add(*(apply(matrix, of(argument)) for matrix, argument in node.terms))
        elif isinstance(node, Where):
            found[node] = where(node.args[0], *map(of, node.args[1:]))
        elif isinstance(node, Pick):
            found[node] = pick(of(node.args[0]), node.args[1])
        else:
            found[node] = add(*map(of, node.args))
    return of(x)


def _must_not_be_negative(x: Node) -> Node | None:
    if isinstance(x, Power) and not x.exponent.is_integer():
        return x.args[0]
    if (log_p := argument_of(x, "log1mexp")) is not None:
        return -log_p
    return 1 - y if (y := argument_of(x, "log1m")) is not None and y.upper > 1 else argument_of(x, "log")


def product(*factors: Node) -> Node:
    erased = [x for x in factors if any(y is not x and can_erase(y) for y in factors)]
    return reduce(add, map(undefined_rows, erased), multiply(*factors))


def _has_zeros(x: Any) -> bool:
    """As `can_erase`, but a large design matrix is not copied or hashed to find out."""
    return can_erase(x.node) if isinstance(x, Tensor) else bool(not np.all(x) and np.any(x))


def matrix_product(a: Any, b: Any) -> Tensor:
    """A sparse matrix skips its zeros in PyTensor too."""
    result = matmul(a, b)
    for x, other, is_left in ((a, b, True), (b, a, False)):
        if isinstance(x, Tensor) and not sparse.issparse(other) and _has_zeros(other):
            if not is_constant(rows := undefined_rows(x.node), 0):
                pair = Tensor(rows, x.shape), np.ones(other.shape)
                result = elementwise(add, result, matmul(*(pair if is_left else pair[::-1])))
    return result
