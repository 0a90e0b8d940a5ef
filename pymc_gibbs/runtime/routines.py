"""Chooses the kernel calls that compute the results of a loop or an equation."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from pymc_gibbs.algebra.equations import Equation
from pymc_gibbs.algebra.expression import Node, Var, walk
from pymc_gibbs.algebra.loops import Loop
from pymc_gibbs.algebra.routines import Result, Routine
from pymc_gibbs.kernels.core import control, loops
from pymc_gibbs.kernels.core.abi import In
from pymc_gibbs.kernels.core.replay import fetch
from pymc_gibbs.kernels.math import arithmetic, ode
from pymc_gibbs.runtime.instructions import Buffer, Instruction, Place, Share
from pymc_gibbs.runtime.known import Known
from pymc_gibbs.runtime.lowering import Lowering


class RoutineLowering(Lowering):
    """A routine runs once for all its results that the tape has said it will `expect`, and computes no others."""

    def __init__(self, logs_read: Collection[Var]) -> None:
        super().__init__(logs_read)
        self.expected: dict[Routine, set[Result]] = defaultdict(set)
        self._bound: Mapping[Var, Place] = {}

    def expect(self, nodes: Iterable[Node]) -> None:
        for x in walk(nodes, lambda x: x.has_routine):
            if isinstance(x, Result):
                self.expected[x.routine].add(x)

    def home(self, variable: Var) -> Place:
        return self._bound.get(variable) or super().home(variable)

    def _lower(self, x: Node) -> Place:
        if isinstance(x, Routine):
            return self.zero
        if not isinstance(x, Result):
            return super()._lower(x)
        if isinstance(routine := x.routine, Equation):
            return self._equation(routine, x.size)
        assert isinstance(routine, Loop)
        wanted = sorted({x, *(y for y in self.expected[routine] if y not in self.known)}, key=lambda y: y.index)
        places = self._loop(routine, [y.index for y in wanted])
        for y in wanted:
            self.known[y] = places[y.index]
        return places[x.index]

    @contextlib.contextmanager
    def _body(self, bound: Mapping[Var, Place], outputs: Iterable[Node]) -> Iterator[list[Instruction]]:
        outer = self.tape, self.known, self.expected, self._bound
        self.tape, self.known, self.expected, self._bound = [], Known(), defaultdict(set), bound
        self.expect(outputs)
        yield self.tape
        self.tape, self.known, self.expected, self._bound = outer

    def _copy(self, x: Node, out: Place | None = None) -> Place:
        source, out = self.strided(x), out or Place(Buffer(x.size))
        self.emit(arithmetic.copy, x.size, *source, out)
        return out

    def _loop(self, loop: Loop, wanted: Collection[int]) -> dict[int, Place]:
        stacked, steps = {k: x for k, x in loop.stacked.items() if k in wanted}, loop.form.steps
        needed = loop.needed([loop.stop, *stacked.values(), *(x.now for k, x in enumerate(loop.states) if k in wanted)])
        states = {k: x for k, x in enumerate(loop.states) if x.now in needed}
        sequences = {v: self.place(x) for v, x in loop.sequences.items() if v in needed}
        bound: dict[Var, Place] = {v: self.place(x) for v, x in loop.givens.items() if v in needed}
        bound |= {x.now: self._copy(x.start) for x in states.values()} | {v: Place(Buffer(v.size)) for v in sequences}
        row, stop, count = (Place(Buffer(1)) for _ in range(3))
        stacks = {k: Place(Buffer(steps * x.size)) for k, x in stacked.items()}
        for stack in () if loop.is_fixed else stacks.values():
            self.emit(arithmetic.copy, stack.store.size, self.zero, 0, stack)
        with self._body(bound, [loop.stop, *stacked.values(), *(x.next for x in states.values())]) as body:
            for v, sequence in sequences.items():
                self.emit(fetch, v.size, sequence, row, bound[v])
            for k, x in stacked.items():
                self.emit(control.store, x.size, self.place(x), row, stacks[k])
            if not loop.is_fixed:
                self._copy(loop.stop, stop)
            # The states change all at once, so one that is read straight from another is put aside first.
            stores = {id(bound[x.now].store) for x in states.values()}
            nexts = [(x, self.strided(x.next)) for x in states.values() if x.next is not x.now]
            nexts = [(x, (self._copy(x.next), 1) if id(at[0].store) in stores else at) for x, at in nexts]
            for state, source in nexts:
                self.emit(arithmetic.copy, state.now.size, *source, bound[state.now])
        backwards = int(loop.form.backwards)
        if loop.is_fixed:
            self.emit(loops.each_step, steps, backwards, row, body)
            self.tape[-1].share = None if states else Share(steps, [])
        else:
            self.emit(loops.each_step_until, steps, backwards, self.place(loop.most_steps), stop, row, count, body)
        return {k: bound[x.now] for k, x in states.items()} | {loop.form.states: count} | stacks

    def _equation(self, equation: Equation, size: int) -> Place:
        (y, t), n, system = equation.body.own, equation.args[0].size, equation.system()
        bound: dict[Var, Place] = {v: self.place(x) for v, x in equation.givens.items()}
        bound |= {y: (states := Place(Buffer(2 * n))), system.noise: states.at(n), t: Place(Buffer(1))}
        asked, switches = Place(Buffer(1)), system.counts.size
        with self._body(bound, [system.values, system.errors]) as body:
            values = self._copy(system.values)
            self.tape = []
            errors = self._copy(system.errors)
            when_asked, self.tape = self.tape, body
            self.emit(control.when_equal, asked, 1, when_asked)
        settings = np.array([equation.tolerance, system.longest_step])
        arrays = equation.times, settings, ode.dormand_prince(), np.append(system.counts, 0.0)
        inputs = [*(self.operand(In, x) for x in arrays), self.place(equation.args[0])]
        work, out = Place(Buffer(ode.work_size(n, switches))), Place(Buffer(size))
        shared = bound[t], bound[y], values, asked, errors
        self.emit(ode.solve_ode, n, size // n, switches, *inputs, work, *shared, out, body)
        return out
