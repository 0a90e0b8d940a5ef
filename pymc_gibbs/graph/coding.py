"""Between a variable's value and the transformed value that PyMC keeps in its points."""

from dataclasses import dataclass

import numpy as np

from pymc_gibbs.algebra.expression import Node, Var
from pymc_gibbs.graph.detached import stand_in
from pymc_gibbs.graph.model import ModelGraph
from pymc_gibbs.graph.tensor import Tensor


@dataclass(frozen=True)
class Coding:
    """`coded` holds the entry `key` of a point. It is `encoded`, and the variable is `decoded`."""

    key: str
    shape: tuple[int, ...]
    dtype: np.dtype
    coded: Var
    encoded: Node
    decoded: Node


def coding(graph: ModelGraph, name: str) -> Coding:
    model, unknown = graph.model, graph.unknowns[name]
    rv = model[name]
    value, transform = model.rvs_to_values[rv], model.rvs_to_transforms.get(rv)
    if transform is None or not unknown.var.size:
        return Coding(value.name, unknown.shape, np.dtype(value.dtype), unknown.var, unknown.var, unknown.var)
    plain, typed = stand_in(value)
    forward, backward = graph.graph.copy(
        [transform.forward(rv, *rv.owner.inputs), transform.backward(typed, *rv.owner.inputs)]
    )
    encoded = graph.interpreter.tensor(forward)
    coded = Var(value.name, encoded.node.size)
    graph.interpreter.values[plain] = Tensor(coded, encoded.shape)
    return Coding(
        value.name, encoded.shape, np.dtype(value.dtype), coded, encoded.node, graph.interpreter.tensor(backward).node
    )
