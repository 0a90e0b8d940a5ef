"""Data for xarray that are computed when they are first read, as it reads an array from a file."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray

from pymc_gibbs import private

_lock = threading.Lock()


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._content: Any = compute

    def _values(self) -> np.ndarray:
        with _lock:
            if callable(self._content):
                self._content = self._content()
        return self._content

    def __getitem__(self, key: Any) -> np.ndarray:
        *_, index, basic = private.lazy_arrays()
        return index(key, self.shape, basic, lambda part: self._values()[part])

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result holds plain numbers, and can be read without this package."""
        *_, plain, _, _ = private.lazy_arrays()
        return plain, (self._values(),)


def can_be_lazy() -> bool:
    return private.lazy_arrays() is not None


def lazy_array(compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> Any:
    lazy, copy_on_write, cached, *_ = private.lazy_arrays()
    return cached(copy_on_write(lazy(_Deferred(compute, shape))))
