import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_gibbs as pg
from tests.estimates.cases import CASES, Y, assert_close, poisson_regression, sample


class Handmade:
    """Off centre, so that a wrong acceptance ratio would show."""

    def rvs(self, random_state):
        return random_state.normal([0.2, 1.1], [0.6, 0.4])

    def logpdf(self, x):
        return -0.5 * ((x - [0.2, 1.1]) / [0.6, 0.4]) ** 2


OWN = {
    "multivariate": lambda: stats.multivariate_t([0.2, 1.1], [[0.2, -0.08], [-0.08, 0.1]], df=4),
    "by element": lambda: stats.t(5, [0.2, 1.1], [0.5, 0.3]),
    "scalar": lambda: stats.norm(0.7, 0.6),
    "pymc": lambda: pm.MvNormal.dist([0.2, 1.1], np.array([[0.3, -0.1], [-0.1, 0.15]])),
    "pymc scalar": lambda: pm.StudentT.dist(5, mu=0.7, sigma=0.5),
    "handmade": Handmade,
}


def check(draws, mean, sd):
    for values, truth in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        assert_close(values.mean((0, 1)), truth, pg.batch_means_mcse(values, batch_size=100))
    assert (pg.batch_means_mcse(draws, batch_size=100) < 0.1 * sd).all()


def run(steps, draws=3000):
    """The steps' own protocol, without the set-up cost of `pm.sample`."""
    point, points = {"beta": np.zeros(2), "variance_log__": np.array(0.0)}, []
    for _ in range(draws + 100):
        for step in steps:
            point = step.step(point)[0]
        points.append(point)
    return {name: np.array([[point[name] for point in points[100:]]]) for name in point}


@pytest.mark.parametrize("options", [{}, {"degrees": 3}, {"proposal": "laplace"}])
def test_compiled_proposals(options):
    model, truth = poisson_regression()
    step = pg.IndependenceMetropolis(["beta"], model=model, **options)
    draws = sample(model, 4000, step=step, initvals={"beta": [-3.0, 0.0]}).posterior["beta"].values
    check(draws, *truth.moments["beta"])


@pytest.mark.parametrize("name", OWN)
def test_own_proposals(name):
    model, truth = poisson_regression()
    step = pg.IndependenceMetropolis(["beta"], model=model, proposal=OWN[name](), rng=2)
    check(run([step])["beta"], *truth.moments["beta"])


def test_own_proposal_is_on_the_variables_scale_beside_another_step_and_survives_pickling():
    model, truth = CASES["regression"]()
    with model:
        own = pg.IndependenceMetropolis("variance", proposal=stats.t(3, 0.5, 0.3), rng=2)  # also proposes negatives
        steps = cloudpickle.loads(cloudpickle.dumps([own, pg.NormalGibbs("beta", rng=3)]))
    draws = run(steps)
    check(np.exp(draws["variance_log__"]), *truth.moments["variance"])
    check(draws["beta"], *truth.moments["beta"])


@pytest.mark.long
def test_own_proposal_through_pm_sample():
    model, truth = poisson_regression()
    step = pg.IndependenceMetropolis(["beta"], model=model, proposal=OWN["pymc"]())
    first, second = (sample(model, 2000, step=step, cores=cores).posterior["beta"].values for cores in (1, 2))
    check(first, *truth.moments["beta"])
    np.testing.assert_array_equal(first, second)


def test_refusals():
    with pm.Model():
        x, k, w = pm.Normal("x", shape=2), pm.Poisson("k", 2), pm.Dirichlet("w", np.ones(3))
        pm.Normal("y", x[0], 1, observed=Y)
        for error, message, variables, options in [
            (pg.NotConjugateError, "'k': it is discrete", [x, k], {}),
            (pg.NotConjugateError, "simplex", w, {}),
            (ValueError, "must cover", x, {"proposal": stats.expon()}),
            (ValueError, "draws 3", x, {"proposal": stats.norm(np.zeros(3))}),
            (ValueError, "int64", x, {"proposal": pm.Poisson.dist(3)}),
            (ValueError, "no variable of the model", x, {"proposal": pm.Normal.dist(x)}),
            (TypeError, "logpdf", x, {"proposal": stats.poisson(3)}),
            (ValueError, "cauchy", x, {"proposal": "cauchy"}),
            (ValueError, "degrees", x, {"degrees": 0}),
            (ValueError, "degrees", x, {"proposal": "laplace", "degrees": 4}),
        ]:
            with pytest.raises(error, match=message):
                pg.IndependenceMetropolis(variables, **options)
