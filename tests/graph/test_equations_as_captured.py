"""An equation is what PyMC captured when the op was made, solved to relative accuracy and with no switch passed."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.ode import DifferentialEquation
from scipy import stats

import pymc_gibbs as pg
from pymc_gibbs.algebra import equations as solving
from pymc_gibbs.algebra.calls import python_ops
from pymc_gibbs.errors import SelfCheckError
from pymc_gibbs.graph.captured import captured
from pymc_gibbs.graph.data_watch import DataWatch
from pymc_gibbs.graph.evaluation.equations import solved
from pymc_gibbs.graph.evaluation.numeric import Walker
from pymc_gibbs.graph.model import ModelGraph
from pymc_gibbs.graph.ops import equations as reading
from pymc_gibbs.runtime.evaluator import Evaluator
from tests.drivers.tools import assert_mean, draws_of, via_pg, via_pm
from tests.graph.equations import AT_REST, SLIDING, SMALL, SWITCHED, TIMES, infused
from tests.validation.oracle import uncompiled

CASES = SMALL | SWITCHED | SLIDING | AT_REST
TOO_MANY_PIECES = {"from a table", *SLIDING}  # for the self-check, which gives up


def equation(slope, states=1, times=TIMES, kind=DifferentialEquation, t0=0):
    with uncompiled():
        return kind(slope, times, n_states=states, n_theta=1, t0=t0)


def ours(op, start, k, in_python=False):
    """The last state."""
    with pm.Model() as model:
        pm.Deterministic("y", op(np.array(start, float), [pm.Normal("k")])[:, -1])
    graph = ModelGraph(model)
    path = graph.output("y")[0].node
    assert bool(python_ops([path])) == in_python
    return Evaluator([path])({graph.unknowns["k"].var: k})[0]


def assert_solved(name, op):
    case = CASES[name]
    exact, atol = case.exact(case.times, case.k), 1e-10 * (name in AT_REST)
    np.testing.assert_allclose(ours(op, case.start, case.k), exact, 2e-6, atol)
    checks = solved(captured(op), np.array(case.start, float), np.array([case.k]), Walker({}))[:, -1]
    known = np.isfinite(checks) if name in TOO_MANY_PIECES else slice(None)
    np.testing.assert_allclose(checks[known], exact[known], 2e-7, atol)


@pytest.mark.parametrize("name", CASES)
def test_both_solvers_against_closed_forms(name):
    case = CASES[name]
    assert_solved(name, equation(case.slope, len(case.start), case.times, t0=case.t0))


@pytest.mark.parametrize("name", ["a matrix", "a sum and an index", "a list of doses"])
def test_a_graph_that_pytensor_has_rewritten(name):
    """PyMC 6 leaves compiling until the first call. PyMC 5 would run a C compiler."""
    case = CASES[name]
    with pytensor.config.change_flags(**{"cxx": ""} if pm.__version__ < "6" else {}):
        op = DifferentialEquation(case.slope, case.times, n_states=len(case.start), n_theta=1)
    assert_solved(name, op)


def test_the_function_is_not_called_again():
    setting = {}

    def slope(y, t, p):
        return setting.pop("dose") - p[0] * y[0]

    ops = [setting.update(dose=dose) or equation(slope) for dose in (1.0, 4.0)]
    for dose, op in zip((1, 4), ops, strict=True):
        np.testing.assert_allclose(ours(op, [0], 0.2), dose * infused(TIMES, 0.2, [(0, np.inf)]), 1e-6)


class Named(DifferentialEquation):
    def __str__(self):
        return "decay"


class WithBolus(DifferentialEquation):
    def _simulate(self, y0, theta):
        return super()._simulate(y0 + 1, theta)


class Faster(DifferentialEquation):
    def _system(self, Y, t, p):
        return 2 * super()._system(Y, t, p)


class Doubled(DifferentialEquation):
    def perform(self, node, inputs, outputs):
        super().perform(node, inputs, outputs)
        outputs[0][0] = 2 * outputs[0][0]


@pytest.mark.parametrize(("kind", "size", "rate"), [(Named, 1, 1), (WithBolus, 2, 1), (Faster, 1, 2), (Doubled, 2, 1)])
def test_a_subclass_keeps_its_overrides(kind, size, rate):
    op, exact = equation(lambda y, t, p: -p[0] * y[0], times=[1.0, 2], kind=kind), size * np.exp(-rate * np.r_[1, 2])
    np.testing.assert_allclose(ours(op, [1], 1.0, in_python=kind is not Named), exact, 1e-5)
    with pm.Model() as model:
        pm.Deterministic("y", pm.Normal("a") * op([1.0], [1.0])[:, 0])
    graph = ModelGraph(model)
    np.testing.assert_allclose(Evaluator([graph.output("y")[0].node])({graph.unknowns["a"].var: 1})[0], exact, 1e-5)


def test_a_batch_of_subjects_is_compiled():
    op, k = equation(lambda y, t, p: (t > 8) * (t < 8.1) - p[0] * y[0]), np.array([0.1, 0.3])
    with pm.Model() as model:
        pm.Deterministic("y", pt.vectorize(lambda k: op([0.0], [k])[:, 0], "()->(n)")(pm.Normal("k", shape=2)))
    graph = ModelGraph(model)
    paths = graph.output("y")[0].node
    assert not python_ops([paths])
    (found,) = Evaluator([paths])({graph.unknowns["k"].var: k})
    np.testing.assert_allclose(found, infused(TIMES, k[:, None], [(8, 8.1)]).ravel(), 1e-6)


def test_data_within_the_function_are_watched():
    level = infused(TIMES, 0.2, [(8, 10)])
    with pm.Model() as model:
        dose = pm.Data("dose", 1.0)
        path = equation(lambda y, t, p: dose * (t > 8) * (t < 10) - p[0] * y[0])([0.0], [0.2])
        pm.Normal("y", pm.Flat("a") * path[:, 0], 1e-3, observed=6 * level)
        step, watch = pg.Gibbs(), DataWatch(model)
        for value in (2.0, 3.0):
            pm.set_data({"dose": value})
            assert watch.replaced()
            for run in (via_pg, via_pm):
                assert_mean(draws_of(run(model, 100, tune=0, step=step), "a"), 6 / value)
    with cloudpickle.loads(cloudpickle.dumps(model)) as copy:
        pm.set_data({"dose": 6.0})
        assert_mean(draws_of(via_pg(copy, 100, tune=0), "a"), 1)


def test_a_random_variable_within_the_function_is_an_error():
    with pm.Model():
        dose = pm.Normal("dose")
        pm.Normal("y", equation(lambda y, t, p: dose - p[0] * y[0])([0.0], [pm.Normal("k")])[:, 0], observed=TIMES)
        with pytest.raises(ValueError, match=r"'y'.*depends on a random variable"):
            pg.explain()


def dosed():
    level = infused(TIMES[1:], 0.2, [(8, 8.1)])
    with pm.Model() as model:
        op = equation(lambda y, t, p: 1e-9 * (t > 8) * (t < 8.1) - p[0] * y[0], times=TIMES[1:])
        pm.Normal("y", pt.log(op([0.0], [pm.Uniform("k", 0.15, 0.25)])[:, 0]), 0.5, observed=np.log(1e-9 * level))
    return model, np.log(level)


@pytest.mark.parametrize("run", [via_pg, via_pm])
def test_the_posterior_after_a_short_and_tiny_dose(run):
    (model, seen), k = dosed(), np.linspace(0.15, 0.25, 2001)
    weights = stats.norm.pdf(seen, np.log(infused(TIMES[1:], k[:, None], [(8, 8.1)])), 0.5).prod(1)
    assert_mean(draws_of(run(model, 200, tune=100), "k"), np.average(k, weights=weights))


@pytest.mark.parametrize("k", [None, 0.2], ids=["varying", "constant"])
@pytest.mark.parametrize("fault", ["another equation", "no switches"])
def test_the_self_check_does_not_share_our_faults(fault, k, monkeypatch):
    if fault == "another equation":
        unfused = reading.unfused
        monkeypatch.setattr(reading, "unfused", lambda *arguments: [1.01 * unfused(*arguments)[0]])
    else:
        monkeypatch.setattr(solving, "switches_in", lambda *_: [])
    with pm.Model():
        op = equation(lambda y, t, p: 1e3 * (t > 50) * (t < 50.001) - p[0] * y[0] / 10)
        rate = pm.Uniform("k", 0.15, 0.25)
        pm.Normal("y", rate + op([1.0], [k or rate])[:, 0], 0.01, observed=np.ones(5))
        with pytest.raises(SelfCheckError, match="the log density read for 'y'"):
            pg.explain()
