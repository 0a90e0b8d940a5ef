"""Runs chains on threads or on an executor, shows their progress, and stops them on Ctrl-C."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import cloudpickle
from rich import progress

from pymc_gibbs.drivers.chain_job import ChainJob, Draws, Recipe, run_remotely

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
                phase = "tuning" if job.tuned < recipe.tune else "drawing"
                bar.update(
                    task,
                    description=f"Chain {k} {phase}",
                    completed=done,
                    speed=done / max(job.seconds, 1e-9) * bool(job.seconds),
                )
            bar.refresh()

        yield report
        report()


def run_on_threads(recipe: Recipe, jobs: Sequence[ChainJob], out: Draws, cores: int, shown: bool) -> None:
    """The kernels hold no GIL, and signals go to this thread, which only waits."""
    recipe.sampler.program.load_kernels()
    with _reporting(recipe, jobs, shown) as report, ThreadPoolExecutor(cores) as pool:
        try:
            pending = {
                pool.submit(job.run, recipe, {name: x[k] for name, x in out.items()}) for k, job in enumerate(jobs)
            }
            while pending and not any(job.error for job in jobs):
                pending = concurrent.futures.wait(pending, REFRESH, concurrent.futures.FIRST_COMPLETED).not_done
                report()
        finally:
            for job in jobs:
                job.stop.set()


def run_on_executor(recipe: Recipe, jobs: Sequence[ChainJob], out: Draws, executor: Executor, shown: bool) -> None:
    """A chain's draws arrive when it ends."""
    pending = {
        executor.submit(run_remotely, cloudpickle.dumps((recipe, job.start, job.rng))): k for k, job in enumerate(jobs)
    }
    with _reporting(recipe, jobs, shown) as report:
        try:
            while pending:
                for future in concurrent.futures.wait(pending, REFRESH, concurrent.futures.FIRST_COMPLETED).done:
                    k = pending.pop(future)
                    draws, drawn, jobs[k].error = future.result()
                    for name, values in draws.items():
                        out[name][k] = values
                    jobs[k].tuned, jobs[k].drawn = recipe.tune, drawn
                report()
        finally:
            for future in pending:
                future.cancel()
