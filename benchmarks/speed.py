"""ESS per second of both drivers and of every peer, with each one's answers checked."""

import json
import logging
import subprocess
import time
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_gibbs as pg
from benchmarks import classic, everyday, peers

SUITES = {"classic": classic.CASES, "everyday": everyday.CASES}
CASES = classic.CASES | everyday.CASES
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
LIMIT = 4.5  # standard errors
SEEDS = 3  # of ours
OURS = ("sample", "step")
DEFAULT = ("sample", "nutpie", "nutpie_low_rank", "jags", "jags_glm", "r")  # PyMC's own steps take hours

_log = logging.getLogger(__name__)


def timed_run(case, driver, draws, **options):
    options = dict(
        tune=max(draws // 10, min(draws // 2, 500)), chains=peers.CHAINS, cores=1, random_seed=1, model=case.model,
        var_names=case.monitor, progressbar=False, compute_convergence_checks=False,
    ) | options  # fmt: skip
    started = time.perf_counter()
    if driver == "step":
        idata = pm.sample(draws, step=pg.Gibbs(model=case.model), **options)
    else:
        idata = pg.sample(draws, **options)
    return idata, time.perf_counter() - started


def ours(case, driver):
    """With defaults, by the seed with the median rate.

    Set-up is the time of a run too short to matter, and is taken off, as it is for the peers.
    """
    first, setup = (timed_run(case, driver, 10)[1] for _ in range(2))
    draws = max(2000, 10_000 // case.cost)
    idata, total = timed_run(case, driver, draws)
    while total < 2 * setup + 1 and draws < 2_000_000:  # long enough for the subtraction to be sound
        draws *= 4
        idata, total = timed_run(case, driver, draws)
    timed = [(idata, total), *(timed_run(case, driver, draws, random_seed=seed + 1) for seed in range(1, SEEDS))]
    runs = [(peers.columns(idata, case.monitor), max(total - setup, total / 2)) for idata, total in timed]
    rates = [peers.least_ess(x) / seconds for x, seconds in runs]
    return peers.summary(*runs[np.argsort(rates)[SEEDS // 2]], first) | {"seeds": rates}


def faults(result, reference):
    """The means and standard deviations that are further from the reference than Monte Carlo error allows."""
    found = []
    for moment, own_error, spread in (("mean", "mcse", 1), ("sd", "sd_mcse", 2)):
        allowed = LIMIT * np.hypot(result[own_error], spread * np.array(reference["mcse"]))
        wrong = ~(np.abs(np.subtract(result[moment], reference[moment])) <= allowed)
        found += [f"{moment}[{j}]" for j in np.flatnonzero(wrong)]
    return found


def measure(name, samplers):
    """By sampler: its ESS per second, its set-up the first time, and its faults."""
    results, case = {}, CASES[name]()
    for sampler in samplers:
        if lacking := sampler not in OURS and peers.missing(sampler):
            _log.warning("%s: skipping %s, which needs %s.", name, sampler, lacking)
            continue
        try:
            result = ours(case, sampler) if sampler in OURS else peers.PEERS[sampler](case)
        except subprocess.TimeoutExpired:
            _log.warning("%s: %s did not finish a chain in %d s.", name, sampler, peers.PATIENCE)
            results[sampler], result = {"ess_per_s": float("nan"), "faults": []}, None
        if result:
            kept = {
                key: result[key] for key in result.keys() & {"ess", "draws", "seconds", "setup", "ess_per_s", "seeds"}
            }
            results[sampler] = kept | {"faults": faults(result, REFERENCE[name])}
            _log.info("%s, %s: %s", name, sampler, results[sampler])
    plan = pg.explain(case.model) if name in classic.CASES and "sample" in results else {}
    for inexact in [v for v in plan if not (plan[v].exact or v in case.not_exact)]:
        results["sample"]["faults"].append(f"{inexact} not exact")
    return results
