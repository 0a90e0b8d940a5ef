"""Models that a loop writes, name by name: their posteriors, their plans, and the work of planning them."""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_gibbs as pg
from benchmarks.names import MODELS
from pymc_gibbs.algebra.expression import Pack, Var, concatenate, constant, pick, take, total, walk, where
from pymc_gibbs.algebra.functions import exp, less, log
from pymc_gibbs.algebra.stacking import Stacker
from pymc_gibbs.plan import packing
from pymc_gibbs.plan.listing import list_tape
from pymc_gibbs.runtime.evaluator import Evaluator

COUNT = 14
Y = np.random.default_rng(0).normal(1, 2, COUNT)
QUIETLY = dict(chains=2, cores=1, random_seed=1, progressbar=False, compute_convergence_checks=False)


@pytest.fixture(autouse=True)
def strict(monkeypatch):
    monkeypatch.setenv("PYMC_GIBBS_STRICT", "1")


def assert_means(draws, expected):
    """`draws` are by chain, draw and element."""
    errors = (draws.mean((0, 1)) - expected) / pg.batch_means_mcse(draws)
    assert np.abs(errors).max() < 4.5, errors


def named(posterior, prefix):
    return np.stack([posterior[f"{prefix}{j}"] for j in range(COUNT)], -1)


def test_a_stack_is_the_concatenation_and_is_short():
    rng, shared = np.random.default_rng(0), Var("shared", 2)
    parts = [Var(f"x{j}", 1 + j % 3) for j in range(30)]
    labels = [Var(f"z{j}", 1, (0, 1), integer=True) for j in range(30)]
    packs = [Pack("x", parts), Pack("z", labels)]
    nodes = [
        where(less(x, 0.3), exp(x * rng.normal() + total(parts[j - 1])), log(1 + x**2) * take(shared, j % 2))
        + pick(shared * (1 + j), z)
        for j, (x, z) in enumerate(zip(parts, labels, strict=True))
    ]
    nodes += [constant([1.0, -np.inf]), shared**3, parts[4]]
    stacked = Stacker({v: (pack, start) for pack in packs for v, start in pack.starts.items()})(nodes)
    point = {v: rng.normal(size=v.size) for v in (shared, *parts)} | {z: rng.integers(2, size=1) for z in labels}
    np.testing.assert_allclose(*Evaluator([stacked, concatenate(nodes)])(point), rtol=1e-13)
    assert stacked.variables == {shared, *packs}
    assert len(list(walk([stacked]))) < len(list(walk(nodes))) / 5


@pytest.mark.parametrize("sample", [pg.sample, pm.sample])
@pytest.mark.parametrize("chained", [False, True])
def test_effects_under_an_unknown_scale(sample, chained):
    with pm.Model():
        scale, x = pm.HalfNormal("scale", 2), 0.0
        for j in range(COUNT):
            x = pm.Normal(f"x{j}", x if chained else 0.0, scale)
            pm.Normal(f"y{j}", pm.Deterministic(f"twice{j}", 2 * x), 1.5, observed=Y[j])
        step = pg.Gibbs()
        posterior = sample(2000, tune=300, step=step, **QUIETLY).posterior
    assert "as a part of x0…x13" in step.plan["x3"].method
    assert "interweaving with 'x0…x13'" in step.plan["scale"].method
    steps = np.tri(COUNT) if chained else np.eye(COUNT)
    grid = np.linspace(0.005, 8, 800)
    priors = grid[:, None, None] ** 2 * (steps @ steps.T)
    marginals = 4 * priors + 1.5**2 * np.eye(COUNT)
    solved = np.linalg.solve(marginals, Y[:, None])
    weights = np.exp(-(np.linalg.slogdet(marginals)[1] + solved[..., 0] @ Y) / 2 - grid**2 / 8)
    assert_means(posterior["scale"].values[..., None], np.average(grid, weights=weights))
    assert_means(named(posterior, "x"), np.average(2 * (priors @ solved)[..., 0], 0, weights))
    np.testing.assert_allclose(named(posterior, "twice"), 2 * named(posterior, "x"))


@pytest.mark.parametrize("sample", [pg.sample, pm.sample])
def test_positive_variables_keep_their_logarithms(sample):
    counts = np.arange(COUNT) % 4
    with pm.Model() as model:
        for j in range(COUNT):
            rate = pm.Gamma(f"rate{j}", 1 + j / 7, 2)
            pm.Poisson(f"y{j}", rate, observed=counts[j])
        pm.Normal("next", pt.log(rate), 0.1)
        idata = sample(1000, tune=50, step=pg.Gibbs(), **QUIETLY)
    shapes = 1 + np.arange(COUNT) / 7 + counts
    assert_means(named(idata.posterior, "rate"), shapes / 3)
    assert_means((idata.posterior["next"] - np.log(idata.posterior[rate.name])).values[..., None] ** 2, 0.01)
    rates, ahead = named(idata.posterior, "rate")[0, -1], float(idata.posterior["next"][0, -1])
    terms = stats.gamma.logpdf(rates, shapes - counts, scale=0.5) + stats.poisson.logpmf(counts, rates)
    terms += np.log(rates)  # PyMC's transform
    assert idata.sample_stats["lp"][0, -1] == pytest.approx(
        terms.sum() + stats.norm.logpdf(ahead, np.log(rates[-1]), 0.1)
    )
    assert "as a part of" in pg.explain(model)["rate0"].method


@pytest.mark.parametrize("likelihood", [pm.Normal, pm.Logistic])
def test_parts_keep_their_own_bounds(likelihood):
    lower, upper = np.linspace(-2, -0.5, COUNT), np.linspace(0.5, 3, COUNT)
    with pm.Model():
        for j in range(COUNT):
            likelihood(f"y{j}", pm.Uniform(f"x{j}", lower[j], upper[j]), 1, observed=Y[j])
        assert "part of" in pg.explain()["x0"].method
        draws = named(pg.sample(1000, tune=200, **QUIETLY).posterior, "x")
    grid, law = np.linspace(lower, upper, 20_001), stats.norm if likelihood is pm.Normal else stats.logistic
    assert ((lower < draws) & (draws < upper)).all()
    assert_means(draws, np.average(grid, 0, law.pdf(grid - Y)))


@pytest.mark.long
def test_many_coefficients_are_one_block_even_unpacked():
    with pm.Model():
        MODELS["linear"](140)
        plan = pg.Gibbs(scan="random", weights=[1, 1]).plan
    assert plan["b139"].method.count("joint normal") == 1 and "131 more" in plan["b139"].method


def test_variables_that_bound_others_are_not_packed():
    with pm.Model():
        for j in range(COUNT):
            pm.Cauchy(f"y{j}", pm.Uniform(f"x{j}", 0, pm.LogNormal(f"top{j}")), 1, observed=Y[j])
        assert not any("part of" in entry.method for entry in pg.explain().values())


def test_the_two_factors_of_products_stay_apart():
    with pm.Model():
        for j in range(COUNT):
            pm.Normal(f"y{j}", pm.Normal(f"a{j}") * pm.Normal(f"b{j}"), observed=Y[j])
        assert all(entry.exact and "part of" in entry.method for entry in pg.explain().values())


def test_a_wrong_packing_is_reported_and_dropped(monkeypatch, caplog):
    monkeypatch.delenv("PYMC_GIBBS_STRICT")
    stacked = packing._stacked_factors
    monkeypatch.setattr(packing, "_stacked_factors", lambda *arguments: stacked(*arguments)[1:])
    with pm.Model():
        MODELS["groups"](COUNT)
        assert "part of" not in pg.explain()["u0"].method
    assert "taken as vectors" in caplog.text


def running_sum(count):
    """Each step's term and Deterministic hold all the steps before."""
    scale, x = pm.HalfNormal("scale"), 0.0
    for t in range(count):
        x = pm.Deterministic(f"x{t}", x + scale * pm.Normal(f"e{t}"))
        pm.Normal(f"y{t}", x, observed=np.sin(t))


def decaying_sum(count):
    rho, scale, x, states = pm.Uniform("rho", 0, 1), pm.HalfNormal("scale"), 0.0, []
    for t in range(count):
        states.append(x := rho * x + scale * pm.Normal(f"e{t}"))
    pm.Normal("y", pm.math.stack(states), observed=np.sin(np.arange(count)))


def calls_to_plan(fill, count):
    """Calls of this package's functions up to the first draw, and the length of the sweep."""
    calls = 0

    def counted(frame, event, _):
        nonlocal calls
        calls += event == "call" and "pymc_gibbs" in frame.f_code.co_filename

    with pm.Model():
        fill(count)
        sys.setprofile(counted)
        try:
            pg.sample(1, tune=0, **QUIETLY | {"chains": 1})
        finally:
            sys.setprofile(None)
        return calls, len(list_tape().splitlines())


@pytest.mark.parametrize(
    ("fill", "few"),
    [
        (MODELS["linear"], 30),
        (MODELS["groups"], 14),
        *(pytest.param(fill, 130, marks=pytest.mark.long) for fill in MODELS.values()),
        pytest.param(
            running_sum,
            130,
            marks=[pytest.mark.long, pytest.mark.xfail(strict=True, reason="each term's whole past is walked anew")],
        ),
    ],
)
def test_planning_is_linear_and_the_sweep_no_longer(fill, few):
    (calls, lines), (more_calls, more_lines) = (calls_to_plan(fill, count) for count in (few, 3 * few))
    assert more_calls < 3.3 * calls
    assert more_lines < 1.5 * lines


@pytest.mark.long
def test_a_loop_that_multiplies_its_past_is_planned_in_linear_time():
    short, few, many = (calls_to_plan(decaying_sum, count)[0] for count in (15, 60, 180))
    assert many < 3.5 * few and short < many


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_a_thousand_names(name):
    with pm.Model():
        MODELS[name](1000)
        assert sum("part of" in entry.method for entry in pg.explain().values()) == 1000
