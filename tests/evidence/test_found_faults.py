"""One test for each kind of fault that generated models and the joint-distribution tests have found."""

import pytest

import pymc_gibbs as pg
from tests.evidence.agreement import assert_agreement
from tests.evidence.grammar import build


@pytest.mark.parametrize("sigma", ["", "sigma=2", "sigma=2.5", "sigma=np.int64(2)", "sigma=pm.Data('s', np.int64(2))"])
def test_ordered_probit_is_recognised_whatever_the_type_of_its_scale(sigma):
    model = build(f"pm.OrderedProbit('y', pm.Normal('x'), np.array([-1.0, 1]), observed=[0, 2], {sigma})")
    assert pg.explain(model)["x"].exact
