"""The time to the first draw, against the count of named variables: `python -m benchmarks.names [MODEL ...]`."""

import sys
import time
from collections.abc import Callable

import numpy as np
import pymc as pm

import pymc_gibbs as pg

COUNTS = (40, 200, 1000)
ROWS = 500


def _predictor(count: int) -> tuple:
    columns = np.random.default_rng(0).normal(size=(count, ROWS)) / np.sqrt(count)
    return sum(pm.Normal(f"b{j}") * x for j, x in enumerate(columns)), columns.sum(0)


def linear(count: int) -> None:
    mean, truth = _predictor(count)
    pm.Normal("y", mean, pm.HalfNormal("sd"), observed=truth + np.sin(np.arange(ROWS)))


def logistic(count: int) -> None:
    mean, truth = _predictor(count)
    pm.Bernoulli("y", logit_p=mean, observed=truth > np.sin(np.arange(ROWS)))


def poisson(count: int) -> None:
    mean, truth = _predictor(count)
    pm.Poisson("y", pm.math.exp(mean), observed=np.random.default_rng(1).poisson(np.exp(truth)))


def groups(count: int) -> None:
    rng = np.random.default_rng(0)
    mean, spread, sd = pm.Normal("mean"), pm.HalfNormal("spread"), pm.HalfNormal("sd")
    for j in range(count):
        pm.Normal(f"y{j}", pm.Normal(f"u{j}", mean, spread), sd, observed=rng.normal(rng.normal(), 1, 5))


def states(count: int) -> None:
    rng = np.random.default_rng(0)
    step, sd, x = pm.HalfNormal("step"), pm.HalfNormal("sd"), 0.0
    for t, level in enumerate(rng.normal(size=count).cumsum()):
        x = pm.Normal(f"x{t}", x, step)
        pm.Normal(f"y{t}", x, sd, observed=rng.normal(level))


def nonconjugate(count: int) -> None:
    rng = np.random.default_rng(0)
    mean = pm.Normal("mean")
    for j in range(count):
        pm.Weibull(f"y{j}", pm.LogNormal(f"k{j}", mean, 0.5), 1.0, observed=rng.weibull(1.5, 5))


MODELS = {fill.__name__: fill for fill in (linear, logistic, poisson, groups, states, nonconjugate)}


def seconds(fill: Callable[[int], None], count: int) -> float:
    with pm.Model():
        fill(count)
        started = time.process_time()
        pg.sample(1, tune=0, chains=1, progressbar=False, compute_convergence_checks=False)
        return time.process_time() - started


if __name__ == "__main__":
    print("| model |", " | ".join(map(str, COUNTS)), "|\n| --- |" + " --- |" * len(COUNTS))
    for name in sys.argv[1:] or MODELS:
        seconds(MODELS[name], COUNTS[0])  # loads the kernels
        print(f"| {name} |", " | ".join(f"{seconds(MODELS[name], count):.1f}" for count in COUNTS), "|", flush=True)
