"""The traits in the records of families are true of their densities, and the planner acts on them."""

import numpy as np
import pymc as pm
import pytest

import pymc_gibbs as pg
from pymc_gibbs.algebra.expression import constant
from pymc_gibbs.graph.distributions.family import FAMILIES, ScalarFamily, family_of
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.runtime.evaluator import Evaluator

WITH_A_SIGMA = [x for x in FAMILIES.values() if isinstance(x, ScalarFamily) and "sigma" in x.parameter_names]
X = np.array([-7.0, -0.4, 0.3, 1.1, 9.0])


def log_density(family, x, **given):
    values = {"lower": -1.0, "upper": 4.0} | given
    parameters = [constant(values.get(name, 2.5 + k), x.size) for k, name in enumerate(family.parameter_names)]
    return Evaluator([family.density(constant(x), *parameters)])({})[0]


def test_a_record_with_traits_is_found_by_its_name():
    """The multivariate normal's density is called `normal` too."""
    for family in FAMILIES.values():
        if family.location_scale or family.student or family.mixed_poisson or family.shapes:
            assert family_of(Factor("x", constant(0.0), family.density.__name__)).density is family.density


@pytest.mark.parametrize("family", WITH_A_SIGMA, ids=lambda family: family.name)
def test_the_location_scale_families_are_marked_and_no_others(family):
    mu = 0.7 if "mu" in family.parameter_names else 0.0
    moved, standard = log_density(family, mu + 3 * X, mu=mu, sigma=3.0), log_density(family, X, mu=0.0, sigma=1.0)
    assert family.location_scale == (np.isfinite(standard).all() and np.allclose(moved, standard - np.log(3)))


@pytest.mark.parametrize(("family", "shapes"), [(pm.Logistic, ()), (pm.SkewStudentT, (5, 3))])
def test_collinear_predictors_of_a_location_are_improper(family, shapes):
    def explained(predictors):
        with pm.Model():
            family("y", *shapes, mu=predictors @ pm.Flat("beta", shape=2), observed=X)
            return pg.explain()

    assert "beta" in explained(np.column_stack([np.ones(5), np.arange(5)]))
    with pytest.raises(ValueError, match="improper"):
        explained(np.ones((5, 2)))


def test_a_flat_shape_is_not_taken_for_a_location():
    """The density at each datum falls exponentially as one shape grows, so this posterior is proper."""
    with pm.Model():
        pm.SkewStudentT("y", pm.HalfFlat("a"), 3, mu=0, sigma=1, observed=X)
        assert "a" in pg.explain()
