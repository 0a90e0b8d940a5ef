"""In generated models, the density with discrete variables summed out is the sum of the density over their values."""

import itertools
import math

import numpy as np
import pytest
from scipy import special

from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.algebra.expression import add, total
from pymc_gibbs.plan.discrete.summing import summed_out
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.runtime.evaluator import Evaluator
from tests.seeds import long_seeds
from tests.validation.agreement import MOST_ROUNDING, nudged
from tests.validation.grammar import CHOICES, Writer, build
from tests.validation.oracle import uncompiled

MOST_POINTS, LONG_SUM = 7000, 7000


def density_of(target):
    evaluate = Evaluator([add(0.0, *(total(factor.logp) for factor in target.factors))])

    def density(point):
        try:
            return np.nan_to_num(evaluate(point)[0][0], nan=-np.inf, neginf=-np.inf)
        except KernelFailure:
            return -np.inf

    return density


def compare(source):
    """Whether there was anything to compare."""
    try:
        with uncompiled():
            posterior = Posterior(build(source))
    except Exception:  # `test_generated` says which models may fail
        return False
    target = posterior.target
    summed = summed_out(target, [v for v in target.unknowns if v.integer]) if posterior.checked else None
    if summed is None:
        return False
    ends = [
        (int(max(v.lower, 0 if v.lower == -np.inf else v.lower)), int(min(v.upper, LONG_SUM - 1)))
        for v in summed.variables
    ]
    ranges = [
        range(low, high + 1) for v, (low, high) in zip(summed.variables, ends, strict=True) for _ in range(v.size)
    ]
    if math.prod(map(len, ranges)) > MOST_POINTS:
        return False
    joint, cuts = density_of(target), np.cumsum([v.size for v in summed.variables])
    points = [
        dict(zip(summed.variables, np.split(np.array(x), cuts), strict=False)) for x in itertools.product(*ranges)
    ]

    def term_by_term(others):
        return special.logsumexp([joint(others | point) for point in points])

    ours, expected = density_of(summed.target)(target.point), term_by_term(target.point)
    if ours != pytest.approx(expected, rel=1e-9, abs=1e-8):
        # A billion standard deviations from zero, the sum itself moves by 1e-7 with the last digit of a value.
        rng = np.random.default_rng(0)
        rounding = np.ptp([term_by_term(nudged(target.point, rng)) for _ in range(8)])
        assert abs(ours - expected) <= min(rounding, MOST_ROUNDING), source
    return True


@pytest.mark.parametrize("number", [0, *long_seeds(1, 8)])
def test_generated_sums(number):
    rng = np.random.default_rng(number)
    assert sum(compare(Writer(rng.bytes(CHOICES)).model()) for _ in range(30)) >= 5
