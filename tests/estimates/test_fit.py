"""Estimates refuse draws that are not the model's, and accept all that are."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_gibbs as pg
from pymc_gibbs.estimates.fit import checked_draws
from pymc_gibbs.plan.posterior import Posterior
from tests.estimates.cases import CASES, X, Y, sample, sampled
from tests.seeds import FACTOR

MISFIT = "do not fit the model's present density"
ESTIMATES = [
    pg.rao_blackwell,
    pg.log_evidence,
    pg.plot_marginal,
    lambda idata, model: pg.marginal_density(idata, "sd", model=model),
]


def line(prior_sd=5.0, y=Y):
    with pm.Model(coords={"term": ["level", "slope"]}, model=None) as model:
        beta = pm.Normal("beta", 0, prior_sd, dims="term")
        pm.Normal("y", beta[0] + beta[1] * X, pm.HalfNormal("sd"), observed=pm.Data("data", y))
    return model


@pytest.fixture(scope="module")
def fit():
    return sample(line())


def draws_of(idata):
    """Without the record of the log density, so that only the draws can tell."""
    return xr.Dataset({name: idata.posterior[name] for name in idata.posterior.data_vars})


def edited(idata, **changes):
    other = idata.copy()
    other["posterior"] = draws_of(idata).assign(changes).assign_attrs(idata.posterior.attrs)
    return other


@pytest.mark.parametrize("estimate", ESTIMATES)
def test_every_estimate_refuses_a_shifted_variable(estimate, fit):
    with pytest.raises(ValueError, match=f"{MISFIT}.*'beta' lie too high"):
        estimate(edited(fit, beta=fit.posterior["beta"] + [3, 0]), model=line())


@pytest.mark.parametrize(
    "edit",
    [
        lambda x: x.assign(sd=x["sd"] * 1.3),
        lambda x: x.assign(sd=x["sd"] * 0 + x["sd"].mean()),
        lambda x: x.assign(beta=x["beta"] + 0.5 * (x["beta"] - x["beta"].mean(["chain", "draw"]))),
        lambda x: x.assign(beta=x["beta"].copy(data=x["beta"].values[..., ::-1])),
        lambda x: x.assign(beta=x["beta"] + 20).isel(draw=slice(3)),
        lambda x: x[["sd"]] * 1.5,
    ],
    ids=["rescaled", "constant", "widened", "swapped", "three draws", "the only one stored"],
)
def test_edited_draws(edit, fit):
    with pytest.raises(ValueError, match=MISFIT):
        pg.rao_blackwell(edit(draws_of(fit)), "beta", model=line())


def test_other_priors_and_data(fit):
    for model in (line(prior_sd=0.5), line(y=Y + 0.3)):
        with pytest.raises(ValueError, match=MISFIT):
            pg.rao_blackwell(draws_of(fit), model=model)
    with pytest.raises(ValueError, match="that the sampler recorded"):  # too slight for the draws to show
        pg.rao_blackwell(fit, model=line(prior_sd=1.5))
    assert "sd" in pg.rao_blackwell(fit.posterior, model=line(prior_sd=4.0))  # which has no record


def test_draws_of_zero_probability(fit):
    with line() as model:
        pm.Potential("wall", pm.math.switch(model["sd"] > 0.6, 0, -np.inf))
    with pytest.raises(ValueError, match=r"'wall' gives .* zero probability"):
        pg.rao_blackwell(fit, model=model)


def test_labels_put_reordered_draws_right(fit):
    expected = pg.rao_blackwell(fit, model=line())
    xr.testing.assert_allclose(pg.rao_blackwell(draws_of(fit).sel(term=["slope", "level"]), model=line()), expected)


def test_parts_of_a_fit_are_accepted(fit):
    posterior, thinned = Posterior(line()), fit.copy()
    thinned["posterior"] = draws_of(fit).isel(draw=slice(None, None, 7))
    shuffled = edited(fit, **{name: (x.dims, x.values[:, ::-1]) for name, x in draws_of(fit).items()})
    for part in (thinned, shuffled, fit.isel(draw=slice(5)), draws_of(fit)[["sd"]], draws_of(fit).astype("float32")):
        assert checked_draws(part, posterior).chains == 2


def test_a_prediction_that_overflows_is_no_misfit():
    with line() as model:
        pm.LogNormal("next", pm.Cauchy("wide", model["beta"][0], 1000), 1)
    idata = sample(model, 50)
    assert np.isinf(idata.posterior["next"]).any() and checked_draws(idata, Posterior(model)).length == 50


def test_a_fit_of_an_equal_model_in_other_variables():
    with pm.Model() as standardised:
        scale = pm.HalfNormal("scale")
        pm.Normal("y", pm.Deterministic("u", scale * pm.Normal("z", shape=Y.size)), observed=Y)
    with pm.Model():
        pm.Normal("y", pm.Normal("u", 0, pm.HalfNormal("scale"), shape=Y.size), observed=Y)
        assert "u" in pg.rao_blackwell(sample(standardised))


def awkward(rng, size):
    """A model, and independent draws of it that use none of the package."""
    with pm.Model() as model:
        pm.Cauchy("heavy", 0, 1)
        pm.Gamma("pole", 0.01, 1)
        pm.Beta("ends", 0.05, 0.05)
        pm.Uniform("flat", 0, 1)
        pm.Bernoulli("rare", 0.001, shape=5)
        pm.Poisson("count", 400)
        pm.Dirichlet("shares", [0.3, 2, 5])
        pm.ZeroSumNormal("contrasts", shape=3)
        pm.Normal("funnel", 0, pm.LogNormal("scale", 0, 3), shape=2)
    scale, z = rng.lognormal(0, 3, size), rng.normal(size=(*size, 3))
    values = {
        "heavy": rng.standard_cauchy(size),
        "pole": rng.gamma(0.01, size=size),
        "ends": rng.beta(0.05, 0.05, size),
        "flat": rng.random(size),
        "rare": 1 * (rng.random((*size, 5)) < 0.001),
        "count": rng.poisson(400, size),
        "shares": rng.dirichlet([0.3, 2, 5], size),
        "contrasts": z - z.mean(-1, keepdims=True),
        "scale": scale,
        "funnel": scale[..., None] * rng.normal(size=(*size, 2)),
    }
    return model, xr.Dataset({name: (["chain", "draw", f"{name}_dim_0"][: x.ndim], x) for name, x in values.items()})


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 150 * FACTOR), marks=pytest.mark.long)])
def test_awkward_laws_are_accepted(seeds):
    posterior = Posterior(awkward(np.random.default_rng(0), (1, 2))[0])
    for seed in seeds:
        size = [(1, 4), (2, 30), (2, 150), (4, 500)][seed % 4]
        assert checked_draws(awkward(np.random.default_rng(seed), size)[1], posterior).length == size[1]


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("heavy", lambda x: 2 * x),
        ("flat", lambda x: x**2),
        ("rare", lambda x: x.copy(data=stats.bernoulli(0.3).rvs(x.shape, random_state=0))),
        ("count", lambda x: x + 10),
        ("shares", lambda x: x.copy(data=x.values[..., [0, 2, 1]])),
        ("contrasts", lambda x: x / 2),
    ],
)
def test_awkward_laws_are_still_tested(name, edit):
    model, draws = awkward(np.random.default_rng(0), (2, 400))
    with pytest.raises(ValueError, match=f"{MISFIT}.*'{name}'"):
        checked_draws(edit(draws[[name]][name]).to_dataset(), Posterior(model))


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_draws_of_every_case_are_accepted(name):
    model, _, idata = sampled(name)
    for length in (10, 100, 1000):
        assert checked_draws(draws_of(idata).isel(draw=slice(length)), Posterior(model)).length == length


def test_many_names():
    y = np.linspace(-3, 3, 20)
    with pm.Model() as model:
        for j in range(y.size):
            pm.Normal(f"y{j}", pm.Normal(f"u{j}"), observed=y[j])
            pm.Normal(f"w{j}", pm.Bernoulli(f"z{j}", 0.5), observed=y[j])
        draws = draws_of(sample(model, 200))
        estimates, evidence = pg.rao_blackwell(draws), pg.log_evidence(draws)
        with pytest.raises(ValueError, match="'u17' lie too low"):
            pg.rao_blackwell(draws.assign(u17=draws["u17"] - 1))
    on, off = stats.norm.pdf(y, 1), stats.norm.pdf(y)
    np.testing.assert_allclose([estimates[f"u{j}"][0] for j in range(y.size)], y / 2, atol=1e-9)
    np.testing.assert_allclose([estimates[f"z{j}_probability"][1] for j in range(y.size)], on / (on + off), 1e-6)
    assert float(evidence) == pytest.approx((stats.norm.logpdf(y, 0, 2**0.5) + np.log((on + off) / 2)).sum())


def test_no_message_misleads(fit):
    with pytest.raises(ValueError, match="needs the draws of 'sd'") as error:
        pg.rao_blackwell(draws_of(fit)[["beta"]], model=line())
    assert "var_names" not in str(error.value)


def test_a_fit_by_bambi():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    table, options = pandas.DataFrame({"x": X + 5, "y": Y}), dict(chains=2, cores=1, random_seed=1, progressbar=False)
    with pg.patch_pymc():
        centred, plain = (bambi.Model("y ~ x", table, center_predictors=choice) for choice in (True, False))
        fits = centred.fit(300, **options), plain.fit(300, **options)
    with pytest.raises(ValueError, match=f"{MISFIT}.*Bambi"):
        pg.rao_blackwell(fits[0], model=centred.backend.model)
    assert "Intercept" in pg.rao_blackwell(fits[1], model=plain.backend.model)
