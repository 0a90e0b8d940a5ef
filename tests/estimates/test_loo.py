"""Cross-validation against sums over a grid of one hyperparameter, with all else integrated out."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_gibbs as pg
from pymc_gibbs.estimates.validation import refits, scores
from tests.drivers.tools import PYMC_6, via_pg

T = np.linspace(0, 3, 12)
Y = np.sin(2 * T) + 0.3 * np.cos(17 * T)
SCALES = np.geomspace(0.01, 20, 400)
LOG_PRIOR = stats.lognorm.logpdf(SCALES, 0.5, 0, 0.5) + np.log(SCALES)


def scale():
    return pm.LogNormal("scale", np.log(0.5), 0.5)


def normal_evidence(y, covariance):
    def of(kept):
        each = [stats.multivariate_normal.logpdf(y[kept], cov=covariance(s)[np.ix_(kept, kept)]) for s in SCALES]
        return special.logsumexp(LOG_PRIOR + each)

    return lambda kept: of(kept) if kept.any() else special.logsumexp(LOG_PRIOR)


def walk():
    level = pm.Normal("steps", shape=12).cumsum() * scale()
    pm.Normal("y", level, 0.1, observed=Y)
    return normal_evidence(Y, lambda s: s**2 * (1 + np.minimum.outer(*[np.arange(12)] * 2)) + 0.01 * np.eye(12))


def marginal_process():
    def covariance(s, exp=np.exp):
        return exp(-np.abs(T - T[:, None]) / s) + 0.05 * np.eye(12)

    pm.MvNormal("y", np.zeros(12), covariance(scale(), pt.exp), observed=Y)
    return normal_evidence(Y, covariance)


def outlier():
    y = np.r_[Y[:11], 9.0]
    pm.Normal("y", 0, scale(), observed=y)
    return normal_evidence(y, lambda s: s**2 * np.eye(12))


def counts():
    y, z = np.array([0, 1, 30, 4, 9, 2, 0, 55, 7, 12, 3, 20]), np.linspace(-8, 8, 3201)
    pm.Poisson("y", pt.exp(pm.Normal("effect", 1.5, scale(), shape=12)), observed=y)
    each = stats.poisson.logpmf(y[:, None], np.exp(1.5 + np.minimum(SCALES[:, None, None] * z, 30)))
    table = special.logsumexp(each + special.log_softmax(-(z**2) / 2), -1)
    return lambda kept: special.logsumexp(LOG_PRIOR + table[:, kept].sum(1))


def shared_rate():
    """One fold differs from the others."""
    y = np.array([0, 1, 0, 0, 1, 0, 1, 0, 9, 12, 8, 11])
    pm.NegativeBinomial("y", mu=scale(), alpha=30, observed=y)
    table = stats.nbinom.logpmf(y, 30, 30 / (30 + SCALES[:, None]))
    return lambda kept: special.logsumexp(LOG_PRIOR + table[:, kept].sum(1))


@cache
def fitted(build, seed=1):
    with pm.Model() as model:
        evidence = build()
    return model, evidence, via_pg(model, 1000, tune=300, chains=4, random_seed=seed)


def truth_of(evidence, labels):
    return np.array([evidence(labels >= 0) - evidence(labels != k) for k in np.unique(labels)])


def z_scores(result, truth):
    return (result.elpd_i.values - truth) / result.elpd_i["mcse"].values


def only_by(method, monkeypatch):
    """The models that are refitted have one variable, which quadrature would take whole."""
    if method == "refit":
        monkeypatch.setattr(refits, "integrated", lambda *_: None)


ROWS, FOLDS = np.arange(12), np.arange(12) // 4
CASES = [
    (walk, None, "normal effects"),
    (walk, FOLDS, "normal effects"),
    (marginal_process, None, "importance"),
    (marginal_process, FOLDS, "normal effects"),
    (outlier, None, "refit"),
    (counts, None, "quadrature"),
    (counts, FOLDS, "quadrature"),
    (shared_rate, FOLDS, "refit"),
]


@pytest.mark.parametrize(("build", "groups", "method"), CASES)
def test_each_way_gives_the_exact_value(build, groups, method, monkeypatch):
    only_by(method, monkeypatch)
    model, evidence, idata = fitted(build)
    result = pg.loo(idata, model=model, groups=groups, progressbar=False)
    assert any(method in x for x in result.elpd_i["method"].values)
    assert np.abs(z_scores(result, truth_of(evidence, ROWS if groups is None else groups))).max() < 4.5
    assert result.elpd_i["mcse"].max() < 0.1 and not result.warning


@pytest.mark.long
@pytest.mark.parametrize(("build", "groups", "method"), CASES)
def test_stated_errors_are_honest(build, groups, method, monkeypatch):
    only_by(method, monkeypatch)
    truth, z = truth_of(fitted(build)[1], ROWS if groups is None else groups), []
    for seed in range(20):
        model, _, idata = fitted(build, seed)
        z.append(z_scores(pg.loo(idata, model=model, groups=groups, progressbar=False, random_seed=seed), truth))
    assert np.sqrt(np.mean(np.square(z))) < 1 + 4 / np.sqrt(40)


@pytest.mark.parametrize("build", [walk, shared_rate, counts])
def test_leaving_out_the_future(build, monkeypatch):
    only_by("refit" if build is shared_rate else "", monkeypatch)
    model, evidence, idata = fitted(build)
    result = pg.loo(idata, model=model, future=4, progressbar=False)
    truth = np.diff([evidence(k > ROWS) for k in range(4, 13)])
    assert np.abs(z_scores(result, truth)).max() < 4.5 and result.elpd_i["mcse"].max() < 0.1
    assert list(result.elpd_i[result.elpd_i.dims[0]].values) == list(range(4, 12))


def regression(slope):
    with pm.Model(coords={"day": np.arange(40) + 100, "site": list("abc")}) as model:
        x = np.sin(np.arange(120.0)).reshape(40, 3)
        mean = pm.Normal("a") + (pm.Normal("b") * x if slope else 0)
        pm.StudentT("y", 8, mu=mean, observed=x + np.cos(7 * x.cumsum(0)), dims=("day", "site"))
    return model, via_pg(model, 1000, tune=200, idata_kwargs={"log_likelihood": True})


def test_it_agrees_with_arviz_where_that_is_reliable_and_compare_takes_it(monkeypatch):
    monkeypatch.setattr(scores, "TILE", 100_000)
    (model, idata), (simpler, other) = regression(True), regression(False)
    ours, theirs = pg.loo(idata, model=model), az.loo(idata, pointwise=True)
    expected = theirs.elpd_i if PYMC_6 else theirs.loo_i
    assert type(ours) is type(theirs) and ours.elpd_i.dims == expected.dims and str(ours)
    np.testing.assert_allclose(ours.elpd_i, expected, atol=1e-4)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=0.1)
    for field in ("elpd", "se", "p") if PYMC_6 else ("elpd_loo", "se", "p_loo"):
        assert ours[field] == pytest.approx(theirs[field], abs=1e-3)
    assert list(az.compare({"level": pg.loo(other, model=simpler), "slope": ours}).index) == ["slope", "level"]
    by_day = pg.loo(idata, model=model, groups=pd.Series(np.arange(40) % 20).map("g{:02}".format))
    assert list(by_day.elpd_i["group"].values[:2]) == ["g00", "g01"] and by_day.n_data_points == 20


def test_rows_past_the_budget_are_named(monkeypatch):
    only_by("refit", monkeypatch)
    model, _, idata = fitted(outlier)
    with pytest.warns(UserWarning, match=r"1 rows are still unreliable: 11\."):
        result = pg.loo(idata, model=model, max_refits=0)
    assert result.warning and result.pareto_k[11] > 0.7


@pytest.mark.long
def test_refits_in_another_process_give_the_same():
    with pm.Model() as model:
        pm.Logistic(
            "y", pm.Normal("a") + pm.Normal("b", 0, 0.1) * (ROWS == 11) * 90, scale(), observed=np.r_[Y[:11], 30]
        )
        pm.Potential("tied", pm.math.switch(pm.Normal("c", shape=2).sum() > model["b"], 0, -1))
    idata = via_pg(model, 500, tune=200)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        there = pg.loo(idata, model=model, executor=executor, progressbar=False)
    assert "refit" in there.elpd_i["method"]
    assert there.elpd_i.equals(pg.loo(idata, model=model, progressbar=False).elpd_i)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_rows_are_not_scored():
    with pm.Model() as model:
        pm.Normal("y", 0, scale(), observed=np.r_[np.nan, Y])
    result = pg.loo(via_pg(model, 2000), model=model)
    assert np.abs(z_scores(result, truth_of(normal_evidence(Y, lambda s: s**2 * np.eye(12)), ROWS))).max() < 4.5


def in_a_potential():
    data = pm.Data("data", Y)
    pm.Normal("y", pm.Normal("mu"), observed=data)
    pm.Potential("again", -((data - pm.modelcontext(None)["mu"]) ** 2).sum())


REFUSED = [
    (lambda: pm.Potential("fit", -((Y - pm.Normal("mu")) ** 2).sum()), {}, "Potential 'fit'"),
    (in_a_potential, {}, "Potential 'again' uses the data"),
    (lambda: [pm.Normal(name, pm.Normal(f"mu {name}"), observed=Y) for name in "ab"], {}, "var_name must be"),
    (lambda: pm.MvStudentT("y", 4, mu=pm.Normal("mu") + 0 * Y, scale=np.eye(12), observed=Y), {}, "neither factors"),
    (outlier, {"groups": [0, 1]}, "a label for each row of 'y'"),
    (outlier, {"groups": [np.nan, *range(11)]}, "missing labels"),
    (outlier, {"future": 12}, "future must be under"),
]


@pytest.mark.parametrize(("build", "options", "message"), REFUSED)
def test_refusals(build, options, message):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=message):
            pg.loo(None, **options)
