"""Plans the search for modes, and the moves that follow each sweep to cross between them."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pymc_gibbs.algebra.expression import Node, Var, constant
from pymc_gibbs.graph.factor import Transform
from pymc_gibbs.plan.choice.plain import CANNOT, PlainSweep, moved_by, names_of, size_of
from pymc_gibbs.plan.discrete.summing import Summed, summed_out
from pymc_gibbs.plan.modes.jumps import Jumps
from pymc_gibbs.plan.modes.landscape import Landscape
from pymc_gibbs.plan.modes.pinned import Pinned, pinned_choices
from pymc_gibbs.plan.modes.search import Chart, Search
from pymc_gibbs.plan.modes.stillness import Stillness
from pymc_gibbs.plan.modes.structure import Structure, spins_of, structure_of, switches_of
from pymc_gibbs.plan.modes.surveys import searched
from pymc_gibbs.plan.smooth.block import SmoothBlock
from pymc_gibbs.plan.smooth.independence import IndependenceSampler
from pymc_gibbs.plan.smooth.marginal import Marginal
from pymc_gibbs.plan.smooth.reparameterisation import Reparameterisation
from pymc_gibbs.plan.smooth.space import Space, transform_of
from pymc_gibbs.plan.tuner import Tuner
from pymc_gibbs.plan.update import Candidate, Conditional, Crossing, Refused, Update, View, reason_of
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.statements import Statement

SEARCH = "a search for modes"
UNIMODAL = "the posterior is proved to have one mode"
# Rows and elements. Where only scales are suspect, a larger model's climbs would cost more than a tenth of its run.
MOST_ROWS_IF_TAME = 5000

_lock = threading.Lock()


@dataclass
class Survey:
    """Searches as a chain's warm-up begins, and tells the moves. Without `jumps` there is one mode, and one search."""

    landscape: Landscape
    proposer: IndependenceSampler | None
    jumps: Jumps | None = None
    stillness: Stillness | None = None

    def __call__(self, machine: Machine) -> None:
        if chart := searched(self.landscape, machine, Search.chart) if self.jumps else self.shared:
            if self.jumps:
                self.jumps.follow(machine, chart)
            if self.proposer:
                self.proposer.propose_from(machine, [x.mode for x in chart.found])
            if self.stillness:
                machine.load({self.stillness.certain: chart.certain})

    @property
    def shared(self) -> Chart | None:
        with _lock:
            return self._shared

    @cached_property
    def _shared(self) -> Chart | None:
        return searched(self.landscape, None, Search.chart)


@dataclass
class Modes:
    """`refused` says why there is no search, if there is none."""

    crossings: list[Crossing] = field(default_factory=list)
    survey: Survey | None = None
    refused: dict[str, str] = field(default_factory=dict)


def plan_modes(plain: PlainSweep, candidates: Sequence[Candidate]) -> Modes:
    if "jump" not in plain.request.moves:
        return Modes(refused={SEARCH: "accelerate leaves out 'jump'"})
    switches, modes = switches_of(plain), Modes()
    stillness = Stillness(switches) if switches else None
    try:
        moves = [update for candidate in candidates for update in candidate.updates]
        _add_search(modes, plain, moves, switches or spins_of(plain), stillness)
    except CANNOT as obstacle:
        modes.refused = {SEARCH: reason_of(obstacle)}
        if pinned := pinned_choices(plain):
            modes.crossings.append(_watch(pinned[:1], "no search", Pinned(pinned[0]), [], constant(0.0)))
    if stillness:
        modes.crossings.append(
            _watch(switches, "watching for a change", stillness, stillness.statements, stillness.is_on)
        )
    return modes


def _watch(variables: Sequence[Var], method: str, tuner: Tuner, statements: list[Statement], is_on: Node) -> Crossing:
    """A crossing that moves nothing, and is there for its tuner's findings."""
    unchecked = View([], []), Conditional("other", {}, [])
    return Crossing(Update(tuple(variables), method, statements, *unchecked, tuners=(tuner,)), is_on)


def _add_search(
    modes: Modes, plain: PlainSweep, moves: Sequence[Update], switches: Sequence[Var], stillness: Stillness | None
) -> None:
    if not (plain.continuous or switches):
        raise Refused("the sweep has no continuous variable")
    if not plain.discrete and all(u.exact and not (u.view.needs or plain.neighbours(u.variables)) for u in plain.own):
        raise Refused("each block is drawn exactly, and depends on no other")
    if any(update.reorders for block in plain.blocks for update in block.updates):
        raise Refused("the components of a stick-breaking mixture come, go and change places by the sweep's own moves")
    labels = [v for v in plain.discrete if v not in switches]
    summed = summed_out(plain.target, labels) if switches else plain.summed
    target, searchable = summed.target if summed else plain.target, {*plain.continuous, *switches}
    if held := [v for f in target.touching(searchable) for v in f.logp.variables if v not in searchable]:
        raise Refused(f"{names_of([min(held, key=lambda v: v.name)])} can be neither moved by it nor summed out")
    structure = structure_of(target, plain.continuous)
    coordinates, proposer = _coordinates_of(plain, moves) if not switches else (None, None)
    if not (structure.suspects or switches):
        if coordinates and proposer:
            modes.survey = Survey(Landscape(coordinates, structure, target, _differentiates(coordinates)), proposer)
        raise Refused(UNIMODAL)
    if coordinates is None:
        _require_affordable(plain, structure, switches)
        coordinates = _whole(plain, summed, switches)
    landscape = Landscape(coordinates, structure, target, _differentiates(coordinates))
    jumps = Jumps(coordinates.log_density(differentiate=False), landscape)
    move = replace(coordinates.moved_by(jumps), extra=True)
    move = summed.then_redrawn(move) if summed else move
    modes.crossings.append(Crossing(replace(move, statements=jumps.now_and_then(move.statements)), jumps.is_on))
    modes.survey = Survey(landscape, proposer, jumps, stillness)


def _differentiates(coordinates: Reparameterisation) -> bool:
    """A marginal has few coordinates, and its gradient is slow to build."""
    return not (isinstance(coordinates, Marginal) or all(v.integer for v in coordinates.space.block))


def _coordinates_of(plain: PlainSweep, moves: Sequence[Update]) -> tuple[Any, IndependenceSampler | None]:
    """Those of the first independence Metropolis that moves everything, with its sampler. A marginal comes first."""
    for move in moves:
        sampler = move.tuners[-1] if move.tuners else None
        if isinstance(sampler, IndependenceSampler) and sampler.log_density.alone and move.sampler is sampler.kind:
            if plain.is_all(moved_by([move])):
                return move.coordinates, sampler
    return None, None


def _require_affordable(plain: PlainSweep, structure: Structure, switches: Sequence[Var]) -> None:
    rows = sum(factor.logp.size for factor in plain.target.factors) + size_of(plain.continuous)
    is_tame = not (structure.locations or switches) and set(structure.suspects) <= {
        *structure.governors,
        *(v for u in plain.own if u.exact for v in u.variables),
    }
    if is_tame and rows > MOST_ROWS_IF_TAME:
        scales = names_of(structure.suspects)
        raise Refused(f"the rest is log-concave given the scales {scales}, and the model is too large to search those")


def _whole(plain: PlainSweep, summed: Summed | None, switches: Sequence[Var]) -> SmoothBlock:
    """All the continuous variables, and then the switches as they are."""
    if not switches:
        return plain.smooth.compiled()
    target = summed.target if summed else plain.target
    transforms = {v: transform_of(target.unknowns[v]) for v in plain.continuous}
    for z in switches:
        free = Var(z.name, z.size, z.interval, integer=True)
        transforms[z] = Transform(free, free, constant(0.0), z)
    return SmoothBlock(target, list(transforms), Space(transforms)).compiled()
