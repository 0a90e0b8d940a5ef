"""The rounding error of a PyTensor graph, from how far its value moves when each operand's last digits do.

A difference of log-gammas at 10¹² has no digits left, and this sees it without knowing any op.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_gibbs.graph.evaluation.foreign import is_a, ufunc_of
from pymc_gibbs.graph.evaluation.numeric import Walker
from pymc_gibbs.graph.interpreter import compiled_trace
from pymc_gibbs.graph.ops.narrow import is_narrow_arithmetic
from pymc_gibbs.graph.ops.steps import step_inputs

TRIALS, MARGIN = 3, 4
TRIALS_IF_INFINITE = 40  # the value may be finite only where several operands happen to move the right way
UNITS = 4 * np.finfo(float).eps  # the most by which an operand is moved, relatively
SOLVER_ERROR = 1e-6  # relative: the errors of the steps of a differential equation add up, and may grow
_INEXACT = "float", "bool"  # a condition on a continuous value is as doubtful as that value
_LEAST = np.finfo(float).smallest_subnormal


def _is_float(x: Any) -> bool:
    return isinstance(x, np.ndarray | np.generic) and x.dtype.kind == "f"


def _outgrows_integers(x: Any) -> bool:
    return _is_float(x) and bool((np.isfinite(x) & (np.abs(x) >= 2.0**63)).any())


class _Perturbed(Walker):
    """A step whose argument holds no continuous variable has one right value, so it is taken from `plain`."""

    def __init__(
        self, given: Mapping[Variable, Any], plain: Walker, continuous: Collection[Variable], noise: Any, sign: int
    ) -> None:
        super().__init__(given, checks=plain.checks, shortcut=plain.shortcut)
        self.plain, self.continuous, self.noise, self.sign = plain, set(continuous), noise, sign

    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        if not self.continuous.isdisjoint(node.inputs):
            self.continuous.update(x for x in node.outputs if getattr(x.type, "dtype", "").startswith(_INEXACT))
        if is_a(node.op, OpFromGraph):
            return self._within(node, inputs)
        op, steps = getattr(node.op, "scalar_op", None), step_inputs(node)
        exact = set(steps) if self.continuous.isdisjoint(node.inputs[: len(steps)]) else set()
        exact |= {1} if isinstance(op, ps.Pow) and node.inputs[1] not in self.continuous else set()
        inputs = [self.plain(node.inputs[k]) if k in exact else self._moved(x) for k, x in enumerate(inputs)]
        if isinstance(op, ps.Cast) and "int" in node.outputs[0].dtype and _outgrows_integers(inputs[0]):
            raise ValueError("no integer holds this value, so its cast is undefined")
        may_wrap = isinstance(node.op, Elemwise) and is_narrow_arithmetic(node) and "int" in node.outputs[0].dtype
        if may_wrap and (ufunc := ufunc_of(node.op.scalar_op)):
            # PyMC 5 holds a round parameter as an int8, and so squares a scale of 36 to 16.
            wide = [np.asarray(x, np.int64) for x in inputs]
            return [np.asarray(reduce(ufunc, wide) if len(wide) > 1 else ufunc(*wide))]
        results = super().apply(node, inputs)
        if op is None or steps or not _is_float(results[0]) or hasattr(node.op, "axis"):
            return results
        # From ordinary numbers, a zero has underflowed or cancelled, and an infinity has overflowed.
        ordinary = reduce(np.logical_and, [np.isfinite(x) & (x != 0) for x in inputs])
        result = np.where(ordinary & np.isinf(results[0]), np.nan, results[0])
        return [np.where(ordinary & (result == 0), _LEAST, result), *results[1:]]

    def equation(self, node: Apply, inputs: list[Any], **options: float) -> Sequence[Any]:
        """A looser solve shows how far errors grow. Where the solver fails, nothing is known."""
        states, *others = super().equation(node, inputs, tolerance=SOLVER_ERROR * self.noise.uniform(0.1, 1))
        if np.isnan([states, self.plain(node.outputs[0])]).any():
            raise ValueError("the equation was not solved")
        return [states * (1 + self.sign * SOLVER_ERROR), *others]

    def _moved(self, x: Any) -> Any:
        if not _is_float(x):
            return x
        shift = self.noise.uniform(-1, 1, np.shape(x))
        subnormal = np.where(np.abs(x) > _LEAST, self.sign * np.sign(shift) * _LEAST, 0.0)  # too coarse to be scaled
        return np.asarray(x * (1 + self.sign * UNITS * (shift + np.sign(shift)) / 2) + subnormal)

    def _within(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        pairs = list(zip(node.op.inner_inputs, node.inputs, strict=True))
        plain = self.plain.inner({inner: self.plain(outer) for inner, outer in pairs})
        continuous = [inner for inner, outer in pairs if outer in self.continuous]
        given = dict(zip(node.op.inner_inputs, inputs, strict=True))
        return list(map(_Perturbed(given, plain, continuous, self.noise, self.sign), node.op.inner_outputs))


def rounding_error(
    variable: Variable, given: Mapping[Variable, Any], continuous: Collection[Variable], checks: bool
) -> np.ndarray:
    """For each element. It is infinite where rounding decides whether the value is finite, or can be computed."""
    plain = Walker(given, checks=checks, shortcut=compiled_trace)
    value = np.asarray(plain(variable), float)
    error = np.zeros(value.shape)
    for seed, sign in ((seed, sign) for seed in range(TRIALS_IF_INFINITE) for sign in (1, -1)):
        if seed >= TRIALS and not (np.isinf(value) & np.isfinite(error)).any():
            break
        try:
            other = _Perturbed(given, plain, continuous, np.random.default_rng(seed), sign)(variable)
        except (ValueError, IndexError, AssertionError):
            other = np.nan
        with np.errstate(invalid="ignore"):
            gap = np.where(other == value, 0.0, np.abs(other - value))
        error = np.maximum(error, np.where(np.isnan(gap), np.inf, MARGIN * gap))
    return error
