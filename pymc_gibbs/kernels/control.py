"""Kernels that run tapes: loops, branches, and the chain itself."""

import numpy as np

from pymc_gibbs.kernels.abi import CALLBACK_FAILED, OK, In, Out, Tape, Words, kernel, run


@kernel
def repeat(count: int, body: Tape) -> int:
    for _ in range(count):
        status = run(body)
        if status != OK:
            return status
    return OK


@kernel
def when_equal(x: In, value: int, body: Tape) -> int:
    return run(body) if x[0] == value else OK


@kernel
def for_each(n: int, values: In, current: Out, body: Tape) -> int:
    for i in range(n):
        current[0] = values[i]
        status = run(body)
        if status != OK:
            return status
    return OK


@kernel
def confirmed(done: Out, body: Tape) -> int:
    """Run a Python callback that must set `done`: ctypes swallows what it raises, Ctrl-C included."""
    done[0] = 0.0
    run(body)
    return OK if done[0] else CALLBACK_FAILED


@kernel
def store(n: int, x: In, row: In, out: Out) -> int:
    start = np.int64(row[0]) * n
    for i in range(n):
        out[start + i] = x[i]
    return OK


@kernel
def store_integers(n: int, x: In, row: In, out: Words) -> int:
    start = np.int64(row[0]) * n
    for i in range(n):
        out[start + i] = np.int64(x[i])
    return OK
