"""Kernel calls whose operands have no addresses yet."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_gibbs.kernels.core.abi import CHECKS_SIZES, Kernel


@dataclass(eq=False)
class Buffer:
    """Part of a chain's memory. Unless it is a variable's, it is reused after its last reader."""

    size: int
    start: int = -1


class Place(NamedTuple):
    """Where values begin, in a buffer or in a constant array that all chains share."""

    store: Buffer | np.ndarray
    offset: int = 0

    def at(self, offset: int) -> "Place":
        return Place(self.store, self.offset + offset)

    @property
    def rest(self) -> Buffer | np.ndarray:
        """What lies from here on: the values of a constant, and of a buffer only their count."""
        return Buffer(self.store.size - self.offset) if isinstance(self.store, Buffer) else self.store[self.offset :]


@dataclass
class PythonCall:
    function: Callable[..., np.ndarray]
    inputs: list[tuple[Place, int]]
    output: Place
    size: int
    done: Place


@dataclass(eq=False)
class Share:
    """Marks a pass whose `parts` may run at once, if each thread has its own copy of the `private` buffers.

    It is one loop with that many steps, or a run of instructions in that many tiles of equal length.
    """

    parts: int
    private: list[Buffer]


@dataclass(eq=False)
class Instruction:
    """Operands are integers, places, `External`s, lists of instructions, or None for the generator."""

    kernel: Kernel | PythonCall
    operands: list[Any]
    label: str
    share: Share | None = None

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> None:
        if isinstance(self.kernel, Kernel):
            self.kernel.check_count(len(self.operands))
            if CHECKS_SIZES:
                self.kernel.check_sizes(self.extents)

    @property
    def extents(self) -> list[Any]:
        """The operands, as the kernel's formulas take them."""
        return [x.rest if isinstance(x, Place) else x for x in self.operands]

    @cached_property
    def body(self) -> list["Instruction"]:
        return next((operand for operand in self.operands if isinstance(operand, list)), [])

    def takes(self, buffer: Buffer) -> bool:
        """As an operand of its own, whatever its body touches."""
        return any(isinstance(x, Place) and x.store is buffer for x in self.operands)

    def buffers(self) -> list[Buffer]:
        """The buffers that this instruction, or one that it runs, touches."""
        operands = self.operands
        if isinstance(self.kernel, PythonCall):
            operands = [*operands, self.kernel.output, *(place for place, _ in self.kernel.inputs)]
        found = [x.store for x in operands if isinstance(x, Place) and isinstance(x.store, Buffer)]
        for inner in self.body:
            found += inner.buffers()
        return found
