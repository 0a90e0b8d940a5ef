"""Centred effects whose scale may vanish, held by the chain in their non-centred form.

Once a scale s is under 1e-16 of the mean, u = mean + s·z no longer holds z; and from 1e-8 on, 1/s² swamps the data in
a Cholesky factor. So z becomes the chain's variable, and u is computed from it after each iteration.
"""

import contextlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.algebra.dependence import pattern
from pymc_gibbs.algebra.expression import (
    REALS,
    TINY,
    Node,
    Var,
    as_scalar,
    constant,
    is_constant,
    substitute,
    total,
    where,
)
from pymc_gibbs.algebra.functions import function, less, log
from pymc_gibbs.graph.distributions.elliptical_form import EllipticalForm, elliptical_form
from pymc_gibbs.graph.distributions.univariate import between
from pymc_gibbs.graph.factor import Factor, Unknown
from pymc_gibbs.graph.model import ModelGraph
from pymc_gibbs.plan import coordinates
from pymc_gibbs.plan.coordinates import like
from pymc_gibbs.plan.gaussian.bounds import own_bounds
from pymc_gibbs.plan.moves.interweave import log_volume
from pymc_gibbs.plan.reach import UNDERFLOW, Reach, reaches
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Refused
from pymc_gibbs.plan.vanishing.residuals import Residual, residuals_in

SWAMPING = math.log(1e-7)  # of a scale's usual size: its precision then leaves the data two digits
ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Standardisation:
    """`effects` are `value` of `standard`, which is `present` of them. Both may hold the effects' parents.

    `priors` are the new forms of the effects' own factors, with the Jacobian in them.
    """

    effects: Var
    standard: Var
    value: Node
    present: Node
    log_jacobian: Node
    priors: Mapping[Factor, Factor]
    scale: Node
    centre: Node


def of_vanishing_scales(graph: ModelGraph, target: Target, movable: Collection[Var]) -> list[Standardisation]:
    """For the `movable` effects whose scales, by the priors of other such variables, may vanish."""

    @cache
    def reaches_of(scale: Node) -> list[Reach]:
        return reaches(target, scale, [v for v in scale.variables if v in movable])

    def may_vanish(u: Var, scale: Node, is_about_zero: bool) -> bool:
        """Effects about zero lose nothing until their squares underflow."""
        # A start is jittered by up to 1, so up to there its size tells the units; beyond, it is an offset.
        size = float(np.abs(target.point[u]).max())
        units = math.log(max(min(size, 1.0), 1e-6 * size, TINY))
        return any(
            reach.least < (UNDERFLOW if is_about_zero else SWAMPING + max(reach.usual, units))
            for reach in reaches_of(as_scalar(scale) or scale)
        )

    def change_of(u: Var, priors: Sequence[Factor]) -> Standardisation | None:
        if u.name in graph.unknowns and (form := elliptical_form(graph, u.name)):
            is_about_zero = is_constant(form.mean, 0)
            return _of_vectors(u, priors, form) if may_vanish(u, form.scale, is_about_zero) else None
        for residual in (x for prior in priors for x in residuals_in(prior, u)):
            if may_vanish(u, residual.scale, residual.node is u):
                return _of_residuals(target, residual, priors)
        return None

    found: list[Standardisation] = []
    for u in movable:
        unknown = target.unknowns[u]
        priors = [factor for factor in target.touching([u]) if factor.name == u.name]
        is_governed = any(len(prior.logp.variables) > 1 for prior in priors)
        if is_governed and unknown.kind in ("real", "zero_sum") and not (unknown.refusal or unknown.order):
            with contextlib.suppress(Refused, KernelFailure):
                found += filter(None, [change_of(u, priors)])
    return found


def _of_vectors(u: Var, priors: Sequence[Factor], form: EllipticalForm) -> Standardisation:
    """Each element in units of its own scale. The correlations stay in the prior."""
    if len(priors) > 1 or u.interval != REALS:
        raise Refused("its transform restricts it")
    z = Var(u.name, u.size)
    present, standard = in_units(u, form.mean, form.scale), Factor(u.name, form.standard_density(z))
    return Standardisation(
        u, z, form.mean + form.scale * z, present, log(form.scale), {priors[0]: standard}, form.scale, form.mean
    )


def in_units(x: Node, centre: Node, scale: Node) -> Node:
    """(x − centre) / scale, or 0 if that is only rounding. Over a tiny scale it would be a start far out."""
    ratio = less(ROUNDING * function("abs", x), function("abs", x - centre)) * ((x - centre) / scale)
    return where(less(function("abs", ratio), np.inf), ratio, 0.0)


def standardised(target: Target, changes: Sequence[Standardisation]) -> Target:
    """The same posterior, after some changes of which parents come first."""
    values: dict[Var, Node] = {}
    walls = []
    for change in changes:
        u = change.effects
        values[u] = value = substitute(change.value, {v: values[v] for v in change.value.variables if v in values})
        lower, upper = own_bounds(u)
        if value.lower < lower or upper < value.upper:
            walls.append(Factor(u.name, between(lower, value, upper)))
    priors = {old: new for change in changes for old, new in change.priors.items()}
    standard = {change.effects: change.standard for change in changes}
    unknowns = [_as_standard(x, standard[v]) if v in standard else x for v, x in target.unknowns.items()]
    changed = target.with_unknowns(unknowns, [*(priors.get(f, f).replaced(values) for f in target.factors), *walls])
    starts = target.evaluate([change.present for change in changes])
    changed.point = {**changed.point, **dict(zip(standard.values(), starts, strict=True))}
    return changed


def _of_residuals(target: Target, residual: Residual, priors: Sequence[Factor]) -> Standardisation:
    """The line is the path without residuals, plus the scale times z. A series z has residuals of its own."""
    u, line, is_kept = residual.effects, residual.line, residual.is_kept
    if (line is not u or target.unknowns[u].kind != "real") and is_kept.any():
        raise Refused("its residuals are not its own elements'")
    keeps_bounds = residual.node is u and {0.0, np.inf, -np.inf}.issuperset(own_bounds(u))
    z = like(u, u.size) if keeps_bounds else Var(u.name, u.size)
    scale, moving = as_scalar(residual.scale) or residual.by_element(residual.scale) + is_kept, z * ~is_kept
    if residual.lags and scale.size > 1:
        rows = (residual.at(scale * moving) - residual.rest) / residual.scale
    else:
        rows = residual.at(moving) - residual.rest
    drawn = residual.path(z) + scale * moving
    value, log_slope = (drawn, constant(0.0)) if line is u else coordinates.constrained(drawn, u)
    centre = residual.path(line)
    present = in_units(line, centre, scale) * ~is_kept + line * is_kept
    log_jacobian = log_volume(target, u, residual.scale) + log_slope
    forms = {prior: prior.replaced({u: z}) for prior in priors if _holds_only(prior.logp, u, is_kept)}
    # The prior sees the residuals as they are meant, and never as a difference of two rounded numbers.
    seen = {u: z if is_kept.any() or residual.lags else value} | {residual.node: residual.scale * rows}
    beside = substitute(residual.prior.logp, {residual.node: rows})
    if seen[u] is z and not _holds_only(beside, u, is_kept):
        raise Refused("its prior holds more than its residuals and its first elements")
    forms[residual.prior] = _standard_prior(residual.prior, substitute(residual.prior.logp, seen), rows, log_jacobian)
    return Standardisation(u, z, value, present, log_jacobian, forms, scale, centre)


def _standard_prior(prior: Factor, logp: Node, rows: Node, jacobian: Node) -> Factor:
    """With the Jacobian in it. If the scale has cancelled, it is of its family's standard member."""
    logp += jacobian if jacobian.size == logp.size else total(jacobian) / logp.size
    others = {name: x for name, x in prior.parameters.items() if name not in ("mu", "sigma")}
    is_standard = logp.variables <= rows.variables.union(*(x.variables for x in others.values()))
    if not ("sigma" in prior.parameters and is_standard and prior.weight == 1) or "lower" in others:
        return Factor(prior.name, logp)
    standard = {"mu": constant(0.0, rows.size), "sigma": constant(1.0, rows.size)}
    parameters = {name: standard.get(name, x) for name, x in prior.parameters.items()}
    return Factor(prior.name, logp, prior.family.removeprefix("log_"), rows, parameters)


def _holds_only(x: Node, u: Var, elements: np.ndarray) -> bool:
    links = pattern(x, u)
    return links is not None and bool(elements[links.indices].all())


def _as_standard(unknown: Unknown, z: Var) -> Unknown:
    if (build := unknown.transform) is None:
        return replace(unknown, var=z, is_angle=False)
    transform = build()
    return replace(
        unknown, var=z, transform=lambda: replace(transform, present=substitute(transform.present, {unknown.var: z}))
    )
