"""Posterior moments and class probabilities, averaged over full conditionals."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_gibbs.algebra.expression import Var, add, constant, substitute
from pymc_gibbs.drivers.base_step import free_names
from pymc_gibbs.errors import NotConjugateError
from pymc_gibbs.estimates.averages import MOST_JOINT, Averager, quoted, spans
from pymc_gibbs.estimates.conditionals import find_conditionals, label_piece
from pymc_gibbs.estimates.fit import checked_draws
from pymc_gibbs.estimates.laws import Categorical, Law
from pymc_gibbs.estimates.piece import Piece
from pymc_gibbs.estimates.stored import STATISTICS, Stored, labelled
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.plan.labels import value_count
from pymc_gibbs.plan.posterior import Posterior

_log = logging.getLogger("pymc_gibbs")


def rao_blackwell(
    idata: Any, var_names: str | Sequence[str] | None = None, *, model: pm.Model | None = None, random_seed: Any = 0
) -> xr.Dataset:
    """Posterior means, standard deviations and class probabilities, averaged over full conditionals.

    Each draw contributes the exact moments of a variable given the others, in place of its one value
    (Gelfand and Smith 1990). The draws may come from any sampler.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It must hold the variables that the conditionals depend on.
    var_names : str or list of str, optional
        Free variables, or a `pm.Mixture` for its labels. By default all that have an exact conditional.
    model : pymc.Model, optional
    random_seed : int or numpy.random.Generator, default 0
        For the latents of augmented conditionals, which are drawn again at each draw.

    Returns
    -------
    xarray.Dataset
        Each variable with its dims and a "statistic" dimension: "mean", "sd", "mcse_mean" and "mcse_sd".
        For a variable with finitely many values, and for the labels of a `pm.Mixture`, also
        ``<name>_probability`` and ``<name>_probability_mcse``, with a last dimension ``<name>_class``.

    Raises
    ------
    NotConjugateError
        If a variable in `var_names` has no exact conditional.
    ValueError
        If the draws do not fit the model as it is now.
    """
    model, rng = pm.modelcontext(model), get_random_generator(random_seed)
    posterior = Posterior(model)
    stored, unknowns = checked_draws(idata, posterior), posterior.graph.unknowns
    mixtures = {factor.name: factor for factor in posterior.graph.factors if factor.label is not None}
    if var_names is None:
        wanted = [*unknowns, *mixtures]
    else:
        given = var_names if isinstance(var_names, list | tuple | set) else [var_names]
        wanted = [x if isinstance(x, str) and x in mixtures else free_names(model, x)[0] for x in given]
    arrays: dict[str, dict[str, xr.DataArray]] = {name: {} for name in wanted}
    found = find_conditionals(posterior, [name for name in unknowns if name in arrays], MOST_JOINT, "moments")
    if found.reasons and (var_names is not None or not (found.blocks or mixtures)):
        raise NotConjugateError(f"rao_blackwell needs exact conditionals, and has none for{found.refusals()}")
    if found.reasons:
        _log.warning("rao_blackwell leaves out%s", found.refusals())

    for block, pieces in found.blocks.items():
        moments, probabilities = _estimates(stored, block, pieces, rng)
        for v, span in spans(block).items():
            shape, own = unknowns[v.name].model_shape, unknowns[v.name].in_model_order(moments[:, span])
            arrays[v.name][v.name] = labelled(model, v.name, own, shape, {"statistic": STATISTICS})
            arrays[v.name] |= _classes(model, v.name, v, shape, probabilities[..., span])
    for name in [name for name in mixtures if name in wanted]:
        label, piece = _mixture_labels(mixtures[name])
        shape = unknowns[name].shape if name in unknowns else posterior.graph.observed[name].shape
        rows = next((shape[:k] for k in range(len(shape), -1, -1) if math.prod(shape[:k]) == label.size), None)
        probabilities = _estimates(stored, [label], [piece], rng)[1]
        arrays[name] |= _classes(model, name, label, (label.size,) if rows is None else rows, probabilities)
    return xr.Dataset({key: array for own in arrays.values() for key, array in own.items()})


def _mixture_labels(factor: Factor) -> tuple[Var, Piece]:
    label, joint = factor.label, add(*(part.logp for part in factor.parts))
    assert label is not None
    logits = [substitute(joint, {label: constant(c, label.size)}) for c in range(value_count(label))]
    return label, label_piece(label, np.arange(label.size), logits)


@np.errstate(all="ignore")
def _estimates(
    stored: Stored, block: Sequence[Var], pieces: Sequence[Piece], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics by element; and the probabilities and their errors, by class and element."""
    size, x = sum(v.size for v in block), block[0]
    classes = value_count(x) if x.integer and np.isfinite(x.interval).all() and not pieces[0].moments_only else 0
    moments, probabilities = np.empty((len(STATISTICS), size)), np.empty((2, classes, size))
    for piece in pieces:
        averager = Averager(stored, piece, quoted(block), rng)
        # Squares are taken about a typical value, so that a large mean does not cancel the variance.
        centre = np.nan_to_num(averager.law(slice(1)).moments()[0][0], posinf=0)

        def statistics(law: Law, centre: np.ndarray = centre) -> np.ndarray:
            mean, variance = law.moments()
            extra = list(np.exp(law.log_probabilities)) if isinstance(law, Categorical) else []
            return np.stack([mean - centre, variance + (mean - centre) ** 2, *extra], axis=1)

        means = averager.batch_means(statistics)
        estimates, errors = stored.batches.estimate(means)
        first, second = estimates[:2]
        sd = np.where(np.isinf(second), np.inf, np.sqrt(np.maximum(second - first**2, 0)))
        variance_error = stored.batches.estimate(means[:, 1] - 2 * first * means[:, 0])[1]
        moments[:, piece.members] = centre + first, sd, errors[0], np.where(sd > 0, variance_error / (2 * sd), 0)
        probabilities[..., piece.members] = estimates[2:], errors[2:]
    return moments, probabilities


def _classes(
    model: pm.Model, name: str, label: Var, shape: Sequence[int], probabilities: np.ndarray
) -> dict[str, xr.DataArray]:
    if not probabilities.size:
        return {}
    dim, values = f"{name}_class", int(label.lower) + np.arange(value_count(label))
    return {
        f"{name}_{suffix}": labelled(model, name, table, shape, {dim: values}).transpose(..., dim)
        for suffix, table in zip(("probability", "probability_mcse"), probabilities, strict=True)
    }
