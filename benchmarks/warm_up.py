"""What each part of warm-up buys: `python -m benchmarks.warm_up [SWITCH ...] [--seeds N] [--on MODEL ...]`.

Each is switched off in turn, on the models whose draws that changes. Those with an exact answer are judged as in
`honesty`, over many seeds; the classic and everyday ones only for speed. The floor on a run's work would hide most
differences, and a heavy model has none to spend, so it is off unless it is the part that is judged.
"""

import argparse
import contextlib
import json
import logging
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm

import pymc_gibbs as pg
from benchmarks import hard, hazards, heavy, honesty, peers, speed, waits
from pymc_gibbs.drivers.sample import pooling
from pymc_gibbs.drivers.sample.minor_modes import MinorModes
from pymc_gibbs.plan import iteration
from pymc_gibbs.plan.choice import whole
from pymc_gibbs.plan.discrete import relabelling
from pymc_gibbs.plan.modes.crossings import Survey
from pymc_gibbs.plan.moves import mixing
from pymc_gibbs.plan.smooth import independence
from pymc_gibbs.plan.smooth.independence import IndependenceSampler
from pymc_gibbs.plan.warm_up import budget, observers, stages, trial
from pymc_gibbs.plan.warm_up.stages import WarmUp

SEEDS, SEEDS_FOR_SPEED = 10, 3
PROBES = 2  # seeds; a switch that changes the draws of none has nothing to act on
MOST_COLUMNS = 30
EXACT = {**hard.MODELS, **hazards.MODELS}
SLOW = {"insteval", "genes", *heavy.CASES}  # they run only when named
FLOOR, RUN_FLOOR = "the floor on a run's work", iteration.RUN_FLOOR


def nothing(*_):
    return None


# Attributes, each with the value that switches the part off.
SWITCHES = {
    "the search for modes": [(Survey, "__call__", nothing)],
    "opening from the modes": [(WarmUp, "_open", nothing)],
    "following the modes": [(WarmUp, "_goes_on_leading", nothing)],
    "pooled scores": [(WarmUp, "pool", nothing)],
    "relocation": [(MinorModes, "relocations", lambda *_: [])],
    "swapping labels": [(relabelling, "MOST_TRIES", 0)],
    "recentring": [(mixing, "recentred_moves", lambda *_: [])],
    "the penalty for divergences": [(trial, "DIVERGENCE_PENALTY", 0.0)],
    "the preference for undoing a funnel": [(trial, "FUNNEL_PREFERENCE", 1.0)],
    "the reliability of proposals": [(independence, "TRUSTED_SIZE", np.inf)],
    "the least share of supporters": [(budget, "LEAST_SHARE", 0.0)],
    "no proposals over a neck": [(whole, "MOST_HYPERPARAMETERS", np.inf)],
    "no NUTS for a precise block": [(whole, "MOST_PRECISE_WORK", 0)],
    "several tries a sweep": [(IndependenceSampler, "_best_tries", lambda *_: 1)],
    "rationed records": [(observers, "FREE", np.inf)],
    "dropping by least cost": [(trial.Trial, "drop_hopeless", nothing)],
    "no trial of an ideal sweep": [(stages, "NEARLY_INDEPENDENT", np.inf)],
    "an early end": [(pooling, "WORTH_SAVING", np.inf)],
    FLOOR: [],
}
# These mend what the search for modes misses, or is not tried on. So the search is off on both sides.
BEHIND_THE_SEARCH = {"relocation", "swapping labels"}


class Outcome(NamedTuple):
    """`ess` is the least in the bulk or the tails. `errors` are in standard errors, where there is an exact answer.

    `work` is counted, with warm-up's, and so does not vary with the machine's load as the `seconds` do.
    """

    errors: list[float]
    flagged: bool
    seconds: float
    work: float
    ess: float
    digest: float

    @property
    def is_silently_wrong(self):
        return np.abs(self.errors).max() > honesty.WRONG and not self.flagged


def _least_ess(columns):
    each = [x for x in np.moveaxis(columns, 2, 0)[:: 1 + columns.shape[2] // MOST_COLUMNS] if x.std() > 0]
    kinds = {}, {"method": "tail", "prob": (0.05, 0.95)}
    return min((float(np.ravel(az.ess(x, **kind))[0]) for x in each for kind in kinds), default=1.0)


def _runner(name):
    """A default run of the model, as a function of its seed."""
    if name in EXACT:
        with pm.Model() as model:
            quantity, grid, logp = EXACT[name]()
        names, options = [v.name for v in model.free_RVs], {"chains": honesty.CHAINS}
    else:
        case = waits.CASES[name]()
        model, names, options = case.model, case.monitor, {"chains": peers.CHAINS, "var_names": case.monitor}
    sample = partial(pg.sample, model=model, cores=1, progressbar=False, **options)
    sample(2, tune=60 if name not in SLOW else 2, compute_convergence_checks=False)  # loads its kernels

    def run(seed):
        began = time.process_time()
        idata = sample(random_seed=seed, compute_convergence_checks=name in EXACT)
        seconds, accounts = time.process_time() - began, json.loads(idata.posterior.attrs["gibbs_profile"])
        costs = (
            seconds,
            sum(x for chain in accounts for phase in ("warm_up_work", "work") for x in chain[phase].values()),
        )
        columns = peers.columns(idata, names)
        if name not in EXACT:
            return Outcome([], bool(idata.sample_stats["diverging"].any()), *costs, _least_ess(columns), columns.sum())
        x = quantity({name: idata.posterior[name].values for name in names})
        judged = honesty.errors(x, grid, logp), honesty.is_flagged(idata, names)
        return Outcome(*judged, *costs, _least_ess(np.asarray(x, float)[..., None]), columns.sum())

    return run


def _patched(run, seed, patches, floor):
    with contextlib.ExitStack() as stack:
        for patch in [*patches, (iteration, "RUN_FLOOR", floor)]:
            stack.enter_context(mock.patch.object(*patch))
        return run(seed)


def pairs_of(name, switches, seeds):
    """By switch that changes the model's draws: each seed's outcome without the part, and with it."""
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    run, count = _runner(name), seeds if name in EXACT else 1 if name in SLOW else SEEDS_FOR_SPEED
    found = {}

    def both_sides(is_behind):
        return SWITCHES["the search for modes"] * is_behind

    @cache
    def with_the_part(seed, is_behind):
        return _patched(run, seed, both_sides(is_behind), 0.0)

    for switch in switches:
        pairs, is_behind = [], switch in BEHIND_THE_SEARCH
        for seed in range(count):
            if seed == (PROBES if name in EXACT else 1) and all(a.digest == b.digest for a, b in pairs):
                break
            on = with_the_part(seed, is_behind)
            other = _patched(run, seed, both_sides(is_behind) + SWITCHES[switch], RUN_FLOOR * (switch == FLOOR))
            pairs.append((on, other) if switch == FLOOR else (other, on))
        if any(a.digest != b.digest for a, b in pairs):
            found[switch] = pairs
    return found


def row(switch, by_model):
    """A line of the table. Counts and errors are without the part, and then with it; ratios are means over models."""
    pairs = {name: found[switch] for name, found in by_model.items() if switch in found}
    if not pairs:
        return f"| {switch} | 0 | | | | | | | it changed no draw |"
    judged = [pair for name in pairs if name in EXACT for pair in pairs[name]]
    cells = ["–"] * 3
    if sides := list(zip(*judged, strict=True)):
        counts = [
            [sum(getattr(x, field) for x in side) for side in sides] for field in ("is_silently_wrong", "flagged")
        ]
        sizes = [np.sqrt(np.mean([np.minimum(np.square(x.errors), 100) for x in side])) for side in sides]
        cells = [*(f"{a} / {b}" for a, b in counts), f"{sizes[0]:.2f} / {sizes[1]:.2f}"]
    ratios = [[(a.seconds / b.seconds, a.ess / a.work * b.work / b.ess) for a, b in x] for x in pairs.values()]
    wait, rate = np.array([np.log(each).mean(0) for each in ratios]).T
    cells += [f"{np.exp(logs.mean()):.2f}×" for logs in (wait, rate)]
    worst = f"{np.exp(rate.min()):.2g}× on {list(pairs)[rate.argmin()]}"
    return f"| {' | '.join([switch, str(len(pairs)), str(len(judged)), *cells, worst])} |"


def measure(switches, names, seeds):
    with ProcessPoolExecutor(2) as executor:
        return dict(zip(names, executor.map(partial(pairs_of, switches=switches, seeds=seeds), names), strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.warm_up", description=__doc__)
    parser.add_argument("switches", nargs="*", metavar="SWITCH", help=", ".join(SWITCHES))
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--on", nargs="+", metavar="MODEL", default=[*EXACT, *sorted(speed.CASES.keys() - SLOW)])
    options = parser.parse_args()
    measured = measure(chosen := options.switches or list(SWITCHES), options.on, options.seeds)
    print("| switched off | models | runs | silently wrong | flagged | error | wait | ESS for the work | at worst |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: | --- |")
    print(*(row(switch, measured) for switch in chosen), sep="\n")
