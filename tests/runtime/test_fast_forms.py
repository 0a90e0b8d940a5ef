"""The faster forms that the runtime finds give NumPy's values, and zero times anything stays zero in them."""

import numpy as np
import pytest
from scipy import linalg, sparse, special

from pymc_gibbs.algebra import arrays, matrices, square
from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import Var, apply, take, total
from pymc_gibbs.algebra.functions import exp, function, lgamma, log, log1m, log_sum_exp
from pymc_gibbs.algebra.optimise import optimise
from pymc_gibbs.algebra.special import log_beta_cdf, log_gamma_tail, log_scaled_bessel
from pymc_gibbs.runtime.compiler import compile_program
from pymc_gibbs.runtime.evaluator import Evaluator
from pymc_gibbs.runtime.statements import Assign

RANDOM = np.random.default_rng(0)


def tape_of(*nodes):
    return compile_program({"tape": [Assign(Var("result", x.size), x) for x in nodes]}).tapes["tape"]


def kernels_of(*nodes):
    return [instruction.kernel.name for instruction in tape_of(*nodes)]


def at(function, *values):
    variables = [Var(f"x{k}", np.size(value)) for k, value in enumerate(values)]
    return Evaluator([function(*variables)])(dict(zip(variables, values, strict=True)))[0]


def selection(index):
    return sparse.csr_array((RANDOM.integers(4, size=index.size) / 2, (np.arange(index.size), index)))


FORMS = {
    "sorted groups": (selection(np.arange(703) // 37), "gather_runs", "sum_runs"),
    "a long period": (selection(np.arange(703) % 37), "gather_runs", "sum_runs"),
    "a short period": (selection(np.arange(703) % 3), "gather_runs", "sum_runs"),
    "no order": (selection(RANDOM.integers(50, size=703)), "gather_add", "sparse_rows"),
    "blocks": (sparse.kron(RANDOM.integers(5, size=(91, 6)), np.diag([1, 2, 3])), "block_rows", "block_rows"),
    "differences": (sparse.csr_array(np.diff(np.eye(99), axis=0)), "multiply_add", "gather_runs"),
}


@pytest.mark.parametrize("name", FORMS)
def test_sparse_matrices(name):
    given, *expected = FORMS[name]
    matrix = matrices.from_sparse(given)
    if isinstance(matrix, matrices.Gather):  # a row with a scale of zero keeps its place in a run
        matrix = matrices.Gather(given.indices, given.data, given.shape[1])
    for side, kernel in zip((matrix, matrix.T), expected, strict=True):
        x = Var("x", side.shape[1])
        node, value = apply(side, x) + 0.5, RANDOM.normal(size=x.size)
        assert kernel in kernels_of(node)
        for second in (value[1], np.inf):
            value[1] = second
            np.testing.assert_allclose(Evaluator([node])({x: value})[0], side.csr() @ value + 0.5, atol=1e-12)


def test_both_outcomes_of_a_logit_share_their_work():
    b, design = Var("b", 3), RANDOM.normal(size=(1003, 3))
    eta = apply(matrices.from_dense(design), b)
    logp = total(function("log_sigmoid", eta)) + 2 * total(function("log_sigmoid", -eta))
    nodes = [logp, *gradient(logp, [b])]
    assert [kernels_of(*nodes).count(name) for name in ("dense_columns", "odds_of", "dense_rows")] == [1, 1, 1]
    for scale in (0, 1, 300):
        value, (ours, slope) = design @ np.full(3, scale), Evaluator(nodes)({b: np.full(3, scale)})
        np.testing.assert_allclose(ours, (special.log_expit(value) + 2 * special.log_expit(-value)).sum(), 1e-13)
        np.testing.assert_allclose(slope, design.T @ (1 - 3 * special.expit(value)), 1e-11)


def test_a_sum_of_log_sigmoids_keeps_its_smallest_terms():
    values = np.linspace(50, 60, 777)
    ours = at(lambda x: total(function("log_sigmoid", x)), values)
    np.testing.assert_allclose(ours, special.log_expit(values).sum(), 1e-13)


def test_equal_rows_are_evaluated_once():
    a, counts = Var("a", 1), RANDOM.integers(5, size=500)
    node = optimise(total(lgamma(a + counts) * exp(a * counts)))
    assert max(instruction.operands[0] for instruction in tape_of(node) if instruction.kernel.kinds[0] is int) == 5
    np.testing.assert_allclose(Evaluator([node])({a: 0.3})[0], special.gammaln(0.3 + counts) @ np.exp(0.3 * counts))


@pytest.mark.parametrize(("values", "expected"), [(10**12, True), (40_000, False), (7, False)])
def test_a_sample_shows_whether_a_long_array_has_repeats(values, expected):
    assert arrays.mostly_distinct(np.random.default_rng(1).integers(values, size=2 * arrays.LONG)) == expected


def test_a_matrix_product_is_found_again():
    a, b, values = Var("a", 60), Var("b", 21), RANDOM.normal(size=(27, 3))
    i, j, k = np.indices((20, 7, 3))
    node = optimise(square.row_sums(take(a, 3 * i + k) * take(b, 3 * j + k), 3))
    assert "batch_product" in kernels_of(node)
    np.testing.assert_allclose(
        Evaluator([node])({a: values[:20], b: values[20:]})[0], (values[:20] @ values[20:].T).ravel()
    )


@pytest.mark.parametrize("d", [1, 5, 8, 13, 50])
def test_matrices_of_every_size(d):
    rows = RANDOM.normal(size=(2, d + 6, d))
    x = rows.mT @ rows
    factor = np.linalg.cholesky(x)
    np.testing.assert_allclose(at(lambda x: square.cholesky(x, d), x), factor.ravel(), atol=1e-12)
    for a, b in [(rows, factor), (factor.mT, rows), (factor, factor.mT)]:
        np.testing.assert_allclose(
            at(lambda a, b: square.row_products(a, b, 2, d), a, b), (a @ b.mT).ravel(), atol=1e-11
        )
    solved = [linalg.solve_triangular(f, np.triu(v).T, lower=True).T for f, v in zip(factor, rows, strict=True)]
    np.testing.assert_allclose(
        at(lambda f, v: square.solve_lower(f, v, d), factor, np.triu(rows)), np.ravel(solved), atol=1e-11
    )


def test_powers_and_sums_of_exponentials_at_their_limits():
    x, y = (grid.ravel() for grid in np.meshgrid(*[[-np.inf, -800, -2, -0.5, 0, 0.3, 1, 3, np.inf, np.nan]] * 2))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(at(lambda x, y: function("power", x, y), x, y), x**y, 1e-14)
        np.testing.assert_allclose(at(lambda *xs: log_sum_exp(xs), x, y), np.logaddexp(x, y), 1e-14)
        x, y = np.minimum(x, 900), np.minimum(y, 900)
        np.testing.assert_allclose(at(lambda *xs: log_sum_exp(xs), x, y, y), np.logaddexp(x, y + np.log(2)), 1e-14)


def test_incomplete_and_bessel_functions():
    shapes = np.geomspace(0.01, 1000, 12)
    a, b, x = (grid.ravel() for grid in np.meshgrid(shapes, shapes, [0, 1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9, 1]))
    pairs = [
        (at(lambda a, x: log_gamma_tail(a, log(x)), a, b * x), special.gammainc(a, b * x)),
        (at(lambda a, x: log_gamma_tail(a, log(x), upper=True), a, b * x), special.gammaincc(a, b * x)),
        (at(lambda a, b, x: log_beta_cdf(a, b, log(x) - log1m(x)), a, b, x), special.betainc(a, b, x)),
        (at(log_scaled_bessel, np.floor(a / 10), 5 * b * x), special.ive(np.floor(a / 10), 5 * b * x)),
    ]
    for logarithm, expected in pairs:
        np.testing.assert_allclose(np.exp(logarithm), expected, 1e-10, 1e-280)


def test_two_derivatives_over_rows_that_go_in_tiles():
    x, value = Var("x", 50_001), RANDOM.normal(size=50_001)
    logp = total(function("log_sigmoid", x)) - total(log_sum_exp([0 * x, x, 2 * x]))
    (slope,) = gradient(optimise(logp), [x])
    found = Evaluator([logp, slope, *gradient(slope, [x])])({x: value})
    logits, p = value[:, None] * np.arange(3), special.expit(value)
    mean, second = (special.softmax(logits, axis=1) @ np.arange(3) ** k for k in (1, 2))
    true = (np.log(p) - special.logsumexp(logits, axis=1)).sum(), 1 - p - mean, mean**2 - second - p * (1 - p)
    for ours, expected in zip(found, true, strict=True):
        np.testing.assert_allclose(ours, expected, 1e-11, 1e-13)
