"""Arrays with NaN on both sides, which show when a kernel uses or writes a value out of bounds."""

import numpy as np

FENCE = 8
# Arithmetic quiets this signalling NaN, so even writing back a NaN computed from the fence changes it.
PATTERN = 0x7FF0_0000_0000_0001


def fenced(values):
    memory = np.full(values.size + 2 * FENCE, PATTERN).view(float)
    array = memory[FENCE:-FENCE].reshape(values.shape)
    array[...] = values
    return array


def is_intact(array):
    memory = array.base.view(np.int64)
    return np.all(memory[:FENCE] == PATTERN) and np.all(memory[-FENCE:] == PATTERN)


def call(kernel, *arguments, shape=None):
    """The status and last argument of a kernel run on fenced copies. `shape` appends an output full of NaN."""
    if shape is not None:
        arguments = (*arguments, np.full(shape, np.nan))
    floats = {i: fenced(x) for i, x in enumerate(arguments) if isinstance(x, np.ndarray) and x.dtype == float}
    status = kernel(*(floats.get(i, x) for i, x in enumerate(arguments)))
    assert all(map(is_intact, floats.values()))
    return status, floats[len(arguments) - 1]
