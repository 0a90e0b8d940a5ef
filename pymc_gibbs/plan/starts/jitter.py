"""Moderate random moves of a variable, which keep it in its own domain."""

import numpy as np
from scipy import special

from pymc_gibbs.algebra.expression import Const, Node, Var, constant, substitute
from pymc_gibbs.graph.factor import Transform, Unknown
from pymc_gibbs.plan.gaussian.bounds import own_bounds
from pymc_gibbs.runtime.program import Point


def jitter(unknown: Unknown, point: Point, radius: float, rng: np.random.Generator) -> np.ndarray:
    """The variable's value in `point`, moved by up to `radius` on the unconstrained scale, as PyMC does for NUTS."""
    value, (lower, upper) = point[unknown.var], own_bounds(unknown.var)
    if unknown.refusal:
        return value
    if unknown.kind == "transformed" and unknown.transform:
        moved = _through_transform(unknown.transform(), point, radius, rng)
        return value if moved is None else moved
    x, noise = value.reshape(unknown.shape), rng.uniform(-radius, radius, unknown.shape)
    if unknown.kind == "real":  # PyMC's initial value for a truncated variable may lie outside its bounds
        x = np.where((lower < x) & (x < upper), x, _well_inside(lower, upper))
    if unknown.kind == "integer" and np.isfinite(upper - lower):
        x = np.where(rng.random(x.shape) < radius, rng.integers(int(lower), int(upper) + 1, x.shape), x)
    elif unknown.kind == "integer":  # by about a Poisson count's standard deviation
        x = np.clip(np.round(x + noise * np.sqrt(1 + np.abs(x))), lower, upper)
    elif unknown.kind == "simplex":
        x = special.softmax(np.log(x) + noise, axis=-1)
    elif unknown.kind == "covariance":
        x = x * np.exp((noise[..., :1] + noise[..., :1].mT) / 2)
    elif unknown.kind == "zero_sum":
        for axis in range(-unknown.core, 0):
            noise -= noise.mean(axis, keepdims=True)
        x = x + noise
    elif np.isfinite(upper - lower):
        x = lower + (upper - lower) * special.expit(special.logit((x - lower) / (upper - lower)) + noise)
    elif np.isfinite(end := lower if np.isfinite(lower) else upper):
        x = end + (x - end) * np.exp(noise)
    else:
        x = x + noise
    return np.ravel(np.sort(x, axis=-1)[..., :: unknown.order] if unknown.order else x).astype(float)


def _well_inside(lower: float, upper: float) -> float:
    if np.isfinite(upper - lower):
        return lower + (upper - lower) / 2
    return lower + 1 if np.isfinite(lower) else upper - 1 if np.isfinite(upper) else 0.0


def _through_transform(
    transform: Transform, point: Point, radius: float, rng: np.random.Generator
) -> np.ndarray | None:
    """None where the transform holds a callback, which constants do not fold."""
    fixed: dict[Var, Node] = {
        v: constant(point[v]) for v in transform.present.variables | transform.value.variables if v in point
    }
    free = substitute(transform.present, fixed) + rng.uniform(-radius, radius, transform.free.size)
    moved = substitute(transform.value, fixed | {transform.free: free})
    return np.array(moved.value) if isinstance(moved, Const) else None


def is_within(unknown: Unknown, x: np.ndarray) -> bool:
    """Whether a value is in the set that proofs about the variable took for granted."""
    v, shaped = unknown.var, x.reshape(unknown.shape)
    if unknown.kind == "simplex" and not np.allclose(shaped.sum(-1), 1):
        return False
    if unknown.kind == "zero_sum" and not all(
        np.allclose(shaped.mean(a), 0, atol=1e-5) for a in range(-unknown.core, 0)
    ):
        return False
    return bool((np.isfinite(x) & (x >= v.lower) & (x <= v.upper)).all())
