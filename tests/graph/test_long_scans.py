"""A long Scan is not run step by step in Python, wherever it stands in a model."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_gibbs as pg
from pymc_gibbs.graph.evaluation.scans import ScanParts

STEPS = 300


def orbit(rate):
    return pytensor.scan(
        lambda x, r: pt.tanh(r * x) + 0.1,
        outputs_info=pt.constant(0.5, dtype="float64"),
        non_sequences=rate,
        n_steps=STEPS,
        return_updates=False,
    )


def counting(name):
    return mock.patch.object(ScanParts, name, autospec=True, side_effect=getattr(ScanParts, name))


def test_in_a_density_a_constant_and_a_starting_point():
    with pm.Model():
        rate = pm.Normal("rate", orbit(pt.constant(0.9, dtype="float64"))[-1])
        pm.Normal("y", pm.Normal("level", orbit(rate)[-1]), observed=np.zeros(3))
        with counting("step") as step, counting("step_by_step") as whole:
            pg.explain()
    assert step.call_count and not whole.call_count
