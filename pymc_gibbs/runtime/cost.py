"""A rough count of the work in a tape. It never looks at a clock, so equal seeds give equal draws."""

from collections.abc import Sequence

from pymc_gibbs.runtime.instructions import Instruction, Place, PythonCall

CALL, ELEMENT, RANDOM_ELEMENT, PYTHON_CALL = 15.0, 0.4, 20.0, 30_000.0
# How often a kernel runs its tape, where that is not about once for each element of its output.
_RUNS = {"when_equal": 0.25, "jump": 1.0, "confirmed": 1.0, "unless_singular": 1.0}
_RUNS_AN_ELEMENT = 6


def estimated_nanoseconds(tape: Sequence[Instruction]) -> float:
    return sum(map(_cost, tape))


def _cost(instruction: Instruction) -> float:
    if isinstance(instruction.kernel, PythonCall):
        return PYTHON_CALL
    places = [x for x in instruction.operands if isinstance(x, Place)]
    count = next((x for x in instruction.operands if isinstance(x, int)), 1)
    random = any(x is None for x in instruction.operands)
    own = CALL + ELEMENT * sum(place.store.size for place in places) + random * RANDOM_ELEMENT * count
    return own + _RUNS.get(instruction.kernel.name, _RUNS_AN_ELEMENT * count) * estimated_nanoseconds(instruction.body)
