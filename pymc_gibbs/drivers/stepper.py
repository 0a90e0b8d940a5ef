"""Runs a plan on PyMC's points, which hold transformed values."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_gibbs.algebra.expression import Node, Var, substitute
from pymc_gibbs.algebra.functions import function, maximum
from pymc_gibbs.drivers.chain import Chain, Sampler, sweeps_of, tuners_of
from pymc_gibbs.graph.coding import Coding, coding
from pymc_gibbs.plan.planner import Planned
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.request import Request
from pymc_gibbs.runtime.compiler import compile_program
from pymc_gibbs.runtime.cost import estimated_nanoseconds
from pymc_gibbs.runtime.program import Point
from pymc_gibbs.runtime.statements import Assign, Statement

PymcPoint = dict[str, np.ndarray]

WORK_A_DRAW = 25_000  # estimated nanoseconds of sweeps for each draw: about what PyMC's own loop costs
MOST_AUTOMATIC_SWEEPS = 16


def _encoded(v: Var, code: Coding, shared: bool) -> Node:
    """Beside PyMC's own steps, values are kept where its logp is finite; those steps would stall otherwise."""
    limits = np.finfo(code.dtype if code.dtype.kind == "f" else float)
    floors = {"log": np.log(limits.tiny) + 8, "log1m": np.log(limits.eps)}
    logs = {function(name, v): floors[name] for name in v.logs if shared}
    return substitute(code.encoded, {log: maximum(log, floor) for log, floor in logs.items()})


class Stepper:
    def __init__(self, posterior: Posterior, planned: Planned, request: Request) -> None:
        self.posterior, self.owned = posterior, planned.variables
        self.codes = {v: coding(posterior.graph, v.name) for v in posterior.target.unknowns}
        # Where one of ours bounds another variable, that one's coded value must move so that it stays put.
        self.written = [v for v, code in self.codes.items() if not code.encoded.variables.isdisjoint(self.owned)]
        needed = {*self.written, *(v for f in posterior.target.touching(self.owned) for v in f.logp.variables)}
        for v in reversed(self.codes):
            needed |= self.codes[v].decoded.variables if v in needed else set()
        self.read = [v for v in self.codes if v in needed and v.size]
        self.parents = {
            v: [p for p in self.codes if p in code.decoded.variables and p is not v] for v, code in self.codes.items()
        }
        self.sweeps = request.sweeps or self._automatic_sweeps(planned, request)

        shared = len(self.owned) < len(self.codes)
        encode = {v: Assign(code.coded, _encoded(v, code, shared)) for v, code in self.codes.items()}
        tapes: dict[str, list[Statement]] = {
            "step": [*sweeps_of(planned, request, self.sweeps), *map(encode.get, self.written)]
        }
        for v, code in self.codes.items():
            tapes[f"decode {v.name}"], tapes[f"encode {v.name}"] = [Assign(v, code.decoded)], [encode[v]]
        self.sampler = Sampler(
            compile_program(tapes, kept=[*self.codes, *(c.coded for c in self.codes.values())]), tuners_of(planned)
        )

    @staticmethod
    def _automatic_sweeps(planned: Planned, request: Request) -> int:
        cost = estimated_nanoseconds(compile_program({"sweep": sweeps_of(planned, request, 1)}).tapes["sweep"])
        return int(np.clip(WORK_A_DRAW // max(cost, 1), 1, MOST_AUTOMATIC_SWEEPS))

    def begin(self, rng: np.random.Generator, tuning: bool) -> None:
        self.chain = Chain(self.sampler, rng, tuning)
        self._memory = {v: self.chain.machine[code.coded] for v, code in self.codes.items()}
        self._seen: dict[Var, bytes] = {}

    def decode(self, point: PymcPoint) -> Point:
        """All the variables' values."""
        self._read(point, self.codes)
        return {v: self.chain.machine[v].copy() for v in self.codes}

    def encode(self, point: PymcPoint, values: Mapping[Var, np.ndarray]) -> PymcPoint:
        """`point` with some variables set, after `decode`."""
        self.chain.machine.load(values)
        moved = [v for v, code in self.codes.items() if not code.encoded.variables.isdisjoint(values)]
        for v in moved:
            self.chain.machine.run(f"encode {v.name}")
        return self._write(point, moved)

    def step(self, point: PymcPoint) -> PymcPoint:
        self._read(point, self.read)
        self.chain.run("step")
        return self._write(point, self.written)

    def _read(self, point: PymcPoint, variables: Collection[Var]) -> None:
        """Decode what others changed. The rest stays as we drew it, with no round trip to lose digits in."""
        changed: list[Var] = []
        for v in variables:
            code = self.codes[v]
            value = np.asarray(point[code.key])
            content = value.tobytes()
            if content != self._seen.get(v) or (changed and any(parent in changed for parent in self.parents[v])):
                if value.size != code.coded.size:
                    raise ValueError(
                        f"{code.key!r} has shape {value.shape} in the point, and {code.shape} in the model."
                    )
                self._seen[v] = content
                self.chain.machine.load({code.coded: value})
                self.chain.machine.run(f"decode {v.name}")
                changed.append(v)

    def _write(self, point: PymcPoint, variables: Collection[Var]) -> PymcPoint:
        point = dict(point)
        for v in variables:
            code = self.codes[v]
            point[code.key] = value = self._memory[v].astype(code.dtype).reshape(code.shape)
            self._seen[v] = value.tobytes()
        return point
