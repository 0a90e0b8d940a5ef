"""Where a free variable lives: by its family, and by its transform, which may restrict it further."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.mixture import _HurdleRV
from pymc.logprob import transforms as core_transforms
from pytensor.graph.basic import Variable

from pymc_gibbs.algebra.expression import BELOW_ONE, REALS, TINY, Const, Interval, Node, Var, concatenate, constant
from pymc_gibbs.graph import ordinal, univariate
from pymc_gibbs.graph.detached import lowered
from pymc_gibbs.graph.factor import Unknown
from pymc_gibbs.graph.families import is_wishart, kind_of, parameters_of, untransposed
from pymc_gibbs.graph.interpreter import Interpreter
from pymc_gibbs.graph.tensor import Tensor, as_tensor, elementwise

POSITIVE: Interval = (0.0, np.inf)
_FIXED: dict[Any, Interval] = {
    **dict.fromkeys(["half_flat", "log_normal", "half_student_t", "half_cauchy", "gamma", "exponential"], POSITIVE),
    **dict.fromkeys(["inverse_gamma", "poisson", "negative_binomial"], POSITIVE),
    **dict.fromkeys(["beta", "bernoulli"], (0.0, 1.0)),
    "geometric": (1.0, np.inf),
}
_KNOWN_TRANSFORMS = {
    "log": "LogTransform",
    "positive": "LogExpM1",
    "logodds": "LogOddsTransform",
    "interval": "IntervalTransform",
    "ordered": "Ordered",
    "simplex": "SimplexTransform",
    "zero_sum": "ZeroSumTransform",
    "covariance": "CholeskyCovTransform",
}


def transform_kind(transform: Any) -> str:
    """Which of PyMC's own transforms this is, in either its ordinary or its `pm.dims` form."""
    kind = core_transforms.IntervalTransform if type(transform) is transforms.Interval else type(transform)
    if not kind.__module__.startswith("pymc."):
        return "other"
    return next((name for name, known in _KNOWN_TRANSFORMS.items() if kind.__name__ == known), "other")


def chain_of(transform: Any) -> list[Any]:
    if isinstance(transform, core_transforms.ChainedTransform):
        return [link for part in transform.transform_list for link in chain_of(part)]
    return [] if transform is None else [transform]


def _family_interval(dist: Variable, read: Interpreter) -> Interval:
    kind = kind_of(dist)
    if kind is PartialObservedRV:
        return _family_interval(dist.owner.inputs[0], read)
    if kind is pm.Mixture.rv_type:
        lows, highs = zip(*(_family_interval(x, read) for x in dist.owner.inputs[2:]), strict=True)
        return min(lows), max(highs)
    if kind is pm.Categorical.rv_type:
        return 0, read.tensor(parameters_of(dist)[0]).shape[-1] - 1
    if kind not in univariate.DENSITIES:
        return REALS
    density = univariate.DENSITIES[kind]
    given = dict(zip(univariate.parameter_names(density), parameters_of(dist), strict=True))
    ends = {
        univariate.half_normal: ("mu", None),
        univariate.point_mass: ("at", "at"),
        univariate.binomial: (None, "n"),
    }.get(density, ("lower", "upper"))
    low, high = _FIXED.get(density.__name__, POSITIVE if density is univariate.binomial else REALS)
    low = read.tensor(given[ends[0]]).node.lower if ends[0] in given else low
    return low, read.tensor(given[ends[1]]).node.upper if ends[1] in given else high


def _transform_bounds(transform: Any, dist: Variable, read: Interpreter) -> tuple[Tensor, Tensor]:
    kind = transform_kind(transform)
    ends: Any = (None, None)
    if kind in ("log", "positive", "logodds") or (kind == "ordered" and getattr(transform, "positive", False)):
        ends = (0.0, 1.0 if kind == "logodds" else None)
    elif kind == "interval" and hasattr(transform, "args_fn"):
        ends = transform.args_fn(*dist.owner.inputs)
    elif kind == "interval":
        if transform.lower.ndim or transform.upper.ndim:
            raise NotImplementedError
        ends = lowered([transform.lower, transform.upper])
    lower, upper = (
        read.tensor(end) if isinstance(end, Variable) else as_tensor(default if end is None else end)
        for end, default in zip(ends, REALS, strict=True)
    )
    return lower, upper


def _keeps_order(transform: Any, lower: Tensor, upper: Tensor) -> bool:
    """Whether a transform's inverse is one increasing function for every element."""
    same = all(isinstance(end.node, Const) and end.node.lower == end.node.upper for end in (lower, upper))
    return (
        transform_kind(transform) in ("log", "positive", "logodds", "interval") and same and lower.node.lower > -np.inf
    )


def describe(
    name: str, dist: Variable, transform: Any, shape: tuple[int, ...], read: Interpreter
) -> tuple[Unknown, Node]:
    """The variable, and rows of 0 or -inf for what its transform demands beyond its interval."""
    (dist, axes), chain = untransposed(dist), chain_of(transform)
    kinds = list(map(transform_kind, chain))
    dtype = np.dtype(dist.dtype)
    unknown = Unknown(name, Var(name, math.prod(shape)), shape, dtype)
    nothing = constant(0.0)
    if kind_of(dist) is pm.Dirichlet.rv_type and kinds in ([], ["simplex"]) and axes is None:
        return replace(
            unknown, var=Var(name, unknown.var.size, (TINY, 1.0), logged=["log"]), kind="simplex", core=1
        ), nothing
    if kind_of(dist) is pm.ZeroSumNormal.rv_type and kinds == ["zero_sum"] and axes is None:
        return replace(unknown, kind="zero_sum", core=dist.owner.op.ndim_supp), nothing
    if is_wishart(dist) and kinds == ["covariance"]:
        return replace(unknown, kind="covariance", core=2), nothing

    low, high = _family_interval(dist, read)
    integer = dtype.kind in "biu"
    try:
        bounds = [_transform_bounds(link, dist, read) for link in chain]
    except NotImplementedError:
        bounds, kinds = [], ["other"]
    sorted_last = kinds[1:] == ["ordered"] and bounds[1][0].node.lower < 0 and _keeps_order(chain[0], *bounds[0])
    understood = sorted_last or kinds in ([], ["log"], ["positive"], ["logodds"], ["interval"], ["ordered"])
    refusal = ""
    if not understood or (chain and axes is not None and "ordered" in kinds):
        refusal, bounds = f"its transform {type(transform).__name__} restricts it in a way that has no rule", []
    elif not integer and _has_atoms_or_ties(dist):
        refusal = "its distribution has no density that an update could use"
    for lower, upper in bounds[:1]:
        low, high = max(low, lower.node.lower), min(high, upper.node.upper)
    if low > high or (low == high and not integer and not refusal):
        raise ValueError(f"its bounds are empty: the lower is {low:g} and the upper {high:g}")
    if not integer:
        low, high = (TINY if low == 0 else low), (BELOW_ONE if high == 1 else high)
    logged = [] if integer or low <= 0 else ["log", "log1m"] if high < 1 else ["log"]
    value = Tensor(Var(name, unknown.var.size, (low, high), integer, logged), shape)
    demands = [elementwise(univariate.between, lower, value, upper).node for lower, upper in bounds[:1]]
    order = 0
    if "ordered" in kinds and not refusal:
        order = 1 if getattr(chain[-1], "ascending", True) else -1
        demands.append(ordinal.increasing(value[..., ::order]))
    assert isinstance(value.node, Var)
    unknown = replace(unknown, var=value.node, kind="integer" if integer else "real", order=order, refusal=refusal)
    return unknown, concatenate([nothing, *demands])


def _has_atoms_or_ties(dist: Variable) -> bool:
    """Whether a continuous distribution puts its mass on points or on a surface."""
    kind = kind_of(dist)
    if kind in (pm.Mixture.rv_type, PartialObservedRV):
        return any(
            map(_has_atoms_or_ties, dist.owner.inputs[2:] if kind is pm.Mixture.rv_type else dist.owner.inputs[:1])
        )
    singular = (pm.Censored, pm.DiracDelta, pm.Dirichlet, pm.ZeroSumNormal, pm.Wishart)
    return kind in [family.rv_type for family in singular] or kind is _HurdleRV
