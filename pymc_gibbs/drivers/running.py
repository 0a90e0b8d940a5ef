"""Runs chains on threads or on an executor, shows their progress, and stops them on Ctrl-C."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait

from rich import progress

from pymc_gibbs.drivers.chain_job import ChainJob, Draws, Recipe, pack, run_remotely

REFRESH = 0.1  # seconds


def progress_bar(shown: bool, unit: str) -> progress.Progress:
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(complete_style="#1764f4", finished_style="#1764f4"),
        progress.MofNCompleteColumn(),
        progress.TextColumn(f"{{task.fields[speed]:,.0f}} {unit}/s"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    return progress.Progress(*columns, disable=not shown, auto_refresh=False)


@contextlib.contextmanager
def _reporting(recipe: Recipe, jobs: Sequence[ChainJob], shown: bool) -> Iterator[Callable[[], None]]:
    if not shown:
        yield lambda: None
        return
    with progress_bar(shown, "draws") as bar:
        tasks = [bar.add_task("", start=False, total=recipe.tune + recipe.draws, speed=0) for _ in jobs]

        def report() -> None:
            for k, (task, job) in enumerate(zip(tasks, jobs, strict=True)):
                if done := job.tuned + job.drawn:
                    bar.start_task(task)
                phase = "tuning" if job.tuned < recipe.tune else "drawing" if job.drawn < recipe.draws else "done"
                speed = done / job.seconds if job.seconds else 0
                bar.update(task, description=f"Chain {k} {phase if done else 'waiting'}", completed=done, speed=speed)
            bar.refresh()

        try:
            yield report
        finally:
            report()


def run_chains(
    recipe: Recipe, jobs: Sequence[ChainJob], out: Draws, cores: int, executor: Executor | None, shown: bool
) -> None:
    """Until all chains have ended, or one has failed. Signals go to this thread, which only waits."""
    in_process = executor is None or type(executor) is ThreadPoolExecutor
    if in_process:
        recipe.sampler.program.load_kernels()
    with _reporting(recipe, jobs, shown) as report, contextlib.ExitStack() as stack:
        pool = executor or stack.enter_context(ThreadPoolExecutor(cores))
        (_run_on_threads if in_process else _run_elsewhere)(recipe, jobs, out, pool, report)


def _run_on_threads(
    recipe: Recipe, jobs: Sequence[ChainJob], out: Draws, pool: Executor, report: Callable[[], None]
) -> None:
    """The kernels hold no GIL, and write straight into `out`."""
    pending: set[Future] = set()
    try:
        for k, job in enumerate(jobs):
            pending.add(pool.submit(job.run, recipe, {name: x[k] for name, x in out.items()}))
        while pending and not any(job.error for job in jobs):
            pending = wait(pending, REFRESH, FIRST_COMPLETED).not_done
            report()
    finally:
        for job in jobs:
            job.stop.set()
        wait([future for future in pending if not future.cancel()])


def _run_elsewhere(
    recipe: Recipe, jobs: Sequence[ChainJob], out: Draws, executor: Executor, report: Callable[[], None]
) -> None:
    """A chain's draws arrive when it ends."""
    packed = pack(recipe, jobs)
    pending: dict[Future, int] = {}
    try:
        for k in range(len(jobs)):
            pending[executor.submit(run_remotely, packed, k)] = k
        while pending and not any(job.error for job in jobs):
            for future in wait(pending, REFRESH, FIRST_COMPLETED).done:
                k = pending.pop(future)
                _receive(future, jobs[k], {name: x[k] for name, x in out.items()})
            report()
    finally:
        for future in pending:
            future.cancel()


def _receive(future: Future, job: ChainJob, out: Draws) -> None:
    try:
        draws, *state = future.result()
    except Exception as error:  # the executor's own, such as a lost worker
        job.error = error
        return
    for name, values in draws.items():
        out[name][...] = values
    job.tuned, job.drawn, job.seconds, job.error = state
