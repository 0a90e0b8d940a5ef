"""What a move has seen during a chain that bears on whether the draws can be trusted."""

from typing import NamedTuple


class HeavyWeight(NamedTuple):
    """One proposal, far out in `variable`, had this `share` of the weight of all: an estimate of the mass near it."""

    variable: str
    share: float


class FoundMode(NamedTuple):
    """A mode that a chain's search found, which differs from the others most in `variable`.

    So many independent climbs `hit` it, so many sweeps ended in it, and so many of those came from another.
    One that only combines the differences of others has infinite `hits`.
    """

    variable: str
    log_mass: float
    hits: float
    visits: float
    arrivals: float

    def is_like(self, other: "FoundMode") -> bool:
        """Whether another chain's mode seems to be this one."""
        return abs(self.log_mass - other.log_mass) < 0.3


class Unfinished(NamedTuple):
    """A search ended while it was still finding peaks along `variable`."""

    variable: str


class Unsearched(NamedTuple):
    """A change point or the like, which its continuous neighbours pin. Nothing moves them together, or searches."""

    variable: str


class Unmoved(NamedTuple):
    """An indicator kept one `value`, and no search showed that the others have no mass."""

    variable: str
    value: int


class RoundTrips(NamedTuple):
    """Of tempered replicas, from the prior to the posterior and back."""

    trips: int
    levels: int


Finding = HeavyWeight | FoundMode | Unfinished | Unsearched | Unmoved | RoundTrips
