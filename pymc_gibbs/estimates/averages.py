"""Averages of conditional laws over stored draws."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.algebra.slopes import starts
from pymc_gibbs.estimates.laws import Law
from pymc_gibbs.estimates.piece import Piece
from pymc_gibbs.estimates.quadrature import POINTS
from pymc_gibbs.estimates.stored import Replay, Stored

MOST_JOINT = 100  # elements of a normal block whose precision is inverted at every draw


class Averager:
    """Averages functions of one piece's law. `what` names it in errors."""

    def __init__(self, stored: Stored, piece: Piece, what: str, rng: np.random.Generator) -> None:
        self._batches, self._count, self._piece = stored.batches, stored.chains * stored.length, piece
        self._replay = Replay(piece.parameters, piece.first, rng)
        self._rows = stored.rows(self._replay.variables, f"The conditional of {what}")

    def law(self, rows: slice) -> Law:
        return self._piece.law(*self._replay(self._rows, rows))

    def batch_means(self, function: Callable[[Law], np.ndarray], width: int = 0) -> np.ndarray:
        """`function` gives an array indexed by draw first, of up to `width` numbers for each."""

        def values(rows: slice) -> np.ndarray:
            result = function(self.law(rows))
            return np.broadcast_to(result, (len(range(self._count)[rows]), *result.shape[1:]))

        return self._batches.means(values, width + self._replay.width + POINTS * self._piece.members.size)


def spans(block: Sequence[Var]) -> dict[Var, slice]:
    """Where each variable lies among a block's elements."""
    return {v: slice(start, start + v.size) for v, start in starts(block).items()}


def quoted(block: Sequence[Var]) -> str:
    return ", ".join(repr(v.name) for v in block)
