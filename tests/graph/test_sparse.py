"""Sparse matrices whose entries depend on the variables."""

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from scipy import sparse

import pymc_gibbs as pg
from tests.drivers.tools import assert_mean, draws_of, via_pg, via_pm
from tests.graph.by_pytensor import assert_as_in_pytensor

NEIGHBOURS = np.roll(np.eye(6), 1, 0) * np.arange(1, 7) + 0.5 * np.eye(6, k=2)
COMPILED = [
    "ps.dot(W * a, y), ps.dot(x, a * W), ps.structured_dot((W * a).T, pt.outer(x, y[:2])), ps.dot(W * a, W * k)",
    "ps.dot(I - a * W, x), (W * a + W.T).toarray(), W * a + pt.outer(x, y), (-(I - W * a)).toarray()",
    "ps.sp_sum(W * pt.outer(x, x)), ps.sp_sum(W * a, 0), ps.sp_sum(ps.row_scale(W, x), 1), ps.diag(I * a + W)",
    "ps.col_scale(W * a, x).toarray(), ps.true_dot(W * a, W + I * a).toarray(), ((W * a) * (W + I)).toarray()",
    "ps.structured_exp(W * a).toarray(), ps.structured_exp(I + W * a).toarray(), ps.csm_data(W * a + W.T)",
    "ps.dot(ps.CSR(x, np.int32([2, 0, 1, 5, 4, 3]), np.int32([0, 2, 2, 6]), np.int32([3, 6])), x)",
    "(W * a)[1:4, ::2].toarray(), (W * a)[1, 0], ps.vstack([W * a, I], 'csr').toarray(), (W * a).shape[0]",
    "ps.dot(ps.csr_from_dense(pt.diag(x)), y), ps.true_dot(W, pt.outer(x, y)).toarray()",
    "scan(lambda s, M: pt.tanh(ps.dot(M, s)), None, [x], [W * a], n_steps=3)",
    "ps.dot(ifelse(a > 0, a, x[0]) * W, y)",
]
IN_PYTHON = [
    "ps.structured_exp(W * (k - 2.0) + I).toarray() * a",  # where k is 2, entries vanish
    "ps.dot(ifelse(a > 0, W, I * a), y)",
    "ps.sampling_dot(pt.outer(x, y), pt.outer(y, y), W * a).toarray()",
    "ps.dot(ps.csr_from_dense(pt.outer(x, y))[:k], y).sum(), ps.csm_data(ps.csr_from_dense(pt.diag(x > 0) * a)).sum()",
]


def matrices(kind):
    return {"W": ps.as_sparse_variable(kind(NEIGHBOURS)), "I": ps.as_sparse_variable(kind(np.eye(6)))}


@pytest.mark.parametrize("kind", [sparse.csc_matrix, pytest.param(sparse.csr_matrix, marks=pytest.mark.long)])
@pytest.mark.parametrize("source", COMPILED)
def test_it_is_compiled(source, kind):
    assert_as_in_pytensor(source, **matrices(kind))


@pytest.mark.parametrize("source", IN_PYTHON)
def test_what_has_no_rule_is_called_in_python(source):
    assert_as_in_pytensor(source, in_python=True, smooth=False, **matrices(sparse.csc_matrix))


@pytest.mark.parametrize("run", [via_pg, via_pm])
def test_the_weight_of_a_spatial_lag_is_conjugate(run):
    y = np.random.default_rng(0).normal(size=6)
    with pm.Model() as model:
        weights = matrices(sparse.csc_matrix)["W"] * pm.Normal("rho")
        pm.Normal("y", ps.dot(weights, pt.as_tensor(y)), observed=y)
    lagged = NEIGHBOURS @ y
    assert pg.explain(model)["rho"].exact
    assert_mean(draws_of(run(model, 500), "rho"), lagged @ y / (lagged @ lagged + 1))
