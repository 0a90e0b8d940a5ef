"""What a rule returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

from pymc_gibbs.algebra.calls import KernelFailure, callbacks
from pymc_gibbs.algebra.expression import Node, Var
from pymc_gibbs.algebra.slopes import MOST_PAIRS, TooLarge
from pymc_gibbs.errors import cause_of
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.plan.findings import Finding
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.statements import Statement

Ordinate = tuple[dict[Var, Node], Node]
RATIONED = 4  # draws for each that a tuner observes, beyond which it learns more from its glances


class Refused(Exception):
    """A rule does not hold; the message says what is in the way, and `factor` names it if it is a child.

    `summary` says the same without the rule's family, for a user who asked for no rule in particular.
    """

    def __init__(self, reason: str, factor: str = "", summary: str = "") -> None:
        super().__init__(reason)
        self.factor, self.summary = factor, summary or reason


def reason_of(obstacle: Exception) -> str:
    """Why a move could not be built, in words for a user."""
    if isinstance(obstacle, TooLarge):
        return f"its precision matrix needs more than {MOST_PAIRS:,} products"
    if isinstance(obstacle, KernelFailure):
        return f"it failed as it was built: {cause_of(obstacle.status)}"
    return str(obstacle)


def require_compiled(nodes: Sequence[Node], variables: Sequence[Var]) -> None:
    """Refuse a density that would call Python at each step of a loop, where PyMC would not."""
    for call, in_loop in callbacks(nodes, variables):
        if in_loop and call.is_native:
            raise Refused(f"it passes through {call.name} in a loop, which only PyMC can compile")


@dataclass(frozen=True, eq=False)
class Augmentation:
    """Latents that make a factor conjugate: `parts` is its density given them, and `draw` draws them.

    No latent outlives a sweep, and none is read after a variable of its factor has moved without it.
    """

    kind: str
    factor: Factor
    draw: Sequence[Statement]
    parts: Sequence[Factor]
    latent: Var


@dataclass(frozen=True)
class Conditional:
    """A full conditional, by the very parameters that its draw uses.

    The elements of `log_density` sum to its log density at the present value, up to a constant. An `ordinate`
    is some point, and the log density there up to a number that depends on no variable. For the self-check, a `probe`
    moves the variables a little, at less cost than their update.
    """

    family: str
    parameters: dict[str, Any]
    log_density: Sequence[Node]
    ordinate: Ordinate | None = None
    probe: Sequence[Statement] = ()


@dataclass(frozen=True)
class View:
    """All the factors of some variables, with the augmentations that were needed, outermost first.

    `originals` are the factors as they stood before a change of coordinates. One that the change frees of the variables
    is in neither list.
    """

    factors: list[Factor]
    needs: list[Augmentation]
    originals: list[Factor] = field(default_factory=list)

    def accounts_for(self, factor: Factor) -> bool:
        return factor in self.factors or factor in self.originals or any(a.factor is factor for a in self.needs)


class Tuner:
    """Adapts an update during warm-up, and answers the trial's questions about it. The defaults suit most.

    All chains share a move's tuner, so what it learns lives in variables of a chain's memory.
    """

    observe: Sequence[Statement] = ()  # runs after an iteration of warm-up, whichever moves made it, to record the draw
    glance: Sequence[Statement] = ()  # likewise, and so cheap that it never has to be rationed

    def start(self, machine: Machine, tuning: bool) -> None:
        raise NotImplementedError

    def adapt(self, machine: Machine, last: bool) -> None:
        """At the end of each adaptation window. Nothing may change after the `last`."""

    def reliability(self, machine: Machine) -> float:
        """The share of its measured movement to believe."""
        return 1.0

    def may_diverge(self, machine: Machine) -> bool:
        return False

    def known_modes(self, machine: Machine) -> int:
        """How many modes it can propose from wherever the chain is."""
        return 0

    def fit_into_sweep(self, machine: Machine, sweep: float) -> None:
        """It is told the work of the sweep that it is part of."""

    def least_work(self, machine: Machine) -> float:
        """Of a sweep, known before any has run. What is done ahead may be missing from the few that were measured."""
        return 0.0

    def acceptance(self, machine: Machine) -> float:
        """Its rate since warm-up ended."""
        return 1.0

    def lesson(self, machine: Machine) -> Any:
        """Plain data that other chains may `learn` from."""

    def learn(self, machine: Machine, lessons: Sequence[Any]) -> None:
        """From every chain's `lesson`, this one's included."""

    def findings(self, machine: Machine, leads: bool) -> list[Finding]:
        """After a chain, in whose leading sweep it was or not."""
        return []


class Sampler(Enum):
    """The algorithm at the heart of an update, where the planner needs to tell it from the others."""

    OTHER = auto()
    COORDINATEWISE = auto()  # a normal block, one coordinate at a time
    ENUMERATION = auto()  # of all elements in one pass
    RUNNING_SUMS = auto()  # the enumeration of a change point, in one pass over the data for all its values
    SLICE = auto()  # of real numbers
    NUTS = auto()
    LAPLACE_NUTS = auto()  # under a Laplace reparameterisation


@dataclass(frozen=True)
class Update:
    """Statements that leave the posterior invariant, given the latents of `view`.

    `variables` are those that it is there to draw; those `also_moved` change along with them. `method` is text for
    people, and may hold the names of variables: the planner goes by `sampler` and the other fields.
    """

    variables: tuple[Var, ...]
    method: str
    statements: Sequence[Statement]
    view: View
    conditional: Conditional
    exact: bool = True
    also_moved: tuple[Var, ...] = ()
    tuner: Tuner | None = None
    extra: bool = False  # a mixing move, beside the variable's own update
    decouples: bool = False  # moves hyperparameters without their effects holding them back
    recentres: bool = False  # moves an intercept to make up for what its variable adds to their predictor
    sampler: Sampler = Sampler.OTHER

    @property
    def label(self) -> str:
        return f"{', '.join(repr(v.name) for v in self.variables)} ({self.method})"

    def within(self, before: Sequence[Statement], after: Sequence[Statement], **changes: Any) -> "Update":
        """This update of some coordinates, between the statements that enter and leave them."""
        return replace(self, statements=[*before, *self.statements, *after], **changes)


@dataclass(eq=False)
class Block:
    """Updates that stay together, in order, under any scan. Warm-up may try its `offers`, which cost far more.

    `refusal` says why such a move could not be built, if one could not.
    """

    updates: list[Update]
    offers: list[Update] = field(default_factory=list)
    refusal: str = ""

    @property
    def variables(self) -> list[Var]:
        return list(dict.fromkeys(v for update in self.updates for v in update.variables))


@dataclass(frozen=True)
class Candidate:
    """A sweep that may run in place of the plain one. It moves every variable that the plain one does.

    One that `opens` leads at the start of warm-up.
    """

    name: str
    blocks: list[Block]
    opens: bool = False

    @property
    def updates(self) -> list[Update]:
        return [update for block in self.blocks for update in block.updates]
