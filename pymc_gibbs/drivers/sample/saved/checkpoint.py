"""A run's draws and state in a Zarr store, written as it goes.

Draws are only ever added, and Zarr replaces each file atomically. The state comes last, in one of two slots by turns,
with checksums of the draws that go with it. So after a kill at any instant, the newer whole state is a sound one.
"""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import filelock
import numpy as np
import xarray as xr

from pymc_gibbs.drivers.base_step import check_count
from pymc_gibbs.drivers.sample.chain_job import Draws
from pymc_gibbs.drivers.sample.recording import place_of
from pymc_gibbs.drivers.sample.saved.earlier import Earlier
from pymc_gibbs.drivers.sample.saved.state import GROUP, NewerFormat, SavedRun, checksum
from pymc_gibbs.plan.posterior import Posterior

MARK = "pymc_gibbs_checkpoint"
SECONDS, SHARE = 0.25, 0.1  # between two saves at least; and of the time, that saving may take
CHUNK_VALUES, MOST_CHUNK_ROWS = 2**18, 4096
VALUES_AT_ONCE = 2**24


class _Part(NamedTuple):
    """The rows of an output, from `first` to `end`, that lie in one array of the store."""

    group: str
    name: str
    first: int
    end: float


def _parts(output: str, warmup_rows: int) -> list[_Part]:
    group, name = place_of(output)
    name = quote(name, "".join(set(name) - set("/\\%")))
    name = f"%{ord(name[0]):X}{name[1:]}" if name.startswith((".", "__", "zarr.json")) else name  # Zarr's own names
    return [_Part(f"warmup_{group}", name, 0, warmup_rows)] * bool(warmup_rows) + [
        _Part(group, name, warmup_rows, math.inf)
    ]


@contextlib.contextmanager
def opened(path: Any) -> Iterator["Checkpoint | None"]:
    """The checkpoint at `path`, which no other run may use meanwhile; or None for None."""
    if path is None:
        yield None
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {path!r}.")
    path = Path(path).expanduser().absolute()
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(f"{path}.lock", blocking=False))
        except filelock.Timeout:
            raise ValueError(f"The checkpoint {path} is in use by another run.") from None
        yield Checkpoint(path)


class Checkpoint:
    """`earlier` is the run that the store holds, if it holds one."""

    def __init__(self, path: Path) -> None:
        try:
            import zarr
        except ImportError as error:
            raise ImportError('checkpoint needs Zarr 3: pip install "pymc-gibbs[checkpoint]"') from error
        self.path, self._due, self._serial = path, time.monotonic() + SECONDS, 0
        self._rows: list[int] = []  # by chain, that have been written
        self._checksums: dict[str, list[int]] = {}  # of those, by output and chain
        self._arrays: dict[tuple[str, str], Any] = {}
        # A run that was killed as it made the store has left at most a temporary file.
        if not path.exists() or (path.is_dir() and all(x.suffix == ".partial" for x in path.iterdir())):
            zarr.create_group(path, attributes={MARK: True})
        try:
            self._root: Any = zarr.open_group(path, mode="r+")
            self._root.attrs[MARK]
        except Exception as error:
            raise ValueError(f"{path} is not a checkpoint, or is damaged. It was left as it is.") from error
        self.earlier = self._latest()

    def _latest(self) -> Earlier | None:
        found = []
        for slot in (0, 1):
            try:
                group = self._root[f"{GROUP}_{slot}"]
                dataset = xr.Dataset({"numbers": ("number", group["numbers"][:])}, attrs=dict(group.attrs))
                found.append(SavedRun.from_dataset(dataset))
            except NewerFormat:
                raise
            except Exception:  # a kill may leave one slot half written
                continue
        if not found:
            if "rows" in self._root.attrs:
                raise self._damaged("the state of its chains cannot be read")
            return None
        saved = max(found, key=lambda x: x.draws["serial"])
        self._serial, self._rows, self._checksums = saved.draws["serial"], saved.rows, saved.draws["checksums"]
        return Earlier(saved, saved.draws["length"], lambda out, posterior: self._fill(saved, out, posterior))

    def check_call(self, given: Mapping[str, Any], is_resumed: bool) -> None:
        """Another seed, or fewer draws, would be asking for another run than the one that is here."""
        assert self.earlier
        seed, then = given["random_seed"], self.earlier.saved.settings["random_seed"]
        if isinstance(seed, int | np.integer) and then not in (None, seed) and not is_resumed:
            raise ValueError(f"The checkpoint {self.path} holds a run with random_seed={then}. Give another path.")
        if given["min_ess"] is None and check_count("draws", given["draws"], 0) < self.earlier.draws:
            raise ValueError(f"The checkpoint {self.path} holds a run of {self.earlier.draws} draws. Ask for as many.")

    def _damaged(self, how: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} is damaged: {how}. It was left as it is; give another path.")

    def _fill(self, saved: SavedRun, out: Draws, _: Posterior) -> None:
        for output, x in out.items():
            for k, rows in enumerate(saved.rows):
                if output not in self._checksums:  # a statistic that the earlier plan did not have
                    x[k, :rows] = np.nan if x.dtype.kind == "f" else 0
                    continue
                found = 0
                try:
                    for part, span, own in _spans(output, saved.draws["warmup_rows"], 0, rows, x):
                        x[k, span] = self._root[f"{part.group}/{part.name}"][k, own]
                        found = checksum(x[k, span], found)
                except Exception as error:
                    raise self._damaged(f"the draws of {output!r} cannot be read") from error
                if found != self._checksums[output][k]:
                    raise self._damaged(f"the draws of {output!r} are not those that were written")

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(
        self,
        out: Draws,
        rows: Sequence[int],
        warmup_rows: int,
        forms: Mapping[str, xr.Dataset],
        state: Callable[[dict[str, Any]], SavedRun],
    ) -> None:
        """Add the new rows, and then the `state`. The `forms` give the groups' dims and coords."""
        began, checksums = time.monotonic(), {}
        try:
            for output, x in out.items():
                # A warm-up that has begun again writes its rows again.
                before = [min(a, b) for a, b in zip(self._rows, rows, strict=False)]
                is_whole = output in self._checksums and before == self._rows
                checksums[output] = sums = list(self._checksums[output]) if is_whole else [0] * len(rows)
                arrays = {part: self._array(part, x, forms) for part in _parts(output, warmup_rows)}
                for k, end in enumerate(rows):
                    for part, span, own in _spans(output, warmup_rows, before[k] if is_whole else 0, end, x):
                        arrays[part][k, own], sums[k] = x[k, span], checksum(x[k, span], sums[k])
            length = min(x.shape[1] for x in out.values()) - warmup_rows
            record = {"serial": self._serial + 1, "checksums": checksums, "warmup_rows": warmup_rows, "length": length}
            dataset = state(record).as_dataset()
            slot = self._root.create_group(f"{GROUP}_{record['serial'] % 2}", attributes=dataset.attrs, overwrite=True)
            slot.create_array("numbers", data=dataset["numbers"].values, dimension_names=["gibbs_number"])
            self._serial, self._rows, self._checksums = self._serial + 1, list(rows), checksums
            self._root.attrs["rows"] = [max(0, count - warmup_rows) for count in rows]
        except OSError as error:
            message = f"The checkpoint {self.path} could not be written ({error}). What it held before is kept"
            raise OSError(error.errno, message) from error
        self._due = time.monotonic() + max(SECONDS, (time.monotonic() - began) / SHARE)

    def _array(self, part: _Part, x: np.ndarray, forms: Mapping[str, xr.Dataset]) -> Any:
        """Of the store, made or lengthened to hold that part of `x`."""
        shape, key = (len(x), int(min(part.end, x.shape[1])) - part.first, *x.shape[2:]), (part.group, part.name)
        if key not in self._arrays:
            form = forms.get(part.group.removeprefix("warmup_"), xr.Dataset())
            dims = form[part.name].dims if part.name in form else None
            dims = dims or ("chain", "draw", *(f"{part.name}_dim_{k}" for k in range(x.ndim - 2)))
            group = self._root.require_group(part.group)
            for dim in [dim for dim in dims[2:] if dim in form.coords and dim not in group]:
                _write_labels(group, dim, form[dim].values)
            rows = int(np.clip(CHUNK_VALUES // max(1, math.prod(shape[2:])), 1, MOST_CHUNK_ROWS))
            chunks, blank = (1, rows, *(max(1, n) for n in shape[2:])), np.nan if x.dtype.kind == "f" else 0
            self._arrays[key] = group.get(part.name)
            if self._arrays[key] is None:
                options = {"chunks": chunks, "fill_value": blank, "dimension_names": dims, "overwrite": True}
                self._arrays[key] = group.create_array(part.name, shape=shape, dtype=x.dtype, **options)
        if self._arrays[key].shape[1] < shape[1]:
            self._arrays[key].resize(shape)
        return self._arrays[key]


def _write_labels(group: Any, dim: str, labels: np.ndarray) -> None:
    """Any that are not numbers are written as text."""
    is_text = labels.dtype.kind not in "biuf"
    array = group.create_array(dim, shape=labels.shape, dtype=str if is_text else labels.dtype, dimension_names=[dim])
    array[:] = [str(x) for x in labels] if is_text else labels


def _spans(output: str, warmup_rows: int, first: int, end: int, x: np.ndarray) -> Iterator[tuple[_Part, slice, slice]]:
    """The rows from `first` to `end` in pieces that fit in memory: where each lies in `x`, and in its part."""
    step = max(1, VALUES_AT_ONCE // max(1, math.prod(x.shape[2:])))
    for part in _parts(output, warmup_rows):
        last = int(min(end, part.end))
        for start in range(max(first, part.first), last, step):
            stop = min(start + step, last)
            yield part, slice(start, stop), slice(start - part.first, stop - part.first)
