"""Whether warm-up has seen modes that the chains do not cross, or cannot look for them, and so needs tempering."""

from collections.abc import Sequence

import numpy as np

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.drivers.mirrors import gap_between_chains, sorted_within_draws
from pymc_gibbs.drivers.sample.chain_job import Progress
from pymc_gibbs.plan.findings import FoundMode, Unsearched
from pymc_gibbs.plan.tempering import FIRST_LEVELS
from pymc_gibbs.plan.warm_up.account import notable, uncrossed
from pymc_gibbs.plan.warm_up.trial import MOST_WORK

APART = 10.0  # standard deviations between chains; those that only mix slowly, or are on their way in, are closer
# Changes of mode, for each that independent sweeps would make. With fewer, 64 sweeps a draw are too few.
LEAST_ARRIVALS = 0.02
LEAST_ROUNDS = 8  # a draw; if the most work for a draw buys fewer, there would be few round trips
MOST_ELEMENTS = 256  # of a variable that is compared; among more, some would lie apart by chance


class Uncrossed(Exception):
    """Its message names the variable."""


def check_crossing(chains: Sequence[Progress], variables: Sequence[Var], has_labels: bool) -> None:
    """Raise `Uncrossed`, if tempering is needed and its cost is bearable. Each chain has one step."""
    # In a short warm-up the plain sweep may not have had a turn. Its cost is then unknown, and the run only warns.
    cost = max(filter(np.isfinite, (chain.selections[0].ranks[0].cost for chain in chains)), default=np.inf)
    if cost * FIRST_LEVELS * LEAST_ROUNDS > MOST_WORK:
        return
    if pinned := next((x for x in chains[0].findings if isinstance(x, Unsearched)), None):
        raise Uncrossed(pinned.variable)
    for chain in chains:
        for mode, _ in uncrossed(chain.findings, LEAST_ARRIVALS):
            raise Uncrossed(mode.variable)
    found = sorted((notable([x for x in chain.findings if isinstance(x, FoundMode)]) for chain in chains), key=len)
    if len(found[0]) < 2 <= len(found[-1]) and not has_labels:  # a chain cannot cross to a mode that it has not found
        raise Uncrossed(found[-1][0].variable)
    for k, v in enumerate(variables):
        is_label = v.integer and v.size > 1 and has_labels
        if v.size <= MOST_ELEMENTS and not is_label and chains[0].probes and len(chains) > 1:
            x = np.array([[position[k] for position in chain.probes] for chain in chains])
            x = np.log(x + 1e-300) if v.lower >= 0 and not v.integer else x
            if gap_between_chains(sorted_within_draws(x) if has_labels and not v.integer else x) > APART:
                raise Uncrossed(v.name)
