"""Reports a discrete choice whose other modes nothing would find, so that the run is tempered or warns."""

from typing import Any

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.plan.choice.plain import PlainSweep, size_of
from pymc_gibbs.plan.findings import Finding, Unsearched
from pymc_gibbs.plan.labels import ENUMERATIONS, FINITE_FAMILIES
from pymc_gibbs.plan.modes.structure import MOST_VALUES
from pymc_gibbs.plan.moves.collapsed import MOST_ELEMENTS
from pymc_gibbs.plan.tuner import Tuner
from pymc_gibbs.runtime.program import Machine


class Pinned(Tuner):
    def __init__(self, variable: Var) -> None:
        self._name = variable.name

    def load(self, machine: Machine, parameters: Any, tuning: bool) -> None:
        pass

    def findings(self, machine: Machine) -> list[Finding]:
        return [Unsearched(self._name)]


def pinned_choices(plain: PlainSweep) -> list[Var]:
    """A few elements with many values, such as change points, that are enumerated only given what they switch."""
    moves = [update for block in plain.blocks for update in (*block.updates, *block.offers)]
    enumerated = {v for u in plain.own if u.conditional.family in FINITE_FAMILIES for v in u.variables}
    collapsed = {v for u in moves if u.also_moved and u.sampler in ENUMERATIONS for v in u.variables}
    found = [v for v in plain.discrete if v in enumerated - collapsed and v.upper - v.lower >= MOST_VALUES]
    return [v for v in found if plain.neighbours([v])] if size_of(found) <= MOST_ELEMENTS else []
