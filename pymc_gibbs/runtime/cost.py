"""A count of the work that tapes do, in rough nanoseconds. It never looks at a clock, so equal seeds give equal draws.

The figures are for one core with AVX2. Only their ratios matter, and only to within about a factor of two.
Each kernel declares its own; here is what holds where it does not.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.kernels.core.abi import Kernel, Rng
from pymc_gibbs.kernels.core.sweeps import spend
from pymc_gibbs.runtime.instructions import Buffer, Instruction, Place, PythonCall

CALL, VALUE, RANDOM = 4.0, 0.08, 15.0
PYTHON_CALL = 2e5  # nothing is known of it, so it is taken to be slow enough that no call is spent for nothing
STORING = "storing the draws"  # a label whose work no meter sees, so that what is stored cannot change a chain


class Meter(Var):
    """In a program that has such a variable, every tape adds its work to it."""

    def __init__(self) -> None:
        super().__init__("work", 1)


class Ledger(NamedTuple):
    """For each tape of a program: how often it has run, and the work of one run by label."""

    runs: Var
    costs: list[Counter[str]]


def add_meter(tapes: Iterable[list[Instruction]], meter: Buffer, runs: Buffer) -> Ledger:
    """Make tapes count their work and their runs, and so each tape within them. It sets the size of `runs`."""
    costs: list[Counter[str]] = []
    pending = [(tape, "", 0.0) for tape in tapes]
    for tape, label, between_runs in pending:
        by_label = Counter({label: round(between_runs)})
        for instruction in tape:
            own = STORING if label == STORING else instruction.label
            is_fixed = _has_fixed_work(instruction)  # so that a loop's steps need not each count themselves
            by_label[own] += round(one_pass([instruction]) if is_fixed else own_work(instruction))
            if not is_fixed:
                pending.append((instruction.body, own, _work_between_runs(instruction)))
        metered = by_label.total() - by_label[STORING]
        tape.append(Instruction(spend, [metered, Place(meter), Place(runs, len(costs))], ""))
        costs.append(by_label)
    runs.size = len(costs)
    return Ledger(Var("runs", runs.size), costs)


def _has_fixed_work(instruction: Instruction) -> bool:
    varies = isinstance(instruction.kernel, Kernel) and instruction.kernel.varies
    return not instruction.body or (not varies and all(map(_has_fixed_work, instruction.body)))


def one_pass(tape: Sequence[Instruction]) -> float:
    """The work of a tape, if each tape within it runs once, or as often as its kernel says."""
    return sum(own_work(instruction) + _runs(instruction) * one_pass(instruction.body) for instruction in tape)


def _runs(instruction: Instruction) -> float:
    kernel = instruction.kernel
    return kernel.evaluate(kernel.runs, instruction.extents) if isinstance(kernel, Kernel) and kernel.runs else 1


def work_of_a_run(tape: Sequence[Instruction], operand: Buffer) -> float:
    """Of the tape within the first instruction that takes `operand`; 0 if there is none."""
    for instruction in filter(lambda instruction: instruction.body, tape):
        if instruction.takes(operand):
            return one_pass(instruction.body) + _work_between_runs(instruction)
        if work := work_of_a_run(instruction.body, operand):
            return work
    return 0.0


def _work_between_runs(instruction: Instruction) -> float:
    kernel = instruction.kernel
    assert isinstance(kernel, Kernel)
    formula = kernel.cost_a_run
    return float(kernel.evaluate(formula, instruction.extents)) if formula else 0.0


def own_work(instruction: Instruction) -> float:
    """Without that of the tape within it."""
    kernel, operands = instruction.kernel, instruction.operands
    if isinstance(kernel, PythonCall):
        return PYTHON_CALL
    if kernel.cost:
        return CALL + float(kernel.evaluate(kernel.cost, instruction.extents))
    if instruction.body:
        return CALL
    count = next((x for x in operands if isinstance(x, int)), 1)
    sizes = [x.store.size for x in operands if isinstance(x, Place)]
    if kernel.parameters[0] in ("n", "width"):  # it may work on a part of its operands
        sizes = [min(size, count) for size in sizes]
    each = kernel.each if kernel.each is not None else RANDOM * (Rng in kernel.kinds)
    return CALL + VALUE * sum(sizes) + each * (count + 4)
