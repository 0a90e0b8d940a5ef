"""The arguments of the `pm.sample` call that is running a step. Nothing else reads the call stack.

PyMC shows a step neither its companions, nor the options for NUTS, nor which starting values are the user's. A step
that finds no call plays alone: it starts from the point that it is given, and PyMC refuses options that nothing uses.
"""

import inspect
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pymc.step_methods.compound import CompoundStep

DEFAULT_TUNE = 1000  # PyMC's


def all_methods(step: Any) -> list[Any]:
    parts = step.methods if isinstance(step, CompoundStep) else step if isinstance(step, list | tuple) else None
    return [step] if parts is None else [method for part in parts for method in all_methods(part)]


@dataclass(frozen=True, eq=False)
class SampleCall:
    steps: list[Any]
    initvals: Any
    step_options: dict[str, Any]  # the call's own `**kwargs`, which therefore tell it from any other
    draws: int | None = None
    tune: int | None = None
    checks: bool = False  # whether it wants to hear of poor draws
    quiet: bool = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SampleCall) and other.step_options is self.step_options

    @classmethod
    def running(cls, step: Any) -> "SampleCall | None":
        """The innermost call, if `step` is one of its steps. A forked worker inherits its parent's stack."""
        call = cls.innermost()
        return call if call and any(x is step for x in call.steps) else None

    @classmethod
    def innermost(cls) -> "SampleCall | None":
        frame = inspect.currentframe()
        while frame is not None:
            if frame.f_code.co_name == "sample" and frame.f_globals.get("__name__") == "pymc.sampling.mcmc":
                local = frame.f_locals
                steps, options = all_methods(local.get("step")), local.get("kwargs")
                found = "initvals" in local and isinstance(options, dict)
                tune = DEFAULT_TUNE if local.get("tune", ...) is None else local.get("tune")
                counts = [int(x) if isinstance(x, Integral) else None for x in (local.get("draws"), tune)]
                quiet = bool(local.get("quiet"))
                checks = bool(local.get("compute_convergence_checks")) and not quiet
                return (
                    cls(steps, local["initvals"], local["kwargs"], counts[0], counts[1], checks, quiet)
                    if found
                    else None
                )
            frame = frame.f_back
        return None

    def withdraw(self, name: str) -> Any:
        """Take a step's options away from PyMC."""
        return self.step_options.pop(name)
