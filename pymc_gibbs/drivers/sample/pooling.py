"""The barriers of warm-up, at which the chains share what they have learnt."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_gibbs.drivers.sample.chain_job import ChainJob, CompiledRun, News
from pymc_gibbs.drivers.sample.minor_modes import MinorModes
from pymc_gibbs.plan.choice.trial import Lesson

LEAST_TUNE = 100
PROBES = 24  # of each chain; a few dozen passes over the data, beside warm-up's hundreds
FIRST_BARRIER = 0.3  # of warm-up
EARLY_ENDS = FIRST_BARRIER, 0.45, 0.7
WORTH_SAVING = 1e8  # nanoseconds a chain

_log = logging.getLogger("pymc_gibbs")


def barriers(tune: int, chains: int) -> list[int]:
    """They are counts of iterations, so that the draws depend on no clock."""
    return [round(FIRST_BARRIER * tune), tune] if chains > 1 and tune >= LEAST_TUNE else []


def probed_iterations(barrier: int) -> range:
    """In the second half of those up to the `barrier`, or as much more as it takes."""
    step = max(1, barrier // (2 * PROBES))
    return range(barrier - (PROBES - 1) * step, barrier + 1, step)


class Stage(NamedTuple):
    """Whether warm-up `may_end` early, once it has settled; and the iteration of the latest barrier `passed`."""

    may_end: bool
    passed: int = 0


class Pooling:
    """`minor_modes` holds the model's data, and is let go at the first barrier. Without it no chain is moved."""

    def __init__(self, stage: Stage, minor_modes: MinorModes | None) -> None:
        self.stage, self._minor_modes = stage, minor_modes

    def warm_up(self, compiled: CompiledRun, jobs: Sequence[ChainJob], reach: Callable[[int], bool]) -> bool:
        """`reach` runs all chains to an iteration, and says whether they got there. So does this, for warm-up's end."""
        tune = compiled.tune
        for now in [round(share * tune) for share in EARLY_ENDS]:
            if self.stage.may_end and now > self.stage.passed:
                if not reach(now):
                    return False
                self._pool_and_judge(jobs, now, tune)
        for barrier in barriers(tune, len(jobs)):
            if barrier > self.stage.passed:
                if not reach(barrier):
                    return False
                self._pool(jobs)
                self.stage = Stage(False, barrier)
        return True

    def _pool_and_judge(self, jobs: Sequence[ChainJob], now: int, tune: int) -> None:
        """Ends warm-up if it has settled, and the rest of it is worth saving."""
        by_step = zip(*(job.progress.lessons for job in jobs), strict=True)
        trials = [each for each in by_step if isinstance(each[0], Lesson)]
        self._pool(jobs)
        self.stage = Stage(max(x.work for each in trials for x in each) * (tune - now) >= WORTH_SAVING, now)
        is_settled = all(x.has_settled and x.leader == each[0].leader for each in trials for x in each)
        if self.stage.may_end and is_settled and not any(job.news and job.news.position is not None for job in jobs):
            for job in jobs:
                job.progress.iterations, job.progress.spared = tune, tune - now
            self.stage = Stage(False, tune)

    def _pool(self, jobs: Sequence[ChainJob]) -> None:
        """Give news to chains that wait at a barrier. What a chain learnt in a mode that it leaves is dropped."""
        minor_modes, self._minor_modes = self._minor_modes, None
        moves = minor_modes.relocations([job.progress.probes for job in jobs]) if minor_modes else []
        donors = {move.chain: jobs[move.donor] for move in moves}
        for move in moves:
            _log.info("%s", move)
            jobs[move.chain].relocation = move
        lessons = [donors.get(k, job).progress.lessons for k, job in enumerate(jobs)]
        for k, job in enumerate(jobs):
            job.news = News(lessons, donors[k].progress.probes[-1] if k in donors else None)
        for job in jobs:
            job.progress.probes = ()
