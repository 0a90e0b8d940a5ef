"""Evaluates a PyTensor graph over many rows a chunk at a time, so that its intermediate arrays stay small."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import special
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_gibbs.graph.evaluation.foreign import is_foreign
from pymc_gibbs.graph.evaluation.forgetful import Forgetful, evaluate

CHUNK = 2**13  # rows
_ALONG_AXES = (
    CAReduce,
    *(getattr(special, name) for name in ("Softmax", "LogSoftmax", "LogSumExp") if hasattr(special, name)),
)


def _goes_by_rows(x: Variable) -> bool:
    """Whether each row of `x` comes from the same row of its inputs, or from inputs that have only one."""
    if x.owner is None or not getattr(x.type, "ndim", 0) or is_foreign(x.owner.op):
        return False
    op = x.owner.op
    if isinstance(op, DimShuffle):
        return op.new_order[0] == 0
    if isinstance(op, Alloc):
        return x.owner.inputs[0].ndim == x.ndim and x.owner.inputs[0].type.shape[0] != 1
    if isinstance(op, _ALONG_AXES):
        return op.axis is not None and all(axis % x.owner.inputs[0].ndim for axis in np.ravel(op.axis))
    return isinstance(op, Elemwise | CheckParameterValue | ViewOp)


class _ChunkWalker(Forgetful):
    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        if isinstance(node.op, Alloc):  # its first length is that of all the rows
            return [np.broadcast_to(inputs[0], (len(inputs[0]), *map(int, inputs[2:])))]
        return super().apply(node, inputs)


def in_chunks(variable: Variable, given: Mapping[Variable, Any], checks: bool = True) -> Iterator[np.ndarray]:
    """The variable's value, cut along its first axis. What does not go by rows is computed whole, and once."""
    region, whole, seen = [variable], [], {variable}
    for x in region:
        if x in given or not _goes_by_rows(x):
            whole.append(x)
        else:
            region += [y for y in dict.fromkeys(x.owner.inputs) if y not in seen]
            seen.update(x.owner.inputs)
    values = dict(zip(whole, evaluate(whole, given, checks), strict=True))
    rows = max((len(x) for x in values.values() if np.ndim(x)), default=1)
    for start in range(0, rows, CHUNK):
        part = {x: y[start : start + CHUNK] if np.shape(y)[:1] == (rows,) else y for x, y in values.items()}
        yield _ChunkWalker(part, [variable], checks)(variable)
