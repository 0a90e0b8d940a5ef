"""The arguments of the `pm.sample` call that is running a step.

PyMC shows a step neither its companions nor which starting values are the user's, so both are read from
the call stack. A step that something else drives finds no call, and starts from the point that it is given.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict
from pymc.step_methods.compound import CompoundStep
from pytensor.graph.basic import Variable

from pymc_gibbs.graph.detached import name_of


def all_methods(step: Any) -> list[Any]:
    parts = step.methods if isinstance(step, CompoundStep) else step if isinstance(step, list | tuple) else None
    return [step] if parts is None else [method for part in parts for method in all_methods(part)]


@dataclass(frozen=True)
class SampleCall:
    steps: list[Any]
    initvals: Any

    @classmethod
    def running(cls, step: Any) -> "SampleCall | None":
        """The innermost call, if `step` is one of its steps. A forked worker inherits its parent's stack."""
        frame = inspect.currentframe()
        while frame is not None:
            if frame.f_code.co_name == "sample" and frame.f_globals.get("__name__") == "pymc.sampling.mcmc":
                steps = all_methods(frame.f_locals.get("step"))
                return cls(steps, frame.f_locals.get("initvals")) if any(x is step for x in steps) else None
            frame = frame.f_back
        return None


class InitialValues:
    """`initvals` as plain data: for each chain, values or strategies by the names of free variables."""

    def __init__(self, model: pm.Model, initvals: Any, chains: int | None = None) -> None:
        each = [initvals] * (chains or 1) if initvals is None or isinstance(initvals, Mapping) else list(initvals)
        if chains is not None and len(each) != chains:
            raise ValueError(f"initvals has {len(each)} entries for {chains} chains.")
        self.by_chain = [self._named(model, values or {}) for values in each]

    @staticmethod
    def _named(model: pm.Model, values: Mapping[Any, Any]) -> dict[str, Any]:
        try:
            converted = convert_str_to_rv_dict(model, values)
        except KeyError as error:
            raise ValueError(f"initvals names {error}, which is not a variable of this model.") from None
        if odd := [x for x in converted if not any(x is rv for rv in model.free_RVs)]:
            raise ValueError(f"initvals names {str(odd[0])!r}, which is not a free random variable of this model.")
        return {name_of(model, rv): value for rv, value in converted.items() if value is not None}

    def gave(self, name: str, start: np.ndarray) -> bool:
        """Whether a chain that starts at `start` got it from the user. A step is not told which chain it runs."""
        values = [chain[name] for chain in self.by_chain if name in chain]
        return len(values) == len(self.by_chain) or any(
            isinstance(x, str | Variable) or np.allclose(x, start, rtol=1e-4, atol=1e-6) for x in values
        )
