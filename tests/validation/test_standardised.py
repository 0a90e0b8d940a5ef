"""The non-centred form of generated models, and of the joint-distribution cases, is the same posterior."""

import contextlib
import warnings
from unittest import mock

import numpy as np
import pytest

from pymc_gibbs.algebra.expression import add, total
from pymc_gibbs.plan.checks import self_check
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.reach import Reach
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.vanishing import concentrations, holding, standardised
from pymc_gibbs.runtime.evaluator import Evaluator
from pymc_gibbs.runtime.statements import Assign
from tests.seeds import long_seeds
from tests.validation import cases
from tests.validation.agreement import logp_at_pymcs_start
from tests.validation.geweke import WHOLE, Trial
from tests.validation.grammar import build, hierarchy_of, source_of


@contextlib.contextmanager
def whatever_the_prior():
    with (
        mock.patch.multiple(standardised, SWAMPING=np.inf, UNDERFLOW=np.inf),
        mock.patch.object(concentrations, "reaches", lambda _, __, causes: [Reach(v, 0, -np.inf) for v in causes]),
    ):
        yield


def joint(target):
    return add(0.0, *(total(factor.logp) for factor in target.factors))


def changes_checked(source):
    """Their count. The new density must be the old one times a Jacobian that is found by differences."""
    try:
        posterior = Posterior(build(source))
    except Exception:
        if not np.isfinite(logp_at_pymcs_start(source)):
            return 0
        raise
    target = posterior.target
    with whatever_the_prior():
        form = holding.held(posterior.graph, target, Request(tuple(posterior.graph.unknowns)))
    if not (posterior.checked and form.changes):
        return 0
    effects, standard = ([getattr(x, part) for x in form.changes] for part in ("effects", "standard"))
    enter = Evaluator(
        [joint(target), joint(form.target), *standard], [Assign(x.standard, x.present) for x in form.changes]
    )
    leave = Evaluator(effects, [Assign(x.effects, x.value) for x in form.changes])
    before, after, *values = enter(target.point)
    point = {**target.point, **dict(zip(standard, values, strict=True))}
    for u, back in zip(effects, leave(point), strict=True):
        np.testing.assert_allclose(back, target.point[u], 1e-9, 1e-9)
    log_jacobian = rounding = 0.0
    for k, z in enumerate(standard):
        steps = np.diag(1e-4 * np.abs(point[z]).clip(0.1 * (z.lower < 0)))
        slopes = np.array([leave(point | {z: point[z] + x})[k] - leave(point | {z: point[z] - x})[k] for x in steps])
        unknown = target.unknowns[effects[k]]
        free = np.prod([1 - 1 / n for n in unknown.shape[len(unknown.shape) - unknown.core :]])
        log_jacobian += free * np.linalg.slogdet(slopes / (2 * steps.diagonal()[:, None]))[1]
        rounding += (np.spacing(np.abs(point[effects[k]])) / np.abs(slopes.diagonal())).sum()  # of effects near 1e9
    assert abs(after - before - log_jacobian) < 1e-3 + 1e-9 * abs(before) + rounding, source
    return len(form.changes)


@pytest.mark.parametrize("number", [0, *long_seeds(1, 5)])
def test_generated_hierarchies(number):
    seeds = range(20 * number, 20 * (number + 1))
    with warnings.catch_warnings(action="ignore"):
        assert sum(changes_checked(hierarchy_of(seed, vague=False)) for seed in seeds) > len(seeds) / 2


@pytest.mark.long
def test_generated_models():
    with warnings.catch_warnings(action="ignore"):
        assert sum(changes_checked(source_of(seed)) for seed in range(1000)) > 20


@pytest.mark.parametrize("count", [4000, pytest.param(100_000, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", ["centred, half-normal", "walk", "zero sums, centred"])
def test_the_joint_distribution_is_kept(name, count):
    with whatever_the_prior():
        trial = Trial(cases.CASES[name][0], count)
    assert holding.NON_CENTRED in trial.methods and not trial.failures()


@pytest.mark.parametrize("checked", [False, True])
def test_a_wrong_change_is_caught(checked, monkeypatch):
    """The self-check sees a prior that is not the old one's; only the joint distribution shows a wrong Jacobian."""
    if checked:
        prior = standardised._standard_prior
        monkeypatch.setattr(standardised, "_standard_prior", lambda f, logp, *rest: prior(f, 0.9 * logp, *rest))
    else:
        volume = standardised.log_volume
        monkeypatch.setattr(standardised, "log_volume", lambda *given: 0.8 * volume(*given))
    with whatever_the_prior(), pytest.raises(self_check.SelfCheckError) if checked else contextlib.nullcontext():
        assert Trial(cases.CASES["centred, half-normal"][0], 4000).failures([WHOLE])
