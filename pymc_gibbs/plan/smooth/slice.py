"""Slice sampling (Neal 2003) of a few scalar parameters over their own factors, on the unconstrained scale."""

from collections.abc import Sequence
from dataclasses import dataclass

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.algebra.optimise import optimise
from pymc_gibbs.algebra.terms import Term, density_of
from pymc_gibbs.graph.factor import Transform
from pymc_gibbs.kernels.mcmc.slice import slice_sweep
from pymc_gibbs.plan.smooth.space import Space, box_transform, transform_of, wrapping
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Refused, Sampler, Tuner, Update, View, require_compiled
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.statements import Assign, Run

FEW_ELEMENTS = 16  # each costs about six evaluations of the factors
MOST_ELEMENTS = 64


@dataclass
class _Widths(Tuner):
    tuning: Var
    widths: Var

    def start(self, machine: Machine, tuning: bool) -> None:
        machine.load({self.tuning: tuning, self.widths: 1.0})

    def adapt(self, machine: Machine, last: bool) -> None:
        machine.load({self.tuning: not last})


def slice_over(
    view: View, terms: Sequence[Term], x: Var, transform: Transform | None = None, is_angle: bool = False
) -> Update:
    space, density = Space({x: transform or box_transform(x)}), Var("log density", 1)
    tuner = _Widths(Var("tuning", 1), Var("widths", space.size))
    body = [Assign(density, optimise(space.density(density_of(terms, [x]))))]
    sweep = Run(slice_sweep, space.size, int(is_angle), tuner.tuning, tuner.widths, space.u, density, body)
    conditional = Conditional("other", {}, [weight * statistic for weight, statistic in terms])
    statements = [*space.enter, sweep, *space.leave]
    return Update((x,), "slice", statements, view, conditional, exact=False, tuner=tuner, sampler=Sampler.SLICE)


def slice_update(target: Target, x: Var) -> Update:
    if x.size > MOST_ELEMENTS:
        raise Refused(f"it has more than {MOST_ELEMENTS} elements, too many for a slice update")
    view, terms = target.view([x])
    require_compiled([term.statistic for term in terms], [x])
    unknown = target.unknowns[x]
    if unknown.is_angle:
        return slice_over(view, terms, x, wrapping(x), is_angle=True)
    return slice_over(view, terms, x, None if unknown.kind == "real" else transform_of(unknown))
