"""The defaults respect what the process may use."""

import os

import pytest

from pymc_gibbs.drivers.sample import resources
from pymc_gibbs.drivers.sample import run as run_module
from tests.drivers import models
from tests.drivers.tools import via_pg

MIB = 2**20


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_cores_default_to_the_affinity(monkeypatch):
    cores, run_chains, allowed = [], run_module.run_chains, os.sched_getaffinity(0)
    monkeypatch.setattr(
        run_module, "run_chains", lambda *arguments: cores.append(arguments[4]) or run_chains(*arguments)
    )
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        via_pg(models.rate(), cores=None)
    finally:
        os.sched_setaffinity(0, allowed)
    assert cores == [1]


def contain(membership, files, tmp_path, monkeypatch):
    for path, content in (files | {"membership": membership}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}".rstrip() + "\n")
    monkeypatch.setattr(resources, "GROUPS", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")


GROUPS = {
    "version 2, limited above": ("0::/job/task\n", {
        "job/task/memory.max": "max", "job/task/memory.current": MIB, "job/memory.max": 9 * MIB,
        "job/memory.current": 8 * MIB, "job/memory.stat": f"anon 5\ninactive_file {2 * MIB}",
    }),
    "version 1, in a container": ("5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/\n", {
        "memory/memory.limit_in_bytes": 9 * MIB, "memory/memory.usage_in_bytes": 8 * MIB,
        "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * MIB}",
    }),
}  # fmt: skip


@pytest.mark.parametrize("name", GROUPS)
def test_the_memory_check_sees_a_containers_limit(name, tmp_path, monkeypatch):
    membership, files = GROUPS[name]
    contain(membership, files, tmp_path, monkeypatch)
    assert resources.available_memory() == 3 * MIB
    with pytest.raises(MemoryError, match="GiB"):
        via_pg(models.rate(), 10**6)


QUOTAS = {
    "version 2": ("0::/job/task\n", {"job/task/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
    "version 1": ("5:cpu,cpuacct:/a\n", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
    "version 1, no limit": ("5:cpu:/\n", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
}


@pytest.mark.parametrize("name", QUOTAS)
def test_cores_default_to_a_containers_quota(name, tmp_path, monkeypatch):
    membership, files, expected = QUOTAS[name]
    contain(membership, files, tmp_path, monkeypatch)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert resources.usable_processors() == expected
