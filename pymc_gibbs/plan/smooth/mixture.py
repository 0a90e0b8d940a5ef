"""The mixture that independence Metropolis proposes from: a component for each mode, and one for the tails.

The weight target/proposal must be bounded, or the chain misses a tail in a short run and sticks there in a long one
(Mengersen and Tweedie 1996). So a wide, *defensive* component with heavy tails is always mixed in (Hesterberg 1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_gibbs.kernels.mcmc.mixture import Header
from pymc_gibbs.plan.smooth.proposal import Proposal, fit_proposal
from pymc_gibbs.plan.smooth.skew import Skew, straight

DEFENCE, DEFENCE_DEGREES = 0.04, 2.0  # its share costs little acceptance, and its variance is infinite
# In standard deviations. Much further out a density is seldom worth its cost, and may have lost its digits.
REACH = 60.0
EVEN = 0.3  # of the modes' share is split evenly, so that a minor one is tried often enough to be left again


def most_modes(p: int) -> int:
    """Each costs p² in every proposal."""
    return 8 if p <= 16 else 3


def memory_size(p: int) -> int:
    return (most_modes(p) + 1) * (Header.SIZE + p * (5 + p))


def components_in(memory: np.ndarray, p: int) -> np.ndarray:
    return memory.reshape(-1, Header.SIZE + p * (5 + p))


@dataclass(frozen=True)
class Mixture:
    """`masses` are those of the `modes`, and sum to 1."""

    modes: Sequence[Proposal]
    masses: np.ndarray

    def write(self, memory: np.ndarray, defended: bool = True) -> int:
        """Write the modes and the defensive component as the kernel reads them, and return their count."""
        p, plain = self.modes[0].centre.size, self.modes[0].unskewed()
        shares = (1 - DEFENCE * defended) * ((1 - EVEN) * self.masses + EVEN / self.masses.size)
        components = list(zip(self.modes, shares, strict=True))
        components += [(Proposal(plain.centre, plain.factor * (1 + 1 / p), DEFENCE_DEGREES), DEFENCE)] * defended
        for (proposal, share), row in zip(components, components_in(memory, p), strict=False):
            header = Header(row)
            header.share, header.degrees, header.accepted = share, proposal.degrees, 0
            header.reach = p * REACH**2 if proposal.degrees <= DEFENCE_DEGREES and defended else np.inf
            header.log_constant = np.log(share) + proposal.log_constant()
            row[Header.SIZE :] = np.vstack([proposal.centre, *(proposal.skew or straight(p)), proposal.factor]).ravel()
        return len(components)

    @classmethod
    def read(cls, memory: np.ndarray, p: int, modes: int) -> "Mixture":
        rows = components_in(memory, p)[:modes].copy()
        parts = [(Header(row).degrees, row[Header.SIZE :].reshape(-1, p)) for row in rows]
        proposals = [Proposal(x[0], x[5:], degrees, Skew(*x[1:5])) for degrees, x in parts]
        shares = np.array([Header(row).share for row in rows])
        masses = np.maximum(shares / shares.sum() - EVEN / modes, 0) / (1 - EVEN)
        return cls(proposals, masses)

    def refitted(self, points: np.ndarray, gradients: np.ndarray | None, tried: np.ndarray | None) -> "Mixture | None":
        """Each mode's component is fitted to the draws that it explains best, if there are enough."""
        if len(self.modes) == 1:
            proposal = fit_proposal(points, gradients, tried)
            return replace(self, modes=[proposal]) if proposal else None
        nearest, modes = np.argmax([mode.log_density(points) for mode in self.modes], 0), list(self.modes)
        for k, mode in enumerate(self.modes):
            if (own := nearest == k).sum() >= enough_draws(points.shape[1]):
                modes[k] = fit_proposal(points[own], None if gradients is None else gradients[own]) or mode
        return replace(self, modes=modes, masses=np.bincount(nearest, minlength=len(modes)) / len(nearest))


def enough_draws(p: int) -> int:
    """The draws for a fit to improve on the normal approximation at a mode."""
    return 20 + 4 * p
