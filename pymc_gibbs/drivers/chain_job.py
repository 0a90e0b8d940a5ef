"""A whole chain as one task, for a thread or for another process."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import cloudpickle
import numpy as np

from pymc_gibbs.algebra.expression import Node, Var, constant
from pymc_gibbs.drivers.chain import Chain, Sampler
from pymc_gibbs.kernels import control
from pymc_gibbs.plan.update import Tuner
from pymc_gibbs.runtime.compiler import compile_program
from pymc_gibbs.runtime.program import Point
from pymc_gibbs.runtime.statements import Assign, External, Labelled, Run, Statement

BETWEEN_CHECKS = 0.03  # seconds; how calls are cut does not affect the draws

Draws = dict[str, np.ndarray]


@dataclass(frozen=True)
class Output:
    node: Node
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def stored_dtype(self) -> type:
        return np.int64 if self.dtype.kind in "iub" else np.float64


@dataclass(frozen=True)
class Recipe:
    """What all chains of a run share."""

    sampler: Sampler
    row: Var
    layout: dict[str, tuple[tuple[int, ...], type]]
    tune: int
    draws: int
    thin: int

    @classmethod
    def compile(
        cls,
        sweep: list[Statement],
        tuners: list[Tuner],
        outputs: Mapping[str, Output],
        tune: int,
        draws: int,
        thin: int,
    ) -> "Recipe":
        row = Var("row", 1)
        stores: list[Statement] = []
        for name, output in outputs.items():
            store = control.store if output.stored_dtype is np.float64 else control.store_integers
            stores.append(Labelled(repr(name), [Run(store, output.node.size, output.node, row, External(name))]))
        stores.append(Assign(row, row + 1))
        if thin > 1:  # an iteration stays one sweep, so that a chain can be stopped between two stored draws
            phase = Var("phase", 1)
            due = Run(control.when_equal, phase, thin, [*stores, Assign(phase, constant(0.0))], sometimes=True)
            stores = [Assign(phase, phase + 1), due]
        program = compile_program({"tune": sweep, "draw": [*sweep, *stores]})
        layout = {name: (output.shape, output.stored_dtype) for name, output in outputs.items()}
        return cls(Sampler(program, tuners), row, layout, tune, draws, thin)

    def allocate(self, *leading: int) -> Draws:
        return {name: np.empty((*leading, self.draws, *shape), dtype) for name, (shape, dtype) in self.layout.items()}


@dataclass
class ChainJob:
    start: Point
    rng: np.random.Generator
    tuned: int = 0
    drawn: int = 0
    seconds: float = 0.0
    error: BaseException | None = None
    stop: threading.Event = field(default_factory=threading.Event)

    def run(self, recipe: Recipe, out: Draws) -> None:
        """Fill `out` with draws, until done or told to stop. A failure is kept in `error`."""
        try:
            chain = Chain(recipe.sampler, self.rng, recipe.tune > 0, out)
            chain.machine.load(self.start)
            row = chain.machine[recipe.row]
            try:
                for count in self._calls(recipe.tune):
                    chain.run("tune", count)
                    self.tuned += count
                chain.stop_tuning()
                for count in self._calls(recipe.draws * recipe.thin):
                    chain.run("draw", count)
                    self.drawn = int(row[0])
            finally:
                self.drawn = int(row[0])
        except Exception as error:
            self.error = error

    def _calls(self, total: int) -> Iterator[int]:
        """How many iterations to run before looking up again."""
        done, count = 0, 1
        while done < total and not self.stop.is_set():
            began, count = time.perf_counter(), min(count, total - done)
            yield count
            done, took = done + count, time.perf_counter() - began
            self.seconds += took
            count = max(1, int(count * min(8, BETWEEN_CHECKS / (took + 1e-9))))


def pack(recipe: Recipe, jobs: Sequence[ChainJob]) -> bytes:
    """Bytes, so that a worker that must run a chain again starts from the same generator."""
    return cloudpickle.dumps((recipe, [(job.start, job.rng) for job in jobs]))


def run_remotely(packed: bytes, chain: int) -> tuple[Draws, int, int, float, BaseException | None]:
    recipe, openings = cloudpickle.loads(packed)
    job, out = ChainJob(*openings[chain]), recipe.allocate()
    job.run(recipe, out)
    return out, job.tuned, job.drawn, job.seconds, job.error
