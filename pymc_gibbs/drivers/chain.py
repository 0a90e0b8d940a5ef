"""One chain of a compiled sweep, with its warm-up. Both drivers run this."""

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.errors import SamplingError, describe_failure
from pymc_gibbs.kernels.core.abi import INDEX_OUT_OF_RANGE
from pymc_gibbs.plan.choice.account import Account
from pymc_gibbs.plan.choice.trial import Trial, next_window
from pymc_gibbs.plan.starts.recovery import Recovery
from pymc_gibbs.plan.update import Tuner
from pymc_gibbs.runtime.program import Machine, Point, Program
from pymc_gibbs.runtime.record import Rows


@dataclass(frozen=True)
class Sampler:
    """All that a chain needs, as plain data that can go to another process."""

    program: Program
    tuners: Sequence[Tuner]


class ChainState(NamedTuple):
    """Plain data from which a chain of the same sampler goes on with the same draws."""

    memory: list[tuple[str, np.ndarray]]
    tuning: bool
    tuned: int
    window_end: int
    tuners: list[dict[str, Any]]


class Chain:
    def __init__(
        self,
        sampler: Sampler,
        rng: np.random.Generator,
        tuning: bool,
        externals: Mapping[str, np.ndarray] | None = None,
        helpers: int = 0,
    ) -> None:
        self.machine = Machine(sampler.program, rng, externals, helpers)
        self.tuning, self.seconds_adapting = tuning, 0.0
        self._originals = sampler.tuners
        self._tuners = list(map(copy.copy, sampler.tuners))
        self._tuned, self._window_end = 0, next_window(0)
        for tuner in self._tuners:
            tuner.start(self.machine, tuning)

    @property
    def trials(self) -> list[Trial]:
        return [tuner for tuner in self._tuners if isinstance(tuner, Trial)]

    @property
    def _recoveries(self) -> list[Recovery]:
        return [tuner for tuner in self._tuners if isinstance(tuner, Recovery)]

    @property
    def variables(self) -> list[Var]:
        """Those that its sweeps move."""
        return [v for recovery in self._recoveries for v in recovery.variables]

    def run(self, tape: str, times: int = 1) -> None:
        """Iterate. Adaptation happens at fixed counts, so the draws do not depend on how calls are cut."""
        try:
            if self.tuning:
                self._warm_up(tape, self._tuned + times)
            else:
                self.machine.run(tape, times)
        except KernelFailure as failure:
            raise SamplingError(describe_failure(failure.status, failure.label)) from None

    def _warm_up(self, tape: str, end: int) -> None:
        for recovery in () if self._tuned else self._recoveries:
            recovery.begin(self.machine)
        while self._tuned < end:
            stop = min(end, self._window_end)
            try:
                self.machine.run(tape, stop - self._tuned)
                self._tuned = stop
            except KernelFailure as failure:
                for trial in self.trials:
                    trial.set_aside(self.machine)
                if failure.status == INDEX_OUT_OF_RANGE or not any(x.recover(self.machine) for x in self._recoveries):
                    raise
                self._tuned = self.trials[-1].completed(self.machine)
            if self._tuned == self._window_end:
                self._window_end = next_window(self._window_end)
                began = time.perf_counter()
                for tuner in self._tuners:
                    tuner.adapt(self.machine, last=False)
                self.seconds_adapting += time.perf_counter() - began

    def open_locally(self) -> None:
        """Before the first iteration: the user chose the start, so the chain first finds the mode that it lies in."""
        for trial in self.trials if self.tuning else ():
            trial.put_off_opening(self.machine)

    def stop_tuning(self) -> None:
        for tuner in self._tuners if self.tuning else ():
            tuner.adapt(self.machine, last=True)
        self.tuning = False

    def lessons(self) -> list[Any]:
        """What its warm-up has found, as plain data for `learn`."""
        return [tuner.lesson(self.machine) for tuner in self._tuners]

    def learn(self, lessons_by_chain: Sequence[Sequence[Any]]) -> None:
        for k, tuner in enumerate(self._tuners):
            tuner.learn(self.machine, [lessons[k] for lessons in lessons_by_chain])

    def moved_to(self, point: Point) -> None:
        """Go on with warm-up from another place."""
        self.machine.load(point)
        for trial in self.trials:
            trial.forget(self.machine)
        for recovery in self._recoveries:
            recovery.begin(self.machine)

    def kept_moves(self) -> list[str]:
        """In words, the candidates that warm-up kept; empty where there was no choice."""
        return [name for trial in self.trials for name in trial.kept(self.machine)]

    def account(self) -> Account:
        return reduce(Account.joined, (trial.account(self.machine) for trial in self.trials), Account())

    def snapshot(self) -> ChainState:
        """Of a tuner, it holds the attributes that this chain's copy has bound anew, such as `state`.

        It leaves out the latents, which outlive no sweep; and once warm-up has ended, its records.
        """
        own = [
            {name: x for name, x in vars(tuner).items() if x is not vars(original).get(name)}
            for tuner, original in zip(self._tuners, self._originals, strict=True)
        ]
        latents = frozenset[Var]().union(*(trial.latents for trial in self.trials))
        memory = self.machine.snapshot(lambda v: v in latents or (isinstance(v, Rows) and not self.tuning))
        return ChainState(memory, self.tuning, self._tuned, self._window_end, copy.deepcopy(own))

    def restore(self, state: ChainState) -> None:
        self.machine.restore(state.memory)
        self.tuning, self._tuned, self._window_end = state.tuning, state.tuned, state.window_end
        self._tuners = list(map(copy.copy, self._originals))
        for tuner, own in zip(self._tuners, copy.deepcopy(state.tuners), strict=True):
            vars(tuner).update(own)
