"""Marginal posterior densities, averaged over full conditionals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.drivers.base_step import free_names
from pymc_gibbs.errors import NotConjugateError
from pymc_gibbs.estimates.averages import MOST_JOINT, Averager
from pymc_gibbs.estimates.conditionals import find_conditionals
from pymc_gibbs.estimates.fit import checked_draws
from pymc_gibbs.estimates.laws import Law
from pymc_gibbs.estimates.stored import Stored, labelled
from pymc_gibbs.plan.gaussian.bounds import own_bounds
from pymc_gibbs.plan.posterior import Posterior

GRID = 200
MOST_VALUES = 1000  # of a discrete variable, in the default grid


def marginal_density(
    idata: Any,
    var_name: str,
    values: Any = None,
    *,
    coords: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
    random_seed: Any = 0,
) -> xr.DataArray:
    """The marginal posterior density of each element of a variable, as an average of its conditionals.

    It needs no bandwidth, and is right at bounds and in the tails, where a kernel estimate is not.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_name : str
        A free variable.
    values : one-dimensional array, optional
        Where to evaluate the density. By default a grid over each element's draws.
    coords : dict, optional
        The elements to keep, as for `xarray.DataArray.sel`.
    model : pymc.Model, optional
    random_seed : int or numpy.random.Generator, default 0
        For the latents of augmented conditionals.

    Returns
    -------
    xarray.DataArray
        The density, or a discrete variable's probability, with the variable's dims and then "point".
        Its coordinates "value" and "mcse" hold the points and the standard errors.

    Raises
    ------
    NotConjugateError
        If the variable has no exact conditional, or is a Wishart matrix.
    ValueError
        If the draws do not fit the model as it is now.
    """
    model = pm.modelcontext(model)
    posterior = Posterior(model)
    name, *others = free_names(model, var_name)
    if others:
        raise ValueError("marginal_density takes one variable at a time.")
    stored = checked_draws(idata, posterior)
    return density_of(posterior, stored, name, elements_of(stored, name, coords), values, random_seed)


def elements_of(stored: Stored, name: str, coords: Mapping[str, Any] | None) -> xr.DataArray:
    """The flat positions of the chosen elements."""
    unknown = stored.graph.unknowns[name]
    positions = unknown.in_model_order(np.arange(unknown.var.size))
    return labelled(stored.graph.model, name, positions, positions.shape, {}).sel(coords or {})


def density_of(
    posterior: Posterior, stored: Stored, name: str, elements: xr.DataArray, values: Any, random_seed: Any
) -> xr.DataArray:
    unknown, rng = posterior.graph.unknowns[name], get_random_generator(random_seed)
    found = find_conditionals(posterior, [name], MOST_JOINT)
    if unknown.kind == "covariance":
        found.reasons[name] = "the elements of a Wishart matrix have no density here"
    if any(piece.moments_only for piece in found.blocks.get((unknown.var,), ())):
        found.reasons.setdefault(name, "only the means and variances of its elements are known here")
    if found.reasons:
        raise NotConjugateError(
            f"A marginal density needs an exact conditional, and there is none for{found.refusals()}"
        )
    x, chosen = unknown.var, elements.values.ravel()
    if not chosen.size:
        raise ValueError(f"No element of {name!r} is chosen.")
    if values is None:
        grid = _grid(x, stored.rows([x], "The default grid")[x][:, chosen])
    elif np.ndim(values) > 1 or not np.size(values) or not np.isfinite(values).all():
        raise ValueError("values must be a one-dimensional array of finite numbers.")
    else:
        grid = np.repeat(np.reshape(values, (-1, 1)).astype(float), chosen.size, 1)

    results = np.empty((2, *grid.shape))
    for piece in found.blocks[(x,)]:
        if not (own := np.isin(chosen, piece.members)).any():
            continue
        places, points = np.searchsorted(piece.members, chosen[own]), grid[:, None, own]

        def density(law: Law, places: np.ndarray = places, points: np.ndarray = points) -> np.ndarray:
            return np.exp(law.select(places).log_density(points)).swapaxes(0, 1)

        with np.errstate(all="ignore"):
            means = Averager(stored, piece, repr(name), rng).batch_means(density, points.size)
            results[..., own] = stored.batches.estimate(means)
    dims = (*elements.dims, "point")
    estimate, error, value = (table.T.reshape(*elements.shape, -1) for table in (*results, grid))
    coords = {**elements.coords, "value": (dims, value), "mcse": (dims, error)}
    return xr.DataArray(estimate, coords, dims, name)


def _grid(x: Var, draws: np.ndarray) -> np.ndarray:
    lower, upper = own_bounds(x)
    if x.integer:
        low, high = (lower, upper) if upper - lower < MOST_VALUES else (draws.min(), draws.max())
        values = np.unique(draws) if high - low >= MOST_VALUES else np.arange(low, high + 1)
        return np.repeat(values[:, None], draws.shape[1], 1)
    low, high = np.quantile(draws, [0.001, 0.999], axis=0)
    low, high = np.maximum(lower, low - 0.15 * (high - low)), np.minimum(upper, high + 0.15 * (high - low))
    # A density may be infinite at a bound, so the grid stops just short.
    return low + (high - low) * np.linspace(1e-3, 1 - 1e-3, GRID)[:, None]
