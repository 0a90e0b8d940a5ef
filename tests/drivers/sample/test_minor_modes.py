"""A chain leaves its start only by valid moves, or where the mass of its region is shown to be negligible."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_gibbs.drivers.sample.minor_modes import MinorModes
from pymc_gibbs.drivers.sample.pooling import PROBES
from pymc_gibbs.plan.posterior import Posterior
from tests.drivers.tools import assert_mean, draws_of, via_pg, via_pm, without_jumps
from tests.seeds import long_seeds


def judge_of(model):
    """A function from each chain's exact draws, by name, to the chains that are moved."""
    minor_modes = MinorModes(Posterior(model).target)

    def moved(*chains):
        probes = [[[np.ravel(x[v.name][k]) for v in minor_modes.variables] for k in range(PROBES)] for x in chains]
        return minor_modes.relocations(probes)

    return moved


def two_normal_modes(rng, size, log_odds, hard):
    """The first has `log_odds` more log mass. If they are `hard`, their scales and correlations differ at random."""
    factors = [np.eye(size), np.eye(size)]
    for k in range(2 * hard):
        axes = np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.random() < 0.7 else np.eye(size)
        factors[k] = axes * np.exp(rng.uniform(-rng.choice([1, 6]), 0, size)) * rng.choice([1, 1e-3])
    with pm.Model() as model:
        x = pm.Flat("x", shape=size)
        squares = [((np.linalg.inv(f) @ (x - 100 * k)) ** 2).sum() for k, f in enumerate(factors)]
        logs = [-square / 2 - np.linalg.slogdet(f)[1] for square, f in zip(squares, factors, strict=True)]
        pm.Potential("either", pt.logaddexp(logs[0] + log_odds, logs[1]))
    return judge_of(model), lambda: [
        {"x": 100 * k + rng.normal(size=(PROBES, size)) @ f.T} for k, f in enumerate(factors)
    ]


@pytest.mark.parametrize("seed", [*range(12), *long_seeds(12, 100)])
def test_the_bound_holds_whatever_the_shapes_of_the_modes(seed):
    rng = np.random.default_rng(seed)
    log_odds = rng.choice([0, 0, 10, 500])
    moved, draws = two_normal_modes(rng, int(rng.choice([1, 3, 30, 100])), log_odds, hard=True)
    for _ in range(5):
        assert all(move.chain == 1 and 20 < move.gap < log_odds + 1 for move in moved(*draws()))


@pytest.mark.parametrize("size, log_odds", [(1, 40), (30, 80), (300, 200)])
def test_a_gap_in_mass_is_found(size, log_odds):
    moved, draws = two_normal_modes(np.random.default_rng(0), size, log_odds, hard=False)
    for _ in range(10):
        assert [(move.chain, move.donor, move.variable) for move in moved(*draws())] == [(1, 0, "x")]


@pytest.mark.parametrize("size", [3, 300])
def test_a_funnels_neck_is_no_evidence_against_its_mouth(size):
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("mean"), pt.exp(pm.Normal("log_sd", -6, 4)), shape=size)
    moved, rng = judge_of(model), np.random.default_rng(0)

    def held_at(log_sd):
        mean, log_sds = rng.normal(size=(PROBES, 1)), rng.normal(log_sd, size**-0.5, (PROBES, 1))
        return {"mean": mean, "log_sd": log_sds, "x": rng.normal(mean, np.exp(log_sds), (PROBES, size))}

    for neck in np.linspace(-14, -1, 14):
        assert not moved(held_at(neck), held_at(0.0))


@pytest.mark.parametrize("coupled", [False, True])
def test_uncertain_labels_are_no_evidence(coupled):
    """Two modes of one mass. In one the labels are sure, and in the other they are tosses of a coin."""
    with pm.Model() as model:
        side = pm.Normal("side", 0, 10)
        z = pm.Bernoulli("z", pt.switch(side > 0, 0.5, 1e-9), shape=300)
        if coupled:  # they cannot be summed out
            pm.Potential("slight", 1e-3 * pt.sin(z.sum()))
    rng = np.random.default_rng(0)
    sides = np.abs(rng.normal(0, 10, (2, PROBES)))
    sure, tossed = np.zeros((PROBES, 300)), rng.integers(2, size=(PROBES, 300))
    assert not judge_of(model)({"side": -sides[0], "z": sure}, {"side": sides[1], "z": tossed})


def test_a_mode_without_correlations_keeps_its_chains():
    """Its density is 115 units lower, and its mass is the same."""
    with pm.Model() as model:
        x, side = pm.Normal("x", shape=(2, 50)), pm.Normal("side", 0, 10)
        tied = pm.logp(pm.Normal.dist(0.995 * x[0], np.sqrt(1 - 0.995**2)), x[1]) - pm.logp(pm.Normal.dist(), x[1])
        pm.Potential("either", pt.logaddexp(-50 * (side + 3) ** 2, tied.sum() - 50 * (side - 3) ** 2))
    starts = [{"side": at, "x": np.zeros((2, 50))} for at in (-3.0, 3.0)]
    assert_mean(draws_of(via_pg(model, 500, tune=300, initvals=starts), "side") > 0, 0.5)
    result = via_pg(model, 20, tune=300, initvals=starts, step=without_jumps(model))
    assert "gibbs_relocations" not in result["posterior"].attrs
    assert np.sign(draws_of(result, "side").mean(1)).tolist() == [-1, 1]


def periodic(form, initval=None):
    """The true period, 7.3, has a narrow peak that is 200 units of log density above all the others."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 1000, 1000))
    y = np.sin(2 * np.pi * t / 7.3 + 2.5) + rng.normal(size=1000)
    with pm.Model() as model:
        angle = 2 * np.pi * t / pm.Uniform("period", 2, 100, initval=initval)
        if form == "weights":
            weights = pm.Normal("weights", shape=2)
            pm.Normal("y", weights[0] * pt.sin(angle) + weights[1] * pt.cos(angle), observed=y)
        else:
            pm.Normal("y", pm.LogNormal("height") * pt.sin(angle + pm.Uniform("phase", -np.pi, np.pi)), observed=y)
    return model


@pytest.mark.parametrize("form", ["weights", "phase"])
@pytest.mark.parametrize("driver", [via_pg, via_pm])
def test_chains_that_are_given_the_true_period_keep_it(form, driver):
    result = driver(periodic(form), 5, tune=45, chains=6, initvals={"period": 7.3})
    assert np.abs(draws_of(result, "period") - 7.3).max() < 0.05


def test_an_initial_value_in_the_model_is_kept_too():
    result = via_pg(periodic("phase", initval=7.3), 5, tune=45, chains=6)
    assert np.abs(draws_of(result, "period") - 7.3).max() < 0.05


def test_a_whole_start_on_the_flank_of_its_mode_is_kept():
    result = via_pg(periodic("weights"), 5, tune=45, chains=6, initvals={"period": 7.3, "weights": [0.0, 0.0]})
    assert np.abs(draws_of(result, "period") - 7.3).max() < 0.05
