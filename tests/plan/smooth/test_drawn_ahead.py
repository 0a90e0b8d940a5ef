"""A block that is drawn beside a proposal of its hyperparameters has its conditional law wherever the move ends."""

import numpy as np
import pymc as pm
import pytest

from pymc_gibbs.algebra.expression import constant
from pymc_gibbs.plan.choice import integrated_out
from pymc_gibbs.plan.smooth import drawn_ahead
from pymc_gibbs.runtime.statements import Assign
from tests.validation.geweke import Trial

FIRST, SECOND = np.array([0, 0, 1, 1, 2, 2]), np.array([0, 1, 0, 1, 1, 0])


def crossed(b):
    first = pm.Normal("first", 0, pm.LogNormal("between", 0, 0.7, shape=(*b, 1)), shape=(*b, 3))
    second = pm.LogNormal("across", 0, 0.7, shape=(*b, 1)) * pm.Normal("second", shape=(*b, 2))
    pm.Normal("y", first[..., FIRST] + second[..., SECOND], 0.7)


@pytest.fixture
def failures(monkeypatch):
    monkeypatch.setattr(integrated_out, "LEAST_EFFECTS", 1)

    def of_the_move():
        trial = Trial(crossed, 6000, moves=frozenset({"joint", "collapse"}))
        (tape,) = [name for name in trial.moved if "integrated out" in name]
        found = trial.failures([tape])
        (move,) = [update for update in trial.planned.updates if "integrated out" in update.method]
        assert trial.chain.machine[move.coordinates._ahead._block].any()
        return found

    return of_the_move


def test_the_move_keeps_the_joint_distribution(failures):
    assert not failures()


def test_a_draw_that_is_kept_after_a_rejection_is_caught(failures, monkeypatch):
    monkeypatch.setattr(drawn_ahead, "equal", lambda a, b: constant(1.0, a.size))
    assert failures()


def test_a_draw_without_its_noise_is_caught(failures, monkeypatch):
    draw = drawn_ahead.DrawnAhead.draw
    monkeypatch.setattr(
        drawn_ahead.DrawnAhead, "draw", lambda self, x: [Assign(self._noise, constant(0.0, 5)), *draw(self, x)[1:]]
    )
    assert failures()
