"""The disk cache, on a copy of the kernels' calling convention with one tiny kernel."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_gibbs as pg
from pymc_gibbs import private
from pymc_gibbs.kernels.core import abi, compilation, control

KERNEL = """
from tiny.kernels.core.abi import kernel
from tiny.kernels.helper import offset

@kernel
def moved(x: int) -> int:
    return x + offset()
"""
HELPER = """
from tiny.kernels.core.abi import inline

@inline
def offset():
    return {}
"""


@pytest.fixture
def kernels(tmp_path):
    folder = tmp_path / "tiny" / "kernels"
    (folder / "core").mkdir(parents=True)
    for module, place in [(abi, folder / "core"), (compilation, folder / "core"), (private, folder.parent)]:
        source = Path(module.__file__)
        (place / source.name).write_text(source.read_text("utf-8").replace("from pymc_gibbs", "from tiny"), "utf-8")
    (folder / "moved.py").write_text(KERNEL)
    (folder / "helper.py").write_text(HELPER.format(1))
    return folder


def python(kernels: Path, cache: Path, code: str, **variables):
    environment = {key: x for key, x in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    return subprocess.run(
        [sys.executable, "-B", "-c", f"from tiny.kernels.moved import moved; {code}"],
        cwd=kernels.parents[1],
        env=environment | {"XDG_CACHE_HOME": str(cache)} | variables,
        capture_output=True,
        text=True,
    )


def run(kernels: Path, cache: Path, first: str = "pass"):
    """The kernel's result in a new process, and whether it was compiled there."""
    done = python(kernels, cache, f"{first}; print(moved(10))")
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


# Permissions do not bind root, so the process itself refuses every write.
READ_ONLY = """
def refuse(event, arguments):
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        raise PermissionError(arguments[0])
"""


def test_a_cache_is_read_once_it_has_been_made_read_only(kernels, tmp_path):
    frozen = f"import os, sys; exec({READ_ONLY!r}); sys.addaudithook(refuse)"
    assert run(kernels, tmp_path / "cache", frozen) == (11, True)
    assert run(kernels, tmp_path / "cache") == (11, True)
    assert run(kernels, tmp_path / "cache", frozen) == (11, False)
    (kernels / "helper.py").write_text(HELPER.format(2))
    assert run(kernels, tmp_path / "cache", frozen) == (12, True)


def test_kernels_run_without_numbas_private_names(kernels, tmp_path):
    listed = kernels.parent / "private.py"
    listed.write_text(listed.read_text("utf-8").replace("numba.core.", "numba.gone."), "utf-8")
    done = python(kernels, tmp_path / "cache", "print(moved(10))")
    assert done.stdout.split() == ["11"]
    assert all(x.without in done.stderr for x in (private.numba_context, private.numba_cache, private.numba_compiler))


def test_an_upgrade_under_a_running_process_does_not_poison_the_cache(kernels, tmp_path):
    upgrade = f"open('tiny/kernels/helper.py', 'w').write({HELPER.format(2)!r})"
    assert run(kernels, tmp_path / "cache", upgrade) == (11, True)
    assert run(kernels, tmp_path / "cache") == (12, True)


@pytest.mark.parametrize(("pattern", "kept"), [("*.nbi", 0), ("*.nbc", 100)])
def test_a_file_cut_short_is_compiled_again(kernels, tmp_path, pattern, kept):
    run(kernels, tmp_path / "cache")
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes()[:kept])
    assert [run(kernels, tmp_path / "cache") for _ in range(2)] == [(11, True), (11, False)]


def test_a_disabled_compiler_is_named(kernels, tmp_path):
    done = python(kernels, tmp_path / "cache", "moved(10)", NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT is set" in done.stderr.splitlines()[-1]


def test_a_worker_with_other_code_refuses_the_work(monkeypatch):
    sent, version = pickle.dumps(control.repeat), pg.__version__
    assert pickle.loads(sent) is control.repeat
    monkeypatch.setattr(control.repeat, "digest", "another")
    with pytest.raises(RuntimeError, match=r"different builds.*kernels\.core\.control"):
        pickle.loads(sent)
    monkeypatch.setattr(pg, "__version__", "0.0.1")
    with pytest.raises(RuntimeError, match=rf"worker has pymc-gibbs 0\.0\.1.* has {version}"):
        pickle.loads(sent)
