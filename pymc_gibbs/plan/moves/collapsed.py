"""Change points and model indicators, enumerated with the conjugate blocks that they pin integrated out.

Given its rates, a change point cannot cross a valley to where other rates would fit. Without them it sees every mode
at its true mass. The blocks are drawn afresh before anything reads them.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.algebra.expression import Node, Var, constant, pick, scatter, substitute
from pymc_gibbs.algebra.functions import less
from pymc_gibbs.algebra.slopes import TooLarge
from pymc_gibbs.algebra.terms import depends, split_terms, sum_of
from pymc_gibbs.kernels.core.control import for_each, store, when_equal
from pymc_gibbs.kernels.core.sweeps import optional
from pymc_gibbs.kernels.discrete.enumeration import draw_by_bisection, when_proper
from pymc_gibbs.kernels.random.categorical import draw_categorical
from pymc_gibbs.plan.labels import ENUMERATIONS, FINITE_FAMILIES, value_count
from pymc_gibbs.plan.moves.integrals import Integrated, are_independent, can_integrate
from pymc_gibbs.plan.moves.running_sums import integrated_logits
from pymc_gibbs.plan.schedule import draw_latents
from pymc_gibbs.plan.target import Target, linked_groups
from pymc_gibbs.plan.update import Block, Conditional, Refused, Sampler, Update, reason_of
from pymc_gibbs.runtime.compiler import compile_program
from pymc_gibbs.runtime.cost import Meter
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.statements import Assign, Run, Statement, read

FEW_ELEMENTS, MOST_ELEMENTS = 3, 12  # of one variable, unless they are change points; and of all
FEW_STATES, MOST_STATES = 64, 250_000  # enumerated jointly in every sweep; and once
MOST_ROWS = 300_000  # beyond, the tables would take more memory than all the plain updates
# In counted work. A move joins the plain sweep if it costs a few plain enumerations, or too little to be felt.
CHEAP_RATIO, UNFELT = 3, 50e3
MOST_A_SWEEP, MOST_ONCE = 20e6, 150e6
CANNOT = (Refused, TooLarge, KernelFailure, IndexError)


def add_collapsed_enumerations(target: Target, blocks: Sequence[Block], unit_of: dict[Var, int]) -> None:
    """In place: cheap moves join the discrete variables' blocks, and the others become their `offers`."""
    block_of = {v: block for block in blocks if _is_enumerated(block) for v in block.variables}
    if not target.point or sum(v.size for v in block_of) > MOST_ELEMENTS:
        return
    for group in linked_groups(target.factors, list(block_of)):
        if len(units := {unit_of.get(v) for v in group}) > 1:
            continue
        own = [update for block in dict.fromkeys(map(block_of.__getitem__, group)) for update in block.updates]
        draws = [b.updates[0] for b in blocks if unit_of.get(b.variables[0]) in units]
        block = block_of[group[-1]]
        for redraws in _independent_sets([u for u in draws if _is_pinned(u, group)], group):
            try:
                moves, work = _moves(target, Integrated(target, group, redraws))
                is_alike = len(own) == len(moves) == 1 and own[0].sampler in (Sampler.ENUMERATION, moves[0].sampler)
                if is_alike and not work:
                    block.updates[0] = replace(moves[0], extra=False)
                elif work <= UNFELT or work <= CHEAP_RATIO * _work_of(target, [*own, *redraws]):
                    block.updates += moves
                else:
                    block.offers += moves
            except CANNOT as obstacle:
                block.refusal = reason_of(obstacle)


def _is_enumerated(block: Block) -> bool:
    update = block.updates[0]
    few = sum(v.size for v in update.variables) <= FEW_ELEMENTS or update.sampler is Sampler.RUNNING_SUMS
    return few and update.conditional.family in FINITE_FAMILIES and not update.view.needs


def _is_pinned(redraw: Update, group: Sequence[Var]) -> bool:
    small = sum(factor.logp.size for factor in redraw.view.factors) <= MOST_ROWS
    return small and can_integrate(redraw, group) and any(depends(x, group) for x in read(redraw.statements))


def _independent_sets(redraws: Sequence[Update], group: Sequence[Var]) -> list[list[Update]]:
    """Such as the regimes' means, and their precisions. One that all regimes share is not worth a move of its own."""

    def is_shared(redraw: Update) -> bool:
        return redraw.conditional.family == "gamma" and not depends(redraw.conditional.parameters["shape"], group)

    sets: list[list[Update]] = []
    for redraw in sorted(redraws, key=is_shared):
        home = next((found for found in sets if all(are_independent(redraw, other) for other in found)), None)
        if home is not None:
            home.append(redraw)
        elif not (sets and is_shared(redraw)):
            sets.append([redraw])
    return sets


@dataclass(frozen=True)
class _Enumeration:
    """The statements `fill` write the `logits` of some states. `values` are the variables in state number `state`."""

    sampler: Sampler
    state: Var
    values: dict[Var, Node]
    logits: Var
    fill: list[Statement]
    joint: list[Node]

    @property
    def is_fixed(self) -> bool:
        """Whether the logits depend on no variable."""
        return all(x.variables <= {self.state} for x in read(self.fill))


def _moves(target: Target, integrated: Integrated) -> tuple[list[Update], float]:
    """One move for all elements where that is affordable, or else one for each; and their work a sweep."""
    group = integrated.discrete
    elements = [(v, i) for v in group for i in range(v.size)]
    states = math.prod(value_count(v) for v, _ in elements)
    if len(elements) > 1 and states <= MOST_STATES:
        with contextlib.suppress(*CANNOT):
            together = _by_evaluation(integrated, elements)
            if together.is_fixed or states <= FEW_STATES:
                move, work = _move(target, integrated, together)
                return [move], work
    moves, works = zip(*(_move(target, integrated, _of_one(integrated, *element)) for element in elements), strict=True)
    return list(moves), sum(works)


def _states(elements: Sequence[tuple[Var, int]]) -> tuple[Var, dict[Var, Node], Var]:
    """A number for each joint value of some elements, the variables at that number, and room for the logits."""
    counts = [value_count(v) for v, _ in elements]
    count = math.prod(counts)
    if count > MOST_ROWS:
        raise Refused("it has too many values")
    state, values = Var("state", 1, (0, count - 1), integer=True), {}
    for v in dict.fromkeys(v for v, _ in elements):
        values[v] = v * ~np.isin(np.arange(v.size), [i for x, i in elements if x is v])
    for (v, i), digits in zip(elements, np.unravel_index(np.arange(count), counts), strict=True):
        value = state + v.lower if len(elements) == 1 else pick(constant(digits + v.lower), state)
        values[v] += scatter(constant(i), value, v.size)
    return state, values, Var("logits", count)


def _of_one(integrated: Integrated, x: Var, element: int) -> _Enumeration:
    state, values, logits = _states([(x, element)])
    try:
        table, joint = integrated_logits(integrated, x, element)
    except CANNOT:
        return _by_evaluation(integrated, [(x, element)])
    return _Enumeration(Sampler.RUNNING_SUMS, state, values, logits, [Assign(logits, table)], joint)


def _by_evaluation(integrated: Integrated, elements: Sequence[tuple[Var, int]]) -> _Enumeration:
    """A pass over the data for each state that the prior allows."""
    state, values, logits = _states(elements)
    prior, marginal = (
        substitute(sum_of(split_terms(x, list(values))), values) for x in (integrated.prior, integrated.marginal)
    )
    body = Run(when_equal, less(-np.inf, prior), 1, [Run(store, 1, marginal, state, logits)], sometimes=True)
    loop = Run(for_each, logits.size, constant(np.arange(logits.size)), state, [body])
    fill: list[Statement] = [Assign(logits, constant(-np.inf, logits.size)), loop]
    return _Enumeration(Sampler.ENUMERATION, state, values, logits, fill, integrated.joint)


def _move(target: Target, integrated: Integrated, enumeration: _Enumeration) -> tuple[Update, float]:
    """The update, and the work of its logits: none if they are fixed, for then they are made now.

    It is left out where some state's integral diverges or is lost to rounding. That depends only on what it conditions
    on, so the posterior stays invariant.
    """
    state, logits, meter = enumeration.state, enumeration.logits, Meter()
    machine = _machine(target, integrated.redraws, enumeration.fill, [meter, state])
    if logits.size * machine.work_of_a_run(state) > (MOST_ONCE if enumeration.is_fixed else MOST_A_SWEEP):
        raise Refused("it has too many states for its data")
    machine.run("")
    if not np.isfinite(top := machine[logits].max()):
        raise Refused("a block may be improper")
    decode = [Assign(v, value) for v, value in enumeration.values.items()]
    statements: list[Statement]
    if enumeration.is_fixed:
        cumulative = constant(np.cumsum(np.exp(machine[logits] - top)))
        statements, work = [Run(draw_by_bisection, logits.size, cumulative, state), *decode], 0.0
    else:
        draw = [Run(draw_categorical, 1, logits.size, logits, state), *decode]
        body = [*enumeration.fill, Run(when_proper, logits.size, logits, draw, sometimes=True)]
        statements = [Run(optional, body, sometimes=True)]
        work = float(machine[meter][0])
    statements += [statement for redraw in integrated.redraws for statement in redraw.statements]
    names = ", ".join(repr(v.name) for v in integrated.variables)
    method = f"{ENUMERATIONS[enumeration.sampler]} with {names} integrated out"
    return Update(
        tuple(enumeration.values), method, statements, integrated.view, Conditional("other", {}, enumeration.joint),
        also_moved=integrated.variables, extra=True, sampler=enumeration.sampler,
    ), work  # fmt: skip


def _machine(target: Target, given: Sequence[Update], statements: Sequence[Statement], kept: list[Var]) -> Machine:
    """Ready to run the statements at the target's point, with the latents that some updates need."""
    latents = [draw_latents(need) for update in given for need in update.view.needs]
    machine = Machine(compile_program({"": [*latents, *statements]}, kept, seldom=True))
    machine.load(target.point)
    return machine


def _work_of(target: Target, updates: Sequence[Update]) -> float:
    meter = Meter()
    machine = _machine(target, updates, [s for update in updates for s in update.statements], [meter])
    machine.run("")
    return float(machine[meter][0])
