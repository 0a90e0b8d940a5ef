"""The value of a long Scan, for less than Python would take over each step.

Our own compiled loop proposes the whole trace, and PyTensor's graph of the body then makes some of its steps again. So
the self-check still has a truth that is not ours, at a cost that does not grow with the length of the loop.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_gibbs.graph.evaluation.scans import Body, ScanParts
from pymc_gibbs.graph.ops import loops
from pymc_gibbs.graph.tensor import NoRule
from pymc_gibbs.graph.unreadable import Unreadable
from pymc_gibbs.runtime.evaluator import Evaluator

FIRST, SPREAD = 3, 5  # steps that are made again: at the start, and from there to the end
TOLERANCE = 1e-9


def confirmed_trace(node: Apply, inputs: Sequence[Any], body: Body, read: loops.Read) -> list[Any] | None:
    """The outputs of the loop that `read` makes of a Scan; None if it makes none, or `body` disagrees at some step."""
    parts = ScanParts(node, inputs)
    if parts.stop is not None or parts.untraced:
        return None
    with contextlib.suppress(NoRule, Unreadable, ArithmeticError):
        tensors, _ = loops.step_by_step(loops.Loop(node, list(inputs), read))
        values = Evaluator([x.node for x in tensors])({})
        traces = [x.reshape(tensor.shape) for x, tensor in zip(values, tensors, strict=True)]
        traces = [x if "float" in y.dtype else x.astype(y.dtype) for x, y in zip(traces, parts.outputs, strict=True)]
        steps = {*range(FIRST), *np.linspace(FIRST, parts.steps - 1, SPREAD).astype(int).tolist()}
        pairs = (
            (x, trace[t - parts.steps])
            for t in steps
            for x, trace in zip(parts.step(body, t, traces)[0], traces, strict=True)
        )
        if all(_agree(*pair) for pair in pairs):
            return parts.in_order(traces)
    return None


def _agree(truth: np.ndarray, ours: np.ndarray) -> bool:
    size = np.abs(truth, dtype=float).max(initial=0, where=np.isfinite(truth))
    return bool(np.allclose(truth, ours, rtol=0, atol=TOLERANCE * size, equal_nan=True))
