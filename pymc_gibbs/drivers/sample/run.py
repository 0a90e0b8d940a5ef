"""A run in compiled code, from its plan to its result."""

import contextlib
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pymc.util import get_random_generator
from threadpoolctl import threadpool_limits

from pymc_gibbs.drivers.assignment import Assignment
from pymc_gibbs.drivers.draw_check import check_draws
from pymc_gibbs.drivers.repeats import continuous_variables
from pymc_gibbs.drivers.sample.arguments import Arguments
from pymc_gibbs.drivers.sample.chain_job import ChainJob, CompiledRun, Draws, Output
from pymc_gibbs.drivers.sample.likelihood import likelihood_outputs
from pymc_gibbs.drivers.sample.min_ess import Lengthening
from pymc_gibbs.drivers.sample.minor_modes import MinorModes, about_relocations
from pymc_gibbs.drivers.sample.pooling import Pooling, Stage, probes_of
from pymc_gibbs.drivers.sample.processes import executor_for
from pymc_gibbs.drivers.sample.progress import complaining, reporting
from pymc_gibbs.drivers.sample.recording import (
    Recording,
    log_density_outputs,
    restarts_of,
    statistic_outputs,
    variable_outputs,
)
from pymc_gibbs.drivers.sample.resources import check_memory, on_disk
from pymc_gibbs.drivers.sample.running import Pause, run_chains
from pymc_gibbs.drivers.sample.saved.checkpoint import Checkpoint
from pymc_gibbs.drivers.sample.saved.earlier import Earlier, settings_of
from pymc_gibbs.drivers.sample.saved.fingerprint import check_fingerprint, fingerprint, plan_digest
from pymc_gibbs.drivers.sample.saved.in_result import beside_result
from pymc_gibbs.drivers.sample.saved.state import GROUP, SavedRun
from pymc_gibbs.drivers.sample.saved.warm_start import WarmStart
from pymc_gibbs.drivers.sample.trust import check_convergence, concerns_of_run, say, say_what_is_missing, worst_rhat
from pymc_gibbs.drivers.sample.uncrossed import check_crossing
from pymc_gibbs.errors import SamplingError
from pymc_gibbs.graph.compat.results import add_group, group_of
from pymc_gibbs.kernels.core.blas_threads import one_blas_thread
from pymc_gibbs.plan.iteration import floor_of, iteration_of
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.warm_up.account import concerns

_log = logging.getLogger("pymc_gibbs")


class Run:
    """It begins, goes on from an `earlier` run, or warms up again `after` one that proved to need tempering.

    It keeps no plan, since that holds copies of the data.
    """

    @one_blas_thread()
    def __init__(
        self,
        call: Arguments,
        posterior: Posterior,
        assignments: Sequence[Assignment],
        earlier: Earlier | None = None,
        checkpoint: Checkpoint | None = None,
        warm: WarmStart | None = None,
        after: "Run | None" = None,
    ) -> None:
        if unused := call.keywords.for_other_steps:
            _log.warning("None of PyMC's steps is needed, so the options for %s are not used.", ", ".join(unused))
        self._call, self._checkpoint, self._fingerprint = call, checkpoint, fingerprint(posterior)
        if earlier:
            check_fingerprint(earlier.saved.fingerprint, self._fingerprint, posterior)
        elif warm:
            warm.check(posterior)
        self._settings = dict(earlier.saved.settings) if earlier else settings_of(call)
        self._is_warm = self._settings.setdefault("is_warm", bool(warm and not earlier))
        self._seconds, self._groups = (earlier.saved.seconds, earlier.groups) if earlier else (0.0, {})
        if after:
            self._settings = after._settings | {"tempering": True, "is_warm": False}
            self._seconds, self._groups = after._elapsed, after._groups
        self._has_labels = posterior.target.has_labels
        self._continuous, self._reading = continuous_variables(assignments), posterior.reading
        self._unknowns = {v: replace(x, transform=None) for v, x in posterior.target.unknowns.items()}

        outputs = self._compile(posterior, assignments)
        self._out = self._allocate(
            outputs, max([self._compiled.rows, *(earlier.saved.rows if earlier else ())]), earlier
        )
        self._plan = plan_digest(self._compiled.sampler.program, [x.request for x in assignments])
        if earlier:
            earlier.fill(self._out, posterior)
            self._jobs, stage = earlier.chains(posterior, self._plan, self._compiled.warmup_rows)
        else:
            rngs = get_random_generator(call.random_seed).spawn(call.chains)
            self._jobs = [_job(call, assignments, k, rng, warm) for k, rng in enumerate(rngs)]
            stage = None
        stage = stage or Stage(may_end=self._settings["may_end"])
        minor_modes = MinorModes(posterior.target) if self._compiled.probes and not stage.passed else None
        (first, *others), has_draws = (
            assignments,
            bool(earlier and max(earlier.saved.rows) > self._compiled.warmup_rows),
        )
        may_temper = call.tempering is None and "jump" in first.request.moves and not first.request.tempering
        # Under a flat prior the chains may be apart because they run off, which tempering would hide.
        compared = () if posterior.graph.improper else self._compiled.variables
        check = partial(check_crossing, variables=compared, has_labels=self._has_labels and bool(self._continuous))
        watches = may_temper and not (others or has_draws or stage.passed)
        self._pooling = Pooling(stage, minor_modes, self._is_warm, check if watches else None)

    def _compile(self, posterior: Posterior, assignments: Sequence[Assignment]) -> dict[str, Output]:
        """What depends on the run's length is settled by its first call."""
        call, settings, steps = self._call, self._settings, len(assignments)
        for_lp, deferred_lp = log_density_outputs(posterior, call, settings.get("defers_lp"))
        settings["defers_lp"] = deferred_lp is not None
        floors = settings.setdefault("floors", floor_of(call.expected_draws * call.thin * steps, call.warmup * steps))
        outputs = variable_outputs(posterior.graph, call) | for_lp | likelihood_outputs(posterior, call)
        # With several steps, each reads the others' variables.
        read = {v for output in outputs.values() for v in output.node.variables} if steps == 1 else None
        parts = [iteration_of(x.planned, x.request, read=read, floors=floors) for x in assignments]
        outputs |= statistic_outputs(parts)
        if not self._checkpoint:
            check_memory(outputs, call.rows, "fewer draws with thin, or give a checkpoint")
        self._recording = Recording(call, outputs, deferred_lp)
        sweep, loops = [s for part in parts for s in part.statements], [x for part in parts for x in part.loops]
        rows = sum(factor.logp.size for factor in posterior.target.factors)
        may_end = settings.setdefault("may_end", call.tune is None and not call.keeps_warmup)
        probes = probes_of(call.warmup, call.chains, self._is_warm, rows, may_end)
        self._compiled = replace(
            CompiledRun.compile(sweep, loops, outputs, call.warmup, call.draws, call.thin, call.keeps_warmup),
            variables=[v for v in posterior.target.unknowns if v.size],
            # Plain Gibbs is asked for to be seen as it is, so its chains stay in their modes.
            probes=probes if any(x.request.moves for x in assignments) else (),
            open_ended=call.min_ess is not None,
            is_in_python=bool(posterior.target.python_ops(*(v for v in posterior.target.unknowns if not v.integer))),
        )
        return outputs

    def _allocate(self, outputs: Mapping[str, Output], rows: int, earlier: Earlier | None) -> Draws:
        """With a checkpoint, draws that do not fit in memory go to files beside it."""
        rows = max(rows, self._compiled.warmup_rows + earlier.draws) if earlier else rows
        if self._checkpoint:
            try:
                check_memory(outputs, 2 * self._call.chains * rows, "")
            except MemoryError:
                layout, folder = self._compiled.layout.items(), self._checkpoint.path.parent
                return {
                    name: on_disk(folder, (self._call.chains, rows, *shape), kind) for name, (shape, kind) in layout
                }
        return self._compiled.allocate(self._call.chains, rows=rows)

    def result(self) -> Any:
        """Runs the chains. A failure raises a `SamplingError`, with the draws so far."""
        call, jobs, lengthening = self._call, self._jobs, Lengthening(self._call, self._out, self._continuous)
        self._began, interrupted, failure = time.perf_counter(), False, None
        try:
            try:
                self._run(lengthening)
            except KeyboardInterrupt:
                _log.warning("Interrupted: returning the draws so far, without convergence checks. resume= goes on.")
                interrupted = True
            if self._checkpoint and not any(job.error for job in jobs):
                self._save(self._checkpoint)
        except OSError as error:
            failure = error
        for restart in restarts_of(jobs):
            _log.info("%s", restart)
        result = self._filled(is_sound=not any(job.error for job in jobs))
        if result is not None and (trips := result["posterior"].attrs.get("gibbs_round_trips")):
            _log.info("Tempering made these round trips to the prior and back, by chain: %s.", trips)
        say_what_is_missing(result, call, [max(job.progress.rows - self._compiled.warmup_rows, 0) for job in jobs])
        if cause := next((job.error for job in jobs if job.error), failure):
            raise _with_draws(cause, "Sampling stopped", result)
        if not result["posterior"].sizes["draw"]:
            return result
        try:
            check_draws(self._reading, result, outputs=True)
            result = self._recording.with_log_densities(result)
            found = [lengthening.concern] if lengthening.concern else []
            if call.checks and not interrupted:
                check_convergence(call, result, (worst := worst_rhat(call, result))[0])
                accounts = [job.progress.account for job in jobs if job.progress.account is not None]
                moved = about_relocations([job.relocation for job in jobs if job.relocation], len(jobs))
                found += concerns_of_run(
                    call, result, [*concerns(accounts), *moved], self._continuous, self._has_labels, worst
                )
            say(result, found)
        except Exception as error:
            raise _with_draws(error, "Sampling ended, but what follows it failed", result) from error
        return result

    def _run(self, lengthening: Lengthening) -> None:
        call, compiled, jobs, out = self._call, self._compiled, self._jobs, self._out
        blas_cores, complain = call.keywords["blas_cores"], complaining(compiled, jobs, out, call.cores)
        with (
            executor_for(call, compiled) as executor,
            threadpool_limits(blas_cores) if isinstance(blas_cores, int) else contextlib.nullcontext(),
            one_blas_thread(),  # here too, since threadpoolctl obeys only the thread that first set a limit
            reporting(compiled, jobs, out, call.display, lambda: lengthening.status) as draw_bars,
        ):

            def meanwhile(pause: Pause) -> None:
                complain()
                draw_bars()
                if self._checkpoint and self._checkpoint.is_due:
                    with pause():
                        if not any(job.error for job in jobs):
                            self._save(self._checkpoint)

            run_chains(compiled, jobs, self._pooling, out, call.threads, executor, meanwhile, lengthening)

    def _save(self, checkpoint: Checkpoint) -> None:
        rows = [job.progress.rows for job in self._jobs]
        checkpoint.save(self._out, rows, self._compiled.warmup_rows, self._recording.forms, self._state)

    def _filled(self, is_sound: bool) -> Any:
        """A chain that failed was stopped within a sweep, so such a run has no state; and no result without a draw."""
        rows = [job.progress.rows for job in self._jobs]
        kept = self._recording.kept(rows)
        if not (is_sound or kept.draws):
            return None
        result = self._recording.result(self._out, self._jobs, kept, self._elapsed)
        if is_sound:
            variables = {str(name): x.values for name, x in group_of(result, "posterior").items()}
            add_group(result, GROUP, self._state(beside_result(self._out, rows, kept, variables)).as_dataset())
        for name, group in self._groups.items():
            add_group(result, name, group)
        return result

    @property
    def _elapsed(self) -> float:
        return self._seconds + time.perf_counter() - self._began

    def positions(self) -> list[dict[str, np.ndarray]]:
        positions = []
        for job in self._jobs:
            point = {**job.start, **dict(zip(self._compiled.variables, job.progress.position, strict=False))}
            positions.append({v.name: self._unknowns[v].in_model_order(x) for v, x in point.items()})
        return positions

    def _state(self, draws: dict[str, Any]) -> SavedRun:
        jobs, positions = self._jobs, self.positions()
        rows, exact = [job.progress.rows for job in jobs], ([job.state() for job in jobs], self._pooling.stage)
        return SavedRun(
            self._settings, self._fingerprint, rows, positions, draws, self._elapsed, self._plan, lambda: exact
        )


def _job(
    call: Arguments, assignments: Sequence[Assignment], chain: int, rng: np.random.Generator, warm: WarmStart | None
) -> ChainJob:
    posterior, values = assignments[0].posterior, call.given[chain]
    start, given = posterior.start(values, rng), posterior.graph.initialised.union(values)
    for assignment in assignments if call.warmup else ():
        start = assignment.settled(start, given, rng)
    if warm:
        start = warm.start(chain, start, posterior, values)
    return ChainJob(start, rng, is_given=bool(given), earlier=warm.adaptations_of(chain) if warm else ())


def _with_draws(cause: BaseException, what: str, result: Any) -> SamplingError:
    if isinstance(cause, SamplingError):
        error = cause
    else:
        error = SamplingError(f"{what}: {cause!r}")
        error.__cause__ = cause
    error.idata = result
    return error
