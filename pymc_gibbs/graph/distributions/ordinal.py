"""Recognises `pm.OrderedProbit`, which is a Categorical over a large graph that differs by version."""

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_gibbs.algebra.expression import Node, pick
from pymc_gibbs.algebra.functions import log_ndtr_between, maximum, minimum
from pymc_gibbs.graph.distributions.univariate import between, positive
from pymc_gibbs.graph.evaluation.foreign import is_foreign
from pymc_gibbs.graph.evaluation.numeric import Walker
from pymc_gibbs.graph.ops.indexing import join
from pymc_gibbs.graph.tensor import Tensor, as_tensor, elementwise


def is_made_by(variable: Variable, kind: type) -> bool:
    if variable.owner is None or is_foreign(op := variable.owner.op):
        return False
    return isinstance(getattr(op, "scalar_op", op), kind)


def unwrapped(variable: Variable) -> Variable:
    """The variable under any names and added leading axes."""
    while is_made_by(variable, ViewOp) or (is_made_by(variable, DimShuffle) and variable.owner.op.is_left_expand_dims):
        variable = variable.owner.inputs[0]
    return variable


def _nearest(variable: Variable, kind: type) -> Variable | None:
    queue, seen = deque([variable]), set()
    while queue:
        x = queue.popleft()
        if is_made_by(x, kind):
            return x
        if x.owner is not None and x not in seen:
            seen.add(x)
            queue.extend(x.owner.inputs)
    return None


def _before_reshuffling(variable: Variable) -> Iterator[Variable]:
    if is_made_by(variable, DimShuffle):
        yield from _before_reshuffling(variable.owner.inputs[0])
    yield variable


def _as_passed(scale: Variable) -> Iterator[Any]:
    """What the user may have passed for a scale: a Python number, such as the default, takes its type from its use."""
    for x in _before_reshuffling(scale):
        yield x
        if isinstance(x, Constant) and x.ndim == 0:
            yield from (float(x.data), int(x.data)) if float(x.data).is_integer() else [float(x.data)]


def _inputs(p: Variable) -> tuple[Variable, Variable, Variable] | None:
    """The predictor, cutpoints and scale. They are guessed, then proved by having PyMC build `p` again."""
    if not (is_made_by(p, ps.Exp) and is_made_by(p.owner.inputs[0], Join)):
        return None
    last = p.owner.inputs[0].owner.inputs[-1]
    switch = _nearest(last, ps.Switch)
    ratio = None if switch is None else _nearest(switch.owner.inputs[0], ps.TrueDiv)
    column = None if ratio is None else _nearest(ratio.owner.inputs[0], Subtensor)
    if ratio is None or column is None or not is_made_by(column.owner.inputs[0], ps.Sub):
        return None
    guesses = [*map(_before_reshuffling, column.owner.inputs[0].owner.inputs), _as_passed(ratio.owner.inputs[1])]
    for eta, cutpoints, sigma in itertools.product(*guesses):
        with contextlib.suppress(ValueError, TypeError, IndexError):  # the shapes of a wrong guess need not fit
            if cutpoints.ndim and equal_computations([pm.OrderedProbit.compute_p(eta, cutpoints, sigma)], [p]):
                return eta, cutpoints, pt.as_tensor(sigma)
    return None


def ordered_probit_inputs(p: Variable, read: Callable[[Variable], Tensor]) -> list[Tensor] | None:
    """The predictor, cutpoints and scale behind `p`, or behind the rows of it that PyMC takes to impute data."""
    whole = p = unwrapped(p)
    while any(is_made_by(whole, kind) for kind in (ViewOp, DimShuffle, Subtensor, AdvancedSubtensor)):
        whole = whole.owner.inputs[0]
    if (found := _inputs(whole)) is None:
        return None
    eta, cutpoints, sigma = map(read, found)
    if whole is p:
        return [eta, cutpoints, sigma]
    batch, count = np.broadcast_shapes(eta.shape, cutpoints.shape[:-1]), cutpoints.shape[-1]
    if (rows := _rows_taken(p, whole, (*batch, count + 1))) is None:
        return None
    eta, sigma = (x.broadcast_to(batch).at(rows) for x in (eta, sigma))
    if len(cutpoints.shape) > 1:
        cutpoints = cutpoints.broadcast_to((*batch, count)).at(rows[..., None] * count + np.arange(count))
    return [eta, cutpoints, sigma]


def _rows_taken(part: Variable, whole: Variable, shape: tuple[int, ...]) -> np.ndarray | None:
    """The numbers of the rows of `whole` that `part` holds, if it holds fixed, entire rows."""
    if whole.ndim != len(shape):
        return None
    try:
        taken = np.asarray(Walker({whole: np.arange(np.prod(shape)).reshape(shape)})(part))
    except ValueError:  # an index depends on a variable
        return None
    if taken.shape[-1:] != shape[-1:]:
        return None
    rows = taken[..., 0] // shape[-1]
    return rows if np.array_equal(taken, rows[..., None] * shape[-1] + np.arange(shape[-1])) else None


def _either_side(x: Tensor, cutpoints: Tensor) -> list[Tensor]:
    """The cutpoints below and above each category."""
    *batch, last = cutpoints.shape
    ends = np.full((*batch, 1), np.inf)
    table = join([-ends, cutpoints, ends], -1)

    def chosen(label: Node, start: Node) -> Node:
        return pick(table.node, start + minimum(maximum(label, 0), last))

    return [elementwise(chosen, x, as_tensor(table.positions[..., side])) for side in (0, 1)]


def ordered_probit(x: Tensor, eta: Tensor, cutpoints: Tensor, sigma: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The log density, and its parameters. The gaps are `lower` and `upper`, less the first cutpoint."""

    def density(x: Node, mu: Node, sigma: Node, lower: Node, upper: Node) -> Node:
        support = between(0, x, cutpoints.shape[-1]) + positive(sigma)
        return log_ndtr_between((lower - mu) / sigma, (upper - mu) / sigma) + support

    lower, upper = _either_side(x, cutpoints)
    lower_gap, upper_gap = _either_side(x, elementwise(Node.__sub__, cutpoints, cutpoints[..., :1]))
    parameters = {"mu": eta, "sigma": sigma, "lower": lower, "upper": upper}
    gaps = {"first cutpoint": cutpoints[..., 0], "lower gap": lower_gap, "upper gap": upper_gap}
    return elementwise(density, x, *parameters.values()), parameters | gaps


def increasing(cutpoints: Tensor) -> Node:
    """0 for each pair of neighbours that is in order, and -inf for any other."""
    return between(cutpoints[..., :-1].node, cutpoints[..., 1:].node, np.inf)
