"""The sweeps that warm-up may choose in place of the plain one.

Each is a few new moves, and the plain blocks of whatever variables those leave out. A function in `OFFERS` yields named
ways to build such moves. Each need only say where its moves are valid and might pay: elsewhere it raises `Refused`, and
the plan keeps the reason.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, NoReturn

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
from pymc_gibbs.plan.smooth.groups import by_groups
from pymc_gibbs.plan.smooth.inexact import plain_updates
from pymc_gibbs.plan.smooth.marginal import MOST_HYPERPARAMETERS, marginal_move
from pymc_gibbs.plan.smooth.one_by_one import one_by_one
from pymc_gibbs.plan.smooth.reparameterisation import laplace_reparameterised
from pymc_gibbs.plan.smooth.slice import FEW_ELEMENTS
from pymc_gibbs.plan.smooth.updates import PYMCS_NUTS, SmoothBlock
from pymc_gibbs.plan.target import linked_groups
from pymc_gibbs.plan.update import Block, Candidate, Refused, Sampler, Update, reason_of

LEAST_EFFECTS = 4  # elements
FEW_SLICES = 2  # elements; with more, NUTS finds the posterior for less work
MOST_COLLAPSED = 3  # blocks
MOST_ROWS_IF_EXACT = 200_000  # beyond, a trial of NUTS costs more than the exact updates could lose
MOST_PRECISE_WORK = 1e6  # rows times coefficients squared: a millisecond or two in twice the precision
MOST_NAMED = 3
CANNOT = (Refused, TooLarge, KernelFailure)
NO_EFFECTS = "no block of effects has an exact draw that can be integrated out"
LARGE = "every update is exact, and there are too many rows for a trial to pay"


class Offer(NamedTuple):
    """A way to `build` a candidate's new moves. A refusal is listed under its `name`."""

    name: str
    build: Callable[[], list[Update]]


def candidates(plain: PlainSweep) -> tuple[list[Candidate], dict[str, str]]:
    """The candidates that could be built, and for each other offer the reason why not."""
    found, refused = [], {}
    for offer in [offer for offers in OFFERS for offer in offers(plain)]:
        try:
            moves = [update if update.extra else replace(update, extra=True) for update in offer.build()]
            blocks = [*plain.beside(moves), *(Block([move]) for move in moves)]
        except CANNOT as obstacle:
            refused[offer.name] = reason_of(obstacle)
        else:
            only_nuts = all(move.sampler is Sampler.NUTS for move in moves)
            name = " + ".join(move.label for move in moves)
            found.append(Candidate(name, blocks, opens=only_nuts and _is_slow_to_open(plain)))
    return found, refused


def _refuse(reason: str) -> NoReturn:
    raise Refused(reason)


def _require(plain: PlainSweep, *moves: str) -> None:
    """Refuse unless the user allows these kinds of move."""
    if missing := [move for move in moves if move not in plain.request.moves]:
        raise Refused(f"accelerate leaves out {' and '.join(map(repr, missing))}")


def _names(variables: Sequence[Var]) -> str:
    return ", ".join(repr(v.name) for v in variables[:MOST_NAMED]) + ", …" * (len(variables) > MOST_NAMED)


def _one_for_each(
    name: str, builds: Sequence[tuple[Sequence[Var], Callable[[], list[Update]]]], if_none: str
) -> list[Offer]:
    """An offer for each of some groups of variables; or, with no group, one that refuses."""
    offers = [Offer(f"{name}, for {_names(variables)}", build) for variables, build in builds]
    return offers or [Offer(name, partial(_refuse, if_none))]


def _is_slow_to_open(plain: PlainSweep) -> bool:
    """Whether NUTS over everything finds the posterior for less: than many slices, or than NUTS over much of it."""
    by_nuts = size_of(moved_by([update for update in plain.own if update.sampler is Sampler.NUTS]))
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
    yield Offer("Metropolis with effects integrated out", partial(_marginal_moves, plain))
    yield Offer("NUTS with effects integrated out", partial(_marginal_nuts, plain))


def _is_large(plain: PlainSweep) -> bool:
    return plain.is_exact and _rows(plain) > MOST_ROWS_IF_EXACT


def _rows(plain: PlainSweep) -> int:
    return sum(factor.logp.size for factor in plain.target.factors)


def _against_marginal_nuts(plain: PlainSweep, redraw: Update) -> str:
    """Why NUTS would not pay with this block integrated out; or "" if it might."""
    block = _names(redraw.variables)
    if not plain.request.hamiltonian:
        return PYMCS_NUTS
    if _is_large(plain):
        return LARGE
    if size_of(plain.neighbours(redraw.variables)) <= MOST_HYPERPARAMETERS:
        return f"at most {MOST_HYPERPARAMETERS} scalars govern {block}, which is few enough for Metropolis"
    if size_of(plain.continuous) > 2 * size_of(redraw.variables):
        return f"the other continuous variables have more elements than {block}"
    return ""


def _marginal_nuts(plain: PlainSweep) -> list[Update]:
    """NUTS with the largest block integrated out. Shared means stay, since each would be a full row of the factor."""
    _require(plain, "collapse", "hamiltonian")
    if (redraw := next(iter(_integrable(plain)), None)) is None:
        raise Refused(NO_EFFECTS)
    if reason := _against_marginal_nuts(plain, redraw):
        raise Refused(reason)
    effects = [v for v in redraw.variables if v.size > SMALL] or list(redraw.variables)
    if len(effects) < len(redraw.variables):
        redraw = normal(plain.target, effects)
    others = [v for v in plain.continuous if v not in effects]
    if redraw.view.needs or not others:
        raise Refused("the block is conjugate only given latents, or nothing is left to move")
    control = plain.control if plain.is_all([*others, *effects]) else None
    return [marginal_move(plain.target, others, redraw, control, plain.request)]


def _marginal_moves(plain: PlainSweep) -> list[Update]:
    _require(plain, "collapse")
    if not _integrable(plain):
        raise Refused(NO_EFFECTS)
    moves: list[Update] = []
    reasons = []
    for hyperparameters, redraw in _collapsible(plain):
        if not plain.is_all(moved_by(moves)):
            alone = not moves and plain.is_all([*hyperparameters, *redraw.variables])
            try:
                moves.append(marginal_move(plain.target, hyperparameters, redraw, plain.control if alone else None))
            except CANNOT as obstacle:
                reasons.append(f"{_names(redraw.variables)}: {reason_of(obstacle)}")
    if not moves:
        raise Refused("; ".join(reasons) or "no small continuous variable governs a block of effects")
    return moves


def _all_at_once(plain: PlainSweep) -> list[Offer]:
    """All continuous variables together, with the discrete ones summed out where they can be."""
    moves = {"independence Metropolis": _independence, "NUTS": _nuts, "reparameterised NUTS": _reparameterised}
    try:
        smooth, summed = _whole_block(plain)
    except CANNOT as obstacle:
        return [Offer(name, partial(_refuse, reason_of(obstacle))) for name in moves]

    def build(move: Callable[[PlainSweep, SmoothBlock], Update]) -> list[Update]:
        return _then_redraw(plain, summed, move(plain, smooth))

    return [Offer(name, partial(build, move)) for name, move in moves.items()]


def _whole_block(plain: PlainSweep) -> tuple[SmoothBlock, Summed | None]:
    if not plain.continuous:
        raise Refused("the sweep has no continuous variable")
    if not plain.request.moves & {"jump", "hamiltonian"}:
        _require(plain, "jump", "hamiltonian")
    large = _is_large(plain)
    conjugate = plain.is_exact and not plain.has_latents
    summed = None
    if not conjugate or (size_of(plain.discrete) > 1 and not large):
        # Summed out, a recentred label would leave a ridge and a mode beside it, with no move between them.
        recentred = {v for block in plain.blocks for u in block.updates if u.recentres for v in u.variables}
        summed = summed_out(plain.target, [v for v in plain.discrete if v not in recentred])
    if conjugate and not summed and (large or plain.discrete or not plain.has_products):
        raise Refused(LARGE if large else "every update is conjugate, with no latents")
    return SmoothBlock(summed.target if summed else plain.target, plain.continuous), summed


def _independence(plain: PlainSweep, smooth: SmoothBlock) -> Update:
    _require(plain, "jump")
    if _has_a_neck(plain):
        raise Refused("a scale governs many effects, and proposals would stick where it is small")
    return smooth.independence()


def _nuts(plain: PlainSweep, smooth: SmoothBlock) -> Update:
    _require(plain, "hamiltonian")
    if _is_large(plain):
        raise Refused(LARGE)
    if [update.sampler for update in plain.own] == [Sampler.NUTS]:
        raise Refused("it is the plain sweep already")
    if _collapses_precisely(plain):
        raise Refused("it would stick in a funnel's neck, which integrating the effects out avoids")
    return smooth.nuts(plain.request)


def _reparameterised(plain: PlainSweep, smooth: SmoothBlock) -> Update:
    _require(plain, "collapse", "hamiltonian")
    if _is_large(plain):
        raise Refused(LARGE)
    if any(_is_all_collapsed(plain, update) for update in plain.own):
        raise Refused("the effects are exactly normal, so integrating them out does the same")
    return _along_the_curvature(plain, smooth)


def _along_the_curvature(plain: PlainSweep, smooth: SmoothBlock) -> Update:
    """The Laplace approximation follows its hyperparameters; where those are too many, a fixed map has to do."""
    try:
        return laplace_reparameterised(smooth, plain.request, LEAST_EFFECTS)
    except Refused as refusal:
        if [update.sampler for update in plain.own if not update.variables[0].integer] != [Sampler.NUTS]:
            raise
        reason = str(refusal)
    try:
        return by_groups(smooth, plain.request)
    except Refused as refusal:
        raise Refused(f"by Laplace, {reason}; by groups, {refusal}") from None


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
    method = f"{move.method} with {_names(summed.variables)} summed out"
    return [move.within([], after, method=method, also_moved=summed.variables)]


def _nuts_for_slices(plain: PlainSweep) -> Iterator[Offer]:
    """Between the exact updates."""
    yield Offer("NUTS in place of slices", partial(_nuts_over_sliced, plain))


def _nuts_over_sliced(plain: PlainSweep) -> list[Update]:
    _require(plain, "hamiltonian")
    groups = [group for group in linked_groups(plain.target.factors, plain.sliced) if size_of(group) > FEW_SLICES]
    if not groups:
        raise Refused(f"no group of more than {FEW_SLICES} scalars is on slices")
    if set(plain.sliced) == set(plain.continuous):
        raise Refused("every continuous variable is on slices, so it would be NUTS over them all")
    return [SmoothBlock(plain.target, group).nuts(plain.request) for group in groups]


def _effects_one_by_one(plain: PlainSweep) -> list[Offer]:
    """And the rest by itself, in place of NUTS over them all."""
    blocks = [block for block in plain.blocks if block.updates[0].sampler is Sampler.NUTS]
    builds = [(block.variables, partial(_split, plain, block)) for block in blocks]
    return _one_for_each("proposals from curvature", builds, "the plain sweep has no NUTS to split")


def _split(plain: PlainSweep, block: Block) -> list[Update]:
    _require(plain, "jump")
    whole, *extras = block.updates
    moves, reasons = [], []
    for v in [v for v in whole.variables if v.size > FEW_ELEMENTS]:
        try:
            moves.append(one_by_one(plain.target, v))
        except Refused as refusal:
            reasons.append(f"{v.name!r}: {refusal}")
    if not moves:
        raise Refused("; ".join(reasons) or f"no variable has more than {FEW_ELEMENTS} elements")
    for group in linked_groups(plain.target.factors, [v for v in whole.variables if v not in moved_by(moves)]):
        moves += plain_updates(plain.target, group, plain.request, FEW_SLICES)
    return [*moves, *extras]


def _draws_within_walls(plain: PlainSweep) -> list[Offer]:
    alone = [update.variables for update in plain.own if not update.exact and len(update.variables) == 1]
    builds = [([x], partial(_within_walls, plain, x)) for (x,) in alone]
    return _one_for_each("conjugate proposals", builds, "no variable has an inexact update to itself")


def _within_walls(plain: PlainSweep, x: Var) -> list[Update]:
    _require(plain, "jump")
    return [within_walls(plain.target, x)]


def _labels_from_urns(plain: PlainSweep) -> list[Offer]:
    labels = [u for u in plain.own if u.conditional.family == "categorical" and u.variables[0].size > 1]
    builds = [(update.variables, partial(_from_urns, plain, update)) for update in labels]
    return _one_for_each("labels with their weights integrated out", builds, "no labels are enumerated side by side")


def _from_urns(plain: PlainSweep, enumeration: Update) -> list[Update]:
    _require(plain, "collapse")
    return [from_urns(plain.target, enumeration, plain.own, plain.control)]


def _costly_enumerations(plain: PlainSweep) -> list[Offer]:
    """Of change points and model indicators, with the blocks that pin them integrated out."""
    name = "enumeration with parameters integrated out"
    try:
        _require(plain, "collapse")
    except Refused as refusal:
        return [Offer(name, partial(_refuse, str(refusal)))]
    builds = [
        (block.variables, block.offers.copy if block.offers else partial(_refuse, block.refusal))
        for block in plain.blocks
        if block.offers or block.refusal
    ]
    return _one_for_each(name, builds, "there is none, or it is cheap enough to be in the plain sweep")


OFFERS = (
    _effects_integrated_out,
    _all_at_once,
    _nuts_for_slices,
    _effects_one_by_one,
    _draws_within_walls,
    _labels_from_urns,
    _costly_enumerations,
)
