"""A multivariate normal or Student's t variable, as a mean plus a scale times a variable of unit scales."""

from collections.abc import Callable
from typing import NamedTuple

import pymc as pm

from pymc_gibbs.algebra import square
from pymc_gibbs.algebra.expression import Node, Var, broadcast
from pymc_gibbs.graph.distributions.elliptical import Spread, normal_density, spread_of, student_density
from pymc_gibbs.graph.distributions.family import kind_of
from pymc_gibbs.graph.model import ModelGraph
from pymc_gibbs.graph.tensor import Tensor, elementwise


class EllipticalForm(NamedTuple):
    """`standard_density` gives the rows of log density of (x − mean) / scale."""

    mean: Node
    scale: Node
    standard_density: Callable[[Var], Node]


def elliptical_form(graph: ModelGraph, name: str) -> EllipticalForm | None:
    """None for a variable of any other family."""
    dist, shape = graph.graph.distributions[name], graph.unknowns[name].shape
    if (kind := kind_of(dist)) not in (pm.MvNormal.rv_type, pm.MvStudentT.rv_type) or name in graph.unreadable:
        return None
    given = graph.reader.given(dist)
    *degrees, mean = given.parameters(1) if kind is pm.MvNormal.rv_type else given.parameters(0, 1)
    spread = spread_of(given)
    (*batch, d), power = spread.matrix.shape[:-1], -0.5 if spread.inverted else 0.5
    split = square.split_scale(spread.matrix.node)
    sizes = broadcast(split[0], spread.matrix.node.size // d) if split else square.diagonals(spread.matrix.node, d)

    def standard_density(z: Var) -> Node:
        roots = [Tensor(sizes**0.5, (*batch, *axes)) for axes in ((d, 1), (1, d))]
        matrix = elementwise(lambda x, a, b: x / a / b, spread.matrix, *roots)
        factor = None if split or not spread.factor else elementwise(Node.__truediv__, spread.factor, roots[0])
        unit = Spread(Tensor(split[1], matrix.shape) if split else matrix, spread.inverted, factor)
        x = Tensor(z, shape)
        return (student_density(x, degrees[0], unit) if degrees else normal_density(x, unit)).node

    return EllipticalForm(mean.flat(shape), Tensor(sizes**power, (*batch, d)).flat(shape), standard_density)
