"""The five functions beside PyMC's, on generated models. Each may hand a call over, but few may."""

import functools
import traceback
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pytensor.compile.mode import Mode

import pymc_gibbs as pg
from pymc_gibbs.drivers.predictive import functions
from tests.drivers.predictive.tools import as_result, assert_like_pymc, form_of
from tests.seeds import long_seeds
from tests.validation.grammar import build, source_of

DRAWS, EPS = 60, np.finfo(float).eps


class HandedOver(Exception):
    pass


def hand_over(*_, **__):
    raise HandedOver


def agrees(seed):
    """The prior stands in for a posterior. Odd seeds fix a variable with `pm.do`, and ask for all the others."""
    model = build(source_of(seed))
    model.rvs_to_initial_values = dict.fromkeys(model.free_RVs)  # PyMC's functions refuse any
    # PyMC 5 holds 1.3e6 in single precision, and takes its log-gamma there.
    with pytensor.config.change_flags(cast_policy="numpy+floatX"):
        in_doubles = build(source_of(seed))
    in_doubles.rvs_to_initial_values = dict.fromkeys(in_doubles.free_RVs)
    prior = pg.sample_prior_predictive(DRAWS, model=model, random_seed=0)["prior"]
    idata = as_result(xr.Dataset(dict(prior.data_vars)))
    nudged = as_result(xr.Dataset({name: x * (1 + 1e-14 if x.dtype.kind == "f" else 1) for name, x in prior.items()}))
    for name in ("compute_log_likelihood", "compute_log_prior")[not model.observed_RVs :]:
        options = {"extend_inferencedata": False, "progressbar": False}
        ours = getattr(pg, name)(idata, model=model, **options)
        pymcs = functools.partial(getattr(pm.stats, name), compile_kwargs={"mode": Mode("py", "stabilize")}, **options)
        assert form_of(ours) == form_of(pymcs(idata, model=model))
        theirs, again = (pymcs(x, model=in_doubles) for x in (idata, nudged))
        for key, x in theirs.items():
            noise = np.nan_to_num(np.abs(x - again[key]).values).max((0, 1))  # where PyMC's graph loses digits
            is_close = np.isclose(ours[key], x, 1e-5, 1e-5 + 100 * noise) | ~np.isfinite(x)
            if "int" in model[key].dtype:  # PyMC may form a mass as 1 - p, which is right only to a double's spacing
                is_close |= abs(np.exp(ours[key]) - np.exp(x)) < EPS * (x > np.log(EPS))
            assert is_close.all(), key
    assert_like_pymc(pg.sample_prior_predictive, pm.sample_prior_predictive, "prior", DRAWS, model=model)
    if seed % 2 and len(model.basic_RVs) > 1:
        first = model.free_RVs[0].name
        model = pm.do(model, {first: prior[first].values[0, 0]})
    names = [x.name for x in (model.basic_RVs if seed % 2 or not model.observed_RVs else model.observed_RVs)]
    pair = pg.sample_posterior_predictive, pm.sample_posterior_predictive
    assert_like_pymc(*pair, "posterior_predictive", idata, model=model, var_names=names, progressbar=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("number", [0, *long_seeds(1, 8)])
def test_generated_models(number, monkeypatch):
    first = 10 * number
    for name, function in functions.PYMCS.items():
        monkeypatch.setitem(functions.PYMCS, name, functools.wraps(function)(lambda *_, **__: hand_over()))
    agreed = 0
    for seed in range(first, first + 10):
        try:
            agrees(seed)
            agreed += 1
        except HandedOver:
            pass
        except Exception as error:  # PyMC itself cannot build or evaluate every generated model
            files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
            if isinstance(error, AssertionError) or any("pymc_gibbs" in Path(x).parts for x in files):
                raise
    assert agreed
