"""Both tails of every family, and their gradients, against mpmath and the integral of the density, out to exp(−10⁴)."""

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import Var, add, constant, fixed_values, total
from pymc_gibbs.algebra.functions import log_ndtr_between
from pymc_gibbs.graph.distributions.family import FAMILIES, parameters_of
from pymc_gibbs.graph.evaluation.integrals import log_probabilities
from pymc_gibbs.graph.evaluation.numeric import Walker
from pymc_gibbs.graph.model import ModelGraph
from pymc_gibbs.plan.checks.reading import ReadingCheck
from pymc_gibbs.runtime.evaluator import Evaluator
from tests.validation.tail_cases import CASES

DIGITS, STEP = 90, mp.mpf(10) ** -28
DEPTHS = [-1e4, -730, -30, -1]  # at the second, a probability is subnormal


def in_both_runs(*short, among=CASES):
    return [name if name in short else pytest.param(name, marks=pytest.mark.long) for name in among]


def op_parameters(case, setting):
    return [np.atleast_1d(Walker({})(x)).astype(float) for x in parameters_of(case.dist(*map(np.float64, setting)))]


def values_at(case, setting, depths=DEPTHS):
    """For each tail, the values at which its logarithm is nearest to these, as far as floats go."""
    low, high = case.support
    steps = np.concatenate([np.geomspace(1e-100, 1e100, 3001), np.geomspace(1e-3, 1e6, 3001)])
    x = np.concatenate([start + side * steps for start in (0, low, high, -20) for side in (-1, 1)])
    x = np.unique(np.floor(x[x < 1e15]) if case.discrete else x)
    x = x[(x < high) & (x >= low if case.discrete else x > low * (1 + 1e-4))]  # nearer, x itself has too few digits
    parameters = [constant(each[0], x.size) for each in op_parameters(case, setting)]
    with np.errstate(all="ignore"):
        tails = map(fixed_values, FAMILIES[case.distribution.rv_type].tails.formula(constant(x), *parameters))
        return [x[[np.nanargmin(np.abs(np.log(tail / depth))) for depth in depths]] for tail in tails]


class Reading:
    """A model's terms as functions of its variables, with their gradients, and its self-check."""

    def __init__(self, model):
        graph = ModelGraph(model)
        assert not graph.unreadable
        self.variables = [unknown.var for unknown in graph.unknowns.values()]
        self.names = list(dict.fromkeys(factor.name for factor in graph.factors))
        terms = [add(*(total(f.logp) for f in graph.factors if f.name == name)) for name in self.names]
        self.evaluate = Evaluator([y for x in terms for y in (x, *gradient(x, self.variables))])
        self.check = ReadingCheck(graph, lambda point: {name: x[0] for name, x in self(point).items()}, {})

    def __call__(self, point):
        return dict(zip(self.names, np.reshape(self.evaluate(point), (len(self.names), -1)), strict=True))

    def assert_right(self, numbers, truths, constants=()):
        """`truths` gives probabilities by name. Slopes are by logarithms, so that one tolerance serves all scales."""
        point = {v: np.array([x], float) for v, x in zip(self.variables, numbers, strict=True)}
        ours = self(point)
        with mp.workdps(DIGITS):
            exact = list(map(mp.mpf, numbers))
            expected = truths(*exact)
            for name, p in expected.items():
                assert ours[name][0] == pytest.approx(value := float(mp.log(p)), 1e-9, 1e-8), (name, value, numbers)
            for k in set(range(len(exact))).difference(constants):
                moved = truths(*exact[:k], exact[k] * (1 + STEP), *exact[k + 1 :])
                for name, p in expected.items():
                    slope, noise = float(mp.log(moved[name] / p) / STEP), 1e-6 + 1e-9 * abs(float(mp.log(p)))
                    assert ours[name][1 + k] * numbers[k] == pytest.approx(slope, 1e-6, noise), (name, k, slope)
        with np.errstate(all="ignore"):
            assert dict(self.check._terms_at(point, None)) == {}, numbers


def free_parameters(case):
    return [(pm.Flat if case.settings[-1][k] < 0 else pm.HalfFlat)(name) for k, name in enumerate(case.names.split())]


def test_every_family_with_a_cdf_has_a_case():
    scalars = [x for x in vars(pm).values() if isinstance(x, type) and issubclass(x, pm.Continuous | pm.Discrete)]
    missing = {x for x in scalars if hasattr(x, "logcdf")} - {case.distribution for case in CASES.values()}
    summed = {pm.BetaBinomial, pm.HyperGeometric, pm.Categorical}  # see test_censoring.py
    assert missing <= {*summed, pm.Flat, pm.HalfFlat, pm.DiracDelta, pm.PolyaGamma}


@pytest.mark.parametrize("name", CASES)
def test_the_formulas_agree_with_mpmath_and_with_the_integral_of_the_density(name):
    case = CASES[name]
    family, parameters = FAMILIES[case.distribution.rv_type], op_parameters(case, setting := case.settings[0])
    for side, x in enumerate(values_at(case, setting)):
        columns = [np.repeat(each, x.size) for each in parameters]
        ours = fixed_values(family.tails.formula(constant(x), *map(constant, columns))[side])
        with mp.workdps(40):
            exact = [float(mp.log(case.tails(mp.mpf(each), *map(mp.mpf, setting))[side])) for each in x]
        np.testing.assert_allclose(ours, exact, 1e-11, 1e-12)
        ends = (x, np.full(x.size, np.inf)) if side else (np.full(x.size, -np.inf), x)
        integral, error = log_probabilities(family, *ends, columns)
        assert not (np.abs(ours - integral) > error + 1e-11 * np.abs(ours) + 1e-12).any()
        assert error[-1] < 0.01


@pytest.mark.parametrize("name", in_both_runs("gamma", "wald", "cauchy", "negative_binomial"))
def test_tails_in_a_potential(name):
    case = CASES[name]
    with pm.Model() as model:
        x = pm.Flat("x")
        dist = case.dist(*free_parameters(case))
        pm.Potential("below", pm.logcdf(dist, x))
        pm.Potential("above", pm.logccdf(dist, x))
    reading = Reading(model)

    def truths(*numbers):
        return dict(zip(("below", "above"), case.tails(*numbers), strict=True))

    for setting in case.settings:
        for value in np.unique(values_at(case, setting)):
            reading.assert_right([value, *setting], truths, [0] * case.discrete)


@pytest.mark.parametrize("name", in_both_runs("weibull", "poisson", among=[x for x in CASES if x != "bernoulli"]))
def test_censoring_and_truncation_far_out(name):
    case = CASES[name]
    setting, shift = case.settings[0], int(case.discrete)
    lows, highs = values_at(case, setting, [-1e4, -9900, -1])
    (a, b, c), (z, y, _) = map(float, lows), map(float, highs)
    if case.discrete:  # so that the textbook's formulas are asked only inside the support
        a, b, c = (max(each, case.support[0] + 1) for each in (a, b, c))
    windows = {"left": (a, b), "right": (y, z), "whole": (a, z), "narrow": (c, c + (1 if shift else 1e-9 * abs(c)))}
    windows = {key: ends for key, ends in windows.items() if ends[0] < ends[1]}
    with pm.Model() as model:
        pm.Flat("unused")
        dist = case.dist(*free_parameters(case))
        pm.Censored("censored", dist, a, z, observed=[a, a, c, z] if a < c < z else [a, a, z])
        pm.Truncated("up_to", dist, None, b, observed=a)
        pm.Truncated("from", dist, y, None, observed=z)
        for key, ends in windows.items():
            pm.Truncated(key, dist, *ends, observed=ends[1])
            pm.Potential(f"{key} mass", pm.math.logdiffexp(*(pm.logcdf(dist, pt.as_tensor(x)) for x in ends[::-1])))

    def truths(_, *p):
        def density(x):
            return case.density(mp.mpf(x), *p)

        def tails(x):
            return case.tails(mp.mpf(x), *p)

        found = {"censored": tails(a)[0] ** 2 * (density(c) if a < c < z else 1) * tails(z - shift)[1]}
        found |= {"up_to": density(a) / tails(b)[0], "from": density(z) / tails(y - shift)[1]}
        for key, (lower, upper) in windows.items():
            found[key] = density(upper) / case.mass(mp.mpf(lower - shift), mp.mpf(upper), *p)
            found[f"{key} mass"] = case.mass(mp.mpf(lower), mp.mpf(upper), *p)
        return found

    Reading(model).assert_right([1.0, *setting], truths)


def test_the_slopes_of_a_normal_mass_far_out():
    near, width = (x.ravel() for x in np.meshgrid([3.0, 99.0, 101.0, 1e4, 1e7, 1e12], [1e-3, 0.3, 50.0, np.inf]))
    far = np.maximum(near + width / near, np.nextafter(near, np.inf))
    a, b = Var("a", 2 * near.size), Var("b", 2 * near.size)
    point = {a: np.r_[near, -far], b: np.r_[far, -near]}
    by_a, by_b = Evaluator(gradient(total(log_ndtr_between(a, b)), [a, b]))(point)
    with mp.workdps(DIGITS):
        exact = [[mp.npdf(x) / (mp.ncdf(-u) - mp.ncdf(-v)) for x in (u, v)] for u, v in zip(near, far, strict=True)]
    at_near, at_far = np.array(exact, float).T
    np.testing.assert_allclose([-by_a, by_b], [np.r_[at_near, at_far], np.r_[at_far, at_near]], 1e-7)
