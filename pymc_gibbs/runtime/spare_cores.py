"""Divides a chain's long passes among helper threads. No sum or draw depends on how, so neither does the chain."""

import weakref
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from pymc_gibbs.kernels.core import crew
from pymc_gibbs.kernels.core.blas_threads import start_with_one_blas_thread
from pymc_gibbs.runtime.cost import one_pass
from pymc_gibbs.runtime.instructions import Buffer, Instruction, Place, Share
from pymc_gibbs.runtime.layout import on_own_cache_lines

LEAST_WORK = 1.5e5  # nanoseconds for each thread; waking one takes a few tens of microseconds


class Crew:
    """Up to `most` helpers. Each starts when a pass first needs it, and ends with this object."""

    def __init__(self, most: int) -> None:
        self._most, self._mailboxes = most, list[np.ndarray]()

    def _mailbox(self, k: int) -> Place:
        while len(self._mailboxes) <= k:
            mailbox = on_own_cache_lines(crew.MAILBOX_WORDS).view(np.int64)
            crew.open_mailbox(mailbox)
            _ = crew.serve.foreign, crew.dismiss.foreign
            start_with_one_blas_thread(partial(crew.serve, mailbox), "pymc-gibbs helper")
            weakref.finalize(self, crew.dismiss, mailbox).atexit = False
            self._mailboxes.append(mailbox)
        return Place(self._mailboxes[k])

    def divided(self, tape: list[Instruction]) -> list[Instruction]:
        """An equal tape, in which the long passes are shared out."""
        result = []
        for share, group in groupby(tape, lambda instruction: instruction.share):
            whole = list(group)
            threads = min(self._most + 1, share.parts, int(one_pass(whole) // LEAST_WORK)) if share else 1
            result += self._shared_out(whole, share, threads) if share and threads > 1 else whole
        return result

    def _shared_out(self, whole: list[Instruction], share: Share, threads: int) -> list[Instruction]:
        ends = [share.parts * k // threads for k in range(threads + 1)]
        ours, *others = (_part(whole, share, start, stop) for start, stop in pairwise(ends))
        tape = _relocated(ours, ())
        for k, theirs in enumerate(others):
            tape = [Instruction(crew.beside, [self._mailbox(k), _relocated(theirs, share.private), tape], "")]
        return tape


def _part(whole: Sequence[Instruction], share: Share, start: int, stop: int) -> Sequence[Instruction]:
    if len(whole) == 1 and whole[0].body:
        return [Instruction(crew.steps_between, [start, stop, *whole[0].operands[-2:]], whole[0].label)]
    each = len(whole) // share.parts
    return whole[start * each : stop * each]


def _relocated(tape: Sequence[Instruction], private: Collection[Buffer]) -> list[Instruction]:
    """A copy with memory of its own for the `private` buffers, and nothing in it to share out further."""
    own: Mapping[Buffer, np.ndarray] = {buffer: on_own_cache_lines(buffer.size) for buffer in private}

    def moved(x: Any) -> Any:
        if isinstance(x, list):
            return [Instruction(inner.kernel, list(map(moved, inner.operands)), inner.label) for inner in x]
        is_private = isinstance(x, Place) and isinstance(x.store, Buffer) and x.store in own
        return Place(own[x.store], x.offset) if is_private else x

    return moved(list(tape))
