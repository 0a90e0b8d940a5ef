"""Neither the origin nor the unit of a predictor changes the posterior."""

import arviz as az
import numpy as np
import pytest

from tests.seeds import long_seeds
from tests.validation.regressions import CONJUGATE, Regression
from tests.validation.truth import LIMIT, draw

DRAWS = 1500
LEAST_ESS = 100


def chains(posterior):
    """Of each plain number."""
    arrays = {name: np.asarray(x, float).reshape(2, DRAWS, -1) for name, x in posterior.items() if "plain" in name}
    return {f"{name}[{j}]": x[..., j] for name, x in arrays.items() for j in range(x.shape[2])}


def differences(case, may_warn=True):
    """With no exact update, a run may instead warn that it cannot be trusted."""
    smooth = may_warn and case.likelihood not in CONJUGATE
    posterior = draw(case.model(moved=True), draws=DRAWS, compute_convergence_checks=smooth)
    if smooth and len(posterior.attrs.get("gibbs_warnings", ())):
        return
    plain, moved = chains(draw(case.model(moved=False), draws=DRAWS)), chains(posterior)
    for name, x in plain.items():
        if (ess := az.ess(moved[name])) < min(LEAST_ESS, az.ess(x) / 4):
            yield f"{name} has an ESS of {ess:.0f}"
            continue
        for what, statistic in (("mean", lambda z: z), ("spread", lambda z, x=x: np.abs(z - x.mean()))):
            a, b = statistic(x), statistic(moved[name])
            error = np.hypot(*(np.nan_to_num(az.mcse(z)) for z in (a, b))).item() + 1 / a.size * x.std() + 1e-12
            if not abs(a.mean() - b.mean()) <= LIMIT * error:
                yield f"the {what} of {name} is {b.mean():.4g} for {a.mean():.4g}"


QUICK = [
    *(("unknown noise", kind, "vague") for kind in ("crossed", "all dummies", "positive slope", "spike and slab")),
    ("correlated", "scalars", "matched"),
    ("probit", "matrix", "flat"),
    ("logit", "lines by group", "vague"),
]


@pytest.mark.parametrize("kinds", QUICK, ids=", ".join)
def test_predictors_a_billion_from_zero(kinds):
    assert not list(differences(Regression(0, *kinds, origin=1e9)))


def test_a_poisson_regression_a_million_from_zero():
    case = Regression(1, "poisson", "matrix", "vague", origin=1e6)
    assert not list(differences(case, may_warn=False))


def test_an_indicator_of_a_predictor_far_from_zero():
    case = Regression(194, "poisson", "spike and slab", "matched", origin=4251.0)
    assert not list(differences(case, may_warn=False))


FUNNEL = Regression(133, "student", "wide", "matched", origin=40597.0)  # more coefficients than rows: sigma may vanish


def test_a_reparameterisation_that_has_no_digits_is_not_used():
    assert not list(differences(FUNNEL))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2, 8))
def test_a_funnel_is_undone_far_from_zero_too(seed):
    """Under NUTS a chain has an ESS of 10 to 300."""
    sigma = np.asarray(draw(FUNNEL.model(moved=True), draws=DRAWS, random_seed=seed)["sigma"])
    assert min(az.ess(chain[None]) for chain in sigma) > DRAWS / 4


@pytest.mark.parametrize("seed", long_seeds(0, 80))
def test_generated_regressions(seed):
    case = Regression(seed)
    assert not list(differences(case)), case
