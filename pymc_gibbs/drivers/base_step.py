"""What all our step methods share: PyMC's protocol, on both of its lines."""

import inspect
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import get_random_generator

from pymc_gibbs.drivers.chain import SWEEPS_STAT
from pymc_gibbs.drivers.stepper import PymcPoint, Stepper
from pymc_gibbs.errors import NotConjugateError
from pymc_gibbs.explanation import Plan, summarise
from pymc_gibbs.plan.planner import Planned
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.request import Request


def free_names(model: pm.Model, variables: Any) -> tuple[str, ...]:
    """The names of free variables, given as random variables, their value variables, or names."""
    names = []
    for x in variables if isinstance(variables, list | tuple | set | frozenset) else [variables]:
        rv = (
            model.named_vars.get(x)
            if isinstance(x, str)
            else model.values_to_rvs.get(x, x)
            if hasattr(x, "owner")
            else x
        )
        if not any(rv is free for free in model.free_RVs):
            ours = any(rv is named for named in model.named_vars.values())
            cause = "it is observed, or data, or a Deterministic" if ours else "it does not belong to this model"
            raise ValueError(f"{getattr(x, 'name', None) or x!r} is not a free random variable: {cause}.")
        names.append(rv.name)
    if not names:
        raise ValueError("No free random variables to sample.")
    return tuple(dict.fromkeys(names))


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def all_methods(step: Any) -> list[Any]:
    parts = step.methods if isinstance(step, CompoundStep) else step if isinstance(step, list | tuple) else None
    return [step] if parts is None else [method for part in parts for method in all_methods(part)]


def check_disjoint(steps: Sequence[Any]) -> None:
    names = [name for step in steps if isinstance(step, PlannedStep) for name in step._request.names]
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"{', '.join(map(repr, twice))} is in two Gibbs steps. Give each variable to one step.")


class PlannedStep(BlockedStep):
    """A step whose updates the planner reads from the model."""

    name = "gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {SWEEPS_STAT: (int, [])}
    _advice = ""  # what to change, when the step cannot hold
    _compiled = True  # whether `sample` can run it without `pm.sample`

    def __new__(cls, *args: Any, **kwargs: Any) -> "PlannedStep":
        # The base class would keep the arguments for pickling, and demand a model when unpickling.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple, dict]:
        return (), {}

    def __getstate__(self) -> dict[str, Any]:
        """A plan holds addresses. It is built again from the model, and comes out the same."""
        return self.__dict__ | {"_stepper": None, "_running": False}

    def __init__(self, model: pm.Model, request: Request, sweeps: int | str, rng: Any) -> None:
        self._model = model
        self._request = replace(request, sweeps=None if sweeps == "auto" else check_count("sweeps", sweeps, 1))
        self.stats_dtypes = [{SWEEPS_STAT: int}]
        self.rng, self.tune = get_random_generator(rng), True
        self._running = self._disperse = self._disperse_others = False
        posterior = Posterior(model)
        planned = self._first_plan(posterior)
        self.vars = [model.rvs_to_values[model[name]] for name in self._request.names]
        self._stepper: Stepper | None = Stepper(posterior, planned, self._request)

    def _first_plan(self, posterior: Posterior) -> Planned:
        return self._plan(posterior)

    def _plan(self, posterior: Posterior) -> Planned:
        """The plan for all of this step's variables."""
        planned = posterior.plan(self._request)
        self._plan_summary = summarise(planned, [posterior.graph.unknowns[name].var for name in self._request.names])
        if refused := {
            v.name: why for v, why in planned.reasons.items() if v not in planned.variables
        } or self._objections(planned):
            raise self._refusal(refused)
        return planned

    def _objections(self, planned: Planned) -> dict[str, str]:
        """Why a valid plan is still not what this step stands for, by variable."""
        return {}

    def _refusal(self, reasons: dict[str, str]) -> NotConjugateError:
        lines = [f"  {name!r}: {reason}." for name, reason in reasons.items()]
        return NotConjugateError("\n".join([f"{type(self).__name__} cannot update", *lines, self._advice]))

    @property
    def plan(self) -> Plan:
        """How this step draws each of its variables, as `explain` shows it."""
        return self._plan_summary

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 starts each chain with this."""
        self.rng = get_random_generator(rng, copy=False)
        self._running, self._disperse, self.tune = False, True, True
        # PyMC has no hook that shows a step its companions, so look for the CompoundStep that called.
        frame, companions = inspect.currentframe(), []
        while frame is not None and isinstance(caller := frame.f_locals.get("self"), BlockedStep | CompoundStep):
            frame, companions = frame.f_back, all_methods(caller)
        check_disjoint(companions)
        self._disperse_others = len(companions) > 1 and companions[0] is self

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6 starts each chain with this."""
        self.set_rng(rng)
        self.tune = tune > 0

    def step(self, point: PymcPoint) -> tuple[PymcPoint, list[dict[str, Any]]]:
        stepper = self._stepper
        if stepper is None or not self._running or stepper.posterior.data.replaced():
            stepper, point = self._begin(point)
        if stepper.chain.tuning and not self.tune:
            stepper.chain.stop_tuning()
        return stepper.step(point), [{SWEEPS_STAT: stepper.sweeps}]

    def _prepared(self, hint: dict[str, np.ndarray] | None = None) -> Stepper:
        if hint or self._stepper is None or self._stepper.posterior.data.changed():
            posterior = Posterior(self._model, hint)
            self._stepper = Stepper(posterior, self._plan(posterior), self._request)
        self._stepper.begin(self.rng, self.tune)
        return self._stepper

    def _begin(self, point: PymcPoint) -> tuple[Stepper, PymcPoint]:
        stepper = self._prepared()
        values = stepper.decode(point)
        if not stepper.posterior.checked:
            unknowns = stepper.posterior.target.unknowns
            stepper = self._prepared({v.name: x.reshape(unknowns[v].shape) for v, x in values.items()})
            values = stepper.decode(point)
        posterior = stepper.posterior
        # The first step of a sweep disperses PyMC's variables too, which get no jitter beside a custom step.
        movable: Collection[Any] = values if self._disperse_others else stepper.owned if self._disperse else ()
        default = posterior.graph.start({}, np.random.default_rng(0))
        free = [v for v in movable if v.name not in posterior.graph.initialised and _is_default(values[v], default[v])]
        start = posterior.starts.disperse(values | {v: default[v] for v in free}, free, self.rng)
        self._running, self._disperse, self._disperse_others = True, False, False
        return stepper, stepper.encode(point, {v: start[v] for v in free})


def _is_default(value: np.ndarray, default: np.ndarray) -> bool:
    """NaN is what becomes of a default that its transform cannot hold."""
    return bool((np.isclose(value, default, rtol=1e-6, atol=1e-12) | np.isnan(value)).all())
