"""The wait for a first draw, each time in a new process and with imports apart."""

import os
import subprocess
import sys
import tempfile
import time

import pymc_gibbs as pg
from benchmarks import peers
from benchmarks.cases import CASES


def measure_here(name, sampler):
    case = CASES[name]()
    if sampler == "nutpie":
        import nutpie
    started = time.perf_counter()
    if sampler == "nutpie":
        nutpie.compile_pymc_model(case.nuts or case.model)
    else:
        pg.sample(1, tune=0, chains=1, model=case.model, progressbar=False, compute_convergence_checks=False)
    return time.perf_counter() - started


def _in_new_process(name, sampler, **environment):
    command = [sys.executable, "-m", __name__, name, sampler]
    return float(subprocess.run(command, check=True, capture_output=True, env=os.environ | environment).stdout)


def measure(name):
    """Seconds with no kernel cached, with all cached, and for nutpie to compile a model that it has not seen."""
    case = CASES[name]()
    with tempfile.TemporaryDirectory() as empty:
        result = {run: _in_new_process(name, "ours", NUMBA_CACHE_DIR=empty) for run in ("first run", "cached")}
    if not peers.missing("nutpie") and not (case.nuts or case.model).discrete_value_vars:
        # PyTensor caches compiled ops. Another model warms that cache, as our own is warm.
        with tempfile.TemporaryDirectory() as empty:
            flags = {"PYTENSOR_FLAGS": f"base_compiledir={empty}"}
            _in_new_process("pumps" if name == "normal_jeffreys" else "normal_jeffreys", "nutpie", **flags)
            result["nutpie"] = _in_new_process(name, "nutpie", **flags)
    return result


if __name__ == "__main__":
    print(measure_here(*sys.argv[1:]))
