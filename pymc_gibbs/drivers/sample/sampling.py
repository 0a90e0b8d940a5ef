"""`sample`: whole chains in compiled code."""

import contextlib
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from threadpoolctl import threadpool_limits

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.drivers.assignment import Assignment, assign_steps, unassigned, with_reasons
from pymc_gibbs.drivers.base_step import PlannedStep, by_name
from pymc_gibbs.drivers.draw_check import check_draws
from pymc_gibbs.drivers.gibbs import Gibbs
from pymc_gibbs.drivers.repeats import continuous_variables
from pymc_gibbs.drivers.sample.arguments import Arguments
from pymc_gibbs.drivers.sample.chain_job import ChainJob, CompiledRun
from pymc_gibbs.drivers.sample.fallback import is_all_for_nuts, through_pymc
from pymc_gibbs.drivers.sample.keywords import Keywords, initvals_from
from pymc_gibbs.drivers.sample.likelihood import likelihood_outputs
from pymc_gibbs.drivers.sample.min_ess import Lengthening
from pymc_gibbs.drivers.sample.minor_modes import MinorModes, about_relocations
from pymc_gibbs.drivers.sample.pooling import Pooling, barriers, probed_iterations
from pymc_gibbs.drivers.sample.processes import executor_for
from pymc_gibbs.drivers.sample.progress import complaining, reporting
from pymc_gibbs.drivers.sample.recording import (
    Recording,
    log_density_outputs,
    statistic_outputs,
    variable_outputs,
)
from pymc_gibbs.drivers.sample.resources import check_memory
from pymc_gibbs.drivers.sample.running import run_chains
from pymc_gibbs.drivers.sample.trust import concerns_of_run, say, say_what_is_missing
from pymc_gibbs.errors import NotConjugateError, SamplingError
from pymc_gibbs.graph.compat.results import check_convergence
from pymc_gibbs.graph.unreadable import Unreadable
from pymc_gibbs.kernels.core.blas_threads import one_blas_thread
from pymc_gibbs.plan.checks.reading import ReadingCheck
from pymc_gibbs.plan.choice.account import concerns
from pymc_gibbs.plan.iteration import floor_of, iteration_of
from pymc_gibbs.plan.pausing import collecting_rarely
from pymc_gibbs.plan.posterior import Posterior

_log = logging.getLogger("pymc_gibbs")


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None = None,
    var_names: Sequence[str] | None = None,
    thin: int = 1,
    min_ess: int | None = None,
    progressbar: bool | str = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
    step: Any = None,
    executor: Executor | None = None,
    **keywords: Any,
) -> Any:
    """Draw from the posterior with the updates of `Gibbs`, whole chains in compiled code.

    It takes any call of `pm.sample`. Where a variable needs one of PyMC's steps, or a keyword PyMC's own loop, it
    says so in the log and runs through `pm.sample`. Ctrl-C returns the draws so far, and says which chains it left out.

    Parameters
    ----------
    draws : int, default 1000
        Draws to store from each chain; with `min_ess`, the least.
    tune : int, optional
        Iterations of warm-up: by default 1000, or from 300 on if a heavy model has settled by then.
        They are never thinned, and are stored only with ``discard_tuned_samples=False``.
    chains : int, optional
        By default the larger of `cores` and 2.
    cores : int, optional
        Chains to run at once: on threads, or in processes if they must call Python.
        By default the processors that this process may use, at most 4.
    random_seed : int, sequence of int or numpy.random.Generator, optional
        Equal seeds give equal draws, whatever `cores` and `executor` are.
    initvals : dict or list of dicts, optional
        Initial values, for all chains or for each. Variables without one start dispersed.
    var_names : list of str, optional
        The variables and Deterministics to store. By default all.
    thin : int, default 1
        Iterations for each stored draw.
    min_ess : int, optional
        Go on, without a new warm-up, until every element of every stored variable has this bulk and tail ESS and an
        R-hat under 1.01. The run gives up, with a warning, at 100 times the largest of `draws`, ``min_ess / chains``
        and 100 draws a chain, or at 4 GiB of draws. A run through `pm.sample` is only checked against it.
    progressbar : bool or str, default True
        Or "split" or "combined", with or without "+stats", as for `pm.sample`.
    compute_convergence_checks : bool, default True
        PyMC's checks, and ours: of tail ESS, long repeats, heavy weights and missed modes. What ours find is logged
        in one warning, and listed in ``posterior.attrs["gibbs_warnings"]``.
    idata_kwargs : dict, optional
        As for `pm.to_inference_data`.
    model : pymc.Model, optional
    step : step method or list of them, optional
        By default ``Gibbs()``.
    executor : concurrent.futures.Executor, optional
        Runs the chains, such as ``distributed.Client().get_executor()``.
    **keywords
        The other keywords of `pm.sample`, such as ``target_accept``, ``nuts`` and ``discard_tuned_samples``.
        The manual has a table of what each does here.

    Returns
    -------
    arviz.InferenceData on PyMC 5, xarray.DataTree on PyMC 6
        With the groups, dims and coords that `pm.sample` gives.

    Raises
    ------
    SamplingError
        If a draw is not finite. Its ``idata`` holds the draws so far.
    MemoryError
        Before sampling, if the draws would not fit in memory.
    """
    call = Arguments(
        model=pm.modelcontext(model), draws=draws, tune=tune, chains=chains, cores=cores, thin=thin, step=step,
        random_seed=random_seed, initvals=initvals_from(initvals, keywords), var_names=var_names, executor=executor,
        progressbar=progressbar, compute_convergence_checks=compute_convergence_checks,
        idata_kwargs=dict(idata_kwargs or {}), min_ess=min_ess, keywords=Keywords.checked(keywords),
    )  # fmt: skip
    with _silenced(call.keywords["quiet"]):
        if reason := _not_for_us(call):
            return through_pymc(call, call.steps, reason)
        posterior = _read(call)
        steps, assignments, reason = _plan(call, posterior)
        if unreadable := _unreadable_output(call, posterior):
            return through_pymc(call, steps, unreadable)
        if reason:
            return through_pymc(call, steps, reason, posterior)
        compiled, jobs, pooling, recording = _compile(call, posterior, assignments)
        continuous, reading = continuous_variables(assignments), posterior.reading
        del posterior, steps, assignments  # they hold copies of the data that the chains do not need
        return _run(call, compiled, jobs, pooling, recording, continuous, reading)


@contextlib.contextmanager
def _silenced(quiet: bool) -> Iterator[None]:
    levels = {logger: logger.level for logger in (_log, logging.getLogger("pymc")) if quiet}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _not_for_us(call: Arguments) -> str:
    """Why no step of ours has a part in the run, if none has. The model then need not be read."""
    if call.steps and not call.ours:
        return _in_python(call.steps)
    if not (call.draws or call.keeps_warmup):
        return "no draws are asked for"
    return call.keywords.needs_pymcs_sampler()


def _in_python(steps: Sequence[Any]) -> str:
    slow = [type(x).__name__ for x in steps if not (isinstance(x, PlannedStep) and x.compiled)]
    return f"{', '.join(dict.fromkeys(slow))} runs in Python" if slow else ""


def _read(call: Arguments) -> Posterior:
    """The model, read and self-checked. A step that was given has done so already."""
    given = call.given[0]
    posterior = call.ours[0].assignment().posterior if call.ours else Posterior(call.model, given)
    if posterior.checked:
        return posterior
    return Posterior(call.model, by_name(posterior, posterior.start(given, np.random.default_rng(0))))


def _plan(call: Arguments, posterior: Posterior) -> tuple[list[Any], list[Assignment], str]:
    """The steps and their assignments, or what keeps them from running in compiled code."""
    try:
        steps = call.steps or [Gibbs.on(posterior, **call.keywords.hamiltonian)]
    except NotConjugateError:
        return [], [], "Gibbs can update no variable (pymc_gibbs.explain() says why)"
    if reason := _in_python(steps):
        return steps, [], reason
    assignments = assign_steps(steps, (), call.keywords.hamiltonian, posterior)
    if left := unassigned(assignments):
        reason = f"PyMC's steps are needed for {with_reasons(assignments[0].summary, left)}"
        if not call.steps and is_all_for_nuts(call.model):
            return [], [], f"{reason}. PyMC gets the whole model, which its NUTS samples faster than a part"
        return steps, [], reason
    return steps, assignments, call.keywords.needs_pymcs_loop() or ("" if call.draws else "only warm-up is asked for")


def _unreadable_output(call: Arguments, posterior: Posterior) -> str:
    try:
        variable_outputs(posterior.graph, call)
        posterior.check_outputs(call.stored)
    except Unreadable as error:
        return str(error).rstrip(".")
    return ""


@collecting_rarely()
@one_blas_thread()
def _compile(
    call: Arguments, posterior: Posterior, assignments: Sequence[Assignment]
) -> tuple[CompiledRun, list[ChainJob], Pooling, Recording]:
    if unused := call.keywords.for_other_steps:
        _log.warning("None of PyMC's steps is needed, so the options for %s are not used.", ", ".join(unused))
    for_lp, deferred_lp = log_density_outputs(posterior, call)
    outputs = variable_outputs(posterior.graph, call) | for_lp | likelihood_outputs(posterior, call)
    # With several steps, each reads the others' variables.
    read = {v for output in outputs.values() for v in output.node.variables} if len(assignments) == 1 else None
    floors = floor_of(call.expected_draws * call.thin * len(assignments), call.warmup * len(assignments))
    parts = [
        iteration_of(assignment.planned, assignment.request, read=read, floors=floors) for assignment in assignments
    ]
    outputs |= statistic_outputs(parts)
    check_memory(outputs, call.rows, "fewer draws with thin")
    recording = Recording(call, outputs, deferred_lp)
    sweep, tuners = [s for part in parts for s in part.statements], [x for part in parts for x in part.tuners]
    compiled = CompiledRun.compile(sweep, tuners, outputs, call.warmup, call.draws, call.thin, call.keeps_warmup)
    # Plain Gibbs is asked for to be seen as it is, so its chains stay in their modes.
    stages = barriers(call.warmup, call.chains) if any(x.request.moves for x in assignments) else []
    if minor_modes := MinorModes(posterior.target) if stages else None:
        compiled = replace(compiled, probed=minor_modes.variables, probes=probed_iterations(stages[0]))
    is_in_python = bool(posterior.target.python_ops(*(v for v in posterior.target.unknowns if not v.integer)))
    compiled = replace(compiled, open_ended=call.min_ess is not None, is_in_python=is_in_python)
    compiled = replace(compiled, may_end_warm_up=call.tune is None and not call.keeps_warmup)
    rngs = get_random_generator(call.random_seed).spawn(call.chains)
    jobs = [_job(call, assignments, values, rng) for values, rng in zip(call.given, rngs, strict=True)]
    return compiled, jobs, Pooling(minor_modes), recording


def _job(
    call: Arguments, assignments: Sequence[Assignment], values: Mapping[str, Any], rng: np.random.Generator
) -> ChainJob:
    posterior = assignments[0].posterior
    start, given = posterior.start(values, rng), posterior.graph.initialised.union(values)
    for assignment in assignments if call.warmup else ():
        start = assignment.settled(start, given, rng)
    return ChainJob(start, rng, is_given=bool(given))


def _run(
    call: Arguments,
    compiled: CompiledRun,
    jobs: Sequence[ChainJob],
    pooling: Pooling,
    recording: Recording,
    continuous: Mapping[str, Var],
    reading: ReadingCheck | None,
) -> Any:
    out, began, interrupted = compiled.allocate(call.chains), time.perf_counter(), False
    blas_cores = call.keywords["blas_cores"]
    lengthening, complain = Lengthening(call, out, continuous), complaining(compiled, jobs, out, call.cores)
    try:
        with (
            executor_for(call, compiled) as executor,
            threadpool_limits(blas_cores) if isinstance(blas_cores, int) else contextlib.nullcontext(),
            one_blas_thread(),  # here too, since threadpoolctl obeys only the thread that first set a limit
            reporting(compiled, jobs, out, call.display, lambda: lengthening.status) as draw_bars,
        ):

            def report() -> None:
                complain()
                draw_bars()

            run_chains(compiled, jobs, pooling, out, call.cores, executor, report, lengthening)
    except KeyboardInterrupt:
        if all(job.progress.rows <= compiled.warmup_rows for job in jobs):
            raise
        _log.warning("Interrupted: returning the draws so far, without convergence checks.")
        interrupted = True
    result = recording.result(out, jobs, time.perf_counter() - began)
    say_what_is_missing(result, call, [max(job.progress.rows - compiled.warmup_rows, 0) for job in jobs])
    if error := next((job.error for job in jobs if job.error), None):
        raise _with_draws(error, "Sampling stopped", result)
    try:
        check_draws(reading, result, outputs=True)
        result = recording.with_log_densities(result)
        found = [lengthening.concern] if lengthening.concern else []
        if call.checks and not interrupted:
            check_convergence(result, call.model)
            accounts = [job.progress.account for job in jobs if job.progress.account is not None]
            moved = about_relocations([job.relocation for job in jobs if job.relocation], len(jobs))
            found += concerns_of_run(call, result, [*concerns(accounts), *moved], continuous)
        say(result, found)
    except Exception as error:
        raise _with_draws(error, "Sampling ended, but what follows it failed", result) from error
    return result


def _with_draws(cause: BaseException, what: str, result: Any) -> SamplingError:
    if isinstance(cause, SamplingError):
        error = cause
    else:
        error = SamplingError(f"{what}: {cause!r}")
        error.__cause__ = cause
    error.idata = result
    return error
