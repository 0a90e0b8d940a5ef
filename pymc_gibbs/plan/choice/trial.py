"""Warm-up's choice among candidate sweeps, and of the sweeps a draw, by movement for counted work.

Candidate 0 is the plain sweep. It leads at first, unless another `opens`. In rounds that grow apart, each other
candidate has a turn with a limited allowance of work. The turns are measured (`measuring`) and scored (`scoring`), and
the best leads from then on, with others in support (`deciding`). Every candidate is valid alone, no choice looks at the
present state, and all is frozen when warm-up ends. So a poor choice costs speed and never validity.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.kernels.core import sweeps
from pymc_gibbs.kernels.core.control import when_equal
from pymc_gibbs.kernels.core.sweeps import Steering
from pymc_gibbs.plan.choice.account import Account, CandidateAccount
from pymc_gibbs.plan.choice.deciding import FIRST_ROUND, MOST_SWEEPS, OVERTAKING_RATIO, Budget, Standing, pooled
from pymc_gibbs.plan.choice.ess import watched_values
from pymc_gibbs.plan.choice.measuring import Measurements, Sweeps
from pymc_gibbs.plan.choice.observers import OBSERVED, observers_of
from pymc_gibbs.plan.choice.scoring import Contender
from pymc_gibbs.plan.schedule import Control
from pymc_gibbs.plan.smooth.nuts import reported
from pymc_gibbs.plan.update import Tuner, Update
from pymc_gibbs.runtime.cost import Meter
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.record import Record
from pymc_gibbs.runtime.statements import Assign, Labelled, Run, Statement

LEARNING = "warm-up's records"
LEAST_WARM_UP = 100  # iterations; a shorter one has too few draws to fit a move to
NEARLY_INDEPENDENT = 0.7  # an ESS a sweep of exact draws that no candidate could much improve
LEAST_ALLOWANCE, ALLOWANCE = 1.5e6, 0.25  # for a turn: nanoseconds, and a share of the leader's work so far
TURN_ROWS, WINDOW_ROWS = 300, 1000  # sweeps in a turn, and recorded in a window; more would cost and say little more
OPENING_SWEEPS = 16  # an iteration, from the survey's modes: enough that one proposal is all but sure to be accepted
LOCAL_WINDOWS = 5  # of two iterations each, that come before those sweeps if the user chose the start
OPENING_ACCEPTANCE, SLOW_SWEEP = 0.4, 1e5  # the second in nanoseconds
REJUDGING = 1.4  # the growth in iterations at which a leader that had no challenger is measured again


def next_window(end: int) -> int:
    """The count of iterations at which tuners next adapt, after they did so at `end`."""
    return 2 * end if end > 2 * OBSERVED else end + min(max(2, end // 3), max(10, end // 9))


class Lesson(NamedTuple):
    """What one chain's warm-up has to tell the others."""

    leader: int
    scores: dict[int, float]
    ess: dict[int, float]
    of_tuners: list[Any]
    work: float  # of an iteration
    has_settled: bool


@dataclass
class _State:
    standing: Standing
    least_costs: Sequence[float] = ()  # of a sweep of each candidate
    seen: Measurements = field(default_factory=Measurements)
    others: Sequence[Lesson] = ()  # for the next decision
    opens_in: int = 0  # windows, until the one that opens from the survey's modes
    rows: int = 0  # of the record, that have been read
    unbroken: bool = True  # whether the latest window was recorded to its end
    judged: int = 0  # the iteration at which the scores were last found
    warm_up_work: dict[str, float] = field(default_factory=dict)


class Trial(Tuner):
    """`statements` are one iteration. Each chain has a shallow copy, with a `state` of plain data.

    `budgets` are for warm-up and for afterwards.
    `first_cost` is that of a plain sweep, roughly. It is `conjugate` if it is exact with no latents. Unless they are
    `stored`, variables that a candidate integrates out are drawn only when a move needs them.
    """

    def __init__(
        self,
        control: Control,
        contenders: Sequence[Contender],
        updates: Sequence[Update],
        variables: Sequence[Var],
        budgets: Sequence[Budget],
        *,
        first_cost: float = math.inf,
        conjugate: bool = False,
        stored: bool = True,
    ) -> None:
        self.control, self.contenders, self.budgets = control, contenders, budgets
        self.first_cost, self.conjugate, self.stored = first_cost, conjugate, stored
        self.opener = max(k for k, c in enumerate(contenders) if c.opens or not k)
        self.accepting = {update.label: update.tuner for update in updates if update.tuner or update.exact}
        self.latents = frozenset(augmentation.latent for update in updates for augmentation in update.view.needs)
        self.meter, self.iterations = Meter(), Var("iterations", 1)
        self.support = Var("support", 2 * len(contenders))
        self.observers = observers_of([c.tuners for c in contenders], self.meter)
        watched = watched_values(variables)
        self.positive = np.array([x.lower >= 0 and not x.integer for x in watched for _ in range(x.size)], bool)
        tally = [control.at("candidate"), control.at("current"), self.meter, reported("divergences")]
        self.record = Record([*tally, *watched], rows=WINDOW_ROWS + 1)
        self.statements = self._iteration()
        self.state = _State(Standing(0))

    def _iteration(self) -> list[Statement]:
        def when(name: str, value: int, statements: Sequence[Statement]) -> Statement:
            return Run(when_equal, self.control.at(name), value, statements, sometimes=True)

        count, body = len(self.contenders), list(self.contenders[0].statements)
        if count > 1:
            body = [when("current", k, c.statements) for k, c in enumerate(self.contenders)]
        body.append(when("recording", 1, [Labelled(LEARNING, self.record.statements)]))
        observe = [Assign(self.iterations, self.iterations + 1), *(s for x in self.observers for s in x.statements)]
        loop = Run(sweeps.sweeps, count, self.meter, self.control, self.support, body, sometimes=True)
        return [loop, when("tuning", 1, [Labelled(LEARNING, observe)])]

    def _tuners_of(self, candidates: Collection[int] | None = None) -> list[Tuner]:
        chosen = [c for k, c in enumerate(self.contenders) if candidates is None or k in candidates]
        return list({id(tuner): tuner for c in chosen for tuner in c.tuners}.values())

    def completed(self, machine: Machine) -> int:
        """Iterations of warm-up."""
        return int(machine[self.iterations][0])

    def start(self, machine: Machine, tuning: bool) -> None:
        least_costs = [sum(tuner.least_work(machine) for tuner in c.tuners) for c in self.contenders]
        self.state = _State(Standing(self.opener if tuning else 0), least_costs)
        for tuner in self._tuners_of():
            tuner.start(machine, tuning)
        steering = Steering(machine[self.control])
        steering.tuning, steering.stored, steering.rows_wanted = tuning, self.stored, WINDOW_ROWS * tuning
        self._lead(machine, *self._allocation(machine, tuning))
        self._open(machine)

    def put_off_opening(self, machine: Machine) -> None:
        """A start on the flank of a mode that the survey missed would be left at once. From its bulk, it is not."""
        self.state.opens_in = LOCAL_WINDOWS
        self._lead(machine, *self._allocation(machine, tuning=True))

    def _open(self, machine: Machine) -> None:
        """A proposal from the survey's modes takes the chain away from a start that may be absurd."""
        if explorers := [k for k, c in enumerate(self.contenders) if c.known_modes(machine)]:
            self._give_turn(machine, explorers[0], OPENING_SWEEPS, math.inf)

    def adapt(self, machine: Machine, last: bool) -> None:
        state, standing, now = self.state, self.state.standing, self.completed(machine)
        challenged = self._measure(machine, now)
        state.opens_in -= 1
        if state.opens_in == -1 and not last:
            self._follow_the_survey(machine)
        if now >= FIRST_ROUND and (challenged or last or state.others or now >= REJUDGING * state.judged):
            self._judge(machine, now, last)
        if last and now < LEAST_WARM_UP and (standing.leads_since or now < FIRST_ROUND):
            standing.leader = self.opener
        challenger = (
            standing.leader if last or self._is_ideal() else standing.next_challenger(now, len(self.contenders))
        )
        count, support = self._allocation(machine, tuning=not last)
        running = {0, standing.leader, challenger, *support}
        for tuner in self._tuners_of(None if last else running):
            tuner.adapt(machine, last)
        cost = count * state.seen.costs.get(standing.leader, 0.0)
        for observer in self.observers:
            observer.ration(machine, now, {0, standing.leader, *support}, standing.dropped, cost)
        steering = Steering(machine[self.control])
        steering.tuning, steering.rows_wanted = not last, 0 if last else WINDOW_ROWS
        self._lead(machine, count, support)
        if challenger != standing.leader:
            allowance = ALLOWANCE * min(now, OBSERVED) * standing.sweeps * cost / count
            each = math.ceil(TURN_ROWS / (next_window(now) - now))
            self._give_turn(machine, challenger, each, max(LEAST_ALLOWANCE, allowance))
        if state.opens_in == 0 and not last:
            self._open(machine)
        if last:
            state.warm_up_work, state.seen = machine.work_by_label(), Measurements(state.seen.costs)

    def _follow_the_survey(self, machine: Machine) -> None:
        """Proposals that are mostly accepted lead at once, if the other sweeps would be slow to learn from."""
        for k, contender in enumerate(self.contenders):
            accepted = min((tuner.acceptance(machine) for tuner in contender.tuners), default=0.0)
            is_slow = self.state.seen.costs.get(k, 0.0) > SLOW_SWEEP
            if k and is_slow and contender.known_modes(machine) and accepted > OPENING_ACCEPTANCE:
                self.state.standing.leader = k
                return

    def _measure(self, machine: Machine, now: int) -> bool:
        """Read the sweeps of the latest window. Whether any was a challenger's."""
        state, steering, count = self.state, Steering(machine[self.control]), self.record.count(machine)
        unbroken, state.unbroken = state.unbroken, steering.rows_wanted > 0
        rows, state.rows = self.record.latest(machine, count - state.rows + unbroken), count
        if len(rows) < 2:
            return False
        (turn, ran), (costs, divergences), values = rows[1:, :2].T, np.diff(rows[:, 2:4], axis=0).T, rows[1:, 4:]
        values[:, self.positive] = np.log(np.maximum(values[:, self.positive], 1e-300))
        state.seen.add(Sweeps(turn, ran, costs, divergences, values), now, unbroken, int(steering.leaders_count))
        for k, cost in state.seen.costs.items():
            state.seen.costs[k] = max(cost, state.least_costs[k])
        return bool((turn != state.standing.leader).any())

    def _judge(self, machine: Machine, now: int, last: bool) -> None:
        state, standing = self.state, self.state.standing
        measured = state.seen.of([k for k in range(len(self.contenders)) if k not in standing.dropped])
        scores = {k: self.contenders[k].score(machine, x, is_plain=not k) for k, x in measured.items()}
        standing.ess |= {k: x.ess for k, x in measured.items()}
        for k in measured.keys() - {0}:
            for tuner in (x for x in self.contenders[k].tuners if x not in self.contenders[0].tuners):
                tuner.fit_into_sweep(machine, measured[k].cost)
        # Pooled scores are less noisy, and the same in all chains, so they need no margin.
        margin = 1.0 if state.others else OVERTAKING_RATIO
        standing.decide(pooled(scores, [x.scores for x in state.others]), state.seen, now, margin)
        if standing.leader in measured:
            usual = pooled(standing.ess, [x.ess for x in state.others])[standing.leader]
            standing.choose_sweeps(min(standing.ess[standing.leader], usual), measured[standing.leader].cost, last)
            if not self.budgets[-1].surplus(standing.sweeps, measured[standing.leader].cost):
                standing.drop_hopeless(state.least_costs)
        state.judged, state.others = now, ()

    def _is_ideal(self) -> bool:
        """Whether exact draws leave nothing to gain, and there is no surplus to spend on other moves."""
        standing = self.state.standing
        if not self.conjugate or standing.leader or standing.ess.get(0, 0.0) <= NEARLY_INDEPENDENT:
            return False
        return not self.budgets[-1].surplus(standing.sweeps, self.state.seen.costs[0])

    def _allocation(self, machine: Machine, tuning: bool) -> tuple[int, dict[int, float]]:
        """The sweeps in an iteration: the leader's, and those of each candidate that supports it.

        The plain sweep backs up any other leader, since it reaches tails and necks that a fitted move may miss. But a
        sweep that may diverge is no support where another can be, or where the leader has undone the funnel.
        """
        standing, costs = self.state.standing, self.state.seen.costs
        leader, cost = standing.leader, costs.get(standing.leader, self.first_cost)
        others = {k: c for k, c in enumerate(self.contenders) if k != leader and k in costs}
        tried = [k for k in others if not k or (k in standing.scores and k not in standing.dropped)]
        safe = [k for k in tried if not others[k].may_diverge(machine)]
        backstops = {k for k, c in others.items() if c.known_modes(machine) > 1}
        if 0 in others and (0 in safe or not (safe or self.contenders[leader].decouples)):
            backstops.add(0)
        elif leader and safe:
            backstops.add(max(safe, key=standing.scores.__getitem__))
        supporters = {k: costs[k] for k in sorted({*safe, *backstops})} if leader in costs else {}
        count, support = self.budgets[not tuning].divide(
            standing.sweeps, cost, supporters, backstops & supporters.keys()
        )
        if leader and 0 not in costs:
            support[0] = count / MOST_SWEEPS
        return count, {k: rate for k, rate in support.items() if rate}

    def _lead(self, machine: Machine, count: int, support: dict[int, float]) -> None:
        steering = Steering(machine[self.control])
        steering.candidate = steering.leader = self.state.standing.leader
        steering.count = steering.leaders_count = count
        steering.limit = math.inf
        machine[self.support][: len(self.contenders)] = [support.get(k, 0) for k in range(len(self.contenders))]

    def _give_turn(self, machine: Machine, candidate: int, count: int, allowance: float) -> None:
        steering = Steering(machine[self.control])
        steering.candidate, steering.count, steering.limit = candidate, count, machine[self.meter][0] + allowance

    def lesson(self, machine: Machine) -> Lesson:
        standing = self.state.standing
        scores = {k: x for k, x in standing.scores.items() if k not in standing.dropped}
        of_tuners = [x.lesson(machine) for x in self._tuners_of()]
        work = Steering(machine[self.control]).leaders_count * self.state.seen.costs.get(standing.leader, 0.0)
        has_settled = standing.has_settled(self.completed(machine))
        return Lesson(standing.leader, scores, dict(standing.ess), of_tuners, work, has_settled)

    def learn(self, machine: Machine, lessons: Sequence[Lesson]) -> None:
        """The next decision is made on all chains' scores, and what leads elsewhere gets another turn."""
        standing, own = self.state.standing, self.lesson(machine)
        self.state.others = [x for x in lessons if x[:3] != own[:3]]
        if leaders := {x.leader for x in lessons} - {standing.leader}:
            standing.reopen(leaders, self.completed(machine))
        for k, tuner in enumerate(self._tuners_of()):
            tuner.learn(machine, [x.of_tuners[k] for x in lessons])

    def forget(self, machine: Machine) -> None:
        """All that was measured, since the chain has been moved elsewhere."""
        self.state.seen = Measurements(self.state.seen.costs)
        self.state.standing.reopen(self.state.standing.dropped, self.completed(machine))

    def set_aside(self, machine: Machine) -> None:
        """Do without the candidate whose sweep has failed, for the rest of this window."""
        steering, count = Steering(machine[self.control]), len(self.contenders)
        if steering.busy:
            machine[self.support][int(steering.current) :: count] = 0
            if steering.current == steering.candidate:
                self._give_turn(machine, (int(steering.current) + 1) % count, int(steering.count), math.inf)

    def kept(self, machine: Machine) -> list[str]:
        return [self.contenders[self.state.standing.leader].name] if len(self.contenders) > 1 else []

    def account(self, machine: Machine) -> Account:
        state, standing, leading = self.state, self.state.standing, self._tuners_of([self.state.standing.leader])
        counts = machine[self.support][: len(self.contenders)].tolist()
        counts[standing.leader] = Steering(machine[self.control]).leaders_count
        figures = state.seen.costs, standing.ess, standing.scores
        candidates = [
            CandidateAccount(c.name, k == standing.leader, counts[k], *(x.get(k, math.nan) for x in figures))
            for k, c in enumerate(self.contenders)
        ]
        work = {label: x - state.warm_up_work.get(label, 0.0) for label, x in machine.work_by_label().items()}
        acceptance = {label: x.acceptance(machine) if x else 1.0 for label, x in self.accepting.items()}
        findings = [x for tuner in self._tuners_of() for x in tuner.findings(machine, leads=tuner in leading)]
        return Account(state.warm_up_work, work, acceptance, candidates, findings)
