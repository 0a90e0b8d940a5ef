"""The disk cache, on a copy of the kernels' calling convention with one tiny kernel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pymc_gibbs.kernels import abi

KERNEL = """
from tiny.kernels.abi import kernel
from tiny.kernels.helper import offset

@kernel
def moved(x: int) -> int:
    return x + offset()
"""
HELPER = """
from tiny.kernels.abi import inline

@inline
def offset():
    return {}
"""


@pytest.fixture
def kernels(tmp_path):
    folder = tmp_path / "tiny" / "kernels"
    folder.mkdir(parents=True)
    shutil.copy(abi.__file__, folder)
    (folder / "moved.py").write_text(KERNEL)
    (folder / "helper.py").write_text(HELPER.format(1))
    return folder


def run(kernels: Path, cache: Path):
    """The kernel's result in a new process, and whether it was compiled there."""
    environment = {key: x for key, x in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", "from tiny.kernels.moved import moved; print(moved(10))"],
        cwd=kernels.parents[1],
        env=environment | {"XDG_CACHE_HOME": str(cache)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return int(done.stdout), "Compiling" in done.stderr


def test_an_upgrade_of_another_file_misses_the_cache(kernels, tmp_path):
    assert [run(kernels, tmp_path / "cache") for _ in range(2)] == [(11, True), (11, False)]
    (kernels / "helper.py").write_text(HELPER.format(2))
    assert run(kernels, tmp_path / "cache") == (12, True)


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
def test_a_read_only_install(kernels, tmp_path):
    # Permissions do not bind root; a file in a directory's place binds everyone.
    (blocked := kernels / "__pycache__").touch()
    assert [run(kernels, tmp_path / "cache") for _ in range(2)] == [(11, True), (11, False)]
    assert run(kernels, blocked / "cache") == (11, True)
