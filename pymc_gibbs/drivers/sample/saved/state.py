"""The state of a run, as one small dataset: a JSON header in its attributes, and a vector of doubles.

Every release must read the fields of `SavedRun` as they stand in `VERSION` 1. Only `exact` is a build's own affair.
"""

import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from pymc_gibbs.drivers.sample.saved.plain_data import Encoder, decoded

GROUP, VERSION = "gibbs_state", 1


@dataclass(frozen=True)
class SavedRun:
    """A chain's rows are its warm-up, if that is kept, and then its draws."""

    settings: dict[str, Any]  # of the first call, that hold for the whole run
    fingerprint: dict[str, Any]
    rows: list[int]  # by chain, that have been drawn
    positions: list[dict[str, np.ndarray]]  # by chain, and the name of a free variable
    draws: dict[str, Any]  # what the holder of this state knows of the rows that go with it
    seconds: float
    plan: str  # a digest of the plan that `exact` belongs to
    exact: Callable[[], Any]  # gives all that the chains hold, in the records of the build that wrote it

    def as_dataset(self) -> xr.Dataset:
        encode = Encoder()
        parts = {field.name: getattr(self, field.name) for field in fields(self)} | {"exact": self.exact()}
        header = json.dumps({name: encode(x) for name, x in parts.items()})
        numbers = encode.numbers
        attrs = {"format_version": VERSION, "header": header, "checksum": _checksum(header, numbers)}
        return xr.Dataset({"numbers": ("gibbs_number", numbers)}, attrs=attrs)

    @classmethod
    def from_dataset(cls, group: xr.Dataset) -> "SavedRun":
        if (version := int(group.attrs.get("format_version", 0))) > VERSION:
            raise NewerFormat(
                f"This run was saved in format {version} by a later pymc-gibbs. Upgrade to go on with it."
            )
        header, numbers = group.attrs.get("header", ""), np.asarray(group.get("numbers", np.zeros(0)), float)
        if group.attrs.get("checksum") != _checksum(header, numbers):
            raise ValueError("The saved state of the chains is damaged: it does not match its checksum.")
        parts = json.loads(header)
        exact = parts.pop("exact")
        return cls(**{name: decoded(x, numbers) for name, x in parts.items()}, exact=lambda: decoded(exact, numbers))


class NewerFormat(ValueError):
    pass


def _checksum(header: str, numbers: np.ndarray) -> str:
    return f"{checksum(numbers, zlib.crc32(header.encode())):08x}"


def checksum(x: np.ndarray, before: int = 0) -> int:
    """Of values as doubles, going on from that of those `before`. A file may hold any NaN for another."""
    x = np.ascontiguousarray(x, "<f8")
    return zlib.crc32(np.where(np.isnan(x), np.nan, x).data if np.isnan(x).any() else x.data, before)
