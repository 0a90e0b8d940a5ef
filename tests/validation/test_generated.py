"""In a generated model each variable is either refused or agrees with the model's own logp.

``python -m tests.validation.test_generated FIRST STOP`` runs a range of seeds, and prints each model that fails.
Further pairs add ranges.
"""

import contextlib
import logging
import sys
import traceback
import warnings
from collections import Counter
from unittest import mock

import pytest

from pymc_gibbs.plan import packing
from pymc_gibbs.plan.choice import blockwise, integrated_out, whole
from pymc_gibbs.plan.moves import nesting, ridges, surrogate
from pymc_gibbs.plan.smooth import inexact
from pymc_gibbs.plan.update import Refused
from tests.seeds import long_seeds
from tests.validation.agreement import assert_agreement
from tests.validation.grammar import hierarchy_of, repeated_source_of, source_of
from tests.validation.sizes import as_if_long
from tests.validation.tail_grammar import tail_source_of

BATCH = 50


@contextlib.contextmanager
def as_if_large(without_slices):
    """The models are too small to be offered the moves for many effects, which must be tested."""
    with (
        mock.patch.multiple(integrated_out, LEAST_EFFECTS=1, SMALL=2),
        mock.patch.object(whole, "LEAST_EFFECTS", 1),
        mock.patch.multiple(blockwise, FEW_ELEMENTS=1, SMALL=1),
        mock.patch.object(
            integrated_out, "_require_many_hyperparameters", side_effect=None if without_slices else Refused("left out")
        ),
        mock.patch.object(nesting, "LEAST_ROWS", 1),
        mock.patch.multiple(surrogate, LEAST_ROWS=1, MOST_VARIANCE=1e3),
        mock.patch.object(ridges, "LEAST_ELEMENTS", 1),
        mock.patch.object(inexact, "FEW_ELEMENTS", 1 if without_slices else inexact.FEW_ELEMENTS),
        contextlib.nullcontext() if without_slices else as_if_long(),
    ):
        yield


def run_seeds(seeds, source_of=source_of):
    """Counts of what became of the models and their variables. A failure is printed, with its model."""
    counts = Counter()
    for seed in seeds:
        source = source_of(seed)
        try:
            with warnings.catch_warnings(action="ignore"), as_if_large(seed % 2):
                counts.update(assert_agreement(source))
        except Exception:
            counts["failures"] += 1
            print(f"\n# seed {seed}\n{source}\n{traceback.format_exc(-2)}", flush=True)
    return counts


@pytest.mark.parametrize("number", [0, *long_seeds(1, 14)])
def test_generated_models(number, record_property):
    counts = run_seeds(range(number * BATCH, (number + 1) * BATCH))
    record_property("counts", dict(counts))
    assert not counts["failures"]
    # A planner that refused everything would agree too.
    assert counts["models"] > 0.8 * BATCH
    assert min(counts["exact"], counts["forward"]) > counts["refused"]


@pytest.mark.parametrize("number", [0, *long_seeds(1, 5)])
def test_generated_models_with_a_name_for_each_group(number):
    with mock.patch.multiple(packing, LEAST_ALIKE=2, MOST_USES=100):
        counts = run_seeds(range(number * 5, (number + 1) * 5), repeated_source_of)
    assert not counts["failures"]
    assert counts["packs"]


@pytest.mark.parametrize("number", [0, *long_seeds(1, 10)])
def test_generated_models_with_tails(number):
    counts = run_seeds(range(number * 4, (number + 1) * 4), tail_source_of)
    assert not counts["failures"] and not counts["models with no start"]
    assert counts["models"] > 2


@pytest.mark.parametrize("number", [0, *long_seeds(1, 10)])
def test_generated_effects_whose_spread_may_vanish(number):
    counts = run_seeds(range(number * 6, (number + 1) * 6), hierarchy_of)
    assert not counts["failures"] and not any(outcome.startswith("runs stopped") for outcome in counts), counts
    assert counts["standardised"]


if __name__ == "__main__":
    logging.getLogger("pymc_gibbs").setLevel(logging.ERROR)
    ends = list(map(int, sys.argv[1:]))
    totals = run_seeds(seed for pair in zip(ends[::2], ends[1::2], strict=True) for seed in range(*pair))
    print(*(f"{count:7,} {what}" for what, count in sorted(totals.items())), sep="\n")
    sys.exit(bool(totals["failures"]))
