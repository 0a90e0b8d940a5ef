"""The marginal likelihood by Chib (1995): m(y) = p(y, θ*) / p(θ* | y), at any point θ*.

The ordinate p(θ* | y) is a product over blocks, each given those before it. Each factor is the average of a
full conditional, over a reduced run in which the earlier blocks stay at θ*.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.drivers.base_step import check_count
from pymc_gibbs.drivers.independence import rough_variables
from pymc_gibbs.errors import NotConjugateError
from pymc_gibbs.estimates.averages import quoted, spans
from pymc_gibbs.estimates.conditionals import find_conditionals
from pymc_gibbs.estimates.fit import checked_draws
from pymc_gibbs.estimates.mcse import MOST_NUMBERS, Batches
from pymc_gibbs.estimates.piece import Piece
from pymc_gibbs.estimates.priors import custom_prior, unnormalised
from pymc_gibbs.estimates.quadrature import POINTS
from pymc_gibbs.estimates.runs import run_chain
from pymc_gibbs.estimates.stored import Replay, Rows
from pymc_gibbs.estimates.switching import switching_labels, unvisited_mirror, unvisited_swap
from pymc_gibbs.plan.gaussian.solvers import MOST_DENSE
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.target import log_joint

MOST_TURNS = 64  # elements of a block that are coupled, and have no joint density
LEAST_EFFECTIVE = 25  # draws that carry an ordinate's average
TUNE = 500


def log_evidence(
    idata: Any, *, model: pm.Model | None = None, draws: int | None = None, random_seed: Any = 0
) -> xr.DataArray:
    """The log marginal likelihood, by Chib's (1995) method. A difference of two is a log Bayes factor.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws of all the free variables, from any sampler.
    model : pymc.Model, optional
    draws : int, optional
        The length of each reduced run. By default as many as `idata` holds, and at least 1,000.
    random_seed : int or numpy.random.Generator, default 0

    Returns
    -------
    xarray.DataArray
        A scalar. Its coordinate "mcse" is the standard error, which is 0 where the answer is exact.

    Raises
    ------
    ValueError
        For an improper prior, a Potential, a `CustomDist` prior, a transform that truncates a prior, a
        mixture whose labels could switch, a second mode of opposite signs or swapped elements, or draws that
        do not fit the model.
    NotConjugateError
        If a variable has no exact conditional. `importance_sample` may then give the evidence.

    Warns
    -----
    UserWarning
        If a few draws carry an average, so that neither it nor its standard error can be trusted.
    """
    model, rng = pm.modelcontext(model), get_random_generator(random_seed)
    posterior = Posterior(model)
    graph, target = posterior.graph, posterior.target
    if obstacle := unnormalised(graph) or custom_prior(graph):
        raise ValueError(f"The evidence is not defined: {obstacle}.")
    if name := switching_labels(graph):
        raise ValueError(
            f"The labels of {name!r} choose among components with unknown parameters. Label switching gives such a "
            "mixture several modes, and Chib's estimate is too low by up to log K! if the chain misses them."
        )
    stored = checked_draws(idata, posterior)
    count = max(1000, stored.chains * stored.length) if draws is None else check_count("draws", draws, 2)
    rows, batches = stored.rows(list(target.unknowns), "The evidence"), stored.batches
    target.point = target.point | {v: x[-1] for v, x in rows.items()}
    for find, change in ((unvisited_mirror, "Changing the signs"), (unvisited_swap, "Swapping two elements")):
        if variables := find(target, rows):
            raise ValueError(
                f"{change} of {quoted(variables)} gives another mode, which the chains seldom or never cross to, so "
                "Chib's estimate would be wrong. Use priors that allow one mode only, or draw more."
            )
    found = find_conditionals(posterior, list(graph.unknowns), MOST_DENSE, "a pass")
    for block, pieces in found.blocks.items():
        if (turns := sum(len(_turns(piece)) for piece in pieces)) > MOST_TURNS:
            reason = f"its density needs {turns:,} conditionals in turn, and the limit is {MOST_TURNS}"
            found.reasons.update({v.name: reason for v in block})
    if found.reasons:
        advice = "" if rough_variables(target, list(target.unknowns)) else "\nimportance_sample can give the evidence."
        raise NotConjugateError(
            f"log_evidence needs the density of each conditional, and has none for{found.refusals()}{advice}"
        )

    # The last ordinate needs no average over other blocks, so the largest block goes there.
    blocks = sorted(found.blocks, key=lambda block: (target.is_childless(block[0]), sum(v.size for v in block)))
    ordinate, variance = 0.0, 0.0
    for k, block in enumerate(blocks):
        free = [v for later in blocks[k:] for v in later]
        replays = [Replay(piece.parameters, piece.first, rng) for piece in found.blocks[block]]
        exact = all(replay.variables.isdisjoint(free) for replay in replays)
        if k and not exact:
            request = Request(tuple(v.name for v in free))
            run = run_chain(
                [(posterior.plan(request), request)], {v.name: v for v in free}, target.point, rng, TUNE, count
            )
            rows, batches = {v: run[v.name] for v in free}, Batches(1, count)
        if not (k and exact):
            typical = _typical(rows, block)
            target.point = target.point | {v: x[typical] for v, x in rows.items()}
        length = 1 if exact else len(rows[block[0]])
        states = {v: np.broadcast_to(x, (length, x.size)) for v, x in target.point.items()} | ({} if exact else rows)
        point = np.concatenate([target.point[v] for v in block])
        logs = _ordinates(block, found.blocks[block], replays, states, point)
        value, error = (logs[0], 0.0) if exact else _log_mean(logs, batches, block)
        ordinate, variance = ordinate + value, variance + error**2
    result = target.evaluate([log_joint(target)])[0][0] - ordinate
    if not np.isfinite(result):
        raise ValueError("The model's density is zero or infinite at the draws. Are they from this model?")
    return xr.DataArray(result, {"mcse": np.sqrt(variance)}, name="log_evidence")


def _typical(rows: Rows, block: Sequence[Var]) -> int:
    """The draw nearest the block's median: in the support, and unlike the mode never in a funnel's neck."""
    values = np.hstack([rows[v] for v in block])
    distances = np.abs(values - np.median(values, axis=0))
    spread = distances.mean(0)
    return int(np.argmin(((distances / np.where(spread > 0, spread, 1)) ** 2).sum(1)))


def _turns(piece: Piece) -> list[np.ndarray]:
    places = np.arange(piece.members.size)
    return list(places[:, None]) if piece.coupled else [places]


@np.errstate(all="ignore")
def _ordinates(
    block: Sequence[Var], pieces: Sequence[Piece], replays: Sequence[Replay], states: Rows, point: np.ndarray
) -> np.ndarray:
    """From each state, the log density with which a Gibbs pass over the block arrives at `point`.

    The pass leaves the posterior invariant, so these average to its ordinate.
    """
    values = np.hstack([states[v] for v in block])
    states = states | {v: values[:, span] for v, span in spans(block).items()}
    logs = np.zeros(len(values))
    for piece, replay in zip(pieces, replays, strict=True):
        for turn in _turns(piece):
            members = piece.members[turn]
            live, step = np.flatnonzero(logs > -np.inf), max(1, MOST_NUMBERS // (replay.width + POINTS * turn.size))
            for chosen in (live[start : start + step] for start in range(0, live.size, step)):
                parameters = replay(states, chosen)
                if piece.joint:
                    logs[chosen] += piece.joint(point, *parameters)
                else:
                    logs[chosen] += piece.law(*parameters).select(turn).log_density(point[members]).sum(-1)
            values[:, members] = point[members]
    return logs


def _log_mean(logs: np.ndarray, batches: Batches, block: Sequence[Var]) -> tuple[float, float]:
    with np.errstate(invalid="ignore"):
        weights = np.exp(logs - logs.max())
    mean, error = batches.estimate(batches.means(weights.__getitem__))
    effective = weights.sum() ** 2 / (weights @ weights)
    if effective < LEAST_EFFECTIVE or error > 0.3 * mean:
        warnings.warn(
            f"The ordinate of {quoted(block)} rests on about {min(effective, (mean / error) ** 2):.0f} draws, so the "
            "evidence and its standard error are unreliable. Check that the chains agree, and use more draws.",
            stacklevel=3,
        )
    return logs.max() + np.log(mean), float(error / mean)
