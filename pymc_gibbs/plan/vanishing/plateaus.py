"""Parameters that may overflow, where the data no longer care how large they are.

As its shape grows, a negative binomial tends to a Poisson, and the posterior to the prior. At 1e308 the shape overflows
and the density is NaN, which a chain takes for a wall: a vague prior loses its tail, and a flat one looks proper.
So the children see the parameter only up to 1e100, if their density has stopped changing well before.
"""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np

from pymc_gibbs.algebra.calls import KernelFailure, python_ops
from pymc_gibbs.algebra.expression import Node, Power, Var, add, constant, fixed_values, substitute, total, walk
from pymc_gibbs.algebra.functions import Function, argument_of, exp, log, maximum, minimum
from pymc_gibbs.algebra.slopes import is_affine
from pymc_gibbs.plan.reach import UNDERFLOW, reaches
from pymc_gibbs.plan.target import Target

LEVEL = 1e-6  # a change in log density, from 1e50 to 1e100, that counts as none


def without_overflow(target: Target, movable: Collection[Var]) -> Target:
    """For the `movable` variables whose priors let an exponential or a reciprocal of them overflow."""
    for h, part in list(_growing_parts(target, movable)):
        if h in target.far_reaching or not any(x.least < UNDERFLOW for x in reaches(target, 1 / part, [h])):
            continue
        children = [f for f in target.touching([h]) if f.name != h.name and part in walk([f.logp])]
        near, far = (_value_at(h, part, -UNDERFLOW * share) for share in (0.5, 1.0))
        if children and _is_level(target, add(0.0, *(total(factor.logp) for factor in children)), h, near, far):
            clamped = (minimum if far[0] > near[0] else maximum)(h, far)
            target = target.restated({factor: factor.replaced({h: clamped}) for factor in children})
            target.far_reaching |= {h}
    return target


def _growing_parts(target: Target, movable: Collection[Var]) -> Iterator[tuple[Var, Node]]:
    """Each power of a positive h or of exp(a h + b) that grows without bound, inside a function such as log Γ."""
    nodes = walk(factor.logp for factor in target.factors)
    for part in walk(x for node in nodes if isinstance(node, Function) and node.name != "require" for x in node.args):
        base, power = (part.args[0], part.exponent) if isinstance(part, Power) else (part, 1.0)
        for h in part.variables if len(part.variables) == 1 else ():
            exponent = argument_of(base, "exp")
            grows = (base is h and h.lower > 0 and power < 0) or (exponent is not None and is_affine(exponent, [h]))
            if grows and h in movable and h.size == part.size:
                yield h, part


def _value_at(h: Var, part: Node, logarithm: float) -> np.ndarray:
    """Of `h`, at which `part` has this logarithm. That is linear in h, or else in log h."""
    leave = (lambda t: t) if is_affine(log(part), [h]) else exp
    at_zero, at_one = (substitute(log(part), {h: leave(constant(t, h.size))}) for t in (0.0, 1.0))
    return fixed_values(leave((logarithm - at_zero) / (at_one - at_zero)))


def _is_level(target: Target, density: Node, h: Var, near: np.ndarray, far: np.ndarray) -> bool:
    is_monotone = np.ptp(np.sign(far - near)) == 0 and h.lower < far.min() and far.max() < h.upper
    with contextlib.suppress(KernelFailure):
        if is_monotone and not python_ops([density]):
            evaluate = target.evaluator([density])
            first, second = (float(evaluate({**target.point, h: x})[0][0]) for x in (near, far))
            return abs(first - second) < LEVEL
    return False
