"""Many small expressions of one form as one long expression: [exp(a), exp(b)] becomes exp([a, b]).

Any expressions can be stacked, and the result is always their concatenation. Their forms decide only how short it is.
"""

from collections import defaultdict
from collections.abc import Generator, Hashable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_gibbs.algebra import matrices
from pymc_gibbs.algebra.expression import (
    Affine,
    Const,
    Node,
    Pick,
    Power,
    Product,
    Var,
    Where,
    add,
    apply,
    constant,
    linear_parts,
    pick,
    walk,
)
from pymc_gibbs.algebra.functions import Function
from pymc_gibbs.algebra.matrices import Gather, Matrix
from pymc_gibbs.algebra.routines import Routine

Nodes = tuple[Node, ...]
Steps = Generator[Nodes, Node, Node]  # yields what it needs stacked first, since expressions may be too deep to recurse


class _Placed(NamedTuple):
    """A term of a sum, and the row of the stack at which that sum begins."""

    matrix: Matrix
    argument: Node
    row: int


def operation(x: Node) -> Hashable:
    """What a node does to its arguments, whatever those are."""
    return type(x).__name__, x.name if isinstance(x, Function) else x.exponent if isinstance(x, Power) else None


class Stacker:
    """`places` gives, for some variables, a longer one that replaces them and the element at which they begin there."""

    def __init__(self, places: Mapping[Var, tuple[Var, int]]) -> None:
        self._places = places
        self._numbers: dict[Hashable, int] = {}
        self._forms: dict[Node, int] = {}
        self._done: dict[Nodes, Node] = {}

    def form(self, x: Node) -> tuple[int, ...]:
        """Equal for expressions that differ only in their constants, sizes and choice among the parts of a variable."""
        for node in walk([x], lambda node: node not in self._forms):
            self._forms[node] = self._numbers.setdefault(self._key(node), len(self._numbers))
        return self._of_terms(x)

    def _of_terms(self, x: Node) -> tuple[int, ...]:
        return tuple(sorted({self._forms[term] for term in (x.args if isinstance(x, Affine | Const) else [x])}))

    def _key(self, x: Node) -> Hashable:
        if isinstance(x, Var):
            return self._places[x][0] if x in self._places else x
        if isinstance(x, Affine | Const):
            return self._of_terms(x)
        if isinstance(x, Pick) and not _is_in_range(x):  # beside other tables, its check of the range would be lost
            return x.args[0], self._of_terms(x.args[1])
        if isinstance(x, Product | Power | Function | Where | Pick):
            return operation(x), *map(self._of_terms, self._arguments(x))
        return x

    def _arguments(self, x: Node) -> Sequence[Node]:
        return sorted(x.args, key=self._of_terms) if isinstance(x, Product) else x.args

    def __call__(self, nodes: Sequence[Node]) -> Node:
        """The elements of `nodes`, end to end."""
        for x in nodes:
            self.form(x)
        pending: list[tuple[Nodes, Steps]] = []
        wanted: Nodes | None = tuple(nodes)
        while True:
            if wanted is not None and (result := self._done.get(wanted)) is None:
                pending.append((wanted, self._sums(wanted)))
            if not pending:
                assert result is not None
                return result
            try:
                wanted = pending[-1][1].send(result)  # type: ignore[arg-type]
            except StopIteration as end:
                wanted, result = None, end.value
                self._done[pending.pop()[0]] = result

    def _sums(self, nodes: Nodes) -> Steps:
        """Each node is taken as a sum, and all the terms of one form share a matrix."""
        if isinstance(nodes[0], Routine):  # it has no elements, and only its results refer to it
            return (yield from self._alike(nodes))
        by_form: dict[int, list[_Placed]] = defaultdict(list)
        rows, offsets = 0, []
        for x in nodes:
            offset, terms = linear_parts(x)
            for matrix, argument in terms:
                by_form[self._forms[argument]].append(_Placed(matrix, argument, rows))
            rows += x.size
            offsets.append(offset)
        parts: list[Node] = [constant(offsets[0] if len(nodes) == 1 else np.concatenate(offsets))]
        for placed in by_form.values():
            arguments = tuple(dict.fromkeys(term.argument for term in placed))
            if isinstance(first := arguments[0], Var) and first in self._places:
                stacked: Node = self._places[first][0]
                columns = {v: self._places[v][1] for v in arguments if isinstance(v, Var)}
            else:
                stacked, columns = (yield from self._alike(arguments)), _starts(arguments)  # type: ignore[assignment]
            parts.append(apply(_assembled(placed, columns, (rows, stacked.size)), stacked))
        return add(*parts)

    def _alike(self, nodes: Nodes) -> Steps:
        """Of distinct nodes of one form."""
        first = nodes[0]
        if not first.args:
            return first
        if isinstance(first, Affine):
            return (yield nodes)
        if isinstance(first, Pick):
            tables = _starts(tuple(dict.fromkeys(x.args[0] for x in nodes)))
            shifts = np.repeat([tables[x.args[0]] for x in nodes], [x.size for x in nodes])
            return pick((yield tuple(tables)), (yield tuple(x.args[1] for x in nodes)) + shifts)
        arguments = []
        for column in zip(*map(self._arguments, nodes), strict=True):
            arguments.append((yield column))
        return first if len(nodes) == 1 and arguments == list(self._arguments(first)) else first.rebuild(arguments)


def _is_in_range(x: Pick) -> bool:
    table, position = x.args
    return position.lower >= 0 and position.upper < table.size


def _starts(nodes: Nodes) -> dict[Node, int]:
    return dict(zip(nodes, accumulate((x.size for x in nodes), initial=0), strict=False))


def _assembled(placed: Sequence[_Placed], columns: Mapping, shape: tuple[int, int]) -> Matrix:
    """One matrix with each term's as a block. No two blocks overlap."""
    if len(placed) == 1 and placed[0].matrix.shape == shape:
        return placed[0].matrix
    if sum(term.matrix.entries for term in placed) > 0.5 * shape[0] * shape[1] and shape[1] > 1:
        array = np.zeros(shape)
        for matrix, argument, row in placed:
            block = matrix.scale[:, None] if isinstance(matrix, Gather) and argument.size == 1 else None
            block = matrices.as_array(matrix) if block is None else block
            array[row : row + matrix.shape[0], columns[argument] : columns[argument] + argument.size] = block
        return matrices.from_dense(array)
    entries = [_entries(matrix, row, columns[argument]) for matrix, argument, row in placed]
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return matrices.from_sparse(sparse.coo_array((values, (i, j)), shape=shape))


def _entries(matrix: Matrix, row: int, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(matrix, Gather):
        present = np.flatnonzero(matrix.scale)
        return matrix.scale[present], row + present, column + matrix.positions[present]
    coo = matrix.csr().tocoo()
    return coo.data, row + coo.row, column + coo.col
