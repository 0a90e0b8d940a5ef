"""Keeps BLAS to one thread while kernels run.

Some libraries have one limit for the process. Others, such as MKL and OpenBLAS on OpenMP, have one for each thread that
calls them. No list is kept of which is which: a library that still has several threads while another thread holds the
limit must be of the second kind.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_inside: set[int] = set()  # the threads that hold the limit
_by_thread: set[Any] = set()  # the libraries that are known to have a limit for each thread
_owed: dict[Any, int] = {}  # the counts to restore when the last thread leaves


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _limit() -> dict[Any, int]:
    """It returns the counts that it changed."""
    counts = {library: n for library in _libraries() if (n := library.get_num_threads()) not in (None, 1)}
    for library in counts:
        library.set_num_threads(1)
    _by_thread.update(counts if _inside else ())
    return counts


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The order of a threaded sum, and so the draws, would depend on the number of threads."""
    if (thread := threading.get_ident()) in _inside:
        yield
        return
    with _lock:
        counts = _limit()
        _inside.add(thread)
    try:
        yield
    finally:
        with _lock:
            _inside.remove(thread)
            _owed.update({library: n for library, n in counts.items() if library not in _by_thread})
            for library, n in (counts | _owed).items():
                if library not in _owed or not _inside:
                    library.set_num_threads(n)
            if not _inside:
                _owed.clear()


def start_with_one_blas_thread(target: Any, name: str) -> None:
    """Start a daemon thread that keeps any limits of its own at one for life, and holds none of the process's."""

    def run() -> None:
        try:
            with _lock:
                _limit()
        finally:
            is_limited.set()
        target()

    is_limited = threading.Event()
    with one_blas_thread():
        threading.Thread(target=run, name=name, daemon=True).start()
        is_limited.wait()
