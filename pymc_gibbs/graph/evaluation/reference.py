"""The terms of a model's log density by PyMC's own graphs, and none of our algebra."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.graph.distributions.families import untransposed
from pymc_gibbs.graph.evaluation.chunks import in_chunks
from pymc_gibbs.graph.evaluation.rounding import rounding_error
from pymc_gibbs.graph.model import ModelGraph


class _Density(NamedTuple):
    """`logp` is that of `value`, which holds the variables `names`, joined in `order` if there is one."""

    logp: Variable
    value: Variable
    names: list[str]
    order: np.ndarray | None


class Value(NamedTuple):
    """One of PyMC's graphs at a point. Some of the inputs that are `given` are `continuous` variables."""

    variable: Variable
    given: Mapping[Variable, Any]
    continuous: Collection[Variable]
    checks: bool

    def chunks(self) -> Iterator[np.ndarray]:
        return in_chunks(self.variable, self.given, self.checks)

    def rounding_error(self) -> np.ndarray:
        return rounding_error(*self)


class Reference:
    """Covers every term that was read; PyMC evaluates the others in any case. It keeps none of our expressions."""

    def __init__(self, graph: ModelGraph) -> None:
        self._detached = detached = graph.graph
        self._observed, self._checks = graph.observed, graph.model.check_bounds
        self.unknowns = {u.var: replace(u, transform=None) for u in graph.unknowns.values()}
        self._continuous = {detached.inputs[v.name] for v in self.unknowns if not v.integer}
        self._terms: dict[str, list[Variable]] = {}
        self._densities: dict[str, _Density] = {}
        self._inputs: dict[str, set[Variable]] = {}
        self._leaves: dict[Variable, list[Variable]] = {}
        for name in [*detached.potentials, *detached.distributions]:
            if name in graph.unreadable:
                continue
            if name in detached.potentials or detached.is_joint(name):
                self._terms[name] = detached.terms(name)
            elif (whole := graph.whole(name)) is not None:
                shape = graph.observed[name].shape if name in graph.observed else graph.unknowns[name].model_shape
                self._densities[name] = density = _density(shape, *whole)
                if any(detached.inputs[part] in self._continuous for part in density.names):
                    self._continuous.add(density.value)

    def _given(self, point: Mapping[Var, np.ndarray]) -> dict[Variable, np.ndarray]:
        free = {
            v.name: u.in_model_order(point[v].astype(float if u.dtype.kind == "f" else u.dtype, copy=False))
            for v, u in self.unknowns.items()
        }
        return {self._detached.inputs[name]: x for name, x in (self._observed | free).items()}

    def _value(self, x: Variable, given: Mapping[Variable, Any]) -> Value:
        """It is given only its own inputs, since a model may have thousands."""
        if x not in self._leaves:
            self._leaves[x] = [leaf for leaf in ancestors([x]) if leaf.owner is None]
        own = {leaf: given[leaf] for leaf in self._leaves[x] if leaf in given}
        return Value(x, own, self._continuous.intersection(own), self._checks)

    def _inputs_of(self, name: str) -> set[Variable]:
        if name not in self._inputs:
            density = self._densities.get(name)
            own = [self._detached.inputs[part] for part in density.names] if density else []
            self._inputs[name] = {*ancestors([density.logp] if density else self._terms[name]), *own}
        return self._inputs[name]

    def terms(self, point: Mapping[Var, np.ndarray], of: Collection[Var] | None = None) -> dict[str, list[Value]]:
        """The terms of ``model.logp(jacobian=False)``: all, or those that hold one `of` some variables."""
        given, inputs = self._given(point), self._detached.inputs
        wanted = {inputs[v.name] for v in of or ()}
        found = {name: [self._value(x, given) for x in terms] for name, terms in self._terms.items()}
        for name, (logp, value, names, order) in self._densities.items():
            parts = [given[inputs[part]] for part in names]
            given[value] = parts[0] if order is None else np.concatenate(parts, axis=None)[order]
            if given[value].size:
                found[name] = [self._value(logp, given)]
        return {name: x for name, x in found.items() if of is None or not wanted.isdisjoint(self._inputs_of(name))}

    def deterministics(self, point: Mapping[Var, np.ndarray], names: Iterable[str]) -> dict[str, Value]:
        given, graphs = self._given(point), self._detached.deterministics
        return {name: self._value(graphs[name], given) for name in names}


def _density(shape: tuple[int, ...], dist: Variable, names: list[str], order: np.ndarray | None) -> _Density:
    dist, axes = untransposed(dist)
    if axes is not None:
        order = np.arange(np.prod(shape, dtype=int)).reshape(shape).transpose(axes)
    lengths = shape if order is None else order.shape
    value = dist.type.clone(shape=[1 if length == 1 else None for length in lengths])()
    return _Density(pm.logp(dist, value, warn_rvs=False), value, names, order)
