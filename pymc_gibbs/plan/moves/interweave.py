"""Interweaving (Yu and Meng 2011): a second draw of a scale, in the form that the user did not write.

For effects u = m + s·û, the centred form draws s holding u, and the non-centred form holding û. The
first crawls when the data say little of each effect and the second when they say much; both together
mix well in either case. Each is an ordinary update after a change of variables, Jacobian included.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_gibbs.algebra.expression import Node, Var, as_scalar, constant, multiply, take, total
from pymc_gibbs.algebra.functions import equal, less, log
from pymc_gibbs.algebra.slopes import TooLarge
from pymc_gibbs.algebra.terms import Term, free_part, split_terms
from pymc_gibbs.graph.distributions.family import family_of
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.kernels.core.control import when_equal
from pymc_gibbs.plan.coordinates import like
from pymc_gibbs.plan.gaussian.bounds import own_bounds, slack_of
from pymc_gibbs.plan.gaussian.quadratic import affine_factors
from pymc_gibbs.plan.reach import UNDERFLOW, reaches
from pymc_gibbs.plan.rules.gamma import exponent_of, gamma
from pymc_gibbs.plan.rules.normal import normal
from pymc_gibbs.plan.rules.scale import expand_squares, scale
from pymc_gibbs.plan.smooth.one_by_one import one_by_one
from pymc_gibbs.plan.smooth.slice import FEW_ELEMENTS, MOST_ELEMENTS, slice_over
from pymc_gibbs.plan.target import Target, first_that_holds
from pymc_gibbs.plan.update import Refused, Update
from pymc_gibbs.runtime.statements import Assign, Run, Statement

LEAST_SHARE = 1 / 8  # of the elements that a scale multiplies; if fewer are held, the others still pin it
MOST_EFFECTS = 24  # variables that are tried for one scale, since each move costs a pass over its factors


def interweavings(target: Target, h: Var, movable: Collection[Var]) -> Iterator[Update]:
    """The extra draws of a positive variable `h`, one for each variable of effects that it scales."""
    if target.unknowns[h].kind != "real" or h.lower <= 0:  # the rules here would leave a simplex
        return
    near = frozenset().union(*(factor.logp.variables for factor in target.touching([h])))
    effects = [
        u
        for u in movable
        if u in near and u.interval == (-np.inf, np.inf) and target.unknowns[u].kind in ("real", "zero_sum")
        if not target.is_childless(u)
    ]
    largest = sorted(effects, key=lambda u: -u.size)[:MOST_EFFECTS]
    multipliers = {u: multiplier for u in largest if (multiplier := _multiplier(target, h, u)) is not None}
    for u in filter(largest.__contains__, effects):
        own = [factor for factor in target.touching([u]) if factor.name == u.name]
        try:
            if scaled := [f for f in own if family_of(f).location_scale and h in f.parameters["sigma"].variables]:
                yield _holding_standardised(target, h, u, scaled[0])
            elif u in multipliers and u.size >= LEAST_SHARE * sum(v.size for v in multipliers):
                yield _holding_product(target, h, u, multipliers[u])
        except (Refused, TooLarge):
            continue


def log_volume(target: Target, u: Var, s: Node) -> Node:
    """The log Jacobian of scaling `u` by `s`, which must keep its sums zero if they are."""
    unknown = target.unknowns[u]
    if unknown.kind != "zero_sum":
        return log(s)
    width = int(np.prod(unknown.shape[-unknown.core :]))
    if as_scalar(s) is None and take(s, np.arange(s.size) // width * width) is not s:
        raise Refused("the scale varies within a sum")
    return log(s) * np.prod([1 - 1 / length for length in unknown.shape[-unknown.core :]])


def _holding_standardised(target: Target, h: Var, u: Var, prior: Factor) -> Update:
    s, standard = prior.parameters["sigma"], Var(f"standardised {u.name}", u.size)
    entry: list[Statement] = []
    if h.size > FEW_ELEMENTS or u in s.variables:
        raise Refused("it would cost more than it gains")
    if prior.value is u:
        centre, jacobian = prior.parameters.get("mu", constant(0.0)), log_volume(target, u, s)
    elif (scalar := as_scalar(s)) is not None:  # the steps of a walk: it is scaled about its first element
        first = Var("first", 1)
        centre, s, jacobian = first, scalar, (u.size - 1) * log(scalar)
        entry.append(Assign(first, take(u, np.zeros(1, int))))
    else:
        raise Refused("the steps have different scales")
    entry.append(Assign(standard, (u - centre) / s))
    effects = centre + s * standard
    changed = target.changed({u: effects}, entry, jacobian)

    # The children are quadratic in s, so the coordinate to draw is the power of h that s holds.
    powers = [exponent_of(term.statistic, h) for term in split_terms(s, [h])]
    if len(powers) != 1 or not powers[0]:
        raise Refused("the scale is no power of it")
    p, t, leave = powers[0], h, []
    if p != 1:
        t = Var(h.name, h.size, (h**p).interval if own_bounds(h) != (0, np.inf) else h.interval, logged=["log"])
        entry.append(Assign(t, h**p))
        changed, leave = changed.changed({h: t ** (1 / p)}, entry[-1:], (1 / p - 1) * log(t)), [Assign(h, t ** (1 / p))]
    update = first_that_holds(changed, t, lambda target, t: normal(target, [t]), scale, _slice_on_sums)
    # Rounding moves the standardised effects between two draws, which the self-check must not take for a mismatch.
    density = [*update.conditional.log_density, free_part(changed.rewrite(prior.logp), [t])]
    update = replace(update, conditional=replace(update.conditional, log_density=density))
    method = f"interweaving with {u.name!r} non-centred"
    return update.within(entry, [*leave, Assign(u, effects)], variables=(h,), also_moved=(u,), method=method)


def _slice_on_sums(target: Target, t: Var) -> Update:
    """A slice update that costs no pass over the data, for a prior that has no exact draw."""
    if t.size > MOST_ELEMENTS:
        return one_by_one(target, t, most_rows=t.size)
    most_rows = max(t.size, *(v.size for v in target.unknowns))

    def accepts(term: Term) -> bool:
        return bool(affine_factors(term.statistic, [t]) or slack_of(term, [t])) or term.statistic.size <= most_rows

    view, _ = target.view([t], accepts, "cheap")
    return slice_over(view, expand_squares(target.terms(view.factors, [t], stable=True), t), t)


def _multiplier(target: Target, h: Var, raw: Var) -> Node | None:
    """The positive factor in `h` by which the children multiply `raw`."""
    for product in target.products_with(raw):
        scales = [x for x in product.args if h in x.variables]
        if raw in product.args and scales and all(x.lower > 0 and raw not in x.variables for x in scales):
            return multiply(*scales)
    return None


def _holding_product(target: Target, h: Var, raw: Var, s: Node) -> Update:
    held = like(raw, raw.size)
    entry = [Assign(held, s * raw)]
    changed = target.changed({raw: held / s}, entry, -log_volume(target, raw, s))
    update = first_that_holds(changed, h, gamma, scale, _slice_on_sums)
    method = f"interweaving with {raw.name!r} centred"
    if any(reach.least < UNDERFLOW for reach in reaches(target, s, [h])):
        return _above_underflow(update, entry, Assign(raw, held / s), s, also_moved=(raw,), method=method)
    return update.within(entry, [Assign(raw, held / s)], also_moved=(raw,), method=method)


def _above_underflow(update: Update, entry: Sequence[Statement], leave: Statement, s: Node, **changes: Any) -> Update:
    """The centred draw, made only from a scale whose square a double holds, and taken back if it leads to another.

    That keeps a reversible draw valid: an exact one, or a slice of one element.
    """
    (h,) = update.variables
    if not (update.exact or h.size == 1):
        raise Refused("its scale may underflow")
    is_held, before = equal(total(less(UNDERFLOW, log(s))), s.size), like(h, h.size)
    undo = Run(when_equal, is_held, 0, [Assign(h, before)], sometimes=True)
    move = [*entry, Assign(before, h), *update.statements, undo, leave]
    return replace(update, statements=[Run(when_equal, is_held, 1, move, sometimes=True)], **changes)
