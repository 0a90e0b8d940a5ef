"""Runs consecutive row-by-row instructions on one tile of rows at a time.

Their intermediate vectors then stay in cache, and take the memory of one tile rather than of all rows.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from pymc_gibbs.algebra.functions import FUNCTIONS
from pymc_gibbs.kernels.core import control
from pymc_gibbs.kernels.core.abi import Out, Rng
from pymc_gibbs.kernels.core.crew import fork_generators
from pymc_gibbs.kernels.linalg import blas, products
from pymc_gibbs.kernels.math import arithmetic, incomplete
from pymc_gibbs.kernels.math.functions import log_ndtr_between, reciprocal_of, sqrt_of, square_of, total_log_sigmoid
from pymc_gibbs.kernels.random import categorical, draws
from pymc_gibbs.kernels.random.polya_gamma import draw_polya_gamma
from pymc_gibbs.kernels.random.rng import STATE_WORDS
from pymc_gibbs.runtime.instructions import Buffer, Instruction, Place, PythonCall, Share

LEAST_ROWS, TILE = 20_000, 4096
MOST_TILES, FEW_TILES = 500, 80  # the second for a tape that seldom runs, where its length matters more than the cache
LARGEST_SUM = 64  # elements of a result that is added up over tiles
UNCACHED, CACHED = 1 << 21, 1 << 15  # entries: of a matrix that is tiled however few its rows, and of one tile of it

# The kernels whose rows are independent, and the operand that counts those. Their `sizes` tell the rest.
_ROWS = dict.fromkeys([
    *(function.kernel for function in FUNCTIONS.values()), reciprocal_of, sqrt_of, square_of, log_ndtr_between,
    arithmetic.pairwise_sigmoid_given, arithmetic.pairwise_log_sigmoid_given, arithmetic.copy, arithmetic.multiply_add,
    arithmetic.gather_add, arithmetic.pick, arithmetic.where, categorical.draw_categorical,
    draws.draw_positive_normal, draws.draw_truncated_normal, draws.draw_gamma, draw_polya_gamma, products.dense_rows,
    arithmetic.total, arithmetic.dot, arithmetic.scatter, total_log_sigmoid,
    incomplete.log_normal_mass_slope, incomplete.log_gamma_tail, incomplete.log_beta_cdf,
], "n") | {products.dense_columns: "p"}  # fmt: skip


@dataclass
class _Rows:
    """How an instruction goes over rows: which operand counts them, and by how much others advance a row."""

    instruction: Instruction
    counter: int
    strides: dict[int, int]
    summed: int  # the size of its result, if that is a sum over rows


def _wide_matrix(instruction: Instruction) -> tuple[int, int] | None:
    """The rows and columns of one that the cache does not hold. A gradient reads it twice, and a tile only once."""
    if instruction.kernel not in (products.dense_rows, products.dense_columns):
        return None
    n, p = instruction.operands[:2]
    rows, columns = (n, p) if instruction.kernel is products.dense_rows else (p, n)
    return (rows, columns) if n * p > UNCACHED and CACHED // TILE < columns <= CACHED // 16 else None


def _by_rows(instruction: Instruction, wide: Mapping[int, int]) -> _Rows | None:
    """`wide` has the columns of the tape's wide matrices, by their rows."""
    kernel, operands = instruction.kernel, instruction.operands
    if isinstance(kernel, PythonCall) or kernel not in _ROWS:
        return None
    counter = kernel.parameters.index(_ROWS[kernel])
    if operands[counter] < LEAST_ROWS and operands[counter] not in wide:
        return None
    extents = instruction.extents
    one, two = (kernel.sizes_for([*extents[:counter], rows, *extents[counter + 1 :]]) for rows in (1, 2))
    # An operand that does not grow with the rows is read whole, or, if it is the result, is a sum over them.
    growth = {kernel.parameters.index(name): (two[name] or 0) - (size or 0) for name, size in one.items()}
    assert all(growth[k] for k, kind in enumerate(kernel.kinds[:-1]) if kind is Out), "tiles would share its scratch"
    summed = 0 if growth[len(operands) - 1] else one[kernel.parameters[-1]] or 0
    # Logits are stored class by class, so a row is one value on in each.
    strides = {k: 1 if kernel is categorical.draw_categorical else step for k, step in growth.items() if step}
    return (
        _Rows(instruction, counter, strides, summed)
        if summed <= max(LARGEST_SUM, wide.get(operands[counter], 0))
        else None
    )


def _outputs(instruction: Instruction) -> list[Buffer]:
    """Those that its own kernel writes. A tile's generator is one."""
    pairs = zip(getattr(instruction.kernel, "kinds", ()), instruction.operands, strict=True)
    return [x.store for kind, x in pairs if kind in (Out, Rng) and isinstance(x, Place) and isinstance(x.store, Buffer)]


@dataclass
class _Accesses:
    touched: set[Buffer] = field(default_factory=set)
    written: set[Buffer] = field(default_factory=set)

    @classmethod
    def of(cls, instruction: Instruction) -> "_Accesses":
        touched = set(instruction.buffers())
        is_opaque = isinstance(instruction.kernel, PythonCall) or instruction.body
        return cls(touched, touched if is_opaque else set(_outputs(instruction)))

    def add(self, other: "_Accesses") -> None:
        self.touched |= other.touched
        self.written |= other.written

    def shared(self, other: "_Accesses") -> set[Buffer]:
        """The buffers that fix the order of the two."""
        return (self.written & other.touched) | (self.touched & other.written)


class _Group:
    """Instructions over the same rows, and the others that were moved to before or after them."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.before: list[Instruction] = []
        self.members: list[_Rows] = []
        self.after: list[Instruction] = []
        self.inside, self.behind = _Accesses(), _Accesses()
        self.whole: set[Buffer] = set()  # those that some member does not go through row by row

    def join(self, member: _Rows) -> bool:
        instruction, own = member.instruction, _Accesses.of(member.instruction)
        if instruction.operands[member.counter] != self.rows or self.behind.shared(own):
            return False
        places = [(k, x) for k, x in enumerate(instruction.operands) if isinstance(x, Place)]
        whole = {
            x.store
            for k, x in places
            if isinstance(x.store, Buffer) and (member.strides.get(k) != 1 or x.offset % self.rows)
        }
        if self.inside.shared(own) & (self.whole | whole):
            return False
        self.whole |= whole
        self.members.append(member)
        self.inside.add(own)
        return True

    def step_aside(self, instruction: Instruction) -> None:
        if self.members and (self.inside.shared(own := _Accesses.of(instruction)) or self.behind.shared(own)):
            self.after.append(instruction)
            self.behind.add(own)
        else:
            self.before.append(instruction)

    def instructions(self, private: Collection[Buffer], most_tiles: int) -> list[Instruction]:
        """`private` buffers are used by no instruction outside this group."""
        plain = [member.instruction for member in self.members]
        local = (self.inside.written - self.whole).intersection(private)
        # A table of logits has its rows apart by the count of rows, so it can only be tiled in a copy of its own.
        tables = [x.operands[3].store for x in plain if x.kernel is categorical.draw_categorical]
        if len(plain) < 2 or not local.issuperset(tables):
            return [*self.before, *plain, *self.after]
        matrices = [found[1] for x in plain if (found := _wide_matrix(x))]
        if self.rows < LEAST_ROWS and len(matrices) < 2:
            return [*self.before, *plain, *self.after]
        tile = max(CACHED // max(matrices) if len(matrices) > 1 else TILE, self.rows // most_tiles) // 8 * 8
        small = {buffer: Buffer(buffer.size // self.rows * tile) for buffer in local}
        count, label = -(-self.rows // tile), plain[0].label
        sums = {k: Buffer(count * member.summed) for k, member in enumerate(self.members) if member.summed}
        generators, share = Buffer(count * STATE_WORDS), Share(count, list(small.values()))
        is_random = any(Rng in getattr(x.kernel, "kinds", ()) for x in plain)
        tiled = [Instruction(fork_generators, [None, count, Place(generators)], label)] if is_random else []
        for turn, start in enumerate(range(0, self.rows, tile)):
            for k, member in enumerate(self.members):
                operands = self._tile(member, start, min(tile, self.rows - start), small)
                operands = [Place(generators, turn * STATE_WORDS) if x is None else x for x in operands]
                operands[-1] = Place(sums[k], turn * member.summed) if k in sums else operands[-1]
                tiled.append(Instruction(member.instruction.kernel, operands, member.instruction.label, share))
        for k, parts in sums.items():
            operands = [self.members[k].summed, count, Place(parts), plain[k].operands[-1]]
            tiled.append(Instruction(arithmetic.sum_of_parts, operands, plain[k].label))
        return [*self.before, *tiled, *self.after]

    def _tile(self, member: _Rows, start: int, size: int, small: dict[Buffer, Buffer]) -> list[Any]:
        operands = list(member.instruction.operands)
        operands[member.counter] = size
        for k, stride in member.strides.items():
            store, offset = operands[k]
            own = small.get(store) if isinstance(store, Buffer) else None
            operands[k] = Place(own, offset // self.rows * size) if own else Place(store, offset + start * stride)
        return operands


def _by_columns(instruction: Instruction) -> list[Instruction]:
    """A product with very many columns, as tiles of those."""
    if instruction.kernel is not blas.matrix_product or (m := instruction.operands[1]) < LEAST_ROWS:
        return [instruction]
    share = Share(-(-m // TILE), [])
    spans = [[start, min(TILE, m - start)] for start in range(0, m, TILE)]
    return [
        Instruction(blas.product_columns, [*span, *instruction.operands], instruction.label, share) for span in spans
    ]


def _share_steps(loop: Instruction) -> None:
    """The steps of a loop with no state write their own rows of its stacks; all else that they write is private."""
    inside = list(loop.body)
    for instruction in inside:
        inside += instruction.body
    assert loop.share is not None
    if any(isinstance(x.kernel, PythonCall) or (x.kernel.varies and x.body) for x in inside):
        loop.share = None
        return
    stacks = {x.operands[-1].store for x in loop.body if x.kernel is control.store}
    written = (x for instruction in (loop, *inside) for x in _outputs(instruction))
    loop.share.private = list(dict.fromkeys(x for x in written if x not in stacks))


def _has_many_rows(instruction: Instruction) -> bool:
    return bool(_wide_matrix(instruction) or _by_rows(instruction, {})) or any(map(_has_many_rows, instruction.body))


def tile(
    tape: list[Instruction], permanent: Collection[Buffer], most_tiles: int, uses: Counter[Buffer] | None = None
) -> list[Instruction]:
    if not any(map(_has_many_rows, tape)):
        return tape
    uses = uses or Counter(buffer for instruction in tape for buffer in instruction.buffers())
    groups, wide = [_Group(0)], dict(filter(None, map(_wide_matrix, tape)))
    for instruction in tape:
        if instruction.body:
            instruction.body[:] = tile(instruction.body, permanent, most_tiles, uses)
        if (member := _by_rows(instruction, wide)) is None:
            groups[-1].step_aside(instruction)
        elif not groups[-1].join(member):
            groups.append(_Group(instruction.operands[member.counter]))
            groups[-1].join(member)
    result = []
    for group in groups:
        inside = Counter(buffer for member in group.members for buffer in member.instruction.buffers())
        private = [b for b, count in inside.items() if count == uses[b] and b not in permanent]
        result += group.instructions(private, most_tiles)
    return result


def mark_shares(tape: list[Instruction]) -> None:
    """In place, on a tiled tape: the other passes whose parts may run at once."""
    tape[:] = [part for instruction in tape for part in _by_columns(instruction)]
    for instruction in filter(lambda instruction: instruction.body, tape):
        mark_shares(instruction.body)
        if instruction.share:
            _share_steps(instruction)
