"""The planner's conditionals as normalised laws, on the variables' own scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np
import scipy
from scipy import special

from pymc_gibbs.algebra import stirling
from pymc_gibbs.algebra.dependence import independent_classes, pattern
from pymc_gibbs.algebra.expression import Node, Var, broadcast, constant, take, unpacked
from pymc_gibbs.algebra.functions import log
from pymc_gibbs.algebra.guards import LARGE
from pymc_gibbs.algebra.terms import sum_of
from pymc_gibbs.estimates import laws
from pymc_gibbs.estimates.normal_pieces import normal_piece
from pymc_gibbs.estimates.piece import Piece
from pymc_gibbs.estimates.quadrature import PowerSum
from pymc_gibbs.kernels.core import control
from pymc_gibbs.plan.labels import local_log_density, value_count
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.schedule import draw_latents
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Refused, Update
from pymc_gibbs.runtime.statements import Assign, Run, Statement

Needed = Literal["moments", "marginals", "a pass"]
MOST_ENUMERATED = 10_000_000  # values of a count
MOST_CLASSES = 500  # groups of coupled labels, each of which needs a pass over the draws
MOST_VALUES = 4096  # of a count, for each of which a probability is estimated


@dataclass
class Conditionals:
    """Disjoint blocks, each with pieces that cover it; and why the other variables have none."""

    blocks: dict[tuple[Var, ...], list[Piece]] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    updates: list[Update] = field(default_factory=list)  # that draw the blocks

    def refusals(self) -> str:
        return "".join(f"\n  {name!r}: {reason}." for name, reason in self.reasons.items())


def find_conditionals(
    posterior: Posterior, names: Sequence[str], most_joint: int, needed: Needed = "marginals"
) -> Conditionals:
    """Normal blocks of more than `most_joint` elements are taken coordinate by coordinate.

    A path gives each state's smoothed probabilities, unless the pieces are `needed` to make up a Gibbs pass.
    """
    planned = posterior.plan(Request(tuple(names), moves=frozenset({"joint"})))
    found = Conditionals(reasons={v.name: reason for v, reason in planned.reasons.items()})
    target = planned.target or posterior.target
    found.updates = updates = [update for update in planned.updates if update.exact]
    done: set[Var] = set()
    for update in updates:
        block = tuple(v for v in update.variables if v not in done and v.size)
        done.update(block)
        try:
            if update.conditional.family == "forest":
                forest = update.conditional.parameters["forest"]
                for v in block:
                    smoothed = label_piece(v, np.arange(v.size), [log(forest.probabilities(v))])
                    found.blocks[*unpacked([v]),] = _coupled(target, v) if needed == "a pass" else [smoothed]
            elif block:
                own = [other for other in updates if other.variables == update.variables]
                found.blocks[*unpacked(block),] = _pieces(target, block, own, most_joint, needed)
        except Refused as refusal:
            found.reasons.update({v.name: str(refusal) for v in unpacked(block)})
    return found


def _pieces(
    target: Target, block: tuple[Var, ...], updates: list[Update], most_joint: int, needed: Needed
) -> list[Piece]:
    first, x = updates[0], block[0]
    if first.conditional.family == "normal":
        return [normal_piece(target, block, first, most_joint)]
    if first.conditional.family == "series" and x.upper - x.lower > (
        MOST_VALUES if needed == "moments" else MOST_ENUMERATED
    ):
        if needed != "moments":
            raise Refused("only the mean and variance of its conditional are known here")
        moments = first.conditional.parameters["series"].moments
        return [Piece(np.arange(x.size), moments, [], laws.MomentsOnly, moments_only=True)]
    if first.conditional.family in ("coupled", "series"):
        return _coupled(target, x)
    if len(updates) == 1:
        return [_piece(target, x, np.arange(x.size), first.conditional, list(map(draw_latents, first.view.needs)))]
    assert len(updates) == x.size
    # An element's conditional is in coordinates that its update enters; what it then draws does not change it.
    return [
        _piece(target, x, np.array([k]), u.conditional, [*map(draw_latents, u.view.needs), *u.statements])
        for k, u in enumerate(updates)
    ]


def _piece(target: Target, x: Var, members: np.ndarray, conditional: Conditional, first: list[Statement]) -> Piece:
    given, shape = conditional.parameters, target.unknowns[x].shape

    def elementwise(law: Callable[..., laws.Law], *names: str) -> Piece:
        return Piece(members, [broadcast(given[name], members.size) for name in names], first, law)

    match conditional.family:
        case "gamma":
            return elementwise(partial(laws.PowerGamma, given["power"]), "shape", "rate")
        case "beta":
            return elementwise(laws.Beta, "a", "b")
        case "poisson":
            return elementwise(partial(laws.Count, scipy.stats.poisson), "rate")
        case "geometric":
            return elementwise(partial(laws.Count, scipy.stats.geom), "p")
        case "negative_binomial":
            return elementwise(partial(laws.Count, scipy.stats.nbinom), "n", "p")
        case "categorical":
            return label_piece(x, members, given["logits"], first)
        case "scale":
            nodes = [broadcast(given[name], members.size) for name in ("a", "lower", "upper")]
            return Piece(members, [*nodes, *given["rates"]], first, partial(_power_sum, tuple(given["powers"])))
        case "dirichlet":
            law, joint = partial(_dirichlet_elements, shape[-1]), partial(_dirichlet_density, shape[-1])
            return Piece(members, [given["concentration"]], first, law, joint)
        case "sticks":
            law, joint = partial(_stick_moments, shape[-1]), partial(_stick_density, shape[-1])
            return Piece(members, [given["a"], given["b"]], first, law, joint, moments_only=True)
        case "wishart":
            law, joint = partial(_wishart_elements, shape[-1]), partial(_wishart_density, shape[-1])
            return Piece(members, [given["degrees"], given["inverse_scale"]], first, law, joint)
    raise Refused(f"its conditional ({conditional.family}) has no known normalising constant")


def label_piece(x: Var, members: np.ndarray, logits: Sequence[Node], first: Sequence[Statement] = ()) -> Piece:
    def law(*parts: np.ndarray) -> laws.Law:
        return laws.Categorical(x.lower, np.hstack(parts).reshape(-1, value_count(x), members.size).swapaxes(0, 1))

    return Piece(members, logits, first, law)


def _coupled(target: Target, x: Var) -> list[Piece]:
    """Each value is tried in turn, on as many elements at once as share no row."""
    terms, count = target.view([x])[1], value_count(x)
    patterns = [pattern(term.statistic, x) for term in terms]
    classes = independent_classes(patterns, x)
    if len(classes) > MOST_CLASSES:
        raise Refused(f"{len(classes):,} of its elements depend on each other, and the limit is {MOST_CLASSES}")
    local = broadcast(sum_of(terms), x.size) if len(classes) == x.size else local_log_density(terms, x, patterns)
    pieces = []
    for members in classes:
        chosen = np.isin(np.arange(x.size), members)
        step, table = Var("step", 1), Var("logits", count * members.size)
        body = [
            Assign(x, x * ~chosen + (step + x.lower) * chosen),
            Run(control.store, members.size, take(local, members), step, table),
        ]
        loop = Run(control.for_each, count, constant(np.arange(count)), step, body)
        pieces.append(label_piece(x, members, [table], [loop]))
    return pieces


def _power_sum(
    powers: tuple[float, ...], a: np.ndarray, lower: np.ndarray, upper: np.ndarray, *rates: np.ndarray
) -> laws.Law:
    return PowerSum(powers, a, np.reshape(rates, (len(powers), *a.shape)), lower, upper)


def _dirichlet_elements(width: int, a: np.ndarray) -> laws.Law:
    return laws.Beta(a, np.repeat(a.reshape(len(a), -1, width).sum(-1), width, -1) - a)


def _dirichlet_density(width: int, x: np.ndarray, a: np.ndarray) -> np.ndarray:
    sums = a.reshape(len(a), -1, width).sum(-1)
    if sums.max() > LARGE:  # independent Gamma variables, given their sums
        each = stirling.at_arrays(stirling.log_gamma_density, a, np.log(x * np.repeat(sums, width, -1))) - np.log(x)
        return each.sum(-1) - stirling.at_arrays(stirling.log_gamma_density, sums, np.log(sums)).sum(-1)
    return (special.xlogy(a - 1, x) - special.gammaln(a)).sum(-1) + special.gammaln(sums).sum(-1)


def _stick_moments(width: int, a: np.ndarray, b: np.ndarray) -> laws.Law:
    """A weight is its own fraction times the earlier remainders, all independent."""
    a, b = (x.reshape(len(x), -1, width - 1) for x in (a, b))
    ones, moments = np.ones((*a.shape[:2], 1)), []
    for power in (1, 2):
        own, left = (special.poch(x, power) / special.poch(a + b, power) for x in (a, b))
        moments.append((np.dstack([own, ones]) * np.dstack([ones, left.cumprod(-1)])).reshape(len(a), -1))
    return laws.MomentsOnly(moments[0], moments[1] - moments[0] ** 2)


def _stick_density(width: int, x: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    rows = x.reshape(-1, width)
    left = rows[:, ::-1].cumsum(1)[:, ::-1]
    own, before, after = rows[:, :-1].ravel(), left[:, :-1].ravel(), left[:, 1:].ravel()
    each = special.xlogy(a - 1, own) + special.xlogy(b - 1, after) - (a + b - 1) * np.log(before)
    return (each - special.betaln(a, b)).sum(-1)


def _wishart_elements(d: int, degrees: np.ndarray, inverse_scale: np.ndarray) -> laws.Law:
    scale, n = np.linalg.inv(inverse_scale.reshape(*degrees.shape, d, d)), degrees[..., None, None]
    diagonal = np.diagonal(scale, axis1=-2, axis2=-1)
    variance = n * (scale**2 + diagonal[..., None] * diagonal[..., None, :])
    return laws.MomentsOnly((n * scale).reshape(inverse_scale.shape), variance.reshape(inverse_scale.shape))


def _wishart_density(d: int, x: np.ndarray, degrees: np.ndarray, inverse_scale: np.ndarray) -> np.ndarray:
    log_x = np.linalg.slogdet(x.reshape(-1, d, d))[1]
    log_inverse_scale = np.linalg.slogdet(inverse_scale.reshape(*degrees.shape, d, d) / 2)[1]
    each = (degrees - d - 1) / 2 * log_x + degrees / 2 * log_inverse_scale - special.multigammaln(degrees / 2, d)
    return each.sum(-1) - inverse_scale @ x / 2
