"""Gives each buffer its position in a chain's memory; temporaries share it once they are dead."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_gibbs.runtime.instructions import Buffer, Instruction

CACHE_LINE = 128  # bytes; processors with lines of 64 fetch them in pairs


def on_own_cache_lines(size: int) -> np.ndarray:
    """Aligned zeros that share no cache line with what another thread writes."""
    padded = np.zeros(size + 2 * CACHE_LINE // 8)
    return padded[-padded.ctypes.data % CACHE_LINE // 8 :][:size]


def lay_out(
    permanent: Sequence[Buffer], tapes: Sequence[list[Instruction]], within: Mapping[Buffer, tuple[Buffer, int]]
) -> int:
    """Set the start of every buffer, and return the number of values that a chain needs.

    Some permanent buffers lie `within` another, at an offset.
    """
    memory = _Memory()
    for buffer in permanent:
        if buffer not in within:
            memory.claim(buffer)
    for buffer, (whole, offset) in within.items():
        buffer.start = whole.start + offset
    for tape in tapes:
        memory.lay_out(tape)
    return memory.end


class _Memory:
    def __init__(self) -> None:
        self.end = 0
        self.free: dict[int, list[int]] = defaultdict(list)

    def claim(self, buffer: Buffer) -> None:
        if self.free[buffer.size]:
            buffer.start = self.free[buffer.size].pop()
        else:
            buffer.start = self.end + (-self.end % 8 if buffer.size >= 8 else 0)  # a cache line
            self.end = buffer.start + max(buffer.size, 1)

    def lay_out(self, tape: list[Instruction]) -> None:
        touched = [dict.fromkeys(instruction.buffers()) for instruction in tape]
        last = {buffer: k for k, buffers in enumerate(touched) for buffer in buffers if buffer.start < 0}
        for k, instruction in enumerate(tape):
            # What lives only inside a loop's body is laid out with that body.
            for buffer in touched[k]:
                if buffer.start < 0 and (not instruction.body or last[buffer] > k or instruction.takes(buffer)):
                    self.claim(buffer)
                elif buffer.start < 0:
                    del last[buffer]
            if instruction.body:
                self.lay_out(instruction.body)
            for buffer in touched[k]:
                if last.get(buffer) == k:
                    self.free[buffer.size].append(buffer.start)
