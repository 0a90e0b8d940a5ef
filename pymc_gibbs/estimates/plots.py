"""The plot of marginal densities, and the panels that all plots use."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gibbs.drivers.base_step import free_names
from pymc_gibbs.estimates.averages import MOST_JOINT
from pymc_gibbs.estimates.conditionals import find_conditionals
from pymc_gibbs.estimates.density import density_of, elements_of
from pymc_gibbs.estimates.fit import checked_draws
from pymc_gibbs.plan.posterior import Posterior

MOST_PANELS = 40  # ArviZ's own limit


def panels(count: int, ax: Any) -> np.ndarray:
    """`count` axes without a frame, as ArviZ draws them: the user's, or those of a new figure."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib") from error
        columns = 2 if count == 4 else min(count, 3)
        rows = math.ceil(count / columns)
        figure = plt.figure(figsize=(max(4 * columns, 5.5), 2.8 * rows + 0.5), layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    axes = np.ravel(ax)
    if axes.size < count:
        raise ValueError(f"The plot has {count} panels, and ax has {axes.size}.")
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def plot_marginal(
    idata: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    coords: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
    ax: Any = None,
    random_seed: Any = 0,
) -> np.ndarray:
    """Draw `marginal_density`, with a band of two standard errors, over the histogram of the draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_names : str or list of str, optional
        By default the variables that have an exact conditional, except vectors of labels.
    coords : dict, optional
        The elements to draw. Each gets a panel, and there may be 40.
    model : pymc.Model, optional
    ax : matplotlib Axes or array of them, optional
    random_seed : int or numpy.random.Generator, default 0
        For the latents of augmented conditionals.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
        One for each element.
    """
    model, coords = pm.modelcontext(model), dict(coords or {})
    posterior = Posterior(model)
    stored = checked_draws(idata, posterior)
    names = free_names(model, _plottable(posterior) if var_names is None else var_names)
    everything = {name: elements_of(stored, name, None) for name in names}
    if unused := set(coords).difference(*(x.dims for x in everything.values())):
        raise ValueError(f"coords names {sorted(unused)}, which are not dims of {list(names)}.")
    chosen = {name: x.sel({dim: coords[dim] for dim in x.dims if dim in coords}) for name, x in everything.items()}
    if (count := sum(x.size for x in chosen.values())) > MOST_PANELS:
        raise ValueError(f"That is {count} panels, and the limit is {MOST_PANELS}. Choose with var_names or coords.")
    densities = {name: density_of(posterior, stored, name, x, None, random_seed) for name, x in chosen.items()}
    axes = panels(count, ax)
    free = iter(axes)
    for name, elements in chosen.items():
        x = posterior.graph.unknowns[name].var
        draws = stored.rows([x], "The histogram")[x]
        for index in np.ndindex(elements.shape):
            panel, element = next(free), elements[index]
            _draw(panel, densities[name][index], draws[:, element.item()], x.integer)
            labels = ", ".join(str(element[dim].item()) for dim in everything[name].dims)
            panel.set_title(f"{name}[{labels}]" if labels else name)
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def _plottable(posterior: Posterior) -> list[str]:
    unknowns = posterior.graph.unknowns
    names = [n for n, u in unknowns.items() if u.kind != "covariance" and not (u.var.integer and u.var.size > 1)]
    refused = find_conditionals(posterior, names, MOST_JOINT).reasons
    return [name for name in names if name not in refused] or list(unknowns)  # which then say why not


def _draw(panel: Any, density: xr.DataArray, draws: np.ndarray, discrete: bool) -> None:
    value, estimate, error = density["value"].values, density.values, density["mcse"].values
    if discrete:
        seen, counts = np.unique(draws, return_counts=True)
        shown = (estimate > 1e-3 * estimate.max()) | np.isin(value, seen)
        panel.bar(seen, counts / draws.size, color="C0", alpha=0.3, label="draws")
        panel.errorbar(value[shown], estimate[shown], 2 * error[shown], fmt="o", color="C0", ms=4, label="conditionals")
        panel.locator_params(axis="x", integer=True)
    else:
        counts, edges = np.histogram(draws, 40, (max(value[0], draws.min()), min(value[-1], draws.max())))
        panel.stairs(counts / draws.size / np.diff(edges), edges, fill=True, color="C0", alpha=0.3, label="draws")
        panel.fill_between(
            value, np.maximum(estimate - 2 * error, 0), estimate + 2 * error, color="C0", alpha=0.4, lw=0
        )
        panel.plot(value, estimate, color="C0", label="conditionals")
    panel.set(yticks=[], ylim=(0, None))
    panel.spines["left"].set_visible(False)
