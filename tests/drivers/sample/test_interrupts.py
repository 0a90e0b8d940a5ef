"""Ctrl-C, as a terminal sends it: SIGINT to the whole group of a process that we start."""

import os
import signal
import subprocess
import sys
import threading

import pytest

from tests.drivers.sample.interrupted import RUNS

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs process groups")


def test_ctrl_c_returns_the_draws_so_far(pytestconfig):
    command = [sys.executable, "-m", "tests.drivers.sample.interrupted", *RUNS]
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True, "cwd": pytestconfig.rootpath}
    outcomes = {}
    with subprocess.Popen(command, **options) as child:
        watchdog = threading.Timer(600, os.killpg, [child.pid, signal.SIGKILL])
        watchdog.start()
        try:
            for name in RUNS:
                assert child.stdout.readline() == "ready\n", name
                os.killpg(child.pid, signal.SIGINT)
                outcomes[name] = child.stdout.readline().strip()
            assert child.wait() == 0
        finally:
            watchdog.cancel()
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
    assert outcomes == dict.fromkeys(RUNS, "draws") | {"before any draw": "no draws"}
