"""Progress bars, under the names of `pm.sample`'s options."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from rich import progress
from rich.console import Console, RenderableType
from rich.text import Text
from rich.theme import Theme

from pymc_gibbs.drivers.pace import Complaint
from pymc_gibbs.drivers.sample.chain_job import STATISTIC, ChainJob, CompiledRun, Draws

STYLES = ("split", "combined", "split+stats", "stats+split", "combined+stats", "stats+combined")
BLUE = "#1764f4"

_log = logging.getLogger("pymc_gibbs")


@dataclass(frozen=True)
class Display:
    """`style` is one of `STYLES`, or empty for no bar."""

    style: str
    theme: Any = None

    @classmethod
    def of(cls, progressbar: Any, theme: Any) -> "Display":
        if not isinstance(progressbar, str):
            return cls("split+stats" if progressbar else "", theme)
        if progressbar not in STYLES:
            raise ValueError(f"progressbar must be True, False or one of {STYLES}, not {progressbar!r}.")
        return cls(progressbar, theme)


class _Bars(progress.Progress):
    footer = ""

    def get_renderables(self) -> Iterator[RenderableType]:
        yield from super().get_renderables()
        if self.footer:
            yield Text(self.footer)  # so that a variable's name is not read as markup


def progress_bar(shown: bool, unit: str, theme: Any = None) -> _Bars:
    themed = isinstance(theme, Theme)
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn() if themed else progress.BarColumn(complete_style=BLUE, finished_style=BLUE),
        progress.MofNCompleteColumn(),
        progress.TextColumn(f"{{task.fields[speed]:,.0f}} {unit}/s"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(theme=theme) if themed else None
    return _Bars(*columns, console=console, disable=not shown, auto_refresh=False)


def complaining(compiled: CompiledRun, jobs: Sequence[ChainJob], out: Draws, cores: int) -> Callable[[], None]:
    """Gives the function that logs why the run is slow, when that is due. It needs no bar."""
    complaint = Complaint()

    def complain() -> None:
        end = compiled.iterations_for(min(x.shape[1] for x in out.values()))
        left = [end - job.progress.iterations for job in jobs]
        slow = [x for job, count in zip(jobs, left, strict=True) if count and (x := job.progress.slowness)]
        if message := complaint(slow, max(*left, sum(left) / cores)):
            _log.warning(message)

    return complain


@contextlib.contextmanager
def reporting(
    compiled: CompiledRun, jobs: Sequence[ChainJob], out: Draws, display: Display, status: Callable[[], str]
) -> Iterator[Callable[[], None]]:
    """Gives the function that draws the bars anew. `out` fills as the chains run, and may grow.

    `status` says why it has grown, if it has.
    """
    if not display.style:
        yield lambda: None
        return
    chains = range(len(jobs))
    groups = {"All chains": list(chains)} if "combined" in display.style else {f"Chain {k}": [k] for k in chains}
    counted, divergences = [compiled.warmup_rows] * len(jobs), [0] * len(jobs)

    def steps_done(k: int) -> int:
        rows, diverging = max(jobs[k].progress.rows, compiled.warmup_rows), out.get(STATISTIC + "diverging")
        if diverging is not None and "stats" in display.style:
            divergences[k] += int(np.count_nonzero(diverging[k, counted[k] : rows]))
            counted[k] = rows
        return min(jobs[k].progress.iterations, compiled.tune) + rows - compiled.warmup_rows

    with progress_bar(True, "draws", display.theme) as bar:
        tasks = {name: bar.add_task("", start=False, speed=0) for name in groups}

        def report() -> None:
            each = compiled.tune + min(x.shape[1] for x in out.values()) - compiled.warmup_rows
            for name, members in groups.items():
                done = list(map(steps_done, members))
                phase = "tuning" if min(done) < compiled.tune else "drawing" if min(done) < each else "done"
                text = f"{name} {phase if any(done) else 'waiting'}"
                if count := sum(divergences[k] for k in members):
                    text += f", [red]{count:,} diverged[/]"
                if any(done):
                    bar.start_task(tasks[name])
                seconds = sum(jobs[k].progress.seconds for k in members)
                speed, total = seconds and sum(done) / seconds, each * len(members)
                bar.update(tasks[name], description=text, completed=sum(done), total=total, speed=speed)
            bar.footer = status()
            bar.refresh()

        try:
            yield report
        finally:
            report()
