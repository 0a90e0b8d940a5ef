"""Independence Metropolis over a block, from a `Mixture` that warm-up fits and then freezes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_gibbs.algebra.calls import Work
from pymc_gibbs.algebra.expression import Node, Var, concatenate, constant, take
from pymc_gibbs.algebra.functions import equal, less
from pymc_gibbs.kernels.core.control import repeat, when_equal
from pymc_gibbs.kernels.core.structs import Struct
from pymc_gibbs.kernels.core.sweeps import optional
from pymc_gibbs.kernels.mcmc.metropolis import DENSITY_KNOWN, LAST_AT, Settings, independence_metropolis, propose_ahead
from pymc_gibbs.plan.findings import Finding, HeavyWeight
from pymc_gibbs.plan.smooth.log_density import EARLY, RATIONED, LogDensity
from pymc_gibbs.plan.smooth.mixture import Mixture, enough_draws, memory_size, most_modes
from pymc_gibbs.plan.smooth.optimiser import Mode
from pymc_gibbs.plan.smooth.proposal import Proposal, lightest_tails
from pymc_gibbs.plan.smooth.reparameterisation import BlockSampler, Reparameterisation
from pymc_gibbs.plan.tuner import Report
from pymc_gibbs.plan.update import Refused, Sampler, Update
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.record import Record
from pymc_gibbs.runtime.statements import Assign, Run, Statement

MOST_ELEMENTS = 64  # unless the data are tall
GOOD_ACCEPTANCE, POOR_ACCEPTANCE = 0.6, 0.05  # above the first no fit gains much; below the second, walks do better
LEAST_TRIALS = 20  # for an acceptance rate
TRUSTED_SIZE = 14  # dimensions, at which movement is believed in the share accepted; `air_quality` needs this
RAREST_WALKS = 32  # tries for each; they then cost next to nothing
MOST_TRIES, MOST_SHARE = 8, 0.6  # a sweep; and their work, as a share of the rest of the sweep's
WALK_OVER_QUEUED = 4  # the cost of a step that is evaluated alone, in those that are evaluated together
STICKING = 0.5  # the share of accepted proposals that count, since rejections come in runs
MOST_TRIED = 400  # points to fit to; a quadratic in a dozen hyperparameters has 91 terms
LEAST_WEIGHED = 200  # proposals; among fewer, any weight may stand out


def may_be_accepted(size: int, rows: int) -> bool:
    """A posterior is near enough to normal only if the square of its dimension is not far above its rows of data."""
    return size <= MOST_ELEMENTS or size**2 <= 4 * rows


def by_independence(coordinates: Reparameterisation, learns_from_gradients: bool = True) -> Update:
    """It learns sooner from gradients, and can do without."""
    try:
        log_density = coordinates.log_density(differentiate=learns_from_gradients)
    except Refused:
        log_density = coordinates.log_density(differentiate=False)
    log_density = replace(log_density, height=[*log_density.height, *coordinates.beside_height(log_density.value)])
    space = coordinates.space
    names = [v.name for v, free in zip(space.block, space.free, strict=True) for _ in range(free.size)]
    return coordinates.moved_by(IndependenceSampler(log_density, names if log_density.alone else ()))


class MetropolisParameters(NamedTuple):
    mixture: Mixture
    proposes: bool  # if not, the mixture only shapes the walks
    surveyed: int  # the modes that came from a search
    tries: int
    walk_length: float
    walk_period: int


class Learnt(Struct):
    """What the tuner remembers, at the end of the kernel's state."""

    fitted_at: float  # the count of draws at the latest fit
    latest_rate: float  # of acceptance
    modes: float
    surveyed: float


class IndependenceSampler(BlockSampler):
    """Without a `first` proposal, random-walk steps come between the tries, and stand in for them until a search or
    the draws have given one. With one there are no walks, and it is replaced only if it `adapts` and accepts poorly.
    Given the `names` of its coordinates' variables, it reports its heaviest weight.
    """

    method, kind = "independence Metropolis", Sampler.METROPOLIS

    def __init__(
        self, log_density: LogDensity, names: Sequence[str] = (), first: Proposal | None = None, adapts: bool = True
    ) -> None:
        p, count = self.size, self.at_once = log_density.u.size, log_density.at_once
        self.log_density, self.observe = log_density, log_density.observe if adapts else []
        self.glance = log_density.points.statements if log_density.points else []
        self.names, self.first, self.adapts, self.is_due = names, first, adapts, Var("is due", 1)
        self.memory = Var("state of Metropolis", LAST_AT + 2 * p + Learnt.SIZE)
        self.components, self.last_density = Var("proposal", memory_size(p)), self._setting("density")
        queue = Var("queue of proposals", count * (p + 3)) if count else constant(0.0)
        # Without gradients, the densities that it has found say far more of the shape than its draws do.
        learns = adapts and log_density.alone and log_density.gradient is None
        self._tried = Record([log_density.u, log_density.value], rows=MOST_TRIED) if learns else None
        self.move = Run(
            independence_metropolis, p, count, self.memory, self.components, Work(2 * p), queue,
            log_density.u, log_density.value, [*log_density.height, *(self._tried.statements if self._tried else ())],
        )  # fmt: skip
        if isinstance(queue, Var):
            self.move = Run(repeat, 1, [*self._refill(queue), self.move])

    def _setting(self, name: str) -> Node:
        return take(self.memory, np.array([Settings.place(name)]))

    def _refill(self, queue: Var) -> list[Statement]:
        count, p = self.at_once, self.size
        (heights,) = self.log_density.at_many(take(queue, np.arange(count * p)), with_gradients=False)
        refill = [
            Run(propose_ahead, count, p, self.memory, self.components, Work(2 * p), queue),
            Assign(queue, heights, count * (p + 2)),
            Assign(self.memory, constant(count), Settings.place("queued")),
        ]
        if_due = Run(when_equal, self.is_due, 1, [Run(optional, refill, sometimes=True)], sometimes=True)
        return [Assign(self.is_due, equal(self._setting("queued"), 0) * less(0, self._setting("components"))), if_due]

    def resume_at(self, u: Node, density: Node) -> list[Statement]:
        """Statements that tell the next move its start's density, which it then need not find."""
        known = concatenate([density, constant(DENSITY_KNOWN)])
        return [Assign(self.memory, known, Settings.place("density")), Assign(self.memory, u, LAST_AT)]

    def _state(self, machine: Machine) -> tuple[Settings, Learnt]:
        return Settings(machine[self.memory]), Learnt(machine[self.memory][-Learnt.SIZE :])

    def load(self, machine: Machine, parameters: MetropolisParameters | None, tuning: bool) -> None:
        machine.load({self.memory: 0.0})
        (settings, learnt), p = self._state(machine), self.size
        settings.tuning, settings.alone = tuning, self.log_density.alone
        settings.walk_period = settings.tries = learnt.latest_rate = 1
        mixture = Mixture([self.first or Proposal(np.zeros(p), 0.1 * np.eye(p), 1.0)], np.ones(1))
        proposes = self.first is not None
        if parameters and self.adapts and parameters.mixture.modes[0].centre.size == p:
            mixture, proposes, surveyed, settings.tries, settings.walk_length, settings.walk_period = parameters
            learnt.surveyed, learnt.fitted_at = (0, EARLY / 2) if tuning else (surveyed, 0)
        self._use(machine, mixture)
        settings.components *= proposes

    def propose_from(self, machine: Machine, modes: Sequence[Mode]) -> None:
        """These come before an earlier run's fit, which may have had other data."""
        if modes := modes[: most_modes(self.size)]:
            proposals = [Proposal(mode.centre, mode.matrix, lightest_tails(self.size) / 2) for mode in modes]
            self._use(machine, Mixture(proposals, special.softmax([mode.log_mass for mode in modes])))
            self._state(machine)[1].surveyed = len(modes)

    def _mixture(self, machine: Machine) -> Mixture:
        return Mixture.read(machine[self.components], self.size, int(self._state(machine)[1].modes))

    def _use(self, machine: Machine, mixture: Mixture) -> None:
        settings, learnt = self._state(machine)
        # Tails that the user chose are kept, once warm-up has left a start that may be far out in heavier ones.
        settings.components = mixture.write(machine[self.components], defended=self.adapts or bool(settings.tuning))
        learnt.modes, settings.known = len(mixture.modes), min(settings.known, DENSITY_KNOWN)
        settings.proposed = settings.accepted = settings.weights = settings.queued = 0
        settings.largest_log_weight = -np.inf
        if not self.first and (settings.tuning or not settings.walk_length):
            best = 2.38 / np.sqrt(self.size)  # for a normal of the proposal's shape (Roberts, Gelman and Gilks 1997)
            settings.walk_length, settings.walk_rounds = np.sqrt(best * (settings.walk_length or best)), 4

    def _rate(self, machine: Machine) -> float:
        """The acceptance rate of the latest proposal that has been tried enough."""
        settings, learnt = self._state(machine)
        return settings.accepted / settings.proposed if settings.proposed >= LEAST_TRIALS else learnt.latest_rate

    def _walks(self, machine: Machine) -> tuple[bool, int]:
        """Whether to go on proposing, and the tries for each walk: one for each time that two in a row fail."""
        settings, learnt = self._state(machine)
        if self.first or settings.proposed < LEAST_TRIALS:
            return bool(settings.components), int(settings.walk_period)
        rate = self._rate(machine)
        period = round(1 / max((1 - rate) ** 2, 1 / RAREST_WALKS))
        proposes = settings.components > 0 and (rate > POOR_ACCEPTANCE or learnt.modes > 1)
        return proposes, period * (WALK_OVER_QUEUED if self.at_once and period > 1 else 1)

    def adapt(self, machine: Machine, sweep: float) -> None:
        settings, learnt = self._state(machine)
        learnt.latest_rate = self._rate(machine)
        proposes, settings.walk_period = self._walks(machine)
        settings.components *= proposes
        if sweep:
            settings.tries = self._best_tries(machine, sweep)
        is_content = self.first and (settings.proposed < LEAST_TRIALS or learnt.latest_rate >= GOOD_ACCEPTANCE)
        record, points = self.log_density.record, self.log_density.points
        record = points if points and points.count(machine) > RATIONED * record.count(machine) else record
        if is_content or (learnt.surveyed and (points or record).count(machine) < enough_draws(self.size)):
            return
        if (rows := self.log_density.fresh_rows(machine, learnt, record)) is not None:
            draws, gradients = np.hsplit(rows, [self.size])
            exact = gradients if gradients.size and settings.alone else None
            tried = self._tried.latest(machine, MOST_TRIED) if self._tried else None
            if fit := self._mixture(machine).refitted(draws, exact, tried):
                self._use(machine, fit)

    def _best_tries(self, machine: Machine, sweep: float) -> int:
        """The tries that move the block most for the work of a `sweep`."""
        (settings, learnt), work = self._state(machine), machine.work_of_a_run(self.memory)
        rest, tries = max(sweep - settings.tries * work, 0.0), np.arange(1, MOST_TRIES + 1)
        stays = (1 - STICKING * max(learnt.latest_rate, POOR_ACCEPTANCE)) ** tries
        ess_per_cost = (1 - stays) / (1 + stays) / (rest + tries * work)
        return 1 + int(np.argmax(ess_per_cost * ((tries - 1) * work <= MOST_SHARE * rest)))

    def parameters(self, machine: Machine) -> MetropolisParameters:
        (settings, learnt), (proposes, period) = self._state(machine), self._walks(machine)
        counts = int(learnt.surveyed), int(settings.tries)
        return MetropolisParameters(self._mixture(machine), proposes, *counts, settings.walk_length, period)

    def report(self, machine: Machine) -> Report:
        """It sticks in tails that a short trial never meets, the more so the more it rejects in many dimensions."""
        (settings, learnt), rate = self._state(machine), self._rate(machine)
        return Report(
            reliability=rate ** (min(self.size, MOST_ELEMENTS) / TRUSTED_SIZE) if settings.alone else 1.0,
            acceptance=settings.accepted / settings.proposed if settings.proposed else np.nan,
            least_work=machine.work_of_a_run(self.is_due) / self.at_once if self.at_once else 0.0,
            modes=int(learnt.surveyed),
        )

    def findings(self, machine: Machine) -> list[Finding]:
        settings, p = self._state(machine)[0], self.size
        if settings.tuning or not (self.names and settings.proposed >= LEAST_WEIGHED and settings.weights):
            return []
        main, heaviest = self._mixture(machine).modes[0].unskewed(), machine[self.memory][LAST_AT + p :][:p]
        furthest = np.argmax(np.abs(heaviest - main.centre) / np.linalg.norm(main.factor, axis=1))
        return [HeavyWeight(self.names[int(furthest)], 1 / settings.weights)]
