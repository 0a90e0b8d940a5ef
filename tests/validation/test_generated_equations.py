"""Generated compartment models, in any units and with doses in any spelling, against matrix exponentials."""

from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg

from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.runtime.evaluator import Evaluator
from tests.seeds import long_seeds
from tests.validation.oracle import uncompiled

WINDOWS = [
    lambda t, a, b: pt.switch((t > a) & (t < b), 1.0, 0.0),
    lambda t, a, b: 1.0 * (t >= a) * (t <= b),
    lambda t, a, b: 1.0 * (abs(t - (a + b) / 2) < (b - a) / 2),
    lambda t, a, b: 1.0 * ((t - a) * (b - t) > 0),
    lambda t, a, b: (pt.sign(t - a) - pt.sign(t - b)) / 2,
    lambda t, a, b: pytensor.ifelse(pt.eq(pt.searchsorted(np.array([a, b]), t), 1), 1.0, 0.0),
]
FLOWS = [
    lambda rates, y: rates @ y,
    lambda rates, y: (rates * y).sum(1),
    lambda rates, y: pt.stack([sum(rate * y[j] for j, rate in enumerate(row)) for row in rates]),
]


def exact(rates, start, inflow, windows, times):
    """The rates are lower triangular with no negative flow, so the exponential keeps the digits of small entries."""
    edges, states = np.unique([0, *times, *np.ravel(windows)]), {0: np.append(start, 1)}
    for a, b in pairwise(edges):
        running = sum(low <= a and b <= high for low, high in windows)
        whole = np.zeros((start.size + 1,) * 2)
        whole[:-1, :-1], whole[0, -1] = rates, running * inflow
        states[b] = np.linalg.matrix_power(linalg.expm(whole * (b - a) / 256), 256) @ states[a]
    return np.array([states[t][:-1] for t in times])


@pytest.mark.parametrize("seed", [1, 42, *long_seeds(100, 15)])
def test_each_subject_has_its_own_solution(seed):
    """The self-check runs too, and raises if it disagrees."""
    rng = np.random.default_rng(seed)
    n, amount, hour = int(rng.integers(1, 5)), 10.0 ** rng.integers(-15, 10), 10.0 ** rng.integers(-6, 6)
    leaving, times = 10 ** rng.uniform(-1.5, 0.5, n), np.sort(rng.uniform(12, 40, 4))
    rates, start = np.diag(leaving[:-1], -1) - np.diag(leaving), rng.integers(2) * np.eye(n)[0]
    window, flow, truths = rng.choice(WINDOWS), rng.choice(FLOWS), {}

    def slope(y, t, p):  # it reads the loop's variables
        inflow = dose * amount * sum(window(t, *ends) for ends in hour * windows)
        return (p[0] * flow(rates, y) + inflow * np.eye(n)[0]) / hour

    with uncompiled() if seed % 4 else pytensor.config.change_flags(cxx=""), pm.Model() as model:
        speed = pm.LogNormal("speed", 0, 0.2)
        for name in "ab":
            value, first = rng.uniform(1, 5), rng.uniform(0, [11, 35])[: rng.integers(1, 3)]
            dose = pm.Data(f"dose of {name}", value) if rng.integers(2) else value
            windows = np.c_[first, first + 10 ** rng.uniform(-4, 0.5, first.size)]
            path = pm.ode.DifferentialEquation(slope, hour * times, n_states=n, n_theta=1)(amount * start, [speed])
            truths[name] = amount * exact(1.1 * rates, start, value, windows, times)
            pm.Normal(f"seen of {name}", pt.log(pm.Deterministic(name, path)), 1, observed=np.log(truths[name]))
    posterior = Posterior(model)
    posterior.check_outputs(truths)
    graph = posterior.graph
    assert posterior.checked and not posterior.target.python_ops(graph.unknowns["speed"].var)
    for name, truth in truths.items():
        (found,) = Evaluator([graph.output(name)[0].node])({graph.unknowns["speed"].var: 1.1})
        np.testing.assert_allclose(found, truth.ravel(), 1e-6)
