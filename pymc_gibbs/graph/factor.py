"""A model as the planner sees it: unknowns, and the factors of their joint density."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pymc_gibbs.algebra.expression import Node, Var, substitute


@dataclass(frozen=True, eq=False)
class Factor:
    """Rows of log density, normalised as PyMC's are, and -inf or NaN outside the support.

    `name` is that of the random variable or Potential. A `family` other than "" promises that the rows
    are that distribution's at `value`, with `parameters` broadcast to the rows, times `weight`. A
    mixture has the `label` that it sums out, and the `parts` that are its density given that label.
    """

    name: str
    logp: Node
    family: str = ""
    value: Node | None = None
    parameters: dict[str, Node] = field(default_factory=dict)
    weight: Node | float = 1.0
    label: Var | None = None
    parts: tuple["Factor", ...] = ()

    def replaced(self, values: Mapping[Var, Node]) -> "Factor":
        """The same factor, with expressions in place of some variables."""
        if not (values := {v: values[v] for v in self.logp.variables if v in values}):
            return self
        return replace(
            self,
            logp=substitute(self.logp, values),
            value=self.value and substitute(self.value, values),
            parameters={name: substitute(x, values) for name, x in self.parameters.items()},
            weight=substitute(self.weight, values) if isinstance(self.weight, Node) else self.weight,
            parts=tuple(part.replaced(values) for part in self.parts),
        )


@dataclass(frozen=True, eq=False)
class Transform:
    """Unconstrained coordinates: the variable is `value` of `free`, and `free` is `present` of the variable.

    `log_jacobian` is one number, up to a constant. All three may hold other variables, such as a bound.
    """

    free: Var
    value: Node
    log_jacobian: Node
    present: Node


@dataclass(frozen=True, eq=False)
class Unknown:
    """A free random variable. `core` counts the last axes that its `kind` ties together.

    One that ranges over more than a box has a `transform`, built on demand. A "transformed" one is known by that alone.
    `pm.dims` may put the tied axes elsewhere. `var` and `shape` have them last all the same, so values go to and from
    the model through `in_model_order` and `flattened`.
    """

    name: str
    var: Var
    shape: tuple[int, ...]
    dtype: np.dtype
    kind: Literal["real", "integer", "simplex", "zero_sum", "covariance", "transformed"] = "real"
    core: int = 0
    order: int = 0  # 1 or -1 where a transform sorts the last axis
    is_angle: bool = False  # whether it ranges from −π to π, and those are one point
    refusal: str = ""  # why no update may touch it
    transform: Callable[[], Transform] | None = None
    axes: tuple[int, ...] = ()  # of the model's array, in the order of `shape`, if that differs

    @property
    def model_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[k] for k in np.argsort(self.axes)) if self.axes else self.shape

    def in_model_order(self, x: np.ndarray) -> np.ndarray:
        """Values of `var`, along the last axis, as arrays of the model's shape."""
        leading = x.ndim - 1
        x = x.reshape((*x.shape[:-1], *self.shape))
        return x.transpose(*range(leading), *(leading + np.argsort(self.axes))) if self.axes else x

    def flattened(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `in_model_order`."""
        leading = np.ndim(x) - len(self.shape)
        x = np.transpose(x, [*range(leading), *(leading + k for k in self.axes)]) if self.axes else x
        return np.reshape(x, (*np.shape(x)[:leading], self.var.size))

    @property
    def only_value(self) -> float | None:
        """A simplex of one element is 1, and what sums to zero along an axis of length one is 0."""
        tied = self.kind in ("simplex", "zero_sum") and 1 in self.shape[-self.core :]
        return float(self.kind == "simplex") if tied else None
