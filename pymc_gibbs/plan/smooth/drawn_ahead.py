"""A normal block's draw, made while the factorisation that weighed a proposal of its hyperparameters is at hand.

Whether the proposal is accepted does not depend on the draw's noise. So if the move ends there, the draw is one from
the block's conditional, for a solve in place of a second factorisation.
"""

from collections.abc import Sequence

import numpy as np

from pymc_gibbs.algebra.expression import Node, Var, constant, substitute, total
from pymc_gibbs.algebra.functions import equal, less
from pymc_gibbs.algebra.optimise import optimise
from pymc_gibbs.kernels.core.control import when_equal
from pymc_gibbs.kernels.random.draws import draw_normal
from pymc_gibbs.plan.gaussian.quadratic import Quadratic
from pymc_gibbs.plan.gaussian.solvers import Solver
from pymc_gibbs.plan.smooth.space import Space
from pymc_gibbs.plan.update import Update
from pymc_gibbs.runtime.statements import Assign, Run, Statement


class DrawnAhead:
    """`forget` comes before the move, since the rest of the sweep may have changed the conditional."""

    def __init__(self, quadratic: Quadratic, solver: Solver, space: Space) -> None:
        self._quadratic, self._u, self._noise = quadratic, space.u, Var("noise", quadratic.size)
        self._block, self._at = Var("block drawn ahead", quadratic.size), Var("point of the draw", space.size)
        self._height, self._holds = Var("density at the draw", 1), Var("the draw holds", 1)
        drawn = solver.upper(solver.whitened(quadratic) + self._noise)
        self._drawn = optimise(substitute(space.levels.rewrite(drawn), space.values))
        self.forget = Assign(self._height, constant(-np.inf))

    def draw(self, height: Node) -> list[Statement]:
        """These follow the statements that found the `height` at the space's point."""
        noise = Run(draw_normal, self._noise.size, self._noise)
        return [noise, Assign(self._block, self._drawn), Assign(self._at, self._u), Assign(self._height, height)]

    def kept_or(self, redraw: Sequence[Statement]) -> list[Statement]:
        is_there = equal(total(equal(self._at, self._u)), self._u.size) * less(-np.inf, self._height)
        keep = [Assign(v, part) for v, part in self._quadratic.parts(self._block).items()]
        branches = (Run(when_equal, self._holds, k, x, sometimes=True) for k, x in enumerate([redraw, keep]))
        return [Assign(self._holds, is_there), *branches]


def drawn_ahead(redraw: Update, space: Space) -> DrawnAhead | None:
    """If the block is normal in its own coordinates, and its factorisation is the larger part of a draw."""
    quadratic, solver = map(redraw.conditional.parameters.get, ("quadratic", "solver"))
    if quadratic and solver and solver.name != "diagonal" and quadratic.block == list(redraw.variables):
        return DrawnAhead(quadratic, solver, space)
    return None
