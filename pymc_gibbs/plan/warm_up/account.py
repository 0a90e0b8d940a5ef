"""What a chain has to say when it ends: where its work went, and what may make its draws unreliable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from scipy import special

from pymc_gibbs.plan.findings import Finding, FoundMode, HeavyWeight, RoundTrips, Unfinished, Unmoved, Unsearched
from pymc_gibbs.plan.warm_up.adaptation import Rank

NOTABLE_MASS = 0.025  # as much as lies beyond the usual interval's end
LEAST_TRIPS = 20  # of a chain's replicas; each brings it about one independent choice of mode
BY_TEMPERING = "Run pg.sample(tempering=True), or pg.Gibbs(tempering=True) under pm.sample"
BY_HAND = "Narrow its prior to each range in turn, and compare the fits by pg.log_evidence"


@dataclass(frozen=True)
class Account:
    """Plain data. Work, in nanoseconds, and acceptance rates are by the labels of updates."""

    warm_up_work: dict[str, float] = field(default_factory=dict)
    work: dict[str, float] = field(default_factory=dict)
    acceptance: dict[str, float] = field(default_factory=dict)
    candidates: list[Rank] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def joined(self, other: "Account") -> "Account":
        """This account with that of another step of the same chain. Each has counted the work of all."""
        lists = self.candidates + other.candidates, self.findings + other.findings
        return Account(other.warm_up_work, other.work, self.acceptance | other.acceptance, *lists)


class Concern(NamedTuple):
    variable: str
    evidence: str
    remedy: str


def concerns(accounts: Sequence[Account]) -> list[Concern]:
    """What may be wrong with a run, from the accounts of all its chains."""
    by_chain = [account.findings for account in accounts]
    findings = [x for each in by_chain for x in each]
    trips = [x.trips for x in findings if isinstance(x, RoundTrips)]
    remedy = BY_HAND if trips else BY_TEMPERING
    found = []
    if missed := [x for each in by_chain for x in uncrossed(each)]:
        mode, share = max(missed, key=lambda pair: pair[1])
        evidence = f"a chain never visited a mode that holds roughly {share:.0%} of the posterior"
        found.append(Concern(mode.variable, evidence, remedy))
    if not (trips and min(trips) >= LEAST_TRIPS) and (variable := _still_finding(findings)):
        found.append(Concern(variable, "the search was still finding new modes when it ended", remedy))
    if not trips and (pinned := next((x for x in findings if isinstance(x, Unsearched)), None)):
        evidence = "it moves only given the parameters that it switches, and nothing searched for its other modes"
        found.append(Concern(pinned.variable, evidence, remedy))
    if trips and min(trips) < LEAST_TRIPS:
        evidence = f"a chain's replicas made only {min(trips)} round trips, which may be too few to weigh the modes"
        found.append(Concern("tempering", evidence, "Raise tune and draws"))
    still = [x for x in findings if isinstance(x, Unmoved)]
    for x in [x for x in dict.fromkeys(still) if still.count(x) == len(accounts)][:1]:
        evidence = f"it is {x.value} in every draw, and nothing shows that its other values have no mass"
        found.append(
            Concern(x.variable, evidence, "Fit the model with it fixed at each value, and compare the evidence")
        )
    heaviest = max((x for x in findings if isinstance(x, HeavyWeight)), key=lambda x: x.share, default=None)
    if heaviest and (share := heaviest.share / len(accounts)) > NOTABLE_MASS:
        evidence = f"a tail that was proposed only once seems to hold {share:.0%} of the posterior"
        found.append(Concern(heaviest.variable, evidence, 'Raise tune, or leave "jump" out of Gibbs(accelerate=...)'))
    return found


def uncrossed(findings: Sequence[Finding], least: float = 0.0) -> list[tuple[FoundMode, float]]:
    """The notable modes that one chain has not visited, each with its share of the mass.

    If it changed modes less than `least` times as often as independent draws would, that is all of them.
    """
    modes = [x for x in findings if isinstance(x, FoundMode)]
    shares, sweeps = special.softmax([x.log_mass for x in modes] or [0.0]), sum(x.visits for x in modes)
    is_slow = sum(x.arrivals for x in modes) < least * sweeps * (1 - shares @ shares)
    pairs = [(x, share) for x, share in zip(modes, shares, strict=False) if NOTABLE_MASS < share < 1 - NOTABLE_MASS]
    combine = any(x.hits == math.inf for x in modes)  # most of the mass is then in none of these
    return [(x, share) for x, share in pairs if sweeps and (is_slow or not (x.visits or combine))]


def notable(modes: Sequence[FoundMode]) -> list[FoundMode]:
    least = max((x.log_mass for x in modes), default=0.0) + math.log(NOTABLE_MASS)
    return [x for x in modes if x.log_mass > least]


def _still_finding(findings: Sequence[Finding]) -> str:
    """A variable along which there are more modes, or "". A mode that was hit once stands for as many never hit."""
    modes = [x for x in findings if isinstance(x, FoundMode)]
    rare = [x for x in notable(modes) if sum(y.hits for y in modes if x.is_like(y)) < 2]
    return next(iter([*(x.variable for x in findings if isinstance(x, Unfinished)), *(x.variable for x in rare)]), "")
