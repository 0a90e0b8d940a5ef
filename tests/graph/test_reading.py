"""A model is read as PyMC's samplers read it; what cannot be is left to them, with the true reason."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.sampling import mcmc
from pymc.step_methods.compound import Competence
from scipy import special, stats

import pymc_gibbs as pg
from pymc_gibbs.graph.distributions.family import FAMILIES, ScalarFamily
from pymc_gibbs.graph.evaluation import chunks
from pymc_gibbs.graph.evaluation.forgetful import evaluate
from tests.drivers.tools import assert_mean, draws_of, via_pg, via_pm

both_drivers = pytest.mark.parametrize("run", [via_pg, via_pm])


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def left(model=None):
    return {name: entry.reason for name, entry in pg.explain(model).items() if entry.method == "left to PyMC"}


def weighted(values, log_weights):
    return special.softmax(log_weights) @ values


class OwnPrior(pm.step_methods.compound.BlockedStep):
    """Holds the prior Normal(3, 0.1) for any variable named "f", and ignores the data."""

    name = "own_prior"

    def __init__(self, vars, model=None, **options):
        self.vars, self.stats_dtypes, self.rng = vars, [], np.random.default_rng(0)

    def step(self, point):
        return point | {"f": np.array(self.rng.normal(3, 0.1))}, []

    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL if var.name == "f" else Competence.INCOMPATIBLE


def placeholder(name, *parents):
    return pm.CustomDist(name, *parents, logp=lambda value, *_: pt.zeros_like(value))


@both_drivers
@pytest.mark.parametrize("prior", [placeholder, pm.Flat])
def test_a_variable_goes_to_the_step_that_claims_it(run, prior, monkeypatch):
    home = mcmc if hasattr(mcmc, "STEP_METHODS") else pm
    monkeypatch.setattr(home, "STEP_METHODS", [*home.STEP_METHODS, OwnPrior])
    with pm.Model() as model:
        pm.Normal("y", prior("f") + pm.Normal("mu"), observed=1.0)
    assert left(model) == {"f": "it belongs to the step method OwnPrior"}
    result = run(model, 400)
    assert_mean(draws_of(result, "f"), 3)
    assert_mean(draws_of(result, "mu"), -1)


def test_a_prior_is_flat_by_its_class():
    with pm.Model():
        pm.Normal("y", placeholder("f", pm.Normal("parent")), observed=1.0)
        pm.Normal("z", pm.Flat("flat"), observed=1.0)
        reasons = left()
    assert set(reasons) == {"f", "parent"} and "placeholder" in reasons["f"] and "'f'" in reasons["parent"]


UNCHECKED = {
    "Categorical": lambda g: pm.Categorical("y", g, observed=[1, 0, 1, 1]),
    "Multinomial": lambda g: pm.Multinomial("y", 4, g, observed=[1, 3]),
    "Potential": lambda g: pm.Potential("y", pm.logp(pm.Categorical.dist(g), np.array([1, 0, 1, 1]))),
}


@pytest.mark.parametrize("case", UNCHECKED)
def test_bounds_that_are_not_checked(case):
    with pm.Model(check_bounds=False) as model:
        UNCHECKED[case](pm.Gamma("g", 3, 2, shape=2))
        pm.NormalMixture("valid", pm.Dirichlet("w", np.ones(2)), [-9, 9], 1, observed=[9.0, 8.0])
    assert pg.explain(model)["w"].exact
    result = via_pg(model, 1000)
    assert_mean(draws_of(result, "g"), [2, 3])
    assert_mean(draws_of(result, "w"), [0.25, 0.75])


def test_an_unchecked_childless_variable_informs_its_parent():
    with pm.Model(check_bounds=False) as model:
        pm.Categorical("x", pm.DiscreteUniform("k", 1, 2) * np.array([0.5, 0.5]))
    assert_mean(draws_of(via_pg(model, 1000), "k"), 5 / 3)


COUNTS = np.array([0, 3])
ERASED = {
    "product": lambda rate: pm.Potential("y", COUNTS * pt.log(rate) - rate),
    "dot": lambda rate: pm.Potential("y", pt.dot(COUNTS, pt.log(rate)) - rate.sum()),
    "dot, reversed": lambda rate: pm.Potential("y", pt.dot(pt.log(rate), COUNTS) - rate.sum()),
    "root": lambda rate: pm.Potential("y", 2 * pt.log(pt.dot(COUNTS, pt.sqrt(rate)) ** 3) - rate.sum()),
    "unchecked": lambda rate: pm.Poisson("y", rate, observed=COUNTS),
}


@pytest.mark.parametrize("case", ERASED)
def test_a_count_of_zero_still_rules_out_a_negative_rate(case):
    """PyMC's density is NaN there, so its samplers stay away."""
    with pm.Model(check_bounds=False) as model:
        ERASED[case](pm.Uniform("rate", -2, 40, shape=2, initval=np.ones(2)))
    assert not np.isfinite(model.compile_logp(mode="FAST_COMPILE")({"rate_interval__": np.array([-4.0, 0.0])}))
    assert_mean(draws_of(via_pg(model, 2000), "rate"), [1, 4])


def test_a_row_that_is_switched_off_may_be_undefined():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("y", pt.switch(x > 0, COUNTS * pt.log(x), 0.0))
    moment = stats.halfnorm.moment
    assert_mean(draws_of(via_pg(model, 2000), "x"), [0, (moment(4) - moment(1)) / (moment(3) + 1)])


AMBIGUOUS = {
    "sum": (lambda a, b: (a > 0) + (b > 0), r"a \| b"),
    "sum of data": (lambda a, b: a * b * ((pm.Data("d", 1.0) > 0) + (pm.Data("e", 2.0) > 0)), r"astype\(int\)"),
    "increment": (lambda a, b: pt.inc_subtensor(pt.stack([a > 0])[0], b > 0)[0], "booleans"),
    "int8": (lambda a, b: (a > 0) * np.int8(100) + (b > 0) * np.int8(100), "overflow int8"),
}


@pytest.mark.parametrize("case", AMBIGUOUS)
def test_arithmetic_whose_meaning_changes_on_compiling_is_left_to_pymc(case):
    build, advice = AMBIGUOUS[case]
    with pm.Model():
        pm.Normal("y", build(pm.Normal("a"), pm.Normal("b")), observed=2.0)
        pm.Normal("z", pm.Normal("other"), observed=1.0)
        assert set(left()) == {"a", "b"}
        with pytest.raises(pg.NotConjugateError, match=advice):
            pg.Gibbs(["a"])


@pytest.mark.parametrize(
    ("build", "means"),
    [
        (lambda a, b: (a > 0) | (b > 0), [0, 1, 1, 1]),
        (lambda a, b: (a > 0).astype(int) + (b > 0), [0, 1, 1, 2]),
        (lambda a, b: pt.switch((a > 0) + (b > 0), 2, 0), [0, 2, 2, 2]),
        (lambda a, b: pt.eq(a, 0) + pt.eq(a, 1) + b, [1, 2, 1, 2]),
    ],
)
def test_the_unambiguous_spellings(build, means):
    with pm.Model() as model:
        pm.Normal("y", build(pm.Bernoulli("a", 0.5), pm.Bernoulli("b", 0.5)), observed=2.0)
    assert left(model) == {}
    assert_mean(draws_of(via_pg(model, 2000), "b"), weighted([0, 1, 0, 1], stats.norm.logpdf(2, means)))


@pytest.mark.parametrize(
    ("build", "reason"), [(lambda x: (x > 0) + (x > 1), "adds booleans"), (pm.Normal.dist, "not in this model")]
)
def test_a_deterministic_that_only_pymc_can_compute(build, reason, caplog):
    with pm.Model() as model:
        pm.Deterministic("d", build(pm.Normal("x")))
    assert draws_of(via_pg(model, 5), "d").shape == (2, 5)
    assert reason in caplog.text


def test_a_simulator():
    with pm.Model():
        pm.Simulator("y", lambda rng, mu, size: rng.normal(mu, 1, size), pm.Normal("mu"), observed=[0.3, 0.1])
        pm.Normal("z", pm.Normal("other"), observed=1.0)
        assert left() == {"mu": "'y' cannot be read: a Simulator's log density is itself random"}


def test_a_failure_of_the_reader_leaves_the_term_to_pymc(monkeypatch):
    def broken(x, rate):
        raise KeyError("planted")

    monkeypatch.setitem(FAMILIES, pm.Poisson.rv_type, ScalarFamily(broken))
    with pm.Model() as model:
        pm.Poisson("y", 1 + pm.Bernoulli("k", 0.5), observed=4)
        pm.Normal("z", pm.Normal("other"), observed=1.0)
    assert left(model) == {"k": "'y' cannot be read: reading it raised KeyError('planted')"}
    assert_mean(draws_of(via_pg(model, 600), "k"), weighted([0, 1], stats.poisson.logpmf(4, [1, 2])))


def an_index():
    table = np.array([0.0, 1.5, 2.0, 4.0])
    x = pm.DiscreteUniform("x", 0, 3)
    pm.Normal("y", pt.as_tensor(table)[x + pm.DiscreteUniform("j", 0, 3 - x)], observed=1.2)
    a, b = np.array([(a, b) for a in range(4) for b in range(4 - a)]).T
    return weighted(a, stats.norm.logpdf(1.2, table[a + b]) - np.log(4 - a))


def an_index_that_a_potential_bounds():
    x = pm.DiscreteUniform("x", -5, 5)
    pm.Potential("y", pt.switch((x >= 0) & (x < 3), pt.as_tensor([0.0, 1, 0.5])[x], -np.inf))
    return weighted(np.arange(3), [0, 1, 0.5])


def lengths():
    levels, y = np.array([0.0, 1.5, 0.5]), np.array([0.2, 0.1, 1.9, 1.2, 0.3])
    x = pm.DiscreteUniform("x", 1, 3)
    second = pm.DiscreteUniform("second", x + 1, 4)
    pm.Normal("y", pt.repeat(levels, pt.stack([x, second - x, 5 - second])), observed=y)
    pairs = np.array([(a, b) for a in range(1, 4) for b in range(a + 1, 5)])
    fits = [stats.norm.logpdf(y, np.repeat(levels, [a, b - a, 5 - b])).sum() - np.log(4 - a) for a, b in pairs]
    return weighted(pairs[:, 0], fits)


def slices():
    y, x, values = np.array([6, 4, 3, 2]), pm.DiscreteUniform("x", 1, 3), np.arange(1, 4)
    pm.Potential("before", pm.logp(pm.Poisson.dist(5.0), pt.as_tensor(y)[:x]))
    pm.Potential("after", pm.logp(pm.Poisson.dist(2.0), pt.as_tensor(y)[x:]))
    return weighted(values, stats.poisson.logpmf(y, np.where(np.arange(4) < values[:, None], 5, 2)).sum(1))


@both_drivers
@pytest.mark.parametrize("build", [an_index, an_index_that_a_potential_bounds, lengths, slices])
def test_values_of_zero_probability_may_be_out_of_range(run, build):
    with pm.Model() as model:
        truth = build()
    assert pg.explain(model)["x"].exact
    assert_mean(draws_of(run(model, 400, tune=10), "x"), truth)


@both_drivers
@pytest.mark.parametrize("stored", [False, True])
def test_an_index_out_of_range_at_a_possible_value_stops_the_run(run, stored):
    with pm.Model() as model:
        chosen = pt.as_tensor(np.arange(7.0))[pm.Exponential("k", 0.5).astype(int)]
        pm.Normal("z", pm.Normal("other"), observed=1.0)
        pm.Deterministic("d", chosen) if stored else pm.Normal("y", chosen, 5, observed=1.0)
    with pytest.raises(IndexError if stored and run is via_pm else pg.SamplingError, match=r"out of (range|bounds)"):
        run(model, 2000, tune=0)


def test_chunks_of_rows_give_the_whole(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", 3)
    x = pt.matrix()
    terms = pt.special.softmax(x * x.sum(0) + x.T, axis=1).max(1) + pt.cumsum(x[:, 0])
    given = {x: np.random.default_rng(0).normal(size=(7, 7))}
    pieces = list(chunks.in_chunks(terms, given))
    assert len(pieces) == 3
    np.testing.assert_allclose(np.concatenate(pieces), evaluate([terms], given)[0])
