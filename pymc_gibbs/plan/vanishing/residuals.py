"""Finds what a prior holds near zero by its scale: a deviation from a mean, or the innovations of a series."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_gibbs.algebra.dependence import pattern
from pymc_gibbs.algebra.expression import (
    Affine,
    Node,
    Power,
    Product,
    Var,
    add,
    as_scalar,
    broadcast,
    concatenate,
    constant,
    is_constant,
    multiply,
    scatter,
    substitute,
    take,
)
from pymc_gibbs.algebra.functions import argument_of, log
from pymc_gibbs.algebra.recurrence import recurrence
from pymc_gibbs.algebra.slopes import is_affine
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.plan.gaussian.bounds import own_bounds
from pymc_gibbs.plan.update import Refused

MOST_LAGS = 24


@dataclass(frozen=True)
class Residual:
    """A `prior` holds `node` near 0 by its `scale`. `line` is the `effects`, or their logarithm.

    `rows` is the same node as an affine function of `t`, which stands in for the line. Each row ends in an element of
    its own, its pivot, with the coefficient 1. The elements that end no row, as a walk's first, are kept as they are.
    """

    prior: Factor
    effects: Var
    line: Node
    node: Node
    scale: Node
    t: Var
    rows: Node

    def at(self, t: Node | np.ndarray) -> Node:
        return substitute(self.rows, {self.t: t if isinstance(t, Node) else constant(t)})

    @cached_property
    def rest(self) -> Node:
        return self.at(np.zeros(self.t.size))

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and last element of each row."""
        if (links := pattern(self.rows, self.t)) is None or not np.diff(links.indptr).all():
            raise Refused("a residual holds no element, or any")
        first, last = (end.reduceat(links.indices, links.indptr[:-1]) for end in (np.minimum, np.maximum))
        if np.unique(last).size < last.size:
            raise Refused("its residuals do not determine it one element after another")
        return first, last

    @property
    def pivots(self) -> np.ndarray:
        return self._ends[1]

    @cached_property
    def lags(self) -> int:
        """How far back a row reaches; 0 if none reaches another's pivot."""
        links = pattern(self.rows, self.t)
        if links is not None and (~self.is_kept[links.indices]).sum() == self.pivots.size:
            return 0
        if (lags := int((self.pivots - self._ends[0]).max())) > MOST_LAGS:
            raise Refused("it has too many lags")
        return lags

    @cached_property
    def is_kept(self) -> np.ndarray:
        return ~np.isin(np.arange(self.t.size), self.pivots)

    def by_element(self, rows: Node) -> Node:
        """Each row at its pivot."""
        return scatter(constant(self.pivots), rows, self.t.size)

    def path(self, kept: Node) -> Node:
        """The line where all residuals are 0, from the `kept` elements. It is a sum that is linear in those."""
        if not is_constant(self._coefficients[0], 1):
            raise Refused("its residuals are not of its own size")
        if not self.lags:
            return kept * self.is_kept - self.by_element(self.at(kept * self.is_kept))
        places, ones = np.arange(self.t.size), self.by_element(constant(1.0, self.rows.size))
        drift = as_scalar(self.rest)
        parts = [-drift * self._solved(ones) if drift else -self._solved(self.by_element(self.rest))]
        # Each series begins with a run of kept elements, and all that follows depends on that run alone.
        begins = self.is_kept & ~np.r_[False, self.is_kept[:-1]]
        first = np.maximum.accumulate(np.where(begins, places, 0))
        if (first[self._ends[0]] != first[self.pivots]).any():
            raise Refused("its series are interleaved")
        for k in range(int((places - first)[self.is_kept].max(initial=-1)) + 1):
            chosen = self.is_kept & (places - first == k)
            parts.append(take(kept, np.minimum(first + k, places[-1])) * self._solved(constant(chosen)))
        return add(*parts)

    @cached_property
    def _coefficients(self) -> list[Node]:
        """By lag and row. Elements that are `lags + 1` apart never share a row, so they can be set to 1 together."""
        period, places = self.lags + 1, np.arange(self.t.size)
        chosen = [places % period == k for k in range(period)] if self.lags else [~self.is_kept]
        changes = [self.at(ones) - self.rest for ones in chosen]
        return [
            add(*(change * ((self.pivots - lag) % period == k) for k, change in enumerate(changes)))
            for lag in range(period)
        ]

    def _solved(self, shocks: Node) -> Node:
        """The series that these shocks drive, by a recurrence on its latest `lags` values."""
        size, d = self.t.size, self.lags
        top = concatenate([-self.by_element(coefficient) for coefficient in self._coefficients[1:]])
        entries = (np.arange(size) * d * d + np.arange(d)[:, None]).ravel()
        companion = scatter(constant(entries), top, size * d * d) + np.tile(np.eye(d, k=-1).ravel(), size)
        firsts = np.arange(size) * d
        return take(recurrence(companion, scatter(constant(firsts), shocks, size * d), size), firsts)


def residuals_in(prior: Factor, u: Var) -> Iterator[Residual]:
    """By the parameters of a family with a location and a scale, or else by the products in its density."""
    t, lines = Var(u.name, u.size), [u, log(u)] if own_bounds(u) == (0, np.inf) else [u]
    if prior.value is not None and "sigma" in prior.parameters:
        value = log(prior.value) if prior.family == "log_normal" else prior.value
        found = [(value - prior.parameters.get("mu", 0.0), prior.parameters["sigma"])]
    else:
        found = [] if prior.family else list(_scaled_parts(prior.logp, u))
    for node, scale in found:
        for line in lines if scale.variables and u not in scale.variables and scale.lower >= 0 else ():
            if u not in (rows := substitute(node, {line: t})).variables and is_affine(rows, [t]):
                yield Residual(prior, u, line, node, scale, t, rows)
                break


def _scaled_parts(x: Node, u: Var) -> Iterator[tuple[Node, Node]]:
    """Each r and s of an outermost product (r / s)^p, or of one that sums such powers over rows."""
    moving = [part for part in x.args if u in part.variables]
    if isinstance(x, Product) and len(moving) == 1:
        (core, degree), weight = _core(moving[0], u), multiply(*(part for part in x.args if part is not moving[0]))
        if (weight := as_scalar(weight) or weight).size in (1, core.size) and weight.lower >= 0:
            yield core, broadcast(weight ** (-1 / degree), core.size)
        return
    for part in moving:
        yield from _scaled_parts(part, u)


def _core(x: Node, u: Var) -> tuple[Node, float]:
    """What `x` is a power of, or a sum of such powers, and the exponent."""
    moving = [part for part in x.args if u in part.variables]
    is_sum = isinstance(x, Affine) and len(moving) == 1 and isinstance(moving[0], Power)
    if isinstance(x, Power) or is_sum or argument_of(x, "abs"):
        core, degree = _core(moving[0], u)
        return core, degree * (x.exponent if isinstance(x, Power) else 1)
    return x, 1.0
