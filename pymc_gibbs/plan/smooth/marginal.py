"""Hyperparameters h, moved with the conjugate block x that they govern integrated out.

For any point x*, p(h) = p(x*, h) / p(x* | h), and a rule's conditional supplies the divisor. The block must be drawn
afresh before anything reads it. A normal block takes its mean for x*, where p(x*, h) is flat in x*; so of the
factorisation, a gradient needs only the determinant's.
"""

from collections.abc import Sequence
from functools import cached_property

from pymc_gibbs.algebra.expression import Node, Var, add, substitute, total
from pymc_gibbs.algebra.functions import equal, function, less, require
from pymc_gibbs.algebra.optimise import optimise
from pymc_gibbs.algebra.terms import depends
from pymc_gibbs.kernels.core.sweeps import optional
from pymc_gibbs.plan.schedule import Control
from pymc_gibbs.plan.smooth.drawn_ahead import DrawnAhead, drawn_ahead
from pymc_gibbs.plan.smooth.reparameterisation import BlockSampler, Reparameterisation, in_brief
from pymc_gibbs.plan.smooth.space import Space
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Refused, Sampler, Update, View
from pymc_gibbs.runtime.statements import Run, Statement

MOST_HYPERPARAMETERS = 12  # elements; proposals in more dimensions need more draws to fit than warm-up has
REACH = 30.0  # of a logarithm; further out, the two densities that are divided have lost all their digits


def within_reach(target: Target, space: Space, moved: Sequence[Var]) -> Node:
    """0 or -inf. A move that adds it stays inside a fixed region and is skipped outside, which keeps it valid."""
    pairs = zip(space.block, space.free, strict=True)
    scales = [free for v, free in pairs if v.lower >= 0 and free in moved and v not in target.far_reaching]
    return add(0.0, *(require(equal(total(less(function("abs", x), REACH)), x.size)) for x in scales))


class Marginal(Reparameterisation):
    """The hyperparameters' move is followed by `redraw`. Given a `control`, that waits until the block will be read."""

    decouples = True

    def __init__(self, target: Target, hyperparameters: Sequence[Var], redraw: Update, control: Control | None) -> None:
        if redraw.conditional.ordinate is None:
            raise Refused("its conditional has no normalising constant")
        (point, log_ordinate), needs = redraw.conditional.ordinate, redraw.view.needs
        others = [
            factor
            for factor in [*target.factors, *(part for a in needs for part in a.parts)]
            if depends(factor.logp, hyperparameters) and not redraw.view.accounts_for(factor)
        ]
        view = View([*redraw.view.factors, *others], needs)
        marginal = substitute(add(*(total(factor.logp) for factor in view.factors)), point) - log_ordinate
        if not marginal.variables <= {*target.unknowns, *(a.latent for a in needs)} - set(redraw.variables):
            raise Refused("the block is not integrated out whole")
        space = Space.of(target.unknowns, hyperparameters)
        if any(depends(x, redraw.variables) for x in space.present):
            raise Refused("the block bounds its hyperparameters")
        density = optimise(space.density(marginal)) + within_reach(target, space, space.free)
        conditional = Conditional("other", {}, [factor.logp for factor in view.factors], probe=space.nudge())
        super().__init__(space, density, view, conditional)
        self.also_moved = redraw.variables
        self._redraw, self._control = redraw, None if needs else control

    def _if_read(self, statements: Sequence[Statement]) -> list[Statement]:
        return self._control.deferring(statements) if self._control else list(statements)

    @cached_property
    def _ahead(self) -> DrawnAhead | None:
        return drawn_ahead(self._redraw, self.space)

    def beside_height(self, value: Var) -> list[Statement]:
        return self._if_read(self._ahead.draw(value)) if self._ahead else []

    def method(self, sampler: BlockSampler) -> str:
        name = "Metropolis" if sampler.kind is Sampler.METROPOLIS else sampler.method
        return f"{name} with {in_brief(self.also_moved)} integrated out"

    def statements(self, sampler: BlockSampler) -> list[Statement]:
        move = Run(optional, super().statements(sampler), sometimes=True)
        if self._ahead and sampler.kind is Sampler.METROPOLIS:
            return [self._ahead.forget, move, *self._if_read(self._ahead.kept_or(self._redraw.statements))]
        return [move, *self._if_read(self._redraw.statements)]
