"""Slices, loops and writes whose ends or places vary are compiled, with their gradients."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_gibbs as pg
from tests.drivers.tools import assert_mean, draws_of, via_pg, via_pm
from tests.graph.by_pytensor import assert_as_in_pytensor
from tests.seeds import long_seeds

SLICES = [
    "x[:k].sum(), x[k:].prod(), x[-k:].max(), x[:-k].mean(), pt.log(y[:k] - 6 + k * 2.5 + 3).min()",
    "x[::-1][:k] @ y[:k], x[k::-2].sum(), x[k - 3 : k + 2 : 2].sum(), x[1:k:3].sum(), x[k - 1 : k + 1]",
    "x[:k][-1], x[k:][0], x[:k][::-1][k // 2], x[:k].shape[0], x[: k + 1][[0, -2]], x[:k][1:-1].sum()",
    "pt.concatenate([x[:k] * a, y[k:]]), pt.concatenate([pt.full((k,), a), x[:2], pt.zeros(k)]).cumsum()",
    "x[k:].set(a), x[:k].inc(y[:k] * a), x[k - 1 : k + 1].set(x[:2] ** 2), x[:k][1:].set(a).sum()",
    "(a ** pt.arange(k)).sum(), x[pt.arange(k, 0, -2)].sum(), y[:k].cumprod()[-1], (x[:k] > 0).all()",
    "pt.outer(x, y)[:, :k].sum(1), pt.outer(x, y)[k:].T @ x[k:], (pt.outer(x, x)[:k] @ y).max(), pt.outer(x, y)[:k]",
    "pt.logsumexp(x[:k]), pt.special.softmax(x[k:], axis=0)[0], pt.log(k - pt.arange(6.0)[:k] + a**2).sum()",
    "pt.stack([x[:k], y[:k]]).prod(0).sum(), ifelse(a > 0, x[:2], x[k:]).sum(), ifelse(a > 0, x, y[:3]).shape[0]",
]
WRITES = [
    "x[k].set(a), x[-k].set(x[0]), x[k + np.array([0, -1])].set(x[:2] * a), pt.outer(x, y)[k, 1:].set(x[1:])",
    "x[pt.stack([k, 2, k // 2, 2])].set(x[:4] * a), x[pt.stack([k, 3])].set(a), pt.outer(x, y)[:, k].set(x)",
]
LENGTHS = [
    "scan(lambda s, a: a * pt.sin(s) + 1, None, [x[:2]], [a], n_steps=k)[-1]",
    "scan(lambda s, a: a * s + 1, None, [x[0]], [a], n_steps=k - 1).sum()",
    "scan(lambda y, r, s: [r * y + s, y * s], [x], [dict(initial=x[:2], taps=[-2, -1]), None], n_steps=k)",
    "scan(lambda x, s: pt.tanh(s * x), [x[k:]], [a], go_backwards=True)",
    "scan(lambda s, a: (s + a**2, until(s > 1)), None, [x[0]], [a], n_steps=2 * k)",
    "scan(lambda j, x: scan(lambda s: pt.cos(s), None, [x[j]], n_steps=j + 1)[-1], [pt.arange(4)], None, [x])",
    # As a Kalman filter that goes on with a fixed gain, once that has converged.
    "pt.concatenate([(h := scan(lambda x, s: (s / 2 + x, until(x > 0.5)), [x], [a]))"
    "[: (n := pt.minimum(h.shape[0], 5))], "
    "scan(lambda x, s: s * x, [x[n:]], [h[n - 1]])])",
]
ZERO = "pt.constant(0, dtype='int64')"
COUNTERS = [
    f"scan(lambda t, s, a: [t + 1, a * s + t], None, [{ZERO}, x[0]], [a], n_steps=5)",
    f"scan(lambda t, s, x: [t + 1, pt.sin(s) * x[t]], None, [{ZERO}, a], [x], n_steps=6)",
    "scan(lambda t, s, x: [t + 1, pt.sin(s) * x[t]], None, [np.int8(0), a], [x], n_steps=6)",
    f"scan(lambda x, n, s: [pt.switch(x > 0, n + 1, 0), s + x * n], [x], [{ZERO}, a])",
    "scan(lambda x, n, s: [(n * 2 + 1) % 7, s + x * n], [x], [k, a])",
    f"scan(lambda t, s, a: ([t + 1, s + a**2], until(s > 1)), None, [{ZERO}, x[0]], [a], n_steps=30)[0][-1]",
]
DAYS = "[pt.arange(2, 6)], [x], [a, y])[-1]"
RENEWALS = [
    f"scan(lambda t, c, a, w: c[t].set(a * (w @ c) / 9), {DAYS}",
    f"scan(lambda t, c, a, w: c[t].set(a * c[:t][::-1] @ w[:t]), {DAYS}",
    f"scan(lambda t, c, a, w: c[t].set(pt.tanh(a * (c[t - 2 : t] * w[:2]).sum())), {DAYS}",
    f"scan(lambda t, c, a, w: c[t].set(a * c[pt.maximum(t - 3, 0) : t] @ w[-pt.minimum(t, 3) :]), {DAYS}",
    f"scan(lambda t, c, a, w: c[t:].inc(a * c[t - 1] * w[: 6 - t]), {DAYS}",
    f"scan(lambda t, c, a, w: c[t].set(a * c[t - 1 - pt.arange(t)] @ w[pt.arange(t)]), {DAYS}",
    "scan(lambda t, c, a: c[t].set(a * c[t - 1, ::-1]), [pt.arange(1, 3)], [x.reshape((3, 2))], [a])[-1]",
    f"scan(lambda t, c, a: [t + 1, c[t + 1].set(a * c[: t + 1].mean())], None, [{ZERO}, x], [a], n_steps=5)[1][-1]",
]


@pytest.mark.parametrize("source", SLICES + WRITES + LENGTHS + COUNTERS + RENEWALS)
def test_it_is_compiled(source):
    assert_as_in_pytensor(source)


@pytest.mark.parametrize(
    "source",
    [
        "pt.sort(x[:k])[0], pt.eye(k).sum() * a, pt.linalg.det(pt.outer(x, y)[:k, :k] + pt.eye(k))",
        "pt.owens_t(x[:k], 0.5).sum(), pt.tri(k, 6).sum(0) * x",
        "pt.sort(scan(lambda s: pt.cos(3 * s), None, [a], n_steps=k))[-1]",
    ],
)
def test_what_has_no_rule_is_called_in_python_at_its_true_length(source):
    assert_as_in_pytensor(source, in_python=True, smooth=False)


def generated(seed):
    """Slices of slices, with ends that may be negative or out of range, and what is then done with them."""
    rng = np.random.default_rng(seed)

    def one(*options):
        return options[rng.integers(len(options))]

    def part():
        start, stop = (one("", "", "k", "-k", "k - 3", "2 * k - 4", "7 - k", "2", "-2") for _ in range(2))
        return f"[{start} : {stop} : {one('', '', '', '2', '-1', '-2')}]"

    def vector(depth):
        if not depth:
            return one("x", "(x * a)", "y", "pt.full((k,), a)", "(a * pt.arange(1, 2 * k, 2))")
        x, other, where = vector(depth - 1), vector(depth - 1), part()
        return one(
            *[f"{x}{where}"] * 4,
            f"pt.concatenate([{x}, {other}])",
            f"pt.sin({x})",
            f"{x}.cumsum()",
            f"{x}{where}.{one('set', 'inc')}(a)",
            f"(z := {x}){where}.{one('set', 'inc')}(z{where}[::-1] ** 2)",
            f"((z := {x}) * z[::-1])",
            f"ifelse(a > 0, {x}, {other})",
            f"pt.outer(x[:2], {x}).sum(0)",
            f"scan(lambda v, s: pt.sin(s) + v, [pt.concatenate([y[:1], {x}])], [a])",
        )

    return vector(3)


@pytest.mark.parametrize("seed", [*range(6), *long_seeds(6, 100)])
def test_generated_slices(seed):
    assert_as_in_pytensor(generated(seed))


def halvings(count):
    return pytensor.scan(lambda x: x / 2 + 1, outputs_info=[pt.zeros(())], n_steps=count, return_updates=False)


@pytest.mark.parametrize("run", [via_pg, via_pm])
def test_the_posterior_of_a_count_of_steps(run):
    with pm.Model() as model:
        pm.Normal("y", halvings(pm.DiscreteUniform("k", 1, 5))[-1], 0.3, observed=1.6)
    counts = np.arange(1, 6)
    assert pg.explain(model)["k"].exact
    truth = special.softmax(stats.norm.logpdf(1.6, 2 - 2 * 0.5**counts, 0.3)) @ counts
    assert_mean(draws_of(run(model, 600, tune=10), "k"), truth)


def test_an_unbounded_count_of_steps_is_left_to_pymc():
    with pm.Model() as model:
        pm.Normal("y", halvings(pm.Geometric("k", 0.3))[-1], 0.3, observed=1.6)
    entry = pg.explain(model)["k"]
    assert entry.method == "left to PyMC" and "has no compiled form" in entry.reason


@pytest.mark.parametrize("use", [lambda k: halvings(k)[-1], lambda k: (pt.arange(k + 1) * np.ones(3)).sum()])
def test_a_length_that_is_possible_and_does_not_fit_is_an_error(use):
    with pm.Model():
        pm.Normal("y", use(pm.DiscreteUniform("k", 0, 4)), observed=1.6)
        with pytest.raises(ValueError, match=r"'k' can be 0.* out of range"):
            pg.explain()
