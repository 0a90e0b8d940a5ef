"""Finds tail probabilities in a graph, where `pm.logcdf` has left only a formula and no distribution.

PyMC is asked for each family's formula, and a graph is compared with those op by op. So this holds no formula of a
family, and follows PyMC's releases.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import Elemwise

from pymc_gibbs.graph.distributions import tail_formulas  # noqa: F401  (importing them records them)
from pymc_gibbs.graph.distributions.family import FAMILIES, ScalarFamily
from pymc_gibbs.graph.distributions.ordinal import is_made_by, unwrapped

_MIRRORED = {ps.GE: ps.LE, ps.GT: ps.LT}  # Python turns a comparison round if a constant is on its right


class Probability(NamedTuple):
    """log P(lower < X ≤ upper), if the `conditions` on the parameters hold. An end that is None is infinite."""

    family: ScalarFamily
    parameters: list[Variable]
    lower: Variable | None
    upper: Variable | None
    conditions: list[Variable]

    def is_of_same(self, other: "Probability") -> bool:
        return self.family is other.family and all(map(is_same, self.parameters, other.parameters))


class _Pattern(NamedTuple):
    """A graph whose `holes` stand for anything."""

    graph: Variable
    holes: Sequence[Variable]

    def filled(self, x: Variable) -> list[Variable] | None:
        """What fills the holes, if `x` is this graph but for broadcasting."""
        found: dict[Variable, Variable] = {}
        pending = [(self.graph, x)]
        while pending:
            own, other = map(unwrapped, pending.pop())
            if own in found:
                if not is_same(found[own], other):
                    return None
            elif own in self.holes or _is_same_number(own, other) or _is_known_finite(own, other):
                found[own] = other
            elif _operation(own) is None or _operation(own) != _operation(other):
                return None
            else:
                found[own] = other
                pending += zip(_operands(own), _operands(other), strict=True)
        return [found[hole] for hole in self.holes] if found.keys() >= set(self.holes) else None


def is_same(a: Variable | None, b: Variable | None) -> bool:
    return a is b or (a is not None and b is not None and equal_computations([unwrapped(a)], [unwrapped(b)]))


def _is_same_number(own: Variable, other: Variable) -> bool:
    """In single precision, which `floatX` may have given to either."""
    scalars = all(isinstance(x, Constant) and np.ndim(x.data) == 0 for x in (own, other))
    return scalars and bool(np.float32(own.data) == np.float32(other.data))


def _is_known_finite(own: Variable, other: Variable) -> bool:
    """PyTensor writes `isinf` of integers as False."""
    if not is_made_by(own, ps.IsInf):
        return False
    return isinstance(answer := before_broadcasting(other), Constant) and not np.any(answer.data)


def _kind(x: Variable) -> type:
    return type(x.owner.op.scalar_op if isinstance(x.owner.op, Elemwise) else x.owner.op)


def _operation(x: Variable) -> Any:
    return None if x.owner is None else (_MIRRORED.get(_kind(x), _kind(x)), len(x.owner.inputs))


def _operands(x: Variable) -> Sequence[Variable]:
    return x.owner.inputs[::-1] if _kind(x) in _MIRRORED else x.owner.inputs


@cache
def _formulas(message: str) -> list[tuple[type | None, bool, _Pattern]]:
    """Each family's lower tail, and its upper if PyMC has one, among those whose check of parameters says this."""
    found = []
    for kind, family in FAMILIES.items():
        if isinstance(family, ScalarFamily) and family.tails:
            for name in ("logcdf", "logccdf"):
                formula = getattr(family.tails.distribution, name, None)
                if formula and message in formula.__code__.co_consts:  # to build them all would take a while
                    holes = [pt.dscalar() for _ in range(1 + len(family.tails.parameter_names))]
                    found.append((kind, name == "logccdf", _Pattern(formula(*holes).owner.inputs[0], holes)))
    return found


@cache
def _half_open_normals() -> list[_Pattern]:
    """With one bound, the cdf of a truncated normal ends in a choice and not in a check."""
    x, mu, sigma, bound = (pt.dscalar() for _ in range(4))
    both = [x, mu, sigma, bound, pt.constant(np.inf)], [x, mu, sigma, pt.constant(-np.inf), bound]
    return [_Pattern(pm.TruncatedNormal.logcdf(*holes), holes) for holes in both]


@cache
def _spellings() -> dict[Any, list[_Pattern]]:
    """Of log(1 − exp(a)) and of log(exp(a) − exp(b)), by their last op."""
    a, b, found = pt.dscalar(), pt.dscalar(), defaultdict(list)
    for graph in pt.log1mexp(a), pt.log(1 - pt.exp(a)), pt.log1p(-pt.exp(a)):
        found[_operation(graph)].append(_Pattern(graph, [a]))
    for graph in pm.math.logdiffexp(a, b), a + pt.log1mexp(b - a), pt.log(pt.exp(a) - pt.exp(b)):
        found[_operation(graph)].append(_Pattern(graph, [a, b]))
    return dict(found)


def subtracted(x: Variable) -> list[Variable]:
    """[a] if `x` is log(1 − exp(a)); [a, b] if it is log(exp(a) − exp(b)); and otherwise nothing."""
    return next(filter(None, (pattern.filled(x) for pattern in _spellings().get(_operation(x), ()))), [])


def before_broadcasting(x: Variable) -> Variable:
    while is_made_by(x := unwrapped(x), Alloc):
        x = x.owner.inputs[0]
    return x


def as_probability(x: Variable) -> Probability | None:
    """If `x` is a tail by PyMC's formula, the complement of one, or the difference of two of one distribution."""
    if x.owner is not None and isinstance(x.owner.op, CheckParameterValue):
        for kind, is_upper, pattern in _formulas(x.owner.op.msg):
            if (found := pattern.filled(x.owner.inputs[0])) and isinstance(family := FAMILIES[kind], ScalarFamily):
                lower, upper = (found[0], None) if is_upper else (None, found[0])
                return Probability(family, found[1:], lower, upper, list(x.owner.inputs[1:]))
        return None
    for pattern in _half_open_normals() if is_made_by(x, ps.Switch) else ():
        if (found := pattern.filled(x)) and isinstance(family := FAMILIES[pm.TruncatedNormal.rv_type], ScalarFamily):
            return Probability(family, found[1:], None, found[0], [])
    parts = [as_probability(before_broadcasting(part)) for part in subtracted(x)]
    if not parts or (whole := parts[0]) is None or (part := parts[-1]) is None:
        return None
    if len(parts) == 1:
        return rest_of(whole._replace(lower=None, upper=None), part)
    return rest_of(whole, part)


def rest_of(whole: Probability, part: Probability) -> Probability | None:
    """What is left of an interval without a part of it, if they share an end."""
    if not whole.is_of_same(part):
        return None
    if part.upper is not None and is_same(whole.lower, part.lower):
        return whole._replace(lower=part.upper)
    if part.lower is not None and is_same(whole.upper, part.upper):
        return whole._replace(upper=part.lower)
    return None


def probabilities_in(x: Variable) -> Iterator[tuple[Variable, Probability]]:
    """The outermost ones."""
    pending, seen = [x], {x}
    for each in pending:
        if (probability := as_probability(each)) is not None:
            yield each, probability
        elif each.owner is not None:
            pending += [y for y in dict.fromkeys(each.owner.inputs) if y not in seen]
            seen.update(each.owner.inputs)
