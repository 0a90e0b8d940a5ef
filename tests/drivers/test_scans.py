"""With one plain sweep a draw, a normal target gives a vector autoregression whose matrix is known."""

import itertools
from functools import reduce

import numpy as np
import pymc as pm
import pytest

import pymc_gibbs as pg
from tests.drivers.tools import assert_mean, draws_of, via_pg, via_pm

RHO = 0.8
PLAIN = {"sweeps": 1, "accelerate": False}
LOADINGS = np.array([[1.0, 0, 0], [0.9, 0.6, 0], [-0.5, 0.7, 0.5]])
COVARIANCE = LOADINGS @ LOADINGS.T

drivers = pytest.mark.parametrize(("run", "draws"), [(via_pg, 50_000), (via_pm, 2000)])


def as_vector():
    pm.MvNormal("x", np.zeros(2), np.array([[1, RHO], [RHO, 1]]))


def as_scalars():
    a = pm.Normal("a")
    pm.Deterministic("x", pm.math.stack([a, pm.Normal("b", RHO * a, np.sqrt(1 - RHO**2))]))


@drivers
@pytest.mark.parametrize(
    ("build", "step", "correlation"),
    [
        (as_vector, lambda: pg.Gibbs(elementwise=True, **PLAIN), RHO**2),
        (as_vector, lambda: pg.NormalGibbs("x", elementwise=True), RHO**2),
        (as_scalars, lambda: pg.Gibbs(**PLAIN), RHO**2),
        (as_vector, lambda: pg.Gibbs(elementwise=True, scan="random", **PLAIN), (1 + RHO**2) / 2),
        (as_vector, lambda: pg.Gibbs(elementwise=True, sweeps=2, accelerate=False), RHO**4),
        (as_vector, lambda: pg.Gibbs(**PLAIN), 0),
        (as_scalars, lambda: pg.NormalGibbs(["a", "b"]), 0),
    ],
)
def test_bivariate_autocorrelation(run, draws, build, step, correlation):
    with pm.Model() as model:
        build()
        x = draws_of(run(model, draws, step=step()), "x")
    assert_mean(x * x, 1)
    assert_mean(x[:, 1:] * x[:, :-1], correlation)


def after(*blocks):
    """The matrix that gives the expected state after these blocks are drawn in turn."""
    precision = np.linalg.inv(COVARIANCE)

    def drawn(matrix, block):
        rows, update = ["abc".index(name) for name in block], np.eye(3)
        update[rows] -= np.linalg.solve(precision[np.ix_(rows, rows)], precision[rows])
        return update @ matrix

    return reduce(drawn, blocks, np.eye(3))


@pytest.fixture(scope="module")
def trivariate():
    slopes = np.eye(3) - np.diag(np.diag(LOADINGS)) @ np.linalg.inv(LOADINGS)
    with pm.Model() as model:
        a = pm.Normal("a", 0, LOADINGS[0, 0])
        b = pm.Normal("b", slopes[1, 0] * a, LOADINGS[1, 1])
        pm.Normal("c", slopes[2, 0] * a + slopes[2, 1] * b, LOADINGS[2, 2])
    return model


@drivers
@pytest.mark.parametrize(
    ("options", "matrix"),
    [
        ({}, after(*"abc")),
        ({"blocks": ["c", "a", "b"]}, after(*"cab")),
        ({"blocks": ["b"]}, after(*"bac")),
        ({"blocks": [["c", "a"], "b"]}, after("ac", "b")),
        ({"scan": "reversible"}, after(*"abcba")),
        ({"scan": "reversible", "blocks": ["b", "c", "a"]}, after(*"bcacb")),
        ({"scan": "random"}, np.mean([after(name) for name in "abc"], 0)),
        ({"scan": "random", "blocks": ["c", ["a", "b"]], "weights": [1, 3]}, (after("c") + 3 * after("ab")) / 4),
        ({"scan": "permutation"}, np.mean([after(*order) for order in itertools.permutations("abc")], 0)),
    ],
)
def test_lagged_covariances(run, draws, trivariate, options, matrix):
    result = run(trivariate, draws, step=pg.Gibbs(model=trivariate, **PLAIN, **options))
    x = np.stack([draws_of(result, name) for name in "abc"], -1)
    assert_mean(x[..., None] * x[..., None, :], COVARIANCE)
    assert_mean(x[:, 1:, :, None] * x[:, :-1, None, :], matrix @ COVARIANCE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scan": "spiral"}, "scan must be one of"),
        ({"weights": [1, 2, 3]}, 'need scan="random"'),
        ({"scan": "random", "weights": [1, 0, 3]}, "must be positive"),
        ({"scan": "random", "weights": [1, 2]}, "each of the 3 blocks"),
        ({"blocks": [["a", "b"], "a"]}, "'a' must be in one block only"),
        ({"vars": ["a"], "blocks": ["b"]}, "'b' must be .* among vars"),
        ({"sweeps": 0}, "sweeps must be"),
        ({"accelerate": "warp"}, "accelerate must be"),
    ],
)
def test_bad_options(trivariate, options, message):
    with pytest.raises(ValueError, match=message):
        pg.Gibbs(model=trivariate, **PLAIN | options)
