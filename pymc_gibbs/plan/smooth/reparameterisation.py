"""A Laplace reparameterisation of effects x, given their hyperparameters h (Knorr-Held and Rue 2002; Kleppe 2019).

Let N(m, SS') approximate x given h, and write x = m + Se. The density of (h, e) is that of (h, x) times det S. In it
h and e are nearly independent and e nearly standard normal, whether the model is centred or not. So e takes short
trajectories of NUTS, and h independence Metropolis. A poor approximation costs speed and never correctness,
provided that x → e → x comes back to x. Far from zero or on a sharp ridge it may not, so warm-up checks that.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_gibbs.algebra.derivatives import NotDifferentiable, gradient
from pymc_gibbs.algebra.expression import Node, Var, concatenate, constant, substitute, take, total, walk
from pymc_gibbs.algebra.functions import equal, less, maximum
from pymc_gibbs.algebra.slopes import is_affine, starts
from pymc_gibbs.kernels.core import sweeps
from pymc_gibbs.kernels.core.control import when_equal
from pymc_gibbs.plan.gaussian.solvers import approximate_solver
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.smooth import independence, nuts
from pymc_gibbs.plan.smooth.curvature import Approximation, effects_among
from pymc_gibbs.plan.smooth.marginal import MOST_HYPERPARAMETERS, within_reach
from pymc_gibbs.plan.smooth.space import LogDensity
from pymc_gibbs.plan.smooth.updates import SmoothBlock
from pymc_gibbs.plan.update import Refused, Sampler, Tuner, Update
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.record import Record, end_to_end
from pymc_gibbs.runtime.statements import Assign, Run, Statement

MOST_WORK = 2e7  # multiply-adds in a factorisation
REFIT_GROWTH = 2.5  # of the count of draws, between two fits of the approximation
SETTLED = 80  # draws, after which it changes so little that a metric for e is worth fitting
MOST_DRIFT = 1e-4  # the squared distance, in standard deviations, by which the way to e and back may miss


def laplace_reparameterised(smooth: SmoothBlock, request: Request, least_effects: int) -> Update:
    """The move of a whole block, which is split into effects and hyperparameters."""
    smooth = smooth.in_levels()
    space = smooth.space
    linear = [x for v, x in zip(space.block, space.free, strict=True) if is_affine(space.values[v], [x])]
    effects = effects_among(smooth.density, linear)
    others = [x for x in space.free if x not in effects]
    size = sum(x.size for x in effects)
    above = sum(x.size for x in others)
    is_few = size < max(least_effects, above) if others else independence.may_be_accepted(size, smooth.rows)
    if above > MOST_HYPERPARAMETERS or is_few:
        raise Refused("it is not many effects under a few hyperparameters")
    try:
        move = _Reparameterisation(smooth, effects, others, request)
    except NotDifferentiable as obstacle:
        raise Refused(f"it passes through {obstacle}, which has no second derivative here") from None
    names = ", ".join(repr(v.name) for v, x in zip(space.block, space.free, strict=True) if x in effects)
    method = f"Laplace reparameterisation of {names}, with {'Metropolis and ' * bool(others)}{nuts.METHOD}"
    return replace(smooth.update(method, move.statements, move, Sampler.LAPLACE_NUTS), decouples=bool(others))


def _precomputed(nodes: Sequence[Node], frozen: Sequence[Var]) -> tuple[list[Node], list[Statement]]:
    """The nodes with their largest parts that depend on `frozen` alone as variables, and what assigns those."""
    moving = list(walk(nodes, lambda x: not x.variables <= set(frozen)))
    parts = [x for x in [*nodes, *(x for node in moving for x in node.args)] if x.args and x.variables <= set(frozen)]
    stored: dict[Node, Var] = {x: Var("precomputed", x.size, x.interval) for x in parts}
    return [substitute(x, stored) for x in nodes], [Assign(v, x) for x, v in stored.items()]


class _Reparameterisation(Tuner):
    """The move and its tuner. It works on the space's free variables, from their present values to the new."""

    def __init__(self, smooth: SmoothBlock, effects: list[Var], others: list[Var], request: Request) -> None:
        space, density = smooth.space, smooth.optimised_density
        self.approximation = normal = Approximation(smooth.density, effects, others)
        solver = approximate_solver(normal.quadratic, MOST_WORK)
        size, value = normal.quadratic.size, Var("log density", 1)
        e, x, force, pull = (Var(name, size) for name in ("standardised", "effects", "force", "gradient"))
        effects_at = solver.upper(solver.lower(normal.quadratic.shift) + e)
        nodes = [effects_at, -solver.lower(normal.slope()), solver.lower(force), solver.half_log_determinant(size)]
        (effects_at, standardised, pulled, log_volume), precompute = _precomputed(nodes, normal.frozen)
        place: list[Statement] = [Assign(x, effects_at), *(Assign(v, p) for v, p in normal.quadratic.parts(x).items())]
        slope = [*place, Assign(value, density), *end_to_end(force, gradient(density, effects)), Assign(pull, pulled)]

        self.flags = Var("flags", 3)  # whether to refit; whether the fit has settled; and the draws that it had
        self.checking, self.drifted = Var("checking", 1), Var("drifted", 1)  # the second, in this window
        record = Record([e, pull])
        self.nuts = nuts.NUTS(LogDensity(e, value, [], False, record, [], pull, slope), request, standard=True)
        enter: list[Statement] = [*map(Assign, space.free, space.present)]
        refit = [*normal.refit, *precompute, Assign(self.flags, constant(0.0))]
        move: list[Statement] = [self.nuts.move, *place]
        watch = [Assign(e, standardised), *slope, *record.statements]
        self.observe = [*enter, *normal.observe]
        self.metropolis = None
        if others:
            reach = within_reach(smooth.target, space, others)
            self.metropolis, statements = self._metropolis(reach, others, place, density - log_volume, log_volume)
            move += statements
            self.observe += self.metropolis.observe
        self.observe.append(self._if_flag(1, watch))
        # The approximation may be undefined for some hyperparameters. The move neither reaches nor leaves those.
        is_defined = less(total(e**2), 1e100)
        drifts = is_defined * (1 - less(total((standardised - e) ** 2), MOST_DRIFT))  # a NaN counts too
        round_trip = [*place, Assign(self.drifted, maximum(self.drifted, drifts)), *enter]
        whole = [
            *enter,
            self._if_flag(0, refit),
            Assign(e, standardised),
            Run(when_equal, self.checking, 1, round_trip, sometimes=True),
            Run(when_equal, is_defined - self.drifted, 1, [*move, *space.assign], sometimes=True),
        ]
        self.statements: list[Statement] = [Run(sweeps.optional, whole, sometimes=True)]

    def _if_flag(self, flag: int, statements: Sequence[Statement]) -> Statement:
        return Run(when_equal, take(self.flags, np.array([flag])), 1, statements, sometimes=True)

    def _metropolis(
        self, reach: Node, others: list[Var], place: list[Statement], density: Node, log_volume: Node
    ) -> tuple[independence.IndependenceSampler, list[Statement]]:
        """They start from the density at which the trajectory ended, and leave the effects where they belong."""
        u, value = Var("hyperparameters", sum(x.size for x in others)), Var("log density", 1)
        spread = [Assign(x, take(u, start + np.arange(x.size))) for x, start in starts(others).items()]
        record = Record(others)
        height = [*spread, *place, Assign(value, density + reach)]
        metropolis = independence.IndependenceSampler(LogDensity(u, value, height, True, record, record.statements))
        were_last_evaluated = equal(total(equal(concatenate(others), u)), u.size)
        statements = [
            *end_to_end(u, others),
            *metropolis.resume_at(u, self.nuts.last_density - log_volume + reach),
            metropolis.move,
            Run(when_equal, were_last_evaluated, 0, [*spread, *place], sometimes=True),
        ]
        return metropolis, [Run(when_equal, reach, 0, statements, sometimes=True)]

    def start(self, machine: Machine, tuning: bool) -> None:
        machine.load({self.flags: [1.0, 0.0, 0.0], self.checking: 1.0, self.drifted: 0.0})
        for tuner in filter(None, [self.nuts, self.metropolis]):
            tuner.start(machine, tuning)

    def adapt(self, machine: Machine, last: bool) -> None:
        count, flags = machine[self.approximation.count][0], machine[self.flags]
        if not last and count >= REFIT_GROWTH * flags[2]:
            flags[:] = 1.0, flags[2] >= SETTLED or self.approximation.is_exact, count
        elif flags[2] >= SETTLED:
            flags[1] = 1.0
        machine[self.checking if last else self.drifted][0] = 0.0
        for tuner in filter(None, [self.nuts, self.metropolis]):
            tuner.adapt(machine, last)

    def reliability(self, machine: Machine) -> float:
        return 1.0 - machine[self.drifted][0]

    def least_work(self, machine: Machine) -> float:
        return self.nuts.least_work(machine)

    def may_diverge(self, machine: Machine) -> bool:
        return self.nuts.may_diverge(machine)

    def fit_into_sweep(self, machine: Machine, sweep: float) -> None:
        if self.metropolis:
            self.metropolis.fit_into_sweep(machine, sweep)

    def acceptance(self, machine: Machine) -> float:
        return (self.metropolis or self.nuts).acceptance(machine)
