"""The barriers of warm-up, at which the chains share what they have learnt."""

import logging
from collections.abc import Callable, Sequence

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


class Pooling:
    """`minor_modes` holds the model's data, and is let go at the first barrier. Without it no chain is moved."""

    def __init__(self, minor_modes: MinorModes | None) -> None:
        self._minor_modes = minor_modes

    def warm_up(self, compiled: CompiledRun, jobs: Sequence[ChainJob], reach: Callable[[int], bool]) -> bool:
        """`reach` runs all chains to an iteration, and says whether they got there. So does this, for warm-up's end."""
        tune = compiled.tune
        stops = [round(share * tune) for share in EARLY_ENDS] * compiled.may_end_warm_up
        while stops and reach(now := stops.pop(0)):
            by_step = zip(*(job.progress.lessons for job in jobs), strict=True)
            trials = [each for each in by_step if isinstance(each[0], Lesson)]
            self._pool(jobs)
            if max(x.work for each in trials for x in each) * (tune - now) < WORTH_SAVING:
                break
            is_settled = all(x.has_settled and x.leader == each[0].leader for each in trials for x in each)
            if is_settled and not any(job.news and job.news.position is not None for job in jobs):
                for job in jobs:
                    job.progress.iterations, job.progress.spared = tune, tune - now
                return True
        for barrier in [x for x in barriers(tune, len(jobs)) if x > jobs[0].progress.iterations]:
            if any(job.error for job in jobs) or not reach(barrier):
                return False
            self._pool(jobs)
        return not any(job.error for job in jobs)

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
