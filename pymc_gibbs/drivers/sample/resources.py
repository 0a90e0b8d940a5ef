"""The processors and the memory that this process may use."""

import contextlib
import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

from pymc_gibbs.drivers.sample.chain_job import Output

BLOCK = 2**24  # bytes
MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By whether a group is of version 2: the files of the limit and of the use, and the entry for reclaimable cache.
_MEMORY_FILES = {
    True: ("memory.max", "memory.current", "inactive_file"),
    False: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def usable_processors() -> int:
    """Within the process's affinity and its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_quotas_of_control_groups()])


def available_memory() -> int:
    return min([psutil.virtual_memory().available, *_room_in_control_groups()])


def _control_groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """The folder of each Linux control group that holds this process, and whether it is of version 2."""
    lines = MEMBERSHIP.read_text(encoding="utf-8").splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        own = PurePosixPath(path.lstrip("/"))
        if not controllers or controller in controllers.split(","):
            yield from ((GROUPS / (controllers and controller) / x, not controllers) for x in [own, *own.parents])


def _quotas_of_control_groups() -> Iterator[int]:
    for folder, unified in _control_groups("cpu"):
        names = ["cpu.max"] if unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(OSError, ValueError):  # not mounted here, or no limit
            quota, period = (int(word) for name in names for word in (folder / name).read_bytes().split())
            if quota > 0:
                yield math.ceil(quota / period)


def _room_in_control_groups() -> Iterator[int]:
    """psutil sees only the host's memory."""
    for folder, unified in _control_groups("memory"):
        limit, use, cache = _MEMORY_FILES[unified]
        with contextlib.suppress(OSError, ValueError):  # not mounted here, or no limit
            room = int((folder / limit).read_bytes()) - int((folder / use).read_bytes())
            entries = dict(line.split() for line in (folder / "memory.stat").read_text("ascii").splitlines())
            yield room + int(entries.get(cache, 0))


def check_memory(outputs: Mapping[str, Output], rows: int, remedy: str) -> None:
    sizes = {name: 8 * rows * math.prod(output.shape) / 2**30 for name, output in outputs.items()}
    needed, available = sum(sizes.values()), available_memory() / 2**30
    if needed > available:
        largest = max(sizes, key=sizes.__getitem__)
        raise MemoryError(
            f"The draws need {needed:,.1f} GiB, and {available:,.1f} GiB are free; {largest!r} alone needs "
            f"{sizes[largest]:,.1f} GiB. Leave variables out with var_names, or store {remedy}."
        )


def on_disk(folder: Path, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An array in a nameless file. Its room is taken now, since a write to a map on a full disk kills the process."""
    size = max(1, math.prod(shape)) * np.dtype(dtype).itemsize
    with tempfile.TemporaryFile(dir=folder) as file:
        for left in range(size, 0, -BLOCK):
            file.write(bytes(min(left, BLOCK)))
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r+"))[: math.prod(shape)].reshape(shape)
