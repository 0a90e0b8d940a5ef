"""Effects whose spread may be far below what a double can tell from their mean, and parameters that may overflow."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_gibbs as pg
from tests.drivers.tools import assert_mean, draws_of, via_pg, via_pm

SE = np.linspace(0.5, 1.5, 10)
Y = np.random.default_rng(1).normal(2, SE)
COUNTS, TIMES = np.array([7, 8, 9, 8, 7, 9, 8, 8, 6, 9]), np.arange(10.0)
FIRST = {"init_dist": pm.Normal.dist(2, 3)}


def mean():
    return pm.Normal("m", 0, 10)


def correlated(s):
    r = pm.Uniform("r", -1, 1)
    root = pt.stack([pt.stack([s, 0 * s]), pt.stack([3 * s * r, 3 * s * pt.sqrt(1 - r**2)])])
    return pm.MvNormal("u", pm.Normal("m", 0, 10, shape=2), chol=root, shape=(5, 2)).ravel()


def process(s):
    return s**2 * pt.exp(-np.abs(TIMES[:, None] - TIMES) / pm.LogNormal("length"))


def named(s):
    m = mean()
    return pt.stack([pm.Normal(f"u{k}", m, s) for k in range(20)]).reshape((2, 10)).mean(0)


# Each gives ten effects of about the size of the data, whose spread is about s.
EFFECTS = {
    "normal": lambda s: pm.Normal("u", mean(), s, shape=10),
    "about a constant": lambda s: pm.Normal("u", 2, s, shape=10),
    "about a line": lambda s: pm.Normal("u", mean() + pm.Normal("slope") * TIMES, s),
    "about a label's mean": lambda s: pm.Normal(
        "u", pm.Normal("m", 2, 1, shape=2)[pm.Bernoulli("z", 0.5, shape=10)], s
    ),
    "nested": lambda s: pm.Normal("u", pm.Normal("a", mean(), s, shape=5)[np.arange(10) // 2], 2 * s),
    "named": named,
    "Student": lambda s: pm.StudentT("u", nu=4, mu=mean(), sigma=s, shape=10),
    "Gumbel": lambda s: pm.Gumbel("u", mean(), s, shape=10),
    "log-normal": lambda s: pm.LogNormal("u", pm.Normal("m"), s, shape=10),
    "truncated": lambda s: pm.TruncatedNormal("u", pm.Uniform("m", 1, 3), s, lower=0, shape=10),
    "walk": lambda s: pm.GaussianRandomWalk("u", pm.Normal("drift"), s, shape=10, **FIRST),
    "walks": lambda s: pm.GaussianRandomWalk("u", 0, s * np.array([1, 3]), shape=(2, 5), **FIRST).ravel(),
    "AR(2)": lambda s: pm.AR("u", pm.Normal("rho", [1, 0.3, 0.2], 0.2), s, constant=True, shape=10, **FIRST),
    "correlated": correlated,
    "process": lambda s: pm.MvNormal("u", mean() * np.ones(10), process(s)),
    "multivariate Student": lambda s: pm.MvStudentT("u", nu=5, mu=mean() * np.ones(10), scale=s**2 * np.eye(10)),
    "Gamma": lambda s: pm.Gamma("u", mu=pm.LogNormal("m"), sigma=s, shape=10),
    "inverse Gamma": lambda s: pm.InverseGamma("u", s**-2, 2 * s**-2, shape=10),
    "Beta": lambda s: 5 * pm.Beta("u", 0.4 / s**2, 0.6 / s**2, shape=10),
}
CHILDREN = {
    "normal": lambda u: pm.Normal("y", u, SE, observed=Y),
    "Poisson": lambda u: pm.Poisson("y", pt.exp(u), observed=COUNTS),
}


def assert_law(draws, cdf):
    """Its ranks under the law are uniform, in both tails."""
    ranks = cdf(draws)
    assert_mean(np.stack([ranks, ranks < 0.05, ranks > 0.95], -1), [0.5, 0.05, 0.05])


def cases():
    forms = "named", "Gumbel", "log-normal", "truncated", "walks", "AR(2)", "correlated", "Beta"
    quick = {("nested", "Poisson"), *((name, "normal") for name in forms)}
    pairs = [(name, child) for name in EFFECTS for child in CHILDREN]
    return [pytest.param(*pair, marks=() if pair in quick else pytest.mark.long) for pair in pairs]


@pytest.mark.parametrize("name, child", cases())
def test_a_scale_that_the_data_cannot_see_keeps_its_prior(name, child):
    with pm.Model() as model:
        CHILDREN[child](EFFECTS[name](pt.exp(pm.Normal("h", -35, 6))))
    assert_law(draws_of(via_pg(model, 600, tune=300), "h"), stats.norm(-35, 6).cdf)


def weights_of_the_meta_analysis(log_sds, log_prior):
    """By log sd: its posterior weight, and the first effect's mean."""
    prior = 100 + np.exp(2 * log_sds)[:, None, None] * np.eye(10)
    solved = np.linalg.solve(prior + np.diag(SE**2), Y[:, None])[..., 0]
    log_likelihood = -(np.linalg.slogdet(prior + np.diag(SE**2))[1] + solved @ Y) / 2
    return special.softmax(log_prior + log_likelihood + np.log(np.gradient(log_sds))), (prior[:, 0] * solved).sum(1)


SCALES = {
    "a wide normal on its logarithm": (lambda: pt.exp(pm.Normal("h", 0, 10)), lambda x: -(x**2) / 200),
    "a far wider one": (lambda: pt.exp(pm.Normal("h", 0, 1000)), lambda x: -(x**2) / 2e6),
    "log-normal": (lambda: pm.LogNormal("h", 0, 10), lambda x: -(x**2) / 200),
    "a vague Gamma": (lambda: pm.Gamma("h", 0.001, 0.001), lambda x: 0.001 * (x - np.exp(x))),
    "a Gamma on its square": (lambda: pm.Gamma("h", 0.05, 0.1) ** 0.5, lambda x: 0.1 * (x - np.exp(2 * x))),
}


@pytest.mark.parametrize("name, driver", [*((name, via_pg) for name in SCALES), ("log-normal", via_pm)])
def test_a_meta_analysis_without_heterogeneity(name, driver):
    scale, log_prior = SCALES[name]
    with pm.Model() as model:
        sd = pm.Deterministic("sd", scale())
        pm.Normal("y", pm.Normal("u", mean(), sd, shape=10), SE, observed=Y)
    grid = np.sinh(np.linspace(-10.8, 2.1, 8001))
    weights, means = weights_of_the_meta_analysis(grid, log_prior(grid))
    edges = np.interp([0.5, 0.9], weights.cumsum(), grid).clip(-600)
    result = driver(model, 1000, tune=300)
    assert_mean(draws_of(result, "sd")[..., None] < np.exp(edges), np.interp(edges, grid, weights.cumsum()))
    assert_mean(draws_of(result, "u")[..., 0], weights @ means)


def test_the_effects_keep_the_spread_that_the_data_show():
    """The stored effects follow the chain's own, and a start is taken as it was given."""
    y = np.linspace(-30, 30, 10)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", mean(), pt.exp(pm.Normal("h", 0, 10)), shape=10), 0.01, observed=y)
    plan = pg.explain(model)
    assert "non-centred" in plan["u"].method and plan["u"].exact and plan["m"].exact
    result = via_pg(model, 400, tune=300, initvals={"u": y})
    assert_mean(draws_of(result, "u"), y)
    assert_mean((draws_of(result, "u") - y) ** 2, 1e-4)


@pytest.mark.parametrize("prior", [lambda: pm.HalfCauchy("s", 5), lambda: pt.exp(pm.Normal("s", 0, 2))])
def test_everyday_priors_leave_the_effects_as_they_were_written(prior):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", mean(), prior(), shape=10), SE, observed=Y)
    assert "non-centred" not in pg.explain(model)["u"].method


def log_rising(counts, share, log_k):
    """Of Π (1 + j / (share·k)) over j below each count."""
    return sum((counts > j).sum() * np.log1p(j / share * np.exp(-log_k)) for j in range(counts.max()))


@pytest.mark.parametrize("family", ["Beta", "Dirichlet"])
def test_chances_that_do_not_differ(family):
    y, shares = np.array([11, 13, 12, 12, 10, 14, 12, 11, 13]), np.array([0.4, 0.6])
    with pm.Model() as model:
        k = pm.LogNormal("k", 0, 20)
        if family == "Beta":
            pm.Binomial("y", 30, pm.Beta("p", 0.4 * k, 0.6 * k, shape=9), observed=y)
        else:
            pm.Multinomial("y", 30, pm.Dirichlet("p", k * shares, shape=(9, 2)), observed=np.c_[y, 30 - y])
    grid = np.linspace(-5, 140, 8001)
    log_likelihood = log_rising(y, 0.4, grid) + log_rising(30 - y, 0.6, grid) - log_rising(0 * y + 30, 1, grid)
    below = special.softmax(log_likelihood - grid**2 / 800).cumsum()
    assert_law(np.log(draws_of(via_pg(model, 1000, tune=300), "k")), lambda x: np.interp(x, grid, below))


@pytest.mark.parametrize("by_a_potential", [False, True])
def test_overflow_is_no_wall_to_a_shape(by_a_potential):
    y = np.array([3, 4, 5, 4, 3, 4])
    with pm.Model() as model:
        h = pm.Flat("h") if by_a_potential else pm.Normal("h", 0, 1000)
        pm.NegativeBinomial("y", mu=4, alpha=pt.exp(h), observed=y)
        if by_a_potential:
            pm.Potential("prior", -(h**2) / 2e6)
    grid = np.sinh(np.linspace(-2.5, 9.5, 8001))
    shape = np.exp(np.minimum(grid, 40))
    log_likelihood = log_rising(y, 1, grid) - (6 * shape + y.sum()) * np.log1p(4 / shape)
    below = special.softmax(log_likelihood - grid**2 / 2e6 + np.log(np.gradient(grid))).cumsum()
    assert_law(draws_of(via_pg(model, 1000, tune=300), "h"), lambda x: np.interp(x, grid, below))


def test_a_variable_that_itself_overflows_is_warned_of():
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=4, alpha=pm.InverseGamma("shape", 0.001, 0.001), observed=[3, 4, 5, 4, 3, 4])
    with np.errstate(all="ignore"):
        result = via_pg(model, 500, tune=300, compute_convergence_checks=True)
    assert "'shape': its draws come up to the largest double" in str(result["posterior"].attrs["gibbs_warnings"])


IMPROPER = {
    "effects about zero": lambda h: pm.Normal("y", 2 + pm.Normal("u", 0, pt.exp(h), shape=10), SE, observed=Y),
    "effects about a mean": lambda h: pm.Normal("y", pm.Normal("u", mean(), pt.exp(h), shape=10), SE, observed=Y),
    "chances": lambda h: pm.Binomial("y", 20, pm.Beta("p", pt.exp(h), pt.exp(h), shape=10), observed=COUNTS + 2),
    "a shape": lambda h: pm.NegativeBinomial("y", mu=8, alpha=pt.exp(h), observed=COUNTS),
}


@pytest.mark.parametrize("name", IMPROPER)
def test_overflow_does_not_make_a_flat_prior_proper(name):
    with pm.Model() as model:
        IMPROPER[name](pm.Flat("h"))
    with pytest.raises(pg.SamplingError, match=r"'h'.*improper"):
        via_pg(model, tune=1000)


@pytest.mark.parametrize("estimate", [pg.rao_blackwell, pg.log_evidence])
def test_no_estimate_is_made_from_effects_that_were_rounded(estimate):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", mean(), pm.Gamma("v", 0.02, 0.1) ** 0.5, shape=10), SE, observed=Y)
    with pytest.raises(ValueError, match="'u' is too close to its mean"):
        estimate(via_pg(model), model=model)
