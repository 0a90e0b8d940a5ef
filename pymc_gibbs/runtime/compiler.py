"""Compiles statements to instructions, keeping track of which computed values still hold."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pymc_gibbs.algebra.expression import Affine, Node, Pack, Var, as_scalar, is_constant, unpacked, walk
from pymc_gibbs.algebra.functions import FUNCTIONS, function
from pymc_gibbs.algebra.guards import needs_stable_form, plain_form, stable_form
from pymc_gibbs.algebra.terms import depends
from pymc_gibbs.kernels.core.abi import In, Tape
from pymc_gibbs.kernels.core.control import when_equal
from pymc_gibbs.kernels.math import arithmetic
from pymc_gibbs.runtime.cost import Meter, add_meter
from pymc_gibbs.runtime.instructions import Buffer, Instruction, Place
from pymc_gibbs.runtime.known import Known
from pymc_gibbs.runtime.layout import lay_out
from pymc_gibbs.runtime.lowering import stored_log
from pymc_gibbs.runtime.program import Program
from pymc_gibbs.runtime.routines import RoutineLowering
from pymc_gibbs.runtime.statements import Assign, Labelled, Run, Scratch, Statement, flatten, read, written
from pymc_gibbs.runtime.tiling import FEW_TILES, MOST_TILES, mark_shares, tile


def compile_program(
    tapes: Mapping[str, Sequence[Statement]], kept: Collection[Var] = (), seldom: bool = False
) -> Program:
    """A program with one entry point for each named list of statements, and memory for `kept` variables too.

    One that `seldom` runs is made short rather than fast.
    """
    everything = [statement for statements in tapes.values() for statement in statements]
    compiler = _Compiler(_logs_read(everything), branches=not seldom)
    for variable in kept:
        compiler.home(variable)
    compiled = {name: compiler.compile(statements, Known()) for name, statements in tapes.items()}
    permanent = set(compiler.homes.values())
    compiled = {name: tile(tape, permanent, FEW_TILES if seldom else MOST_TILES) for name, tape in compiled.items()}
    for tape in compiled.values():
        mark_shares(tape)
    ledger = None
    for meter in [home for variable, home in compiler.homes.items() if isinstance(variable, Meter)]:
        ledger = add_meter(compiled.values(), meter, runs := Buffer(0))
        compiler.homes[ledger.runs] = runs
    packs = [v for v in compiler.homes if isinstance(v, Pack)]
    within = {
        compiler.homes.setdefault(v, Buffer(v.size)): (compiler.homes[pack], start)
        for pack in packs
        for v, start in pack.starts.items()
    }
    size = lay_out(list(compiler.homes.values()), list(compiled.values()), within)
    return Program(compiled, compiler.homes, size, ledger)


def _logs_read(statements: Sequence[Statement]) -> set[Var]:
    """The stored logarithms that statements read, and those from which these are assigned."""
    assignments = [s for s in flatten(statements) if isinstance(s, Assign)]
    packs = [log for v in written(statements) for log in v.logs.values() if isinstance(log, Pack)]
    logs: set[Var] = set()
    nodes = read(statements)
    while found := {log for node in walk(nodes) if (log := stored_log(node))} - logs:
        found |= {pack for pack in packs if not found.isdisjoint(pack.parts)}
        found |= set(unpacked(found))
        logs |= found
        nodes = [function(name, s.value) for s in assignments for name, log in s.target.logs.items() if log in found]
    return logs


def _with_parts(changed: Collection[Var]) -> frozenset[Var]:
    """What changes with some variables. No tape that reads a pack writes its parts singly."""
    return frozenset([*changed, *unpacked(changed)])


def _branching(statement: Assign) -> list[Statement]:
    """The plain form of a value, and then the stable one if that is needed."""
    target, value, start = statement.target, statement.value, statement.start
    if depends(value, [target]):
        return [Assign(result := Var("result", value.size), value), Assign(target, result, start)]
    large, stable = needs_stable_form(value), Assign(target, stable_form(value), start)
    if is_constant(large, 1):
        return [stable]
    return [Assign(target, plain_form(value), start), Run(when_equal, large, 1, [stable], sometimes=True)]


class _Compiler(RoutineLowering):
    """Unless it `branches`, both forms of a guard are computed, which is quicker to compile."""

    def __init__(self, logs_read: Collection[Var], branches: bool) -> None:
        super().__init__(logs_read)
        self.branches = branches

    def compile(self, statements: Sequence[Statement], known: Known) -> list[Instruction]:
        outer = self.tape, self.known, self.expected
        self.tape, self.known, self.expected = [], known, defaultdict(set)
        self._statements(statements)
        tape, (self.tape, self.known, self.expected) = self.tape, outer
        return tape

    def _statements(self, statements: Sequence[Statement]) -> None:
        values = [s.value for s in statements if isinstance(s, Assign) and s.value.has_routine]
        self.expect(part for value in values for part in self._always_computed(value))
        for statement in statements:
            if isinstance(statement, Labelled):
                outer, self.label = self.label, statement.label
                self._statements(statement.body)
                self.label = outer
            elif isinstance(statement, Assign) and statement.value.guarded and self.branches:
                self._statements(_branching(statement))
            elif isinstance(statement, Assign):
                self._assign(statement)
            else:
                self._run(statement)

    def _forget(self, changed: Collection[Var]) -> None:
        self.known.forget_variables(_with_parts(changed))
        for variable in changed:
            self.known.forget_store(self.home(variable).store)

    def _assign(self, statement: Assign) -> None:
        target, value = statement.target, statement.value
        if value is target or not value.size:
            return
        # Logarithms come from the expression, since log(exp(u)) is exact where exp(u) underflows.
        pairs = [(log, function(name, value)) for name, log in target.logs.items() if log in self.logs_read]
        pairs.append((target, value))
        if depends(value, [target]):
            sources = [self.compute(x.size, arithmetic.copy, x.size, *self.strided(x)) for _, x in pairs]
            for (variable, _), source in zip(pairs, sources, strict=True):
                self.emit(arithmetic.copy, value.size, source, 1, self.home(variable).at(statement.start))
        else:
            for variable, x in pairs:
                self._write(self.home(variable).at(statement.start), x)
        self._forget([target])

    def _write(self, destination: Place, x: Node) -> None:
        before = len(self.tape)
        source, step = self.strided(x)
        last = self.tape[-1] if len(self.tape) > before else None
        whole = isinstance(source.store, Buffer) and source.store.size == x.size and (step or x.size == 1)
        if last and whole and isinstance(last.operands[-1], Place) and last.operands[-1].store is source.store:
            for instruction in self.tape[before:]:  # several, where a sum is made in place
                instruction.operands = [
                    destination.at(x.offset) if isinstance(x, Place) and x.store is source.store else x
                    for x in instruction.operands
                ]
                instruction.check()
            self.known.forget_store(source.store)
        else:
            self.emit(arithmetic.copy, x.size, source, step, destination)

    def _run(self, statement: Run) -> None:
        changed = {*statement.outputs, *written(statement.body)}
        operands: list[Any] = [None if kind is Tape else self.operand(kind, x) for kind, x in statement.operands]
        homes = {id(self.home(variable).store) for variable in changed}
        for k, (kind, x) in enumerate(statement.operands):
            if kind is In and isinstance(x, Node) and id(operands[k].store) in homes:
                operands[k] = self.compute(x.size, arithmetic.copy, x.size, operands[k], 1)
        if not statement.sometimes:
            self._hoist([x for node in read(statement.body) for x in self._always_computed(node)], _with_parts(changed))
        self._forget(changed)
        if Tape in statement.kernel.kinds:
            operands[statement.kernel.kinds.index(Tape)] = self.compile(statement.body, Known(self.known))
        self.emit(statement.kernel, *operands)
        for variable in statement.outputs:
            if isinstance(variable, Scratch):
                del self.homes[variable]
            for name, log in variable.logs.items():
                if log in self.logs_read and log not in changed:
                    self.emit(FUNCTIONS[name].kernel, variable.size, self.home(variable), self.home(log))

    def _always_computed(self, x: Node) -> list[Node]:
        if not (x.guarded and self.branches):
            return [x]
        return [stable_form(x)] if is_constant(large := needs_stable_form(x), 1) else [plain_form(x), large]

    def _hoist(self, nodes: Sequence[Node], changed: Collection[Var]) -> None:
        """Compute, ahead of a loop, the largest parts of `nodes` that it leaves alone."""
        moving = list(walk(nodes, lambda node: depends(node, changed)))
        for node in [*nodes, *(arg for parent in moving for arg in parent.args)]:
            if node.args and not depends(node, changed):
                self.place((isinstance(node, Affine) and as_scalar(node)) or node)
