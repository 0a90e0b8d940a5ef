"""The coordinates in which a block of continuous variables is moved. Any `BlockSampler` runs under any of them.

| reparameterisation | the sampler moves | file |
| none | the unconstrained variables | `block` |
| affine | effects whitened by a fixed curvature, and their hyperparameters | `affine` |
| Laplace | effects in units of a normal that follows their hyperparameters | `laplace` |
| exact marginal | hyperparameters, with the effects integrated out | `marginal` |
"""

from collections.abc import Sequence
from functools import cached_property

from pymc_gibbs.algebra.derivatives import NotDifferentiable
from pymc_gibbs.algebra.expression import Node, Var
from pymc_gibbs.plan.smooth.log_density import LogDensity
from pymc_gibbs.plan.smooth.space import Space
from pymc_gibbs.plan.tuner import Tuner
from pymc_gibbs.plan.update import Conditional, Refused, Sampler, Update, View
from pymc_gibbs.runtime.statements import Statement


class BlockSampler(Tuner):
    """Slices, independence Metropolis or NUTS. `move` changes a log density's `u`, whose `last_density` it keeps."""

    method: str
    kind: Sampler
    move: Statement
    last_density: Node


class Reparameterisation:
    """The plain coordinates of a `space`, in which the block has the log `density`. Subclasses give the others."""

    also_moved: tuple[Var, ...] = ()
    decouples = False  # see `Update`
    needs_draws = False

    def __init__(self, space: Space, density: Node, view: View, conditional: Conditional) -> None:
        self.space, self.density, self.view, self.conditional = space, density, view, conditional

    @cached_property
    def _differentiated(self) -> LogDensity | str:
        try:
            return self.space.log_density(self.density, differentiate=True)
        except NotDifferentiable as obstacle:
            return f"it passes through {obstacle}, which has no derivative here"

    def log_density(self, differentiate: bool) -> LogDensity:
        """What a sampler sees. Samplers that take its gradient learn from one record of draws."""
        if not differentiate:
            return self.space.log_density(self.density, differentiate=False)
        if isinstance(self._differentiated, str):
            raise Refused(self._differentiated)
        return self._differentiated

    def beside_height(self, value: Var) -> list[Statement]:
        """What Metropolis runs after each density that it finds, to share that work."""
        return []

    def method(self, sampler: BlockSampler) -> str:
        return sampler.method

    def statements(self, sampler: BlockSampler) -> list[Statement]:
        """The whole move: into these coordinates, the sampler's own, and back."""
        return [*self.space.enter, sampler.move, *self.space.leave]

    def tuners(self, sampler: BlockSampler) -> Sequence[Tuner]:
        return [sampler]

    def moved_by(self, sampler: BlockSampler) -> Update:
        return Update(
            tuple(self.space.block), self.method(sampler), self.statements(sampler), self.view, self.conditional,
            exact=False, also_moved=self.also_moved, tuners=tuple(self.tuners(sampler)), sampler=sampler.kind,
            decouples=self.decouples, needs_draws=self.needs_draws, coordinates=self,
        )  # fmt: skip


def in_brief(effects: Sequence[Var]) -> str:
    """For the name of a method."""
    return (
        ", ".join(repr(v.name) for v in effects)
        if len(effects) <= 3
        else f"{effects[0].name!r} and {len(effects) - 1} more"
    )
