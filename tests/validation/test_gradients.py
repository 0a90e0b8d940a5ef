"""Every family, function and matrix op is read with no callback, and has the gradient that PyTensor gives it."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from pymc_gibbs.algebra import functions
from tests.seeds import long_seeds
from tests.validation.agreement import logp_at_pymcs_start
from tests.validation.gradients import PYMC_5_FAILURES, assert_gradient
from tests.validation.grammar import build, loop_of, source_of
from tests.validation.oracle import without_algebra
from tests.validation.test_every_distribution import ARGUMENTS, NEVER_DATA, PARAMETERS

CALLBACKS = ["PolyaGamma"]
ATOMS = ["Censored", "HurdleGamma", "HurdleLogNormal"]
FAMILIES = [name for name in ARGUMENTS if name not in CALLBACKS]


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ATOMS])
def test_as_a_prior(name):
    assert assert_gradient(build(f"{PARAMETERS}pm.{name}('x', {ARGUMENTS[name]})")) >= 2


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in NEVER_DATA])
def test_as_data(name):
    call = f"pm.{name}('x', {ARGUMENTS[name]}"
    example = f"s, p = map(pt.as_tensor, (1.5, 0.4))\nwith pm.Model(model=None) as other: {call})\n"
    data = "pm.draw(other['x'], random_seed=1, mode='FAST_COMPILE')"
    assert assert_gradient(build(f"{example}{PARAMETERS}{call}, observed={data})")) == 2


# `x` is real, `p` is between 0 and 1 and `s` is positive; each has 20 elements.
REAL = "exp exp2 expm1 abs sin cos tan sinh cosh tanh arctan arcsinh sigmoid softplus erf erfc erfcx sqr i0 i1 gamma"
FUNCTIONS = [
    *(f"pt.{name}(x)" for name in REAL.split()),
    *(
        f"pt.{name}(p)"
        for name in ["log", "log2", "log10", "log1p", "sqrt", "arcsin", "arccos", "arctanh", "erfinv", "erfcinv"]
    ),
    *(f"pt.{name}(s)" for name in ["gammaln", "psi", "tri_gamma", "reciprocal"]),
    *(
        f"pt.{name}(s, p)"
        for name in ["power", "maximum", "minimum", "arctan2", "logaddexp", "gammainc", "gammaincc", "mod"]
    ),
    *(f"s ** {exponent}" for exponent in (-8.5, -3, -1.5, 0.3, 2.5, 7)),
    *(f"x * pt.{name}(3 * x)" for name in ["floor", "ceil", "sign", "round", "trunc", "isnan"]),
    *[
        "pt.arccosh(1 + s)",
        "pt.log1mexp(-s)",
        "pt.betainc(s, 2 * s[::-1], p)",
        "pt.ive(1, 40 * s)",
        "pt.clip(x, -p, p)",
    ],
    *["pt.switch(x > 0, pt.sqrt(abs(x)), x**2)", "pt.log1p(pt.exp(x))", "pt.exp(x) / (s + pt.exp(x))"],
    *[
        "pt.hyp2f1(s, x, 1 + s[::-1], p - 0.6)",
        "pt.interp(x, pt.sort(s) - 1, p)",
        "x * pt.searchsorted(np.arange(3), s)",
    ],
]
# `A` is a stack of two 4×4 matrices, `K` is positive definite, and `L` is lower triangular.
ARRAYS = [
    *(f"A.{name}(axis=-1)" for name in ["sum", "prod", "max", "min", "cumsum", "cumprod", "mean", "std"]),
    *[
        "pt.cumprod(s)",
        "pt.prod(pt.tile(1 + x / 9, 4))",
        "pt.prod(pt.tile(s, 4) ** 0.1)",
        "pt.sort(x)",
        "x[pt.argmax(s)]",
    ],
    *["pt.special.softmax(A, axis=1)", "pt.special.log_softmax(A, axis=-1)", "pt.logsumexp(A, axis=0)"],
    *["pt.logsumexp(x)", "pt.logsumexp(pt.tile(x, 3).reshape((-1, 3)), axis=1)", "pt.fill_diagonal(A[0], s[0])"],
    *["A @ K", "pt.einsum('bij,bjk->ik', A, K)", "la.kron(A[0], L[1])", "la.block_diag(A[0], K[1])", "pt.diag(x)"],
    *["x[s > 1].set(p[0])", "x[p < 0.5].inc(s[:1])", "A[A[..., 0] > 0].set(x[:4])", "A[1:, x[:4] > 0, ::2].inc(s[:2])"],
    *(f"pt.signal.convolve1d(x, s[:3], mode='{mode}')" for mode in ("full", "valid", "same")),
]
MATRICES = [
    *["la.cholesky(K)", "la.cholesky(K, lower=False)", "la.inv(A)", "la.det(A) / la.det(K)", "la.slogdet(A)[1]"],
    *["la.solve(A, K)", "la.solve(K, A, assume_a='pos')", "la.solve(K, A[0, 0], assume_a='sym', b_ndim=1)"],
    *["la.solve_triangular(L[0], A[1], lower=True)", "la.solve_triangular(L.mT, A)", "la.cho_solve((L, True), A)"],
    *["la.solve_triangular(L, A, lower=True, unit_diagonal=True)", "K @ A.mT @ K"],
    *[
        "la.expm(A / 3)",
        "la.eigh(K[0])[0]",
        "la.eigh(K[1])[1] ** 2",
        "la.solve_sylvester(A, K[0, 1:, 1:], L[:, :, 1:])",
    ],
    *["la.solve_discrete_lyapunov(A / 9, K)", "la.solve_continuous_lyapunov(A[0], K[1])"],
]
INPUTS = """la = pt.linalg
x, p, s = pm.Normal('x', shape=20), pm.Beta('p', 2, 2, shape=20), pm.Gamma('s', 4, 3, shape=20)
A = pm.Normal('A', shape=(2, {0}, {0})) + 3 * np.eye({0})
K, L = A @ A.mT + np.eye({0}), pt.tril(A)
"""


def potential(expression, name="y"):
    weights = f"pt.cos(pt.arange(1, 1 + {name}.size))"
    return f"{name} = ({expression}).ravel()\npm.Potential('{name}', {name} * {weights})\n"


def several(expressions, order):
    """Models of a few at a time, as PyMC's own graphs are most of the cost. The long tests take each alone."""
    groups = [expressions[start : start + 7] for start in range(0, len(expressions), 7)]
    alone = [pytest.param([x], order, id=f"{x}, {order}", marks=pytest.mark.long) for x in expressions]
    return [*(pytest.param(group, order, id=f"{group[0]} and more, {order}") for group in groups), *alone]


@pytest.mark.parametrize(("expressions", "order"), [*several(FUNCTIONS + ARRAYS + MATRICES, 4), *several(MATRICES, 13)])
def test_functions(expressions, order):
    potentials = "".join(potential(x, f"y{k}") for k, x in enumerate(expressions))
    assert assert_gradient(build(INPUTS.format(order) + potentials))


GAPS = "np.array([[1, np.nan], [2, 3], [np.nan, np.nan], [0, 1]])"
LOOPS = {
    "map": "lambda x, s: pt.sin(x) * s, [x, s]",
    "smoothing": "lambda x, level, p: level + p * (x - level), [pt.tile(x, 9)], [s[0]], [p[0]]",
    "lags": "lambda x, a, b, p: [p * b - a / 2 + x, pt.sin(b)], x, [dict(initial=s[:3], taps=[-3, -1]), None], p[0]",
    "two states": "lambda x, p, level, trend: [level + trend * p, p * (x - level)], [x, p], [s[0], s[1]]",
    "many series": "lambda k, x, p: x * p + k, [pt.arange(70.0)], [x], [p]",
    "a vector": "lambda x, state, A: A @ state / 4 + x, [x], [s[:4]], [A[0]]",
    "growth": "lambda n, p: n + p * n * (1 - n), None, [p[:2]], [p[2]], n_steps=12",
    "nonlinear lags": "lambda x, a, b: pt.tanh(a * b) + x, [pt.tile(x, 4)], [dict(initial=s[:2], taps=[-2, -1])]",
    "a look ahead": "lambda x, y, n: pt.sin(n * x) + y, [dict(input=x, taps=[0, 2])], [s[0]]",
    "matrices": "lambda x, P, A: la.solve(P @ P.T + np.eye(4), A * x), [x], [K[0]], [A[1]]",
    "nested": "lambda x, n, p: scan(lambda q, m, x: pt.sin(m) * q + x, [p], [n], [x])[-1], [x], [s[0]], [p]",
    "an index": "lambda k, n, x: pt.cos(n) * x[k], [pt.as_tensor([3, 0, -1, 3])], [s[0]], [x]",
    "gaps": f"lambda y, n, p: pt.sin(n * p) + y[pt.isnan(y)].set(0), [pt.as_tensor({GAPS})], [s[:2]], [p[0]]",
    "a threshold": "lambda x, n: pt.switch(n > 0.5, x, n + x), [x], [s[0]]",
}


@pytest.mark.parametrize("name", LOOPS)
def test_loops(name):
    loop = f"found = scan({LOOPS[name]})\n"
    assert assert_gradient(build(INPUTS.format(4) + loop + potential("pt.as_tensor(found)")))


@pytest.mark.parametrize("use", ["found[-1]", "found.sum()", "(found**2).mean()", "found.shape[0] * found[0]"])
def test_a_loop_that_stops(use):
    step = "lambda n, p: (n + p * pt.exp(-n / 9), until(n > 4))"
    loop = f"found = scan({step}, None, [s[0]], [p[0]], n_steps=500)\n"
    assert assert_gradient(build(INPUTS.format(4) + loop + potential(use)))


@pytest.mark.parametrize("seed", [*range(4), *long_seeds(4, 36)])
def test_generated_loops_against_pytensors_own_gradients(seed):
    source = loop_of(seed)
    assert assert_gradient(build(source), transforms=False, patient=True), source


DATA = """r = np.random.default_rng(0)
X, t, Y, g = r.integers(-1, 2, (90, 2)) / 2, r.gamma(2, size=90), r.normal(size=(90, 3)), np.arange(90) // 30
y, gaps, grid = r.integers(3, size=90), np.where(r.random((90, 3)) < 0.03, np.nan, Y), np.linspace(0, 3, 15)[:, None]
s, eta = pm.Gamma('s', 6, 4), X @ pm.Normal('b', shape=2) + pm.Normal('u', shape=3)[g]
cut = lambda: pm.Normal('cut', [-1, 1], transform=pm.distributions.transforms.ordered)
chol = lambda: pm.LKJCholeskyCov('chol', n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))[0]
kernel = s * pm.gp.cov.Matern52(1, ls=pm.Gamma('length', 5, 5))
censored = lambda dist: pm.Censored('y', dist, 0.5, 3, observed=t.clip(0.5, 3))
"""
MODELS = [
    "pm.NegativeBinomial('y', mu=t * pt.exp(eta), alpha=s, observed=y)",
    "pm.ZeroInflatedNegativeBinomial('y', pt.sigmoid(eta), pt.exp(eta), s, observed=y)",
    "pm.HurdlePoisson('y', pt.sigmoid(eta), s * pt.exp(eta), observed=y)",
    "pm.Binomial('y', 3, logit_p=eta, observed=y)",
    "pm.Beta('y', mu=pt.sigmoid(eta), nu=s, observed=t / 20)",
    "pm.Gamma('y', s, s / pt.exp(eta), observed=t)",
    "pm.Categorical('y', logit_p=eta[:, None] * np.arange(3) + X @ pm.Normal('B', shape=(2, 3)), observed=y)",
    "pm.OrderedLogistic('y', eta, cut(), observed=y)",
    "F = pt.sigmoid(cut() - eta[:, None]).T\n"
    "pm.Categorical('y', pt.join(0, F[:1], F[1:] - F[:-1], 1 - F[-1:]).T, observed=y)",
    "m = pt.sigmoid(eta); pm.BetaBinomial('y', n=4, alpha=s * m, beta=s * (1 - m), observed=y)",
    "pm.OrderedProbit('y', eta, cut(), observed=y)",
    *(f"censored(pm.{dist})" for dist in ["Weibull.dist(s, pt.exp(eta))", "Gamma.dist(s, pt.exp(eta))"]),
    *(f"censored(pm.{name}.dist(eta, s))" for name in ["LogNormal", "Logistic", "Gumbel"]),
    "censored(pm.StudentT.dist(3 * s, mu=eta))",
    "pm.Censored('y', pm.Poisson.dist(pt.exp(eta)), None, 2, observed=y)",
    "pm.Truncated('y', pm.LogNormal.dist(eta, s), 0.01, 20, observed=t)",
    "pm.Truncated('y', pm.Weibull.dist(s, pt.exp(eta)), lower=t / 2, observed=t)",
    "pm.Truncated('y', pm.Geometric.dist(pt.sigmoid(eta)), 2, 4, observed=y + 2)",
    "pm.Truncated('y', pm.NegativeBinomial.dist(pt.exp(eta), s), upper=4, observed=y)",
    "pm.MvNormal('y', eta[:3], chol=chol(), observed=gaps)",
    "c = chol(); pm.MvNormal('y', eta[:, None], tau=c @ c.T, observed=Y)",
    "pm.MvStudentT('y', nu=3 * s, mu=eta[:3], chol=chol(), observed=Y)",
    "pm.MatrixNormal('y', eta[:3], rowcov=kernel(grid) + np.eye(15), colchol=chol(), observed=Y[:15])",
    "pm.Normal('y', pm.Normal('scores', shape=(90, 2)) @ pm.Normal('loadings', shape=(2, 3)), s, observed=Y)",
    "pm.CAR('y', eta[:4], W=np.eye(4, k=1) + np.eye(4, k=-1), alpha=pm.Uniform('alpha'), tau=s)",
    "pm.gp.Marginal(cov_func=kernel).marginal_likelihood('y', grid, t[:15], sigma=s)",
    "pm.gp.MarginalApprox(cov_func=kernel, approx='VFE').marginal_likelihood('y', grid, grid[::4], t[:15], s)",
    "pm.Poisson('y', pt.exp(pm.gp.Latent(cov_func=kernel).prior('f', grid)), observed=y[:15])",
    "pm.gp.Latent(cov_func=kernel).prior('f', grid, reparameterize=False)",
    "pm.Potential('y', pm.gp.HSGP(m=[9], c=1.5, cov_func=kernel).prior('f', grid))",
    "pm.Potential('y', pm.gp.HSGPPeriodic(5, s, cov_func=pm.gp.cov.Periodic(1, 2, ls=s)).prior('f', grid))",
    "pm.GARCH11('y', s, 0.2, pm.Beta('memory', 2, 2), 1.0, observed=Y.T)",
    "pm.AR('y', eta[:2], s, init_dist=pm.Normal.dist(shape=2), observed=t)",
    "pm.CustomDist('y', eta, s, logp=lambda y, m, s: -abs(y - m) / s - pt.log(s), observed=t)",
    "pm.CustomDist('y', eta, s, dist=lambda m, s, size: pt.exp(pm.Logistic.dist(m, s, size=size)), observed=t)",
]


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("source", MODELS)
def test_everyday_models(source):
    assert assert_gradient(build(DATA + source), transforms=False)


def test_a_wrong_derivative_is_caught(monkeypatch):
    wrong = replace(functions.lgamma, partials=(lambda y, x: 1.001 * y,))
    monkeypatch.setitem(functions.FUNCTIONS, "lgamma", wrong)
    with pytest.raises(AssertionError, match="s_log__"):
        assert_gradient(build(DATA + MODELS[0]))


def has_logp(source):
    """PyMC has none where an elementwise transform meets a multivariate density."""
    try:
        return build(source).logp() is not None
    except (NotImplementedError, *PYMC_5_FAILURES):
        return False


@pytest.mark.parametrize("number", long_seeds(6, 4))
def test_generated_models(number):
    sources = [source_of(seed) for seed in range(30 * number, 30 * (number + 1))]
    sound = [source for source in sources if np.isfinite(logp_at_pymcs_start(source)) and has_logp(source)]
    counts = []
    for source in sound:
        with without_algebra():
            is_as_written = has_logp(source)  # PyMC 5 needs its rewrites for some mixtures
        with without_algebra() if is_as_written else contextlib.nullcontext():
            counts.append(assert_gradient(build(source), callbacks=True, extreme=True))
    assert np.count_nonzero(counts) > 15
