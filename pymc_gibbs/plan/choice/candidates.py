"""The sweeps that warm-up may choose in place of the plain one.

Each is a few new moves, and the plain blocks of whatever variables those leave out. A function in `OFFERS` yields the
ways to build such moves; one that raises `Refused` is dropped. It need only say where a move is valid and might pay.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.algebra.slopes import TooLarge
from pymc_gibbs.plan.choice.plain import PlainSweep, moved_by, size_of
from pymc_gibbs.plan.discrete.summing import Summed, summed_out
from pymc_gibbs.plan.moves.urns import from_urns
from pymc_gibbs.plan.moves.walls import within_walls
from pymc_gibbs.plan.rules.normal import normal
from pymc_gibbs.plan.rules.normal_blocks import SMALL
from pymc_gibbs.plan.schedule import in_sequence
from pymc_gibbs.plan.smooth import nuts
from pymc_gibbs.plan.smooth.groups import by_groups
from pymc_gibbs.plan.smooth.inexact import plain_updates
from pymc_gibbs.plan.smooth.marginal import MOST_HYPERPARAMETERS, marginal_move
from pymc_gibbs.plan.smooth.one_by_one import one_by_one
from pymc_gibbs.plan.smooth.reparameterisation import laplace_reparameterised
from pymc_gibbs.plan.smooth.slice import FEW_ELEMENTS
from pymc_gibbs.plan.smooth.updates import SmoothBlock
from pymc_gibbs.plan.target import linked_groups
from pymc_gibbs.plan.update import Block, Candidate, Refused, Update

LEAST_EFFECTS = 4  # elements
FEW_SLICES = 2  # elements; with more, NUTS finds the posterior for less work
MOST_COLLAPSED = 3  # blocks
MOST_ROWS_IF_EXACT = 200_000  # beyond, a trial of NUTS costs more than the exact updates could lose
MOST_PRECISE_WORK = 1e6  # rows times coefficients squared: a millisecond or two in twice the precision
MOST_NAMED = 3
CANNOT = (Refused, TooLarge, KernelFailure)

Offer = Callable[[], list[Update]]


def candidates(plain: PlainSweep) -> list[Candidate]:
    found = []
    for offer in [offer for offers in OFFERS for offer in offers(plain)]:
        with contextlib.suppress(*CANNOT):
            moves = [update if update.extra else replace(update, extra=True) for update in offer()]
            blocks = [*plain.beside(moves), *(Block([move]) for move in moves)]
            only_nuts = all(move.method.startswith(nuts.METHOD) for move in moves)
            name = " + ".join(move.label for move in moves)
            found.append(Candidate(name, blocks, opens=only_nuts and _is_slow_to_open(plain)))
    return found


def _is_slow_to_open(plain: PlainSweep) -> bool:
    """Whether NUTS over everything finds the posterior for less: than many slices, or than NUTS over much of it."""
    by_nuts = size_of(moved_by([update for update in plain.own if update.method == nuts.METHOD]))
    return size_of(plain.sliced) > FEW_SLICES or 3 * by_nuts > size_of(plain.continuous)


def _integrable(plain: PlainSweep) -> list[Update]:
    """The exact draws of many effects that have a normalising constant, largest first."""
    redraws = [u for u in plain.own if u.conditional.ordinate and size_of(u.variables) >= LEAST_EFFECTS]
    return sorted(redraws, key=lambda update: -size_of(update.variables))


def _collapsible(plain: PlainSweep) -> list[tuple[list[Var], Update]]:
    """Those that have few hyperparameters, each after its own."""
    return [(h, u) for u in _integrable(plain) if (h := plain.hyperparameters(u.variables))][:MOST_COLLAPSED]


def _effects_integrated_out(plain: PlainSweep) -> Iterator[Offer]:
    """Many effects pin the few variables that govern them, in the centred form and the non-centred too."""
    redraws, pairs = _integrable(plain), _collapsible(plain)
    if pairs and "collapse" in plain.request.moves:
        yield partial(_marginal_moves, plain, pairs)
    if redraws and "collapse" in plain.request.moves and _suits_nuts(plain, redraws[0]):
        yield partial(_marginal_nuts, plain, redraws[0])


def _is_large(plain: PlainSweep) -> bool:
    return plain.is_exact and _rows(plain) > MOST_ROWS_IF_EXACT


def _rows(plain: PlainSweep) -> int:
    return sum(factor.logp.size for factor in plain.target.factors)


def _suits_nuts(plain: PlainSweep, redraw: Update) -> bool:
    """Whether too many scalars govern the block for Metropolis, and yet all the others are fewer than its own."""
    request, size = plain.request, size_of(redraw.variables)
    allowed = "hamiltonian" in request.moves and request.hamiltonian and not _is_large(plain)
    governing = size_of(plain.neighbours(redraw.variables))
    return allowed and governing > MOST_HYPERPARAMETERS and size_of(plain.continuous) <= 2 * size


def _marginal_nuts(plain: PlainSweep, redraw: Update) -> list[Update]:
    """Shared means join the hyperparameters, since each would be a full row of the factor."""
    effects = [v for v in redraw.variables if v.size > SMALL] or list(redraw.variables)
    if len(effects) < len(redraw.variables):
        redraw = normal(plain.target, effects)
    others = [v for v in plain.continuous if v not in effects]
    if redraw.view.needs or not others:
        raise Refused("the block is conjugate only given latents, or nothing is left to move")
    control = plain.control if plain.is_all([*others, *effects]) else None
    return [marginal_move(plain.target, others, redraw, control, plain.request)]


def _marginal_moves(plain: PlainSweep, pairs: Sequence[tuple[list[Var], Update]]) -> list[Update]:
    moves: list[Update] = []
    for hyperparameters, redraw in pairs:
        if not plain.is_all(moved_by(moves)):
            alone = not moves and plain.is_all([*hyperparameters, *redraw.variables])
            with contextlib.suppress(*CANNOT):
                moves.append(marginal_move(plain.target, hyperparameters, redraw, plain.control if alone else None))
    if not moves:
        raise Refused("no block is integrated out")
    return moves


def _all_at_once(plain: PlainSweep) -> Iterator[Offer]:
    """All continuous variables together, with the discrete ones summed out where they can be."""
    moves, target = plain.request.moves, plain.target
    if not (plain.continuous and moves & {"jump", "hamiltonian"}):
        return
    large = _is_large(plain)
    conjugate = plain.is_exact and not plain.has_latents
    summed = None
    if not conjugate or (size_of(plain.discrete) > 1 and not large):
        # Summed out, a recentred label would leave a ridge and a mode beside it, with no move between them.
        recentred = {v for block in plain.blocks for u in block.updates if u.recentres for v in u.variables}
        summed = summed_out(target, [v for v in plain.discrete if v not in recentred])
    if conjugate and not summed and (large or plain.discrete or not plain.has_products):
        return
    try:
        smooth = SmoothBlock(summed.target if summed else target, plain.continuous)
    except CANNOT:
        return
    finish = partial(_then_redraw, plain, summed)
    if "jump" in moves and not _has_a_neck(plain):
        yield lambda: finish(smooth.independence())
    if "hamiltonian" in moves and not large:
        if [update.method for update in plain.own] != [nuts.METHOD] and not _collapses_precisely(plain):
            yield lambda: finish(smooth.nuts(plain.request))
        if "collapse" in moves and not any(_is_all_collapsed(plain, update) for update in plain.own):
            yield lambda: finish(_along_the_curvature(plain, smooth))


def _along_the_curvature(plain: PlainSweep, smooth: SmoothBlock) -> Update:
    """The Laplace approximation follows its hyperparameters; where those are too many, a fixed map has to do."""
    try:
        return laplace_reparameterised(smooth, plain.request, LEAST_EFFECTS)
    except Refused:
        if [update.method for update in plain.own if not update.variables[0].integer] != [nuts.METHOD]:
            raise
    return by_groups(smooth, plain.request)


def _has_a_neck(plain: PlainSweep) -> bool:
    """Proposals of many effects with their scale stick where it is small, too seldom for a trial to see."""
    effects = [v for v in plain.continuous if v.size >= LEAST_EFFECTS and v.lower < 0]
    return size_of(plain.continuous) > MOST_HYPERPARAMETERS and any(map(plain.is_scaled, effects))


def _collapses_precisely(plain: PlainSweep) -> bool:
    """Whether a small block in twice the precision can be integrated out from under all the other variables.

    That costs tens of times as much as in double precision. NUTS would win the trial on cost alone, and then stick in a
    funnel's neck that the same model with centred predictors has no trouble with.
    """
    return "collapse" in plain.request.moves and any(
        _rows(plain) * size_of(redraw.variables) ** 2 <= MOST_PRECISE_WORK and plain.is_all([*above, *redraw.variables])
        for above, redraw in _collapsible(plain)
        if "precise" in redraw.conditional.parameters
    )


def _is_all_collapsed(plain: PlainSweep, update: Update) -> bool:
    """Whether reparameterising a block of effects would only do what integrating it out does."""
    exactly_normal = update.conditional.family == "normal" and not update.view.needs
    are_effects = size_of(update.variables) >= LEAST_EFFECTS
    return (
        exactly_normal and are_effects and plain.is_all([*update.variables, *plain.hyperparameters(update.variables)])
    )


def _then_redraw(plain: PlainSweep, summed: Summed | None, move: Update) -> list[Update]:
    if summed is None:
        return [move]
    redraw = in_sequence([Block(summed.redraw)])
    after = plain.control.deferring(redraw) if plain.is_all([*move.variables, *summed.variables]) else redraw
    names = ", ".join(repr(v.name) for v in summed.variables[:MOST_NAMED]) + ", …" * (
        len(summed.variables) > MOST_NAMED
    )
    return [move.within([], after, method=f"{move.method} with {names} summed out", also_moved=summed.variables)]


def _nuts_for_slices(plain: PlainSweep) -> Iterator[Offer]:
    """Between the exact updates."""
    groups = [group for group in linked_groups(plain.target.factors, plain.sliced) if size_of(group) > FEW_SLICES]
    if groups and "hamiltonian" in plain.request.moves and set(plain.sliced) != set(plain.continuous):
        yield lambda: [SmoothBlock(plain.target, group).nuts(plain.request) for group in groups]


def _effects_one_by_one(plain: PlainSweep) -> Iterator[Offer]:
    """And the rest by itself, in place of NUTS over them all."""
    for block in plain.blocks if "jump" in plain.request.moves else ():
        if block.updates[0].method == nuts.METHOD:
            yield partial(_split, plain, block)


def _split(plain: PlainSweep, block: Block) -> list[Update]:
    whole, *extras = block.updates
    moves = []
    for v in [v for v in whole.variables if v.size > FEW_ELEMENTS]:
        with contextlib.suppress(Refused):
            moves.append(one_by_one(plain.target, v))
    if not moves:
        raise Refused("no effects are independent")
    for group in linked_groups(plain.target.factors, [v for v in whole.variables if v not in moved_by(moves)]):
        moves += plain_updates(plain.target, group, plain.request, FEW_SLICES)
    return [*moves, *extras]


def _draws_within_walls(plain: PlainSweep) -> Iterator[Offer]:
    for update in plain.own if "jump" in plain.request.moves else ():
        if not update.exact and len(update.variables) == 1:
            yield partial(_within_walls, plain, update.variables[0])


def _within_walls(plain: PlainSweep, x: Var) -> list[Update]:
    return [within_walls(plain.target, x)]


def _labels_from_urns(plain: PlainSweep) -> Iterator[Offer]:
    for update in plain.own if "collapse" in plain.request.moves else ():
        if update.conditional.family == "categorical" and update.variables[0].size > 1:
            yield partial(_from_urns, plain, update)


def _from_urns(plain: PlainSweep, enumeration: Update) -> list[Update]:
    return [from_urns(plain.target, enumeration, plain.own, plain.control)]


def _costly_enumerations(plain: PlainSweep) -> Iterator[Offer]:
    """Of change points and model indicators, with the blocks that pin them integrated out."""
    return (block.offers.copy for block in plain.blocks if block.offers)


OFFERS = (
    _effects_integrated_out,
    _all_at_once,
    _nuts_for_slices,
    _effects_one_by_one,
    _draws_within_walls,
    _labels_from_urns,
    _costly_enumerations,
)
