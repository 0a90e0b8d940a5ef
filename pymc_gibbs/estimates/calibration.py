"""Simulation-based calibration (Talts et al. 2018) of the plan for a model."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import scipy
import xarray as xr
from pymc.util import get_random_generator
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_gibbs.algebra.expression import take
from pymc_gibbs.drivers.assignment import assign_steps
from pymc_gibbs.drivers.base_step import PlannedStep, check_count
from pymc_gibbs.drivers.gibbs import Gibbs
from pymc_gibbs.drivers.sample.progress import progress_bar
from pymc_gibbs.errors import SamplingError
from pymc_gibbs.estimates.priors import unnormalised
from pymc_gibbs.estimates.runs import run_chain
from pymc_gibbs.estimates.verdicts import Calibration
from pymc_gibbs.graph.compat.sample_call import all_methods
from pymc_gibbs.graph.detached import lowered
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.starts import ZeroProbability
from pymc_gibbs.plan.target import log_joint
from pymc_gibbs.runtime.program import Point

LOG_DENSITY = "log density"
MOST_ELEMENTS = 16  # tested, of each variable
COMPARED, LAG = 100, 10  # draws that a true value is ranked among, and stored draws from one to the next
THINNINGS, TUNE = (1, 8, 64), 300
MOST_CORRELATION = 0.15


def calibrate(
    model: pm.Model | None = None,
    simulations: int = 100,
    *,
    step: Any = None,
    from_truth: bool = False,
    alpha: float = 0.01,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Calibration:
    """Check the sampler on this model, by simulation-based calibration (Talts et al. 2018).

    Each simulation draws variables and data from the model, plans and samples for those data, and ranks the
    true values among the draws, which are thinned until they are nearly uncorrelated. A right sampler gives
    uniform ranks. Up to 16 elements of each variable are tested, and the joint log density, which also exposes
    a sampler that ignores the data. Variables that would be left to PyMC stay at their true values.
    The model is not changed.

    Parameters
    ----------
    model : pymc.Model, optional
    simulations : int, default 100
        100 show a bias of half a posterior standard deviation; four times as many, half of that.
    step : one of this package's compiled steps, or a list of them, optional
        By default ``Gibbs()``.
    from_truth : bool, default False
        Start each chain at the true values, not dispersed. This tests the updates alone, in a model with modes
        that chains do not move between, such as a mixture whose labels can switch.
    alpha : float, default 0.01
        The chance that a right sampler fails for any variable.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True

    Returns
    -------
    Calibration
        With `passed`, `verdicts`, `p_values`, `ranks` and `plot()`.

    Raises
    ------
    ValueError
        If the model cannot be simulated: it has an improper prior, a Potential, a transform that truncates a
        prior, or a distribution without a random method. Also if a simulation cannot be sampled.
    """
    model, rng = pm.modelcontext(model), get_random_generator(random_seed)
    simulations = check_count("simulations", simulations, 10)
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
    posterior = Posterior(model)
    if obstacle := unnormalised(posterior.graph):
        raise ValueError(f"calibrate must simulate from the model, and cannot: {obstacle}.")
    assignments = assign_steps(
        _checked_steps(model, Gibbs.on(posterior) if step is None else step), posterior=posterior
    )
    requests = [assignment.request for assignment in assignments]
    sizes = {name: u.var.size for name, u in posterior.graph.unknowns.items() if u.var.size}
    tested = {
        name: _some(size) for name, size in sizes.items() if any(name in assignment.names for assignment in assignments)
    }
    truths, results = _simulate(model, simulations, rng), []
    with progress_bar(bool(progressbar), "simulations") as bar:
        task, began = bar.add_task("Calibrating", total=simulations, speed=0), time.perf_counter()
        for k, own in enumerate(rng.spawn(simulations)):
            try:
                results.append(_rank(model, {n: x[k] for n, x in truths.items()}, requests, tested, from_truth, own))
            except (ValueError, SamplingError) as error:
                raise ValueError(
                    f"Simulation {k} could not be sampled. Very vague priors give values that no float holds; "
                    f"if so, calibrate with tighter ones. The cause: {error}"
                ) from error
            bar.update(task, advance=1, speed=(k + 1) / (time.perf_counter() - began), refresh=True)
    ranks = {
        name: xr.DataArray(
            [result[name][0] for result in results], {"simulation": np.arange(simulations), f"{name}_element": elements}
        )
        for name, elements in (tested | {LOG_DENSITY: _some(1)}).items()
    }
    unmixed = {name: 1 - float(np.mean([result[name][1] for result in results])) for name in ranks}
    return Calibration(xr.Dataset(ranks), unmixed, [name for name in sizes if name not in tested], alpha)


def _some(size: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, MOST_ELEMENTS)).round().astype(int)


def _checked_steps(model: pm.Model, step: Any) -> list[PlannedStep]:
    steps = all_methods(step)
    if not steps or not all(isinstance(x, PlannedStep) and x.compiled for x in steps):
        raise TypeError("step must be one of this package's steps that run in compiled code, or a list of them.")
    if any(x.model is not model for x in steps):
        raise ValueError("A step was built for another model.")
    return steps


def _simulate(model: pm.Model, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """By PyMC's own generators, on a copy of the graph so that the model's are not reseeded."""
    generators = [x for x in ancestors(model.basic_RVs) if x.owner is None and isinstance(x.type, RandomType)]
    copies = clone_replace(model.basic_RVs, {x: pytensor.shared(np.random.default_rng(0)) for x in generators})
    try:
        draws = pm.draw(lowered(copies), count, random_seed=rng, mode="FAST_COMPILE")
    except NotImplementedError as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"calibrate must simulate from the model, and cannot: {cause}") from error
    return {rv.name: values for rv, values in zip(model.basic_RVs, draws, strict=True)}


def _with_data(model: pm.Model, values: Mapping[str, np.ndarray]) -> pm.Model:
    """A twin that shares all but the observations. `pm.observe` is slower, and refuses initial values."""
    twin = object.__new__(type(model))
    observed = {rv: pt.constant(values[rv.name]) for rv in model.observed_RVs}
    twin.__dict__.update(model.__dict__, rvs_to_values={**model.rvs_to_values, **observed})
    return twin


def _rank(
    model: pm.Model,
    values: Mapping[str, np.ndarray],
    requests: Sequence[Request],
    tested: Mapping[str, np.ndarray],
    from_truth: bool,
    rng: np.random.Generator,
) -> dict[str, tuple[np.ndarray, bool]]:
    """For each quantity, the ranks of its true values, and whether its chain mixed."""
    true = {rv.name: values[rv.name] for rv in model.free_RVs}
    posterior = Posterior(_with_data(model, values), true)
    target, unknowns = posterior.target, posterior.graph.unknowns
    plans = [(posterior.plan(request), request) for request in requests]
    moved = {v.name for planned, _ in plans for v in planned.variables}
    truth = {u.var: np.clip(u.flattened(true[name]).astype(float), *u.var.interval) for name, u in unknowns.items()}
    # A variable that has no update for these data stays true; it then counts as not having mixed.
    start = truth if from_truth else _dispersed(posterior, true, moved, rng) or truth
    nodes = {name: take(unknowns[name].var, elements) for name, elements in tested.items()}
    nodes[LOG_DENSITY] = log_joint(target)
    may_rest = {LOG_DENSITY, *(name for name in moved if unknowns[name].var.integer)}
    for thin in THINNINGS:
        draws = run_chain(plans, nodes, start, rng, TUNE * thin, COMPARED * LAG, thin)
        mixed = {name: _has_mixed(x, name in may_rest) for name, x in draws.items()}
        if all(mixed.values()):
            break
    target.point = truth
    exact = dict(zip(nodes, target.evaluate(list(nodes.values())), strict=True))
    return {name: (_fractional_rank(exact[name], x[LAG - 1 :: LAG], rng), mixed[name]) for name, x in draws.items()}


def _dispersed(
    posterior: Posterior, true: Mapping[str, Any], moved: set[str], rng: np.random.Generator
) -> Point | None:
    """A start as `sample` makes it; None if the support is too small to find without the true values."""
    try:
        return posterior.start({name: x for name, x in true.items() if name not in moved}, rng)
    except ZeroProbability:
        return None


def _has_mixed(draws: np.ndarray, may_rest: bool) -> bool:
    varying = np.ptp(draws, axis=0) > 0
    ranks = scipy.stats.rankdata(draws[:, varying], axis=0) - (len(draws) + 1) / 2
    correlations = (ranks[LAG:] * ranks[:-LAG]).sum(0) / (ranks**2).sum(0)
    return bool((may_rest or varying.all()) and (correlations < MOST_CORRELATION).all())


def _fractional_rank(true: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Exactly uniform on (0, 1) if all are exchangeable: ties, also to within rounding, are broken at random."""
    tied = np.isclose(draws, true, rtol=1e-12, atol=0)
    below = ((draws < true) & ~tied).sum(0)
    return (below + rng.random(true.size) * (tied.sum(0) + 1)) / (len(draws) + 1)
