"""Records, containers and arrays as JSON and one vector of doubles. Reading them back runs no code of the file's."""

import dataclasses
import math
import sys
from typing import Any

import numpy as np

PACKAGE = "pymc_gibbs."


class Encoder:
    """Calling it gives what `json` can write, in which each array is its place in `numbers`."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = [np.zeros(0)]
        self._size = 0

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate(self._arrays, dtype=float)

    def __call__(self, x: Any) -> Any:
        if isinstance(x, np.generic):
            return x.item()
        if x is None or isinstance(x, str | int | float):
            return x
        if isinstance(x, np.ndarray):
            return self._array(x)
        if _is_record(kind := type(x)):
            names = getattr(x, "_fields", None) or [field.name for field in dataclasses.fields(x)]
            return {"record": [kind.__module__, kind.__name__], "of": {name: self(getattr(x, name)) for name in names}}
        if isinstance(x, dict):
            return {"dict": [[self(key), self(value)] for key, value in x.items()]}
        if isinstance(x, list | tuple):
            items = list(map(self, x))
            return items if isinstance(x, list) else {"tuple": items}
        raise TypeError(f"{kind.__name__} is not plain data")

    def _array(self, x: np.ndarray) -> dict[str, Any]:
        if x.dtype.kind == "u":  # a generator's words, which a double would round
            return {"words": x.tolist(), "dtype": x.dtype.name}
        self._arrays.append(x.ravel())
        self._size += x.size
        return {"array": self._size - x.size, "shape": list(x.shape), "dtype": x.dtype.name}


def decoded(x: Any, numbers: np.ndarray) -> Any:
    """The inverse of an `Encoder`."""
    if isinstance(x, list):
        return [decoded(item, numbers) for item in x]
    if not isinstance(x, dict):
        return x
    if "array" in x:
        return numbers[x["array"] : x["array"] + math.prod(x["shape"])].reshape(x["shape"]).astype(x["dtype"])
    if "words" in x:
        return np.array(x["words"], x["dtype"])
    if "tuple" in x:
        return tuple(decoded(x["tuple"], numbers))
    if "dict" in x:
        return dict(decoded(x["dict"], numbers))
    module, name = x["record"]
    kind: Any = getattr(sys.modules.get(module), name, None)
    if not _is_record(kind):
        raise ValueError(f"{module}.{name} is no record of this package")
    return kind(**{name: decoded(value, numbers) for name, value in x["of"].items()})


def _is_record(kind: Any) -> bool:
    is_ours = isinstance(kind, type) and kind.__module__.startswith(PACKAGE)
    return is_ours and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))
