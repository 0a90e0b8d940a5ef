"""What each of our steps does in one call of `pm.sample`."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pymc_gibbs.drivers.assignment import (
    Assignable,
    Assignment,
    assign_steps,
    pymc_assigns_nuts,
    pymc_reports,
    unassigned,
)
from pymc_gibbs.drivers.initial_values import InitialValues
from pymc_gibbs.drivers.message import FEW_DRAWS
from pymc_gibbs.drivers.statistics import reported_by
from pymc_gibbs.graph.compat.sample_call import SampleCall
from pymc_gibbs.graph.compat.step_protocol import LOGP_STAT, nuts_options, step_names
from pymc_gibbs.plan.request import Request

HAMILTONIAN_OPTIONS = ("target_accept", "max_treedepth")

_log = logging.getLogger("pymc_gibbs")


@dataclass(frozen=True)
class Role:
    """Plain data. PyMC is told `names` and `stats` once, so they hold for the whole run.

    The step that has the user's `initial` values disperses the other variables at the start of each chain.
    `draws` and `tune` are those of the call, where one is seen. A step that `warns` checks each chain at its end.
    """

    request: Request
    names: tuple[str, ...]
    stats: tuple[str, ...]
    initial: InitialValues | None = None
    draws: int | None = None
    tune: int | None = None
    warns: bool = False
    quiet: bool = False

    @classmethod
    def alone(cls, assignment: Assignment) -> "Role":
        """For a step that sees no call. Other steps may be beside it all the same, and then no draw is wrong."""
        (stats,) = reported_by([assignment], not unassigned([assignment]), not pymc_assigns_nuts([assignment], ()))
        return cls(assignment.request, assignment.names, stats)


def hamiltonian_options(nuts: Mapping[str, Any]) -> dict[str, Any]:
    """Those of NUTS's options that a request carries, checked."""
    options = {name: nuts[name] for name in HAMILTONIAN_OPTIONS if name in nuts}
    accept, depth = options.get("target_accept", 0.8), options.get("max_treedepth", 10)
    if not (isinstance(accept, Real) and 0 < float(accept) < 1):
        raise ValueError(f"target_accept must be between 0 and 1, not {accept!r}.")
    if not (isinstance(depth, Real) and float(depth) >= 1 and float(depth).is_integer()):
        raise ValueError(f"max_treedepth must be an integer of at least 1, not {depth!r}.")
    return {name: int(x) if name == "max_treedepth" else float(x) for name, x in options.items()}


def cast(call: SampleCall, ours: Sequence[Assignable]) -> list[tuple[Assignment, Role]]:
    theirs = [step for step in call.steps if not any(step is x for x in ours)]
    assignments = assign_steps(ours, theirs, hamiltonian_options(call.step_options.get("nuts") or {}))
    _take_over_options(call, assignments, theirs)
    last = not unassigned(assignments, theirs) and call.steps[-1] is ours[-1]
    logp = last and not pymc_reports(LOGP_STAT, assignments, theirs)
    stats = reported_by(assignments, logp, not pymc_reports("diverging", assignments, theirs))
    initial = InitialValues(assignments[0].posterior.graph.model, call.initvals)
    warns = call.checks and (call.draws or 0) >= FEW_DRAWS
    return [
        (
            x,
            Role(
                x.request,
                x.names,
                names,
                initial if x is assignments[0] else None,
                call.draws,
                call.tune,
                warns,
                call.quiet,
            ),
        )
        for x, names in zip(assignments, stats, strict=True)
    ]


def _take_over_options(call: SampleCall, assignments: Sequence[Assignment], theirs: Sequence[Any]) -> None:
    """PyMC raises on options for a step that it does not assign, as where ours have taken that step's variables."""
    idle = set() if unassigned(assignments, theirs) else step_names() - {"nuts"}
    nuts = call.step_options.get("nuts") or {}
    if not pymc_reports("diverging", assignments, theirs) and set(nuts) <= nuts_options():
        idle.add("nuts")
    for name in sorted(idle.intersection(call.step_options)):
        options = call.withdraw(name) or {}
        if used := [key for key in options if name == "nuts" and key in HAMILTONIAN_OPTIONS]:
            _log.info("PyMC's NUTS is not needed, so %s applies to Gibbs's own NUTS.", ", ".join(used))
        if unused := [key for key in options if key not in used]:
            _log.warning("PyMC's step %r is not needed, so these are not used: %s.", name, ", ".join(unused))
