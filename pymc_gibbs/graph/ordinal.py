"""Recognises `pm.OrderedProbit`, which is a Categorical over a large graph that differs by version."""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.subtensor import Subtensor

from pymc_gibbs.algebra.expression import Node, pick
from pymc_gibbs.algebra.functions import log_ndtr_between, maximum, minimum
from pymc_gibbs.graph.indexing import join
from pymc_gibbs.graph.tensor import Tensor, as_tensor, elementwise
from pymc_gibbs.graph.univariate import between, positive


def _is(variable: Variable, kind: type) -> bool:
    return variable.owner is not None and isinstance(getattr(variable.owner.op, "scalar_op", variable.owner.op), kind)


def unwrapped(variable: Variable) -> Variable:
    """The variable under any names and added leading axes."""
    while _is(variable, ViewOp) or (_is(variable, DimShuffle) and variable.owner.op.is_left_expand_dims):
        variable = variable.owner.inputs[0]
    return variable


def _nearest(variable: Variable, kind: type) -> Variable | None:
    queue, seen = deque([variable]), set()
    while queue:
        x = queue.popleft()
        if _is(x, kind):
            return x
        if x.owner is not None and x not in seen:
            seen.add(x)
            queue.extend(x.owner.inputs)
    return None


def _before_reshuffling(variable: Variable) -> Iterator[Variable]:
    if _is(variable, DimShuffle):
        yield from _before_reshuffling(variable.owner.inputs[0])
    yield variable


def _as_passed(scale: Variable) -> Iterator[Any]:
    """What the user may have passed for a scale: a Python number, such as the default, takes its type from its use."""
    for x in _before_reshuffling(scale):
        yield x
        if isinstance(x, Constant) and x.ndim == 0:
            yield from (float(x.data), int(x.data)) if float(x.data).is_integer() else [float(x.data)]


def ordered_probit_inputs(p: Variable) -> tuple[Variable, Variable, Variable] | None:
    """The predictor, cutpoints and scale. They are guessed, then proved by having PyMC build `p` again."""
    p = unwrapped(p)
    if not (_is(p, ps.Exp) and _is(p.owner.inputs[0], Join)):
        return None
    last = p.owner.inputs[0].owner.inputs[-1]
    switch = _nearest(last, ps.Switch)
    ratio = None if switch is None else _nearest(switch.owner.inputs[0], ps.TrueDiv)
    column = None if ratio is None else _nearest(ratio.owner.inputs[0], Subtensor)
    if ratio is None or column is None or not _is(column.owner.inputs[0], ps.Sub):
        return None
    guesses = [*map(_before_reshuffling, column.owner.inputs[0].owner.inputs), _as_passed(ratio.owner.inputs[1])]
    for eta, cutpoints, sigma in itertools.product(*guesses):
        if cutpoints.ndim and equal_computations([pm.OrderedProbit.compute_p(eta, cutpoints, sigma)], [p]):
            return eta, cutpoints, pt.as_tensor(sigma)
    return None


def ordered_probit(x: Tensor, eta: Tensor, cutpoints: Tensor, sigma: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The log density, and its parameters: the predictor, the scale and the cutpoints either side of `x`."""
    *batch, last = cutpoints.shape
    ends = np.full((*batch, 1), np.inf)
    table = join([-ends, cutpoints, ends], -1)

    def cutpoint(side: int) -> Tensor:
        def chosen(label: Node, first: Node) -> Node:
            return pick(table.node, first + side + minimum(maximum(label, 0), last))

        return elementwise(chosen, x, as_tensor(table.positions[..., 0]))

    def density(x: Node, mu: Node, sigma: Node, lower: Node, upper: Node) -> Node:
        return log_ndtr_between((lower - mu) / sigma, (upper - mu) / sigma) + between(0, x, last) + positive(sigma)

    parameters = {"mu": eta, "sigma": sigma, "lower": cutpoint(0), "upper": cutpoint(1)}
    return elementwise(density, x, *parameters.values()), parameters


def increasing(cutpoints: Tensor) -> Node:
    """0 for each pair of neighbours that is in order, and -inf for any other."""
    return between(cutpoints[..., :-1].node, cutpoints[..., 1:].node, np.inf)
