"""In a generated model each variable is either refused or agrees with the model's own logp."""

from collections import Counter

import pytest
from hypothesis import HealthCheck, Phase, given, note, seed, settings

from tests.evidence.agreement import assert_agreement
from tests.evidence.grammar import sources

BATCH = 50


def run_batch(number):
    counts = Counter()

    @seed(number)
    @settings(
        max_examples=BATCH,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # the models are small already, and shrinking one takes minutes
        suppress_health_check=list(HealthCheck),
    )
    @given(sources())
    def check(source):
        note(source)
        counts.update(assert_agreement(source))

    check()
    return counts


@pytest.mark.parametrize("number", [0, *(pytest.param(k, marks=pytest.mark.long) for k in range(1, 100))])
def test_generated_models(number, record_property):
    counts = run_batch(number)
    record_property("counts", dict(counts))
    # A planner that refused everything would agree too.
    assert counts["models"] > 0.8 * BATCH
    assert counts["exact"] > counts["refused"]
