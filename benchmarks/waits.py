"""The wait for a default run of two chains on two cores, set-up included, each in a new process with imports apart."""

import json
import logging
import subprocess
import sys
import time

import numpy as np

import pymc_gibbs as pg
from benchmarks import heavy, loops, peers, speed, stan

SUITES = speed.SUITES | {"loops": loops.CASES, "heavy": heavy.CASES}
CASES = speed.CASES | loops.CASES | heavy.CASES
SAMPLERS = ("sample", "nutpie", "stan")
PATIENCE = 150  # seconds
SEEDS = 3  # of ours; a peer, whose wait is mostly compilation, runs once

_log = logging.getLogger(__name__)


def default_run(case, cores=peers.CHAINS, **options):
    options = dict(chains=peers.CHAINS, cores=cores, model=case.model, var_names=case.monitor, random_seed=1) | options
    return pg.sample(progressbar=False, compute_convergence_checks=False, **options)


def _ours(name, case, seed):
    started = time.perf_counter()
    idata = default_run(case, random_seed=seed)
    return peers.columns(idata, case.monitor), time.perf_counter() - started


def _compiled_by_nutpie(case):
    import nutpie

    return nutpie.compile_pymc_model(case.nuts or case.model, var_names=case.monitor)


def _nutpie(name, case, seed):
    import nutpie

    started = time.perf_counter()
    compiled = _compiled_by_nutpie(case)
    idata = nutpie.sample(compiled, chains=peers.CHAINS, cores=peers.CHAINS, seed=seed, progress_bar=False)
    return peers.columns(idata, case.monitor), time.perf_counter() - started


def _stan(name, case, _):
    draws, setup, seconds = stan.run(name, case, chains=peers.CHAINS)
    return draws, setup + seconds


def measure_here(name, sampler, seed):
    if sampler == "stan":
        import stanli  # noqa: F401
    draws, seconds = {"sample": _ours, "nutpie": _nutpie, "stan": _stan}[sampler](name, CASES[name](), int(seed))
    return peers.summary(draws, seconds, 0.0)


def _can_run(sampler, name, case):
    if lacking := peers.missing(sampler):
        _log.warning("%s: skipping %s, which needs %s.", name, sampler, lacking)
        return False
    is_smooth = not (case.nuts or case.model).discrete_value_vars
    return {"nutpie": is_smooth, "stan": name in stan.PROGRAMS}[sampler]


def _in_a_new_process(name, sampler, seed=1):
    command = [sys.executable, "-m", __name__, name, sampler, str(seed)]
    try:
        done = subprocess.run(command, check=True, capture_output=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def measure(name):
    """By sampler: its seconds and least ESS (our medians), and its largest gap from our means in standard errors."""
    case = CASES[name]()
    default_run(case, draws=2, tune=2)  # so that the kernels are cached
    ours = [_in_a_new_process(name, "sample", seed + 1) for seed in range(SEEDS)]
    if None in ours:
        raise TimeoutError(f"A default run of {name} took over {PATIENCE} s.")
    seconds, ess = (sorted(run[key] for run in ours) for key in ("seconds", "ess"))
    results = {"sample": {"seconds": np.median(seconds), "ess": np.median(ess), "gap": 0.0, "seeds": seconds}}
    for peer in [peer for peer in SAMPLERS[1:] if _can_run(peer, name, case)]:
        if peer == "nutpie":
            _compiled_by_nutpie(case)  # so that PyTensor has cached what it can
        run = _in_a_new_process(name, peer)
        results[peer] = run and {"seconds": run["seconds"], "ess": run["ess"], "gap": peers.gap(run, ours[0])}
    _log.info("%s: %s", name, results)
    return results


if __name__ == "__main__":
    print(json.dumps(measure_here(*sys.argv[1:])))
