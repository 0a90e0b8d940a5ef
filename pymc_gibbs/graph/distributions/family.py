"""The record of a family of distributions: all that is known of it here, beyond PyMC's own graph of its density."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.special import Softmax

from pymc_gibbs import private
from pymc_gibbs.algebra.expression import REALS, Interval, Node
from pymc_gibbs.graph.distributions.noise import Noise
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.graph.interpreter import Interpreter
from pymc_gibbs.graph.tensor import NoRule, Tensor, elementwise

Choose = Callable[[Tensor, int], Tensor]  # applied to each parameter, with the number of its core axes
Density = TypeVar("Density", bound=Callable[..., Any])


def kind_of(dist: Variable) -> type | None:
    """The class of the op that made it, unless a user has given that class another density."""
    return None if dist.owner is None or is_replaced(type(dist.owner.op)) else type(dist.owner.op)


def is_replaced(kind: type) -> bool:
    """Whether one of PyMC's ops has a user's density, as after subclassing a distribution with the same `rv_op`."""
    if not kind.__module__.startswith(("pymc.", "pytensor.tensor.random")):
        return False
    return any(_is_users(x.registry[kind]) for x in private.densities() or () if kind in x.registry)


@cache
def _is_users(density: Callable[..., Any]) -> bool:
    """PyMC registers a wrapper, which holds the method of the distribution's class."""
    held = (cell.cell_contents for cell in getattr(density, "__closure__", None) or ())
    modules = [getattr(x, "__module__", None) or "" for x in (density, *filter(inspect.isfunction, held))]
    return not all(module.startswith(("pymc.", "pymc_extras.")) for module in modules)


def parameters_of(dist: Variable) -> list[Variable]:
    return list(dist.owner.op.dist_params(dist.owner))


@dataclass(frozen=True)
class Given:
    """The parameters of one distribution in a model. In a mixture, `choose` takes each row's component of them."""

    dist: Variable
    interpreter: Interpreter
    simplexes: dict[Node, int]
    choose: Choose | None = None

    @property
    def variables(self) -> list[Variable]:
        return parameters_of(self.dist)

    def read(self, x: Variable, core: int = 0) -> Tensor:
        return self.chosen(self.interpreter.tensor(x), core)

    def chosen(self, x: Tensor, core: int) -> Tensor:
        return x if self.choose is None else self.choose(x, core)

    def parameters(self, *cores: int) -> list[Tensor]:
        """The first few, which have these numbers of core axes; or all, as scalars."""
        return [self.read(x, core) for x, core in zip(self.variables, cores or [0] * len(self.variables), strict=False)]

    def probabilities(self, p: Variable) -> Tensor:
        """A table of them. The softmaxes in it are noted as simplexes, if they run along the last axis."""
        for x in ancestors([p]):
            if kind_of(x) is Softmax and (rows := self.interpreter.tensor(x)).shape:
                axis = x.owner.op.axis
                if np.ravel(range(x.ndim) if axis is None else axis).tolist() in ([-1], [x.ndim - 1]):
                    self.simplexes[rows.node] = rows.shape[-1]
        return self.read(p, 1)


class Rows(NamedTuple):
    """A log density with a row for each draw. The rest is what a `Factor` shows to rules that go by family."""

    logp: Tensor
    family: str = ""
    value: Node | None = None
    parameters: dict[str, Node] = {}  # noqa: RUF012

    @classmethod
    def of(cls, logp: Tensor, family: str, value: Tensor, parameters: dict[str, Tensor]) -> "Rows":
        return cls(logp, family, value.flat(logp.shape), {name: x.flat(logp.shape) for name, x in parameters.items()})


@dataclass(frozen=True)
class Family:
    """Every part is optional, and may raise `NoRule`. PyMC's own graphs then serve. Parameters go in the op's order.

    density
        The normalised log density, -inf outside the support and for invalid parameters.
    support
        Bounds that the density enforces, or a function of the parameters that gives them. They may be too loose.
    draw
        A forward draw, made of the standard variates of a `Noise`.
    checks
        Rows of 0 or -inf that say when the parameters are valid, where PyMC's own checks hide that they always are.
    proper
        Whether the density integrates to one.
    surface
        Where the values lie, if that has no volume: on "atoms", or with their elements tied together.

    The planner reads the other parts, through `family_of`. They name parameters as the family's factors do.

    location_scale
        Whether (x − mu) / sigma ranges over the whole line, with a law that is free of both. Without a `mu`, that is 0.
    student
        Whether it is a Student's t, "whole" or folded in "half". Without a `nu`, that is 1.
    mixed_poisson
        Whether it is its least value plus a Poisson: at a `rate`, or at (1 − p) / p times a Gamma of shape `n` or 1.
    shapes
        The parameters that concentrate it as they grow together. `plan/vanishing` needs formulas for such a family.
    """

    density: Callable[..., Any] | None = None
    support: Interval | Callable[..., tuple[Any, Any]] = REALS
    draw: Callable[..., Any] | None = None
    checks: Callable[[Given], list[Node]] | None = None
    proper: bool = True
    surface: Literal["", "atoms", "simplex", "zero_sum", "covariance", "correlation"] = ""
    location_scale: bool = False
    student: Literal["", "whole", "half"] = ""
    mixed_poisson: bool = False
    shapes: tuple[str, ...] = ()

    def rows(self, x: Tensor, given: Given) -> Rows:
        """The `density` takes the value and a `Given`. It returns a tensor, or `Rows`."""
        if self.density is None:
            raise NoRule
        found = self.density(x, given)
        return found if isinstance(found, Rows) else Rows(found)

    def drawn(self, noise: Noise, given: Given, shape: tuple[int, ...]) -> Tensor:
        """The `draw` takes the same arguments, and returns the elements."""
        if self.draw is None:
            raise NoRule
        return Tensor(self.draw(noise, given, shape), shape)

    def bounds(self, given: Given) -> tuple[Any, Any]:
        return self.support(*given.parameters()) if callable(self.support) else self.support


@dataclass(frozen=True)
class Tails:
    """`formula` takes a value and the parameters, and gives log P(X ≤ x) and log P(X > x).

    It need only hold where `valid`, of the parameters, gives 0 and not -inf. `distribution` is PyMC's class.
    """

    formula: Callable[..., tuple[Node, Node]]
    valid: Callable[..., Node]
    distribution: Any

    @property
    def parameter_names(self) -> list[str]:
        return list(inspect.signature(self.formula).parameters)[1:]

    @property
    def discrete(self) -> bool:
        return issubclass(self.distribution, pm.Discrete)


@dataclass(frozen=True)
class ScalarFamily(Family):
    """Its `density`, `tails` and `draw` work element by element, on expressions of one size.

    Rules know it by the name of its density, and its parameters by the names of that function's.
    """

    tails: Tails | None = None
    read: Callable[[Given], list[Tensor]] = Given.parameters  # for the density, if it needs them in a better form

    @property
    def name(self) -> str:
        return self.density.__name__ if self.density else ""

    @property
    def parameter_names(self) -> list[str]:
        return list(inspect.signature(self.density).parameters)[1:] if self.density else []

    def rows(self, x: Tensor, given: Given) -> Rows:
        if self.density is None:
            raise NoRule
        parameters = self.read(given)
        named = dict(zip(self.parameter_names, parameters, strict=True))
        return Rows.of(elementwise(self.density, x, *parameters), self.name, x, named)

    def drawn(self, noise: Noise, given: Given, shape: tuple[int, ...]) -> Tensor:
        if self.draw is None:
            raise NoRule
        return Tensor(self.draw(noise, *(x.flat(shape) for x in given.parameters())), shape)


FAMILIES: dict[type | None, Family] = {}  # by the class of the op, never its name
_NAMED: dict[str, Family] = {}  # by the name of the density, which their factors bear
_UNKNOWN = Family()


def family_of(factor: Factor) -> Family:
    """The record of a factor's family, or an empty one."""
    return _NAMED.get(factor.family, _UNKNOWN)


def _register(kind: type, record: Family) -> Callable[[Density], Density]:
    def with_density(density: Density) -> Density:
        FAMILIES[kind] = replace(record, density=density)
        if isinstance(record, ScalarFamily) or density.__name__ not in _NAMED:  # a multivariate namesake gives way
            _NAMED[density.__name__] = FAMILIES[kind]
        return density

    FAMILIES[kind] = record
    return with_density


def scalar_family(distribution: Any, **parts: Any) -> Callable[[Density], Density]:
    """Record a `ScalarFamily`. The function that this decorates, if any, is its density."""
    return _register(distribution.rv_type, ScalarFamily(**parts))


def tails_of(distribution: Any, valid: Callable[..., Node]) -> Callable[[Density], Density]:
    """Add `Tails` to a `ScalarFamily`. The function that this decorates is their formula."""

    def with_formula(formula: Density) -> Density:
        family = FAMILIES.get(distribution.rv_type, ScalarFamily())
        assert isinstance(family, ScalarFamily)
        FAMILIES[distribution.rv_type] = replace(family, tails=Tails(formula, valid, distribution))
        return formula

    return with_formula


def vector_family(distribution: Any, **parts: Any) -> Callable[[Density], Density]:
    """Record a `Family` whose values or parameters have axes, by PyMC's distribution or the class of its op."""
    return _register(getattr(distribution, "rv_type", distribution), Family(**parts))
