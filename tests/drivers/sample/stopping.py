"""Stops a run, as Ctrl-C or a kill would, soon after its chains have made so many iterations in all."""

import contextlib
import time
from unittest import mock

from pymc_gibbs.drivers.chain import Chain
from pymc_gibbs.drivers.sample import chain_job, run, running


@contextlib.contextmanager
def stopped_after(iterations, by=KeyboardInterrupt):
    made, advance = [0], Chain.run

    def counting(chain, tape, times=1):
        advance(chain, tape, times)
        made[0] += times * (tape == "iterate")
        if made[0] >= iterations:
            time.sleep(0.02)

    def stop():
        if made[0] >= iterations:
            raise by

    with (
        mock.patch.object(Chain, "run", counting),
        mock.patch.object(run, "complaining", lambda *_: stop),
        mock.patch.object(chain_job, "BETWEEN_CHECKS", 0),
        mock.patch.object(running, "REFRESH", 0.002),
    ):
        yield
