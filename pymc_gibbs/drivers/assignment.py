"""Divides a model's variables among the steps of one run."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pymc_gibbs.drivers.settling import Settling
from pymc_gibbs.errors import NotConjugateError
from pymc_gibbs.explanation import Plan, summarise
from pymc_gibbs.graph.detached import name_of
from pymc_gibbs.plan.iteration import stat_names
from pymc_gibbs.plan.planner import Planned
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.request import Request
from pymc_gibbs.runtime.program import Point


@dataclass(frozen=True, eq=False)
class Assignment:
    """A step's part of a run: a request, and its plan on one reading of the model."""

    posterior: Posterior
    request: Request
    planned: Planned
    _settlings: dict[frozenset[str], Settling] = field(default_factory=dict)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables that it updates."""
        updated = {v.name for v in self.planned.variables}
        return tuple(name for name in self.request.names if name in updated)

    @cached_property
    def summary(self) -> Plan:
        return summarise(self.planned, [self.posterior.graph.unknowns[name].var for name in self.request.names])

    @property
    def is_hamiltonian(self) -> bool:
        return "diverging" in stat_names(self.planned)

    def settled(self, start: Point, given: frozenset[str], rng: np.random.Generator) -> Point:
        """A start for warm-up, whose other variables fit those `given`. Plain Gibbs is to be seen as it is."""
        if not (given and self.request.moves and self.posterior.checked) or given.issuperset(self.names):
            return start
        if given not in self._settlings:
            self._settlings[given] = Settling(self.posterior, tuple(name for name in self.names if name not in given))
        return self._settlings[given](start, rng)


class Assignable(Protocol):
    def assignment(self, posterior: Posterior | None = None, request: Request | None = None) -> Assignment: ...


def with_reasons(plan: Mapping[str, Any], names: Sequence[str]) -> str:
    return "; ".join(f"{name!r} ({plan[name].reason})" if name in plan else repr(name) for name in names)


def _names_of(steps: Sequence[Any], posterior: Posterior) -> set[str]:
    model = posterior.graph.model
    return {name_of(model, model.values_to_rvs[x]) for step in steps for x in step.vars if x in model.values_to_rvs}


def unassigned(assignments: Sequence[Assignment], theirs: Sequence[Any] = ()) -> list[str]:
    """The variables for which PyMC will choose steps."""
    posterior = assignments[0].posterior
    taken = _names_of(theirs, posterior).union(*(assignment.names for assignment in assignments))
    return [name for name in posterior.graph.unknowns if name not in taken]


def pymc_assigns_nuts(assignments: Sequence[Assignment], theirs: Sequence[Any]) -> bool:
    """It does to any continuous variable that is left, unless that has no gradient."""
    return not all(map(assignments[0].posterior.graph.is_discrete, unassigned(assignments, theirs)))


def pymc_reports(stat: str, assignments: Sequence[Assignment], theirs: Sequence[Any]) -> bool:
    """Whether one of PyMC's steps, given or yet to be assigned, has a statistic that NUTS has."""
    return pymc_assigns_nuts(assignments, theirs) or any(
        stat in stats for step in theirs for stats in step.stats_dtypes
    )


def assign_steps(
    ours: Sequence[Assignable],
    theirs: Sequence[Any] = (),
    hamiltonian: Mapping[str, Any] | None = None,
    posterior: Posterior | None = None,
) -> list[Assignment]:
    """The assignment of each of our steps, beside `theirs`, which are PyMC's. `hamiltonian` has fields of a request.

    `Gibbs` gives up a variable that a more special step was given, unless it has an exact update for it.
    """
    assignments = [step.assignment(posterior) for step in ours]
    claimed = _names_of(theirs, assignments[0].posterior).union(
        *(assignment.names for assignment in assignments if assignment.request.rule)
    )
    options = {"hamiltonian": False} if pymc_reports("diverging", assignments, theirs) else hamiltonian or {}
    assignments = [
        _adjusted(step, assignment, claimed, options) for step, assignment in zip(ours, assignments, strict=True)
    ]
    names = [name for assignment in assignments for name in assignment.names]
    if len(set(names)) < len(names):
        twice = [repr(name) for name in dict.fromkeys(names) if names.count(name) > 1]
        raise ValueError(f"{', '.join(twice)} is in two Gibbs steps. Give each variable to one step.")
    return assignments


def _adjusted(
    step: Assignable, assignment: Assignment, claimed: Collection[str], options: Mapping[str, Any]
) -> Assignment:
    request = replace(assignment.request, **options) if assignment.is_hamiltonian else assignment.request
    if not request.rule:
        given_up = {name for name in assignment.names if name in claimed and not assignment.summary[name].exact}
        request = replace(request, names=tuple(name for name in request.names if name not in given_up))
    if request.names:
        with contextlib.suppress(NotConjugateError):
            return step.assignment(assignment.posterior, request)
    return assignment  # rather than nothing to do
