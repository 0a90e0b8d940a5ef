"""What each part of warm-up buys: `python -m benchmarks.warm_up [SWITCH ...] [--seeds N]`.

Each is switched off in turn, on the hard models whose draws that changes. A run is judged as in `honesty`. The wait and
the ESS a second are in processor time, as ratios to the same seed's run with nothing switched off.
"""

import argparse
import contextlib
import logging
import time
import warnings
from functools import cache
from typing import NamedTuple
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

import pymc_gibbs as pg
from benchmarks import hard, honesty
from benchmarks.case import Suite
from pymc_gibbs.drivers.chain import Chain
from pymc_gibbs.drivers.sample.minor_modes import MinorModes
from pymc_gibbs.plan import iteration
from pymc_gibbs.plan.choice import candidates, deciding, scoring
from pymc_gibbs.plan.choice.trial import Trial
from pymc_gibbs.plan.moves import mixing
from pymc_gibbs.plan.smooth.independence import IndependenceSampler
from pymc_gibbs.plan.smooth.survey import Survey

SEEDS = 10
PROBES = 2  # seeds; a switch that changes the draws of none has nothing to act on
FURTHER = Suite()  # for the parts that no model of `hard` uses

# An attribute, and the value that switches it off.
SWITCHES = {
    "the survey": (Survey, "_surveyed", lambda _: []),
    "opening from the survey's modes": (Trial, "_open", lambda *_: None),
    "pooled scores and modes": (Chain, "learn", lambda *_: None),
    "relocation": (MinorModes, "relocations", lambda *_: []),
    "recentring": (mixing, "recentred_moves", lambda *_: []),
    "the exponent of the ESS": (scoring, "ESS_EXPONENT", 1.0),
    "the penalty for divergences": (scoring, "DIVERGENCE_PENALTY", 0.0),
    "the penalty for near divergences": (scoring, "RISK_PENALTY", 0.0),
    "the bonus for decoupling": (scoring, "DECOUPLING_BONUS", 1.0),
    "the reliability of proposals": (IndependenceSampler, "reliability", lambda *_: 1.0),
    "backstops": (deciding, "BACKSTOP_SHARE", 0.0),
    "no proposals over a neck": (candidates, "_has_a_neck", lambda _: False),
    "no NUTS for a precise block": (candidates, "_collapses_precisely", lambda _: False),
    "the floor on a run's work": (iteration, "RUN_FLOOR", 0.0),
}


@FURTHER.add
def false_well():
    """Half of the starts fall into a well of no mass, in too many dimensions for the survey."""
    side = pm.Flat("side")
    pm.Potential("wells", pm.math.logaddexp(-200 * (side - 0.7) ** 2, -200 * (side + 0.7) ** 2 - 80))
    pm.Potential("others", -pm.math.log(pm.math.cosh(pm.Flat("z", shape=70) - side)))
    (x,) = hard.axes((0.3, 1.1, 2001))
    return hard.first_axis(lambda draws: draws["side"], x, -200 * (x - 0.7) ** 2)


@FURTHER.add
def trend_or_none():
    """An indicator switches a predictor that is far from zero."""
    year, y = np.arange(2001, 2013), np.array([4, 6, 3, 7, 5, 8, 6, 9, 7, 10, 8, 11])
    on, slope = pm.Bernoulli("on", 0.5), pm.Normal("slope", 0, 0.2)
    pm.Poisson("y", pm.math.exp(pm.Normal("intercept", 0, 200) + on * slope * year), observed=y)
    b, level, g = hard.axes((-1, 1, 4001), (1.2, 2.6, 71), (0, 1, 2))
    logp = stats.norm.logpdf(b, 0, 0.2) + stats.norm.logpdf(level - g * b * year.mean(), 0, 200)
    for t, count in zip(year - year.mean(), y, strict=True):
        logp = logp + count * (level + g * b * t) - np.exp(level + g * b * t)
    return hard.first_axis(lambda draws: draws["slope"], b, logp)


@FURTHER.add
def groups_over_epoch_seconds():
    """Effects with hardly any spread, beside a predictor whose normal equations need twice the precision."""
    t, group = np.arange(24.0), np.arange(24) % 6
    y = 0.1 * t + np.sin(2.4 * t)
    effects = pm.HalfNormal("spread") * pm.Normal("z", shape=6)
    pm.Normal("y", pm.Flat("intercept") + pm.Flat("slope") * (1.7e9 + t) + effects[group], observed=y)
    (u,) = hard.axes((-16, 2, 3601))
    design, inverse = (
        np.c_[t**0, t],
        np.linalg.inv(np.eye(24) + np.exp(2 * u)[:, None, None] * (group[:, None] == group)),
    )
    gram, shift = design.T @ inverse @ design, design.T @ inverse @ y
    squares = y @ inverse @ y - (shift * np.linalg.solve(gram, shift[..., None])[..., 0]).sum(1)
    likelihood = (np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(gram)[1] - squares) / 2
    return hard.first_axis(hard.log_of("spread"), u, hard.of_logarithm(stats.halfnorm, u) + likelihood)


MODELS = {**hard.MODELS, **FURTHER}


class Outcome(NamedTuple):
    errors: list[float]
    flagged: bool
    seconds: float
    ess: float

    @property
    def is_silently_wrong(self):
        return np.abs(self.errors).max() > honesty.WRONG and not self.flagged


@cache
def _built(name):
    with pm.Model() as model:
        truth = MODELS[name]()
    pg.sample(2, tune=60, model=model, progressbar=False, compute_convergence_checks=False)  # loads its kernels
    return model, truth


@cache
def outcome(name, seed, switch=None):
    model, (quantity, grid, logp) = _built(name)
    names = [v.name for v in model.free_RVs]
    with mock.patch.object(*SWITCHES[switch]) if switch else contextlib.nullcontext():
        began = time.process_time()
        idata = pg.sample(model=model, chains=honesty.CHAINS, cores=1, random_seed=seed, progressbar=False)
        seconds = time.process_time() - began
    x = quantity({name: idata.posterior[name].values for name in names})
    return Outcome(honesty.errors(x, grid, logp), honesty.is_flagged(idata, names), seconds, float(az.ess(x)))


def row(switch, seeds, models=MODELS):
    """A line of the table: each count is without the part, and then with it."""
    changed = [
        name
        for name in models
        if any(outcome(name, k, switch).errors != outcome(name, k).errors for k in range(PROBES))
    ]
    if not changed:
        return f"| {switch} | 0 | | | | | |"
    off, on = ([outcome(name, k, x) for name in changed for k in range(seeds)] for x in (switch, None))
    counts = [
        " / ".join(str(sum(getattr(run, field) for run in runs)) for runs in (off, on))
        for field in ("is_silently_wrong", "flagged")
    ]
    waits, rates = np.log(
        [(a.seconds / b.seconds, a.ess / a.seconds * b.seconds / b.ess) for a, b in zip(off, on, strict=True)]
    ).T
    by_model = rates.reshape(len(changed), seeds).mean(1)
    worst = f"{np.exp(by_model.min()):.2g}× on {changed[by_model.argmin()]}"
    ratios = [f"{np.exp(logs.mean()):.2f}×" for logs in (waits, rates)]
    return f"| {' | '.join([switch, str(len(off)), *counts, *ratios, worst])} |"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.warm_up", description=__doc__)
    parser.add_argument("switches", nargs="*", metavar="SWITCH", help=", ".join(SWITCHES))
    parser.add_argument("--seeds", type=int, default=SEEDS)
    options = parser.parse_args()
    print("| switched off | runs | silently wrong | flagged | wait | ESS a second | at worst |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | --- |")
    for switch in options.switches or SWITCHES:
        print(row(switch, options.seeds), flush=True)
