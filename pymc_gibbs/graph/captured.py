"""The equation that a `pm.ode.DifferentialEquation` captured when it was made.

PyMC calls the user's function once, and compiles the result. A second call might give another equation, since the
function may read a loop's variable or a setting. So it is the compiled graph that defines the op.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.ode import DifferentialEquation
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_gibbs import private
from pymc_gibbs.graph.evaluation.foreign import own_backends


class Captured(NamedTuple):
    """`slope` is as PyTensor rewrote it. Its `parameters` are the start and then theta; `times` begin with t0."""

    y: Variable
    t: Variable
    parameters: Variable
    sensitivities: Variable
    slope: Variable
    times: np.ndarray


def _graph_of(op: Any) -> Any:
    function = getattr(op, private.EQUATION_FIELDS[0], None)
    return getattr(getattr(function, "maker", None), "fgraph", None)


def captured(op: Any) -> Captured | None:
    """None for any other op, and for one that solves in its own way, as a subclass may."""
    if not isinstance(op, DifferentialEquation) or (methods := private.equation_methods()) is None:
        return None
    methods = [*methods, DifferentialEquation.perform]
    if any(getattr(getattr(op, method.__name__), "__func__", None) is not method for method in methods):
        return None
    graph, times = _graph_of(op), getattr(op, private.EQUATION_FIELDS[1], None)
    if graph is None or times is None or own_backends(op) != ["python"]:
        return None
    y, t, parameters, sensitivities = graph.inputs[:4]
    return Captured(y, t, parameters, sensitivities, graph.outputs[0], np.array(times, float))


def shared_variables(outputs: Sequence[Variable]) -> Iterator[SharedVariable]:
    """All that some graphs read, with those that an equation's function holds and its node does not show."""
    for x in ancestors(outputs):
        if isinstance(x, SharedVariable):
            yield x
        elif x.owner is not None:
            op = getattr(x.owner.op, "core_op", x.owner.op)
            graph = _graph_of(op) if isinstance(op, DifferentialEquation) else None
            if inner := (graph.outputs if graph else getattr(op, "inner_outputs", ())):
                yield from shared_variables(inner)
