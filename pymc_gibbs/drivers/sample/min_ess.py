"""`min_ess`: how far draws fall short of it, and how much longer the chains go on."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.drivers.message import FEW_DRAWS
from pymc_gibbs.drivers.repeats import never_moved
from pymc_gibbs.drivers.sample.arguments import Arguments
from pymc_gibbs.drivers.sample.chain_job import Draws
from pymc_gibbs.drivers.sample.diagnostics import VALUES_AT_ONCE, Stored, by_rough_ess, gathered
from pymc_gibbs.drivers.sample.resources import available_memory
from pymc_gibbs.graph.compat.results import TAIL_PROBABILITIES, ess, rhat
from pymc_gibbs.plan.warm_up.account import Concern

MOST_RHAT = 1.01
MOST_GROWTH, MOST_BYTES = 100, 2**32  # the caps on work and on memory
MARGIN, LEAST_STEP, MOST_STEP = 1.1, 1.1, 2.0  # ratios of draws; a short run's shortfall is too noisy for a longer step
CAUTION = 0.8  # the power of a shortfall by which a run grows: the worst of noisy estimates overstates it
# An estimate of ESS has a standard error of about twice its root. A run must pass by that, or it would stop by luck.
LUCK = 2.0
PATIENCE = 16  # the growth before a run that cannot get there is given up
UNMIXED_ESS = 10  # a chain; below this the ESS counts chains, and says nothing of the draws needed
FIRST_LOOK = 8  # elements

_log = logging.getLogger("pymc_gibbs")


@dataclass(frozen=True)
class Shortfall:
    """The draws must grow by about `factor`, if the chains mix at all."""

    factor: float
    label: str
    evidence: str
    mixes: bool

    def concern(self, min_ess: int, draws: int, why: str) -> Concern:
        evidence = f"min_ess={min_ess:,} was not reached in {draws:,} draws a chain, {why}: {self.evidence}"
        if self.mixes:
            needed = float(f"{MARGIN * self.factor * draws:.2g}")
            return Concern(self.label, evidence, f"More draws would help: about {needed:,.0f} a chain")
        remedy = "More draws are unlikely to help: the chains are stuck or disagree. Compare them, and reparameterise"
        return Concern(self.label, evidence, remedy)


def shortfall(draws: Mapping[str, np.ndarray], min_ess: int, continuous: Mapping[str, Var]) -> Shortfall | None:
    """The worst among the first elements to fall short. Only a run that has none costs a look at every element."""
    variables = {name: Stored.of(name, x) for name, x in draws.items()}
    chains, length, _ = next(iter(variables.values())).values.shape
    if length < FEW_DRAWS:
        return Shortfall(FEW_DRAWS / length, next(iter(variables)), "there are too few draws to tell its ESS", True)
    for name, stored in variables.items():
        for first, x in stored.chunks():
            if (frozen := never_moved(x, continuous.get(name))).any():
                return Shortfall(math.inf, stored.label(first + int(frozen.argmax())), "it has never moved", False)
    ranked, most = by_rough_ess(variables), max(1, VALUES_AT_ONCE // (chains * length))
    starts = [0, *range(min(FIRST_LOOK, most), len(ranked), most)] if ranked else []
    for start, end in zip(starts, [*starts[1:], len(ranked)], strict=False):
        if found := list(_shortfalls(*gathered(variables, ranked[start:end]), min_ess)):
            return max(found, key=lambda x: x.factor)
    return None


def _shortfalls(labels: list[str], x: np.ndarray, min_ess: int) -> Iterator[Shortfall]:
    bulks, tails = ess(x, "bulk"), np.min([ess(x, "tail", prob) for prob in TAIL_PROBABILITIES], 0)
    for label, bulk, tail, ratio in zip(labels, bulks, tails, rhat(x), strict=True):
        if min(bulk, tail) < min_ess or ratio >= MOST_RHAT:
            # R-hat less 1 falls as 1 / draws. Near its limit it is mostly noise, so its root is the better guide.
            excess = max(0.0, (ratio - 1) / (MOST_RHAT - 1))
            factor = max(min_ess / min(bulk, tail), excess**0.5, excess / 2)
            evidence = f"bulk ESS {int(bulk):,}, tail ESS {int(tail):,}, R-hat {ratio:.3f}"
            yield Shortfall(factor, label, evidence, bulk > UNMIXED_ESS * len(x) and math.isfinite(factor))


class Lengthening:
    """Called when `out` is full, it makes room for more draws if they are needed and allowed.

    If it gives up, `concern` says why.
    """

    def __init__(self, call: Arguments, out: Draws, continuous: Mapping[str, Var]) -> None:
        self._min_ess, self._names, self._expected = call.min_ess, call.stored, call.expected_draws
        self._out, self._first, self._continuous = out, call.warmup * call.keeps_warmup, continuous
        self.status = ""
        self.concern: Concern | None = None

    def __call__(self) -> bool:
        if self._min_ess is None:
            return False
        kept = {name: self._out[name][:, self._first :] for name in self._names}
        wanted = self._min_ess + round(LUCK * math.sqrt(self._min_ess))
        short, self.status, self.concern = shortfall(kept, wanted, self._continuous), "", None
        if short is None:
            return False
        draws = next(iter(kept.values())).shape[1]
        most, limit = self._cap()
        if draws >= PATIENCE * self._expected and short.factor * draws > 2 * most:
            most, limit = draws, f"out of reach within {limit}"
        else:
            limit = f"at {limit}"
        is_near = short.factor < wanted / self._min_ess
        if unmet := shortfall(kept, self._min_ess, self._continuous) if is_near else short:
            self.concern = unmet.concern(self._min_ess, draws, limit if most <= draws else "when interrupted")
        if most <= draws:
            return False
        step = max(LEAST_STEP, min(short.factor**CAUTION, max(MOST_STEP, self._expected / draws)))
        self._grow(min(most, math.ceil(step * draws)))
        self.status = f"Going on for min_ess={self._min_ess:,}. At {draws:,} draws, {short.label!r}: {short.evidence}."
        _log.info("%s", self.status)
        return True

    def _cap(self) -> tuple[int, str]:
        """In draws a chain. Only where memory is short does it depend on anything but the call."""
        row = sum(x.nbytes // x.shape[1] for x in self._out.values())
        return min(
            (MOST_GROWTH * self._expected, "the cap on work"),
            (MOST_BYTES // row - self._first, f"the cap of {MOST_BYTES / 2**30:g} GiB (see thin and var_names)"),
            (available_memory() // (2 * row) - self._first, "the limit of free memory (see thin and var_names)"),
        )

    def _grow(self, draws: int) -> None:
        for name, old in self._out.items():
            new = np.empty((len(old), self._first + draws, *old.shape[2:]), old.dtype)
            new[:, : old.shape[1]] = old
            self._out[name] = new
