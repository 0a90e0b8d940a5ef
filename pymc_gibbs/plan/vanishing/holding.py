"""Puts a target into the form that a chain can hold, and makes the updates that lead into it and out."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pymc_gibbs.algebra.expression import Node, Var, concatenate, constant, total, unpacked
from pymc_gibbs.algebra.functions import equal, function, less, minimum
from pymc_gibbs.graph.model import ModelGraph
from pymc_gibbs.kernels.core.control import when_equal
from pymc_gibbs.plan.reach import UNDERFLOW
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.smooth.space import Space, is_continuous
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Update, View
from pymc_gibbs.plan.vanishing.concentrations import (
    MOST_SHAPE,
    of_exploding_concentrations,
    shapes_of,
    with_capped_concentrations,
)
from pymc_gibbs.plan.vanishing.plateaus import without_overflow
from pymc_gibbs.plan.vanishing.standardised import SWAMPING, Standardisation, of_vanishing_scales, standardised
from pymc_gibbs.runtime.statements import Assign, Run, Statement

NON_CENTRED = "non-centred"


class Held(NamedTuple):
    """The sweeps work on `target`. The statements `enter` come before them, and the updates `leave` after.

    `memory` is what those keep from one iteration to the next.
    """

    target: Target
    changes: Sequence[Standardisation] = ()
    enter: Sequence[Statement] = ()
    leave: Sequence[Update] = ()
    memory: Sequence[Var] = ()

    def written(self, variables: Iterable[Var]) -> list[Var]:
        """The model's own variables, for which these stand."""
        effects = {change.standard: change.effects for change in self.changes}
        return unpacked(effects.get(v, v) for v in variables)


def held(graph: ModelGraph, target: Target, request: Request) -> Held:
    """A request for one rule, for a particular scan or for plain Gibbs gets the model as it was written."""
    is_particular = request.rule or request.elementwise or request.weights or request.blocks
    if is_particular or "interweave" not in request.moves or not request.standardises:
        return Held(target)
    names = set(request.names)
    movable = dict.fromkeys(v for v in target.unknowns if v.name in names and v in target.point)
    target = without_overflow(with_capped_concentrations(target, movable), movable)
    found = {
        x.effects: x
        for x in (*of_vanishing_scales(graph, target, movable), *of_exploding_concentrations(target, movable))
    }
    if not (changes := [found[v] for v in movable if v in found]):
        return Held(target)
    changed = standardised(target, changes)
    # The standardised effects hold more digits than the effects. They are found anew only after a move from outside.
    sources = frozenset().union(*(change.present.variables for change in changes))
    now = concatenate([constant(1.0), *(v for v in target.unknowns if v in sources)])
    seen, is_known = Var("as last left", now.size), Var("is known", 1)
    find: list[Statement] = [Assign(change.standard, change.present) for change in changes]
    enter: list[Statement] = [
        Assign(is_known, equal(total(equal(now, seen)), now.size)),
        Run(when_equal, is_known, 0, find, sometimes=True),
    ]
    leave: list[Statement] = [*(Assign(change.effects, change.value) for change in changes), Assign(seen, now)]
    return Held(
        changed, changes, enter, [_leaving(target, changed, changes, leave)], [seen, *(x.effects for x in changes)]
    )


def _leaving(target: Target, changed: Target, changes: Sequence[Standardisation], leave: list[Statement]) -> Update:
    """Its conditional lets the self-check compare the two forms of the posterior."""
    effects, standard = tuple(change.effects for change in changes), [change.standard for change in changes]
    names = {factor.name for factor in target.touching(effects)}
    before, after = ([factor for factor in x.factors if factor.name in names] for x in (target, changed))
    sources = frozenset(standard).union(*(change.value.variables for change in changes))
    space = Space.of(changed.unknowns, [v for v, x in changed.unknowns.items() if v in sources and is_continuous(x)])
    density = [*(factor.logp for factor in after), *(-change.log_jacobian for change in changes)]
    conditional = Conditional("other", {}, density, probe=[*space.nudge(), *leave])
    return Update(effects, NON_CENTRED, leave, View(before, []), conditional, exact=False, extra=True)


def rounded_away(graph: ModelGraph, target: Target) -> dict[str, Node]:
    """By the name of some effects, rows that are 1 where their values have lost the digits that their density needs."""
    found = {}
    for change in of_vanishing_scales(graph, target, [v for v in target.unknowns if v in target.point]):
        least = math.exp(SWAMPING) * minimum(function("abs", change.centre), 1.0) + math.exp(UNDERFLOW)
        found[change.effects.name] = less(change.scale, least)
    for factor in target.factors:
        if (shapes := shapes_of(factor)) and isinstance(factor.value, Var) and shapes[0].variables:
            found[factor.name] = less(MOST_SHAPE, shapes[0])
    return found
