"""Default runs give each mode its mass; and jumps with a planted fault do not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from benchmarks import multimodal
from pymc_gibbs.kernels.mcmc.jumps import Site
from pymc_gibbs.plan.modes import jumps
from pymc_gibbs.plan.smooth import mixture
from tests.drivers.tools import assert_mean, assert_same_draws, draws_of, via_pg, via_pm, warnings_of
from tests.plan.modes.test_search import built, islands
from tests.seeds import long_seeds

QUICK = ["nightly_alias", "conflict_in_a_hierarchy", "three_islands", "too_few_labels", "five_switches", "magnet"]


def assert_mass(result, model, is_there, mass):
    found = np.asarray(is_there({v.name: draws_of(result, v.name) for v in model.free_RVs}), float)
    assert_mean(found, mass)
    assert np.abs(found.mean(1) - mass).max() < 0.15  # chains that are stuck apart would have a wide error bar


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.long) for x in multimodal.MODELS]
)
def test_modes_get_their_masses(name):
    model, is_there, mass = built(name)
    result = via_pg(model, 1000, tune=400, compute_convergence_checks=True)
    assert_mass(result, model, is_there, mass)
    assert not [x for x in warnings_of(result) if "tail ESS" not in x]  # that one is true of so short a run


def test_under_pm_sample():
    model, is_there, mass = built("effects_of_unknown_spread")
    assert_mass(via_pm(model, 600, tune=300), model, is_there, mass)


def generated(seed):
    """Normals of any widths and correlations, in sums or under a label, beside effects that may be very many."""
    rng = np.random.default_rng(seed)
    size, count, unit = int(rng.choice([1, 2, 7, 25])), rng.integers(2, 5), 10.0 ** rng.integers(-3, 4)
    masses, centres = (
        rng.dirichlet(np.full(count, 4)),
        12 * rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T,
    )
    with pm.Model() as model:
        x = pm.Flat("x", shape=size) / unit
        roots = [np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.1, 1, size) for _ in masses]
        parts = [pm.logp(pm.MvNormal.dist(at, root @ root.T), x) for at, root in zip(centres, roots, strict=True)]
        if rng.random() < 0.5:
            pm.Potential("modes", pt.logsumexp(np.log(masses) + pt.stack(parts)))
        else:
            pm.Potential("modes", pt.stack(parts)[pm.Categorical("which", masses)])
        if (effects := int(rng.choice([0, 10, 300]))) and size < 7:
            pm.Logistic("effects", 0.3 * x[0], 1, shape=effects)
            pm.Potential("seen", 0 * model["effects"].sum())
    return model, lambda d: np.abs(d["x"][..., 0] / unit - centres[0, 0]) < 6, masses[0]


@pytest.mark.parametrize("seed", [*range(6), *long_seeds(6, 24)])
def test_generated_modes(seed):
    model, is_there, mass = generated(seed)
    assert_mass(via_pg(model, 1000, tune=300), model, is_there, mass)


def test_jumps_without_their_jacobian_would_be_seen(monkeypatch):
    use = jumps.Jumps._use

    def with_half_the_volumes(self, machine, found):
        use(self, machine, found)
        for row in self._rows(machine):
            Site(row).log_volume += 0.7 * (row[jumps.CENTRE_AT] > 0)

    monkeypatch.setattr(jumps.Jumps, "_use", with_half_the_volumes)
    model, is_there, mass = built("two_modes_in_100_dimensions")
    with pytest.raises(AssertionError):
        assert_mass(via_pg(model, 1000, tune=200), model, is_there, mass)


def test_proposals_whose_shares_are_not_those_of_their_density_would_be_seen(monkeypatch):
    write, model = mixture.Mixture.write, islands([[0, 0], [25, -10]], [0.96, 0.04])

    def with_swapped_shares(self, memory, defended=True):
        count, rows = write(self, memory, defended), mixture.components_in(memory, 2)
        rows[[0, 1], 0] = rows[[1, 0], 0]
        return count

    def check():
        assert_mass(via_pg(model, 2000, tune=300), model, lambda d: d["x"][..., 0] > 10, 0.04)

    monkeypatch.setattr(jumps.Jumps, "now_and_then", lambda self, statements: statements[:0])
    monkeypatch.setattr(jumps.Jumps, "follow", lambda *_: None)
    for name in ("load", "adapt", "parameters"):
        monkeypatch.setattr(jumps.Jumps, name, lambda *_, **__: None)
    monkeypatch.setattr(jumps.Jumps, "_rows", lambda *_: np.zeros((0, 0)))
    check()
    monkeypatch.setattr(mixture.Mixture, "write", with_swapped_shares)
    with pytest.raises(AssertionError):
        check()


def test_a_resumed_run_goes_on_jumping():
    model = built("clusters_with_labels")[0]
    first = via_pg(model, 50, tune=120)
    assert_same_draws(via_pg(model, 50, tune=120, resume=first), via_pg(model, 100, tune=120))


def test_a_conflict_under_exactly_integrated_effects():
    """The search and the jumps see only the two scales."""
    y = np.r_[multimodal.spaced(30) * 3]
    with pm.Model() as model:
        between, within = pm.LogNormal("between", -2, 1), pm.LogNormal("within", -2, 1.05)
        pm.Normal("y", pm.Normal("effect", 0, between, shape=y.size), within, observed=y)
    a, b = np.meshgrid(*[np.linspace(-8, 2.5, 700)] * 2, sparse=True)
    variance = np.exp(2 * a) + np.exp(2 * b)
    logp = (
        stats.norm.logpdf(a, -2, 1)
        + stats.norm.logpdf(b, -2, 1.05)
        - (y @ y / variance + y.size * np.log(variance)) / 2
    )
    mass = special.softmax(logp)[a > b].sum()
    assert_mass(via_pg(model, 1000, tune=300), model, lambda d: d["between"] > d["within"], mass)
