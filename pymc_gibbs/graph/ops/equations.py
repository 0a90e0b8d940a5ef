"""The rule for `pm.ode.DifferentialEquation`."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_gibbs.algebra.equations import solution
from pymc_gibbs.algebra.expression import Formal, add, concatenate, constant
from pymc_gibbs.graph.captured import captured
from pymc_gibbs.graph.ops.callbacks import Deferred
from pymc_gibbs.graph.ops.loops import Read
from pymc_gibbs.graph.ops.ranges import range_conditions, zero_or_failure
from pymc_gibbs.graph.ops.unfused import unfused
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor
from pymc_gibbs.runtime.evaluator import Evaluator

TOLERANCE = 1.49012e-8  # relative: the default of SciPy's odeint, which the op uses


def differential_equation(node: Apply, inputs: list[Any], read: Read) -> list[Any]:
    """The op's second output, the sensitivities, is left to the op."""
    if (equation := captured(node.op)) is None:
        raise NoRule
    times, (start, theta) = equation.times, (as_tensor(x).node for x in inputs)
    if (np.diff(times) > 0).any() and (np.diff(times) < 0).any():
        raise ValueError("the times of its differential equation must be in order, from t0 on")
    n = start.size
    y, t = Formal("state", n), Formal("time", 1, (times.min(), times.max()))
    given = {
        equation.y: Tensor(y, (n,)),
        equation.t: Tensor(t, ()),
        equation.parameters: Tensor(concatenate([constant(0.0, n), theta]), (n + theta.size,)),  # the start is not used
        equation.sensitivities: np.zeros(n * (n + theta.size)),
    }
    slope = read(given).tensor(unfused([equation.slope], {})[0])
    checked = add(slope.flat((n,)), *map(zero_or_failure, range_conditions([slope.node])))
    values = solution(y, t, checked, start, times, TOLERANCE)
    if not values.variables:
        values = constant(Evaluator([values])({})[0])
    return [Tensor(values, (times.size - 1, n)), Deferred(node, inputs, 1)]
