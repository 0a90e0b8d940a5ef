"""The seeds of generated tests. To search further, set SEED_FACTOR in the environment: it multiplies the long run's."""

import os

import pytest

FACTOR = int(os.environ.get("SEED_FACTOR", "1"))


def long_seeds(first, count):
    return [pytest.param(k, marks=pytest.mark.long) for k in range(first, first + FACTOR * count)]
