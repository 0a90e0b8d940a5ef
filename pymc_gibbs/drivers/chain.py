"""One chain of a compiled sweep, with its warm-up. Both drivers run this."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.errors import SamplingError, describe_failure
from pymc_gibbs.kernels import control
from pymc_gibbs.plan.planner import Planned
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.schedule import sweep
from pymc_gibbs.plan.update import Tuner
from pymc_gibbs.runtime.program import Machine, Program
from pymc_gibbs.runtime.statements import Run, Statement

FIRST_WINDOW = 25  # iterations; each later window of warm-up is as long as all before it
SWEEPS_STAT = "gibbs_sweeps"


def repeated(statements: list[Statement], times: int) -> list[Statement]:
    return statements if times == 1 else [Run(control.repeat, times, statements)]


def sweeps_of(planned: Planned, request: Request, times: int) -> list[Statement]:
    return repeated(sweep(planned.units, request.scan, request.weights), times)


def tuners_of(*plans: Planned) -> list[Tuner]:
    return [update.tuner for planned in plans for update in planned.updates if update.tuner]


@dataclass(frozen=True)
class Sampler:
    """All that a chain needs, as plain data that can go to another process."""

    program: Program
    tuners: Sequence[Tuner]


class Chain:
    def __init__(
        self,
        sampler: Sampler,
        rng: np.random.Generator,
        tuning: bool,
        externals: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.machine = Machine(sampler.program, rng, externals)
        self.tuning = tuning
        self._tuners = list(map(copy.copy, sampler.tuners))
        self._tuned, self._window_end = 0, FIRST_WINDOW
        for tuner in self._tuners:
            tuner.start(self.machine, tuning)

    def run(self, tape: str, times: int = 1) -> None:
        """Iterate. Adaptation happens at fixed counts, so the draws do not depend on how calls are cut."""
        try:
            while self.tuning and self._tuned + times >= self._window_end:
                now = self._window_end - self._tuned
                self.machine.run(tape, now)
                self._tuned, self._window_end, times = self._window_end, 2 * self._window_end, times - now
                for tuner in self._tuners:
                    tuner.adapt(self.machine, last=False)
            self._tuned += times
            self.machine.run(tape, times)
        except KernelFailure as failure:
            raise SamplingError(describe_failure(failure.status, failure.label)) from None

    def stop_tuning(self) -> None:
        for tuner in self._tuners if self.tuning else ():
            tuner.adapt(self.machine, last=True)
        self.tuning = False
