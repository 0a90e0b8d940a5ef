"""One BLAS thread in every thread that runs kernels, whether a library's limit is the process's or each thread's."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from pymc_gibbs.drivers.chain import Chain
from pymc_gibbs.kernels.core import blas_threads, crew
from pymc_gibbs.kernels.core.blas_threads import one_blas_thread
from pymc_gibbs.runtime.spare_cores import Crew
from tests.drivers import models
from tests.drivers.tools import via_pg


class Library:
    def __init__(self, state):
        self._state = state

    def get_num_threads(self):
        return getattr(self._state, "threads", 8)

    def set_num_threads(self, threads):
        self._state.threads = threads


@pytest.fixture
def counts(monkeypatch):
    """Of a library like MKL and of one like OpenBLAS, in the thread that asks."""
    libraries = [Library(threading.local()), Library(SimpleNamespace())]
    monkeypatch.setattr(blas_threads, "_libraries", lambda: libraries)
    return lambda: tuple(library.get_num_threads() for library in libraries)


def test_the_chains_threads_are_limited_and_restored(counts, monkeypatch):
    seen, run = set(), Chain.run
    monkeypatch.setattr(Chain, "run", lambda *arguments: seen.add(counts()) or run(*arguments))
    via_pg(models.rate(), 10, cores=2)
    with ThreadPoolExecutor(1) as executor:
        via_pg(models.rate(), 10, executor=executor)
        assert seen == {(1, 1)} and executor.submit(counts).result() == counts() == (8, 8)


def test_a_helper_is_limited_for_life_and_holds_nothing_else(counts, monkeypatch):
    seen, serve = [], crew.serve
    is_serving = threading.Event()

    def serving(mailbox):
        seen.append(counts()[0])
        is_serving.set()
        serve(mailbox)

    serving.foreign = serve.foreign
    monkeypatch.setattr(crew, "serve", serving)
    helpers = Crew(1)
    helpers._mailbox(0)
    assert is_serving.wait(60) and seen == [1] and counts() == (8, 8)


def test_the_limit_lasts_until_the_last_thread_leaves(counts):
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert counts() == (8, 1) and other.submit(counts).result() == (1, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert counts() == other.submit(counts).result() == (8, 8)
