"""The smooth moves as updates of a block, over all the factors that hold it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from pymc_gibbs.algebra.derivatives import NotDifferentiable
from pymc_gibbs.algebra.expression import REALS, Var
from pymc_gibbs.algebra.optimise import optimise
from pymc_gibbs.algebra.terms import density_of, sum_of
from pymc_gibbs.plan.gaussian.levels import levels_of
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.smooth import independence, nuts
from pymc_gibbs.plan.smooth.independence import IndependenceSampler
from pymc_gibbs.plan.smooth.laplace import Unconstrained
from pymc_gibbs.plan.smooth.nuts import NUTS
from pymc_gibbs.plan.smooth.space import LogDensity, Space, transform_of
from pymc_gibbs.plan.smooth.survey import Survey
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Refused, Sampler, Tuner, Update, require_compiled
from pymc_gibbs.runtime.statements import Statement

PYMCS_NUTS = "PyMC's NUTS is in the run, and reports the Hamiltonian statistics"


class SmoothBlock:
    """Continuous variables with every latent integrated out. Its moves learn from one record of draws."""

    def __init__(self, target: Target, block: Sequence[Var], space: Space | None = None) -> None:
        self.target = target
        self.view, self.terms = target.view(block)
        self.rows = sum(factor.logp.size for factor in self.view.factors)
        self.space = space or Space.of(target.unknowns, block)
        self.density = self.space.density(density_of(self.terms, block))
        self.optimised_density = optimise(self.density)
        self.conditional = Conditional(
            "other", {}, [self.optimised_density - self.space.log_jacobian], probe=self.space.nudge()
        )

    def in_levels(self) -> "SmoothBlock":
        """The same block, with any walks by their levels."""
        unknowns, block = self.target.unknowns, self.space.block
        plain = [v for v in block if unknowns[v].transform is None]
        if not (levels := levels_of([x for _, x in self.terms], [v for v in plain if v.interval == REALS])):
            return self
        return SmoothBlock(self.target, block, Space({v: transform_of(unknowns[v]) for v in block}, levels))

    def require_compiled(self) -> None:
        require_compiled([self.density], self.space.free)

    @cached_property
    def _sloped(self) -> LogDensity | str:
        try:
            return self.space.log_density(self.optimised_density, differentiate=True)
        except NotDifferentiable as obstacle:
            return f"it passes through {obstacle}, which has no derivative here"

    def sloped(self, request: Request) -> LogDensity:
        """The density with its gradient, for a Hamiltonian move; or `Refused`."""
        if not request.hamiltonian:
            raise Refused(PYMCS_NUTS)
        self.require_compiled()
        if isinstance(self._sloped, str):
            raise Refused(self._sloped)
        return self._sloped

    def nuts(self, request: Request) -> Update:
        unknowns, block = self.target.unknowns, self.space.block
        wraps = any(unknowns[v].is_angle for v in block)
        smooth = SmoothBlock(self.target, block, Space.of(unknowns, block, wraps=True)) if wraps else self
        return smooth.moved_by(nuts.METHOD, NUTS(smooth.sloped(request), request, wraps=wraps))

    def independence(self) -> Update:
        self.require_compiled()
        if not independence.may_be_accepted(self.space.size, self.rows):
            raise Refused("it has too many elements for independence Metropolis")
        if isinstance(log_density := self._sloped, str):
            log_density = self.space.log_density(self.optimised_density, differentiate=False)
        return self.moved_by(
            independence.METHOD, IndependenceSampler(log_density, Survey.of(log_density, self.space, self.target))
        )

    def moved_by(self, method: str, mover: NUTS | IndependenceSampler) -> Update:
        sampler = Sampler.NUTS if isinstance(mover, NUTS) else Sampler.OTHER
        return self.update(method, [*self.space.enter, mover.move, *self.space.leave], mover, sampler)

    def update(self, method: str, statements: Sequence[Statement], tuner: Tuner, sampler: Sampler) -> Update:
        block = tuple(self.space.block)
        return Update(block, method, statements, self.view, self.conditional, exact=False, tuner=tuner, sampler=sampler)


def laplace_independence(target: Target, block: Sequence[Var], degrees: float | None) -> Update:
    """Proposals from the Laplace approximation. With `degrees` given, they keep those tails and are never refitted."""
    boxes = Unconstrained(block)
    smooth = SmoothBlock(target, block, boxes.space)
    first = boxes.laplace(target, boxes.density(sum_of(smooth.terms)))
    log_density = smooth.space.log_density(smooth.optimised_density, differentiate=False)
    mover = IndependenceSampler(
        log_density, first=replace(first, degrees=degrees or first.degrees), adapts=degrees is None
    )
    return smooth.moved_by(independence.METHOD, mover)
