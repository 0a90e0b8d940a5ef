"""Independence Metropolis keeps a known density under any mixture, and its fits reach the tails."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_gibbs.algebra.expression import Var, total
from pymc_gibbs.algebra.functions import exp, log, minimum
from pymc_gibbs.kernels.mcmc.metropolis import Settings
from pymc_gibbs.plan.smooth.independence import IndependenceSampler
from pymc_gibbs.plan.smooth.mixture import Mixture, memory_size
from pymc_gibbs.plan.smooth.proposal import Proposal, fit_proposal
from pymc_gibbs.plan.smooth.skew import Skew
from pymc_gibbs.plan.smooth.space import Space, box_transform
from pymc_gibbs.runtime.compiler import compile_program
from pymc_gibbs.runtime.program import Machine

BENT = Skew(np.array([-0.4, 0.2, -1.0]), np.array([0.7, 1.0, 1.2]), np.array([0.3, 0, -0.2]), np.array([1.0, -0.5, 0]))


def log_half_normal(x):
    return total(x - 0.5 * exp(2 * x))


def draws(rng, *shape):
    return np.log(np.abs(rng.normal(size=shape)))


def one_step_from_each(starts, log_density, mixture, tries=1, walk=0.0, proposes=True):
    x = Var("x", starts.shape[1])
    space = Space({x: box_transform(x)})
    density = space.log_density(space.density(log_density(x)), differentiate=False)
    sampler = IndependenceSampler(density, first=mixture.modes[0])
    machine = Machine(compile_program({"move": [*space.enter, sampler.move, *space.leave]}), np.random.default_rng(1))
    sampler.load(machine, None, tuning=False)
    settings = Settings(machine[sampler.memory])
    settings.tries, settings.walk_length = tries, walk
    settings.components = mixture.write(machine[sampler.components]) * proposes
    ends = np.empty_like(starts)
    for start, end in zip(starts, ends, strict=True):
        machine[x][:] = start
        machine.run("move")
        end[:] = machine[x]
    return ends


def only(proposal):
    return Mixture([proposal], np.ones(1))


MAIN = Proposal(np.zeros(3), np.eye(3), 8.0, BENT)
LOW = Proposal(np.array([-1.5, 0, -1]), np.array([[1, 0, 0], [0.3, 0.6, 0], [-0.2, 0.1, 1.4]]), 20.0)
SEVERAL = Mixture([MAIN, LOW, Proposal(np.array([-3.0, 0, 0]), np.eye(3), 2.0)], np.array([0.65, 0.3, 0.05]))


def worst_error(log_density, mixture, *options):
    starts = draws(np.random.default_rng(0), 20_000, 3)
    ends = one_step_from_each(starts, log_density, mixture, *options)
    assert (ends != starts).mean() > 0.2
    before, after = (np.hstack([u, u**2, (1 - u) ** 8]) for u in stats.halfnorm.cdf(np.exp([starts, ends])))
    return np.abs((after - before).mean(0) / stats.sem(after - before)).max()


@pytest.mark.parametrize("mixture", [only(MAIN), SEVERAL])
@pytest.mark.parametrize(("tries", "walk", "proposes"), [(1, 0.0, True), (4, 0.8, True), (2, 0.8, False)])
def test_a_density_is_kept_under_any_mixture(mixture, tries, walk, proposes):
    assert worst_error(log_half_normal, mixture, tries, walk, proposes) < 4.5


def test_a_powers_jacobian_that_is_a_fifth_off_would_be_seen():
    def tilted(x):
        return log_half_normal(x) + 0.2 * total(minimum(BENT.power * (x - BENT.middle), 0.0))

    assert worst_error(tilted, only(MAIN), 4, 0.8) > 4.5


def test_components_without_their_normalisers_would_be_seen(monkeypatch):
    monkeypatch.setattr(Proposal, "log_constant", lambda self: 0.0)
    narrow = Mixture([MAIN, replace(LOW, factor=LOW.factor / 2)], np.array([0.5, 0.5]))
    assert worst_error(log_half_normal, narrow, 4) > 4.5


def test_a_mixture_is_read_back_as_it_was_written():
    SEVERAL.write(memory := np.zeros(memory_size(3)))
    read, points = Mixture.read(memory, 3, 3), np.random.default_rng(0).normal(size=(5, 3))
    np.testing.assert_allclose(read.masses, SEVERAL.masses)
    for a, b in zip(read.modes, SEVERAL.modes, strict=True):
        np.testing.assert_allclose(a.log_density(points), b.log_density(points))
    truth = stats.multivariate_t(LOW.centre, LOW.factor @ LOW.factor.T, LOW.degrees)
    np.testing.assert_allclose(LOW.log_density(points), truth.logpdf(points))


def test_the_defensive_component_frees_a_chain_from_a_tail_that_the_fit_lacks():
    starts, thin = np.full((500, 1), 12.0), only(Proposal(np.zeros(1), np.eye(1), 60.0))
    ends = one_step_from_each(starts, lambda x: -2 * total(log(1 + x**2)), thin)
    assert (ends != starts).mean() > 0.3


def test_the_derivatives_of_a_bend_match_differences():
    u, step = np.random.default_rng(0).normal(size=(50, 3)), 1e-6
    (y, slope, bend), (later_y, later_slope, _) = BENT.straighten(u), BENT.straighten(u + step)
    np.testing.assert_allclose(step / (later_y - y), slope, 1e-4)
    np.testing.assert_allclose((later_slope - slope) / (later_y - y), bend, 1e-3, 1e-5)


def test_proposals_leave_the_far_tail_of_a_scale_near_zero():
    proposal = fit_proposal(draws(np.random.default_rng(0), 250, 1))
    starts = np.full((500, 1), np.log(1e-6))
    assert (one_step_from_each(starts, log_half_normal, only(proposal)) != starts).mean() > 0.3


def test_known_densities_give_a_normal_exactly_from_few_draws():
    rng, centre = np.random.default_rng(0), np.array([3.0, -1.0, 0.5])
    truth = stats.multivariate_normal(centre, 1e-4 * np.array([[1, 0.6, 0], [0.6, 2, -0.3], [0, -0.3, 0.5]]))
    points, elsewhere = truth.rvs(40, rng), centre + 0.012 * rng.normal(size=(60, 3))
    tried = np.column_stack([elsewhere, truth.logpdf(elsewhere) - 1e5])
    tried[:3, -1] = -np.inf, np.nan, -1e300
    proposal = fit_proposal(points, None, tried).unskewed()
    np.testing.assert_allclose(proposal.centre, centre, atol=1e-8)
    ratios = np.linalg.eigvals(np.linalg.solve(truth.cov, proposal.factor @ proposal.factor.T))
    np.testing.assert_allclose(ratios, ratios[0], 1e-5)
    assert 1 < ratios[0] < 1.3
