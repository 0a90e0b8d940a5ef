"""One test for each kind of fault that generated models and the joint-distribution tests have found."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_gibbs as pg
from pymc_gibbs.algebra.expression import TINY, Var
from pymc_gibbs.algebra.functions import exp, log
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.runtime.compiler import compile_program
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.statements import Assign
from tests.drivers.tools import PYMC_6
from tests.validation import cases
from tests.validation.agreement import assert_agreement
from tests.validation.geweke import Trial
from tests.validation.grammar import build
from tests.validation.truth import N, assert_posterior, generator

POSITIVE = (TINY, np.inf)


@pytest.mark.parametrize("sigma", ["", "sigma=2", "sigma=2.5", "sigma=np.int64(2)", "sigma=pm.Data('s', np.int64(2))"])
def test_ordered_probit_is_recognised_whatever_the_type_of_its_scale(sigma):
    model = build(f"pm.OrderedProbit('y', pm.Normal('x'), np.array([-1.0, 1]), observed=[0, 2], {sigma})")
    assert pg.explain(model)["x"].exact


def test_a_logarithm_is_right_when_only_its_copy_is_read():
    x, copy, result = Var("x", 1, POSITIVE, logged=["log"]), Var("copy", 1, POSITIVE, logged=["log"]), Var("result", 1)
    statements = [Assign(x, exp(result)), Assign(copy, x**2), Assign(result, log(copy))]
    machine = Machine(compile_program({"run": statements}))
    machine.load({result: -2000.0})
    machine.run("run")
    assert machine[result] == -4000


def test_a_negative_rate_of_an_inverse_power_is_not_taken_for_log_concave():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("x", 0, 2) / pm.Exponential("s", 2), observed=1)
    assert not pg.explain(model)["s"].exact


@pytest.mark.parametrize(
    "mean",
    [
        "pt.add(z > 0, z < 1).astype(bool) * x",
        "pt.inc_subtensor((z * np.ones(2, int))[np.array([0, 0])], -1.7 * z - 1.5).sum() * x",
        "pt.set_subtensor((z * np.ones(2, int))[0], 1.7 * z + 0.5).sum() * x",
        pytest.param(
            "(z * 200).astype('int8') * x / 100",
            marks=pytest.mark.skipif(not PYMC_6, reason="uncompiled, PyMC 5's cast raises where it should wrap"),
        ),
    ],
)
def test_types_and_shapes_mean_what_they_do_in_pytensor(mean):
    source = f"x, z = pm.Normal('x'), pm.Bernoulli('z', 0.4)\npm.Normal('y', {mean}, observed=0.3)"
    assert assert_agreement(source)["exact"] == 2


def test_a_scalar_summed_along_an_axis():
    """As in the logp of CAR. PyTensor's Python linker cannot run it, so the self-check is the judge."""
    with pm.Model():
        x = pm.CAR("x", np.zeros(3), 1 - np.eye(3), 0.4, pm.Gamma("tau", 2, 1))
        pm.Normal("y", x, observed=[0.3, 0, 1])
        assert pg.explain()["tau"].exact


def test_a_batch_of_random_walks():
    walks = "x = pm.GaussianRandomWalk('x', [0.5, -1], [1, 2], init_dist=pm.Normal.dist([0, 3]), shape=(2, 3))"
    assert assert_agreement(f"{walks}\npm.Normal('y', x, observed=np.eye(2, 3))")["exact"] == 1


def test_a_bounded_block_that_labels_leave_without_precision():
    with pm.Model() as model:
        x = pm.Mixture("x", [0.5, 0.5], [pm.Uniform.dist(-2, 3), pm.Normal.dist(1, 0.5)], shape=2)
        pm.Normal("y", x.sum(), observed=0.3)
    rng = generator()
    x = np.where(rng.random((N, 2)) < 0.5, rng.uniform(-2, 3, (N, 2)), rng.normal(1, 0.5, (N, 2)))
    assert_posterior(model, {"x": x}, stats.norm.logpdf(0.3, x.sum(1)), uses="whitened")


@pytest.mark.parametrize("start", [0.5, 4.0])
def test_a_slice_update_that_starts_on_a_bound(start):
    with pm.Model() as model:
        shape = pm.Uniform("shape", 0.5, 4, initval=start)
        pm.Gamma("y", shape, pm.Gamma("rate", 2, 1), observed=1.3)
    rng = generator()
    prior = {"shape": rng.uniform(0.5, 4, N), "rate": rng.gamma(2, 1, N)}
    weight = stats.gamma.logpdf(1.3, prior["shape"], scale=1 / prior["rate"])
    assert_posterior(model, prior, weight, uses="slice", inexact=["shape"])


def test_latents_are_rescaled_whether_or_not_a_proposal_is_accepted():
    """Doing so only on acceptance is an error too small for 4,000 replicates to see."""
    trial = Trial(cases.everything, 30_000)
    (tape,) = (tape for tape in trial.moved if "integrated out" in tape)
    assert not trial.failures([tape])


@pytest.mark.parametrize("mean", ["pm.Normal('u', 0, w[1])", "w[1] * pm.Normal('u')"])
def test_a_simplex_that_scales_effects_stays_a_simplex(mean):
    source = f"w = pm.Dirichlet('w', [2.0, 3, 4])\npm.Normal('y', {mean}, observed=[1.4, -1.1])"
    assert assert_agreement(source)["models"] == 1


def test_a_variable_that_is_drawn_in_turn_is_not_integrated_out():
    """One element's conditional lacks the factor of the other, through which the data see the shape."""
    with pm.Model() as model:
        shape, p = pm.InverseGamma("shape", 3, 2), pm.Uniform("p", 0, 1, shape=4)
        pm.Bernoulli("y", p[0], observed=[1, 0])
        pm.InverseGamma("y2", 1 + shape, p[1] ** 2, observed=[0.5, 1.7])
    plan = pg.explain(model)
    assert "in turn" in plan["p"].method
    assert "integrated out" not in plan["shape"].method


def test_a_factor_that_a_zero_sum_frees_of_its_effects_still_holds_their_scale():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        u = pm.ZeroSumNormal("u", scale, shape=5)
        pm.Normal("level", u.sum(), scale, observed=[2.5, -3.0])
        pm.Normal("y", u[0], observed=0.4)
    rng = generator()
    scales, raw = np.abs(rng.normal(size=N)), rng.normal(size=(N, 5))
    prior = {"scale": scales, "u": scales[:, None] * (raw - raw.mean(1, keepdims=True))}
    weight = stats.norm.logpdf([[2.5], [-3.0]], 0, scales).sum(0) + stats.norm.logpdf(0.4, prior["u"][:, 0])
    assert_posterior(model, prior, weight)
    assert "integrated out" not in pg.explain(model)["scale"].method


@pytest.mark.parametrize("scale", [12, 36, 100, 200, 30_000])
@pytest.mark.parametrize(
    "family", ["HalfStudentT", "StudentT", "Normal", "HalfNormal", "Cauchy", "HalfCauchy", "LogNormal"]
)
def test_a_whole_number_for_a_scale_does_not_overflow(family, scale):
    keywords = {"beta" if "Cauchy" in family else "sigma": scale} | ({"nu": 3} if "Student" in family else {})
    densities = []
    for kind in (int, np.float64):
        with pm.Model() as model:
            options = {name: kind(x) for name, x in keywords.items()}
            getattr(pm, family)("x", **options, **({"alpha": 0} if family == "Cauchy" else {}))
        posterior = Posterior(model)
        assert not posterior.graph.unreadable
        densities.append(posterior.starts.log_densities({posterior.graph.unknowns["x"].var: np.array([7.0])})["x"])
    assert densities[0] == pytest.approx(densities[1], rel=1e-6)


def test_the_self_check_allows_for_small_values_added_to_a_huge_one():
    source = """logits = pm.Normal('a', shape=(8, 2)) @ pm.Normal('b', shape=(2, 7))
pm.Categorical('y', logit_p=logits + (pm.Normal('level', 1e10) - 1e10), observed=np.arange(8) % 3)"""
    assert not any("self-check" in entry.reason for entry in pg.explain(build(source)).values())


def test_a_huge_start_is_moved_to_the_peak_of_its_prior_and_not_of_a_childs_normaliser():
    y = np.array([-1.0, -1.0, 1.11, 0.91, -1.0, -1.0])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), pm.LogNormal("sd", 0, 10, shape=1)[np.array([0])], observed=y)
    posterior = Posterior(model)
    assert posterior.checked and abs(np.log(posterior.target.point[posterior.graph.unknowns["sd"].var][0])) < 20
