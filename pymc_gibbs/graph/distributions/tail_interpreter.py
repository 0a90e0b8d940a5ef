"""Reads the tail probabilities that a graph holds by our own formulas, and not by PyMC's."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_gibbs.algebra.expression import Const, Node, add, is_constant, multiply, where
from pymc_gibbs.algebra.functions import at_most, exp, function, less, log, log1m, maximum, minimum, truth
from pymc_gibbs.algebra.special import log1mexp
from pymc_gibbs.graph.distributions.family import Given
from pymc_gibbs.graph.distributions.ordinal import is_made_by
from pymc_gibbs.graph.distributions.tails import Masses
from pymc_gibbs.graph.distributions.written_tails import (
    Probability,
    as_probability,
    before_broadcasting,
    probabilities_in,
    rest_of,
    subtracted,
)
from pymc_gibbs.graph.evaluation.foreign import is_a, is_foreign
from pymc_gibbs.graph.interpreter import Interpreter
from pymc_gibbs.graph.ops import reductions
from pymc_gibbs.graph.ops.callbacks import Deferred
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor, elementwise

_REARRANGE_THE_FIRST = (
    *(ViewOp, DimShuffle, Alloc, Reshape, SpecifyShape),
    *(getattr(subtensor, x) for x in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1") if hasattr(subtensor, x)),
)
_OF_A_MIXTURE = "sum(weights) == 1"  # in the message of its check


@dataclass(frozen=True)
class _Found(Given):
    """Parameters that were found in a formula, and belong to no random variable."""

    found: Sequence[Variable] = ()

    @property
    def variables(self) -> list[Variable]:
        return list(self.found)


class TailInterpreter(Interpreter):
    """So a Potential, a `CustomDist` and a density that PyMC derives all get the tails of the families in them."""

    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        results = super().apply(node, inputs)
        if len(results) == 1 and isinstance(results[0], Tensor | np.ndarray) and not is_foreign(node.op):
            with contextlib.suppress(NoRule):
                if (better := self._with_own_tails(node.outputs[0], results[0])) is not None:
                    self.reworded.add(node.outputs[0])
                    better = better.broadcast_to(results[0].shape)
                    if isinstance(better.node, Const):
                        return [np.array(better.node.value).reshape(better.shape)]
                    return [better]
        return results

    def _with_own_tails(self, x: Variable, plain: Any) -> Tensor | None:
        if (probability := as_probability(x)) is not None:
            return self._if_valid(probability.conditions, self._probability(probability), plain)
        if is_made_by(x, ps.Sub):
            return self._difference(*x.owner.inputs)
        parts = subtracted(x)
        if not parts or not (is_made_by(x, ps.Log1mexp) or (self.reworded and any(probabilities_in(x)))):
            return None
        complements = list(map(self._complement, parts))
        return complements[0] if len(parts) == 1 else elementwise(_from_smaller_tails, plain, *complements)

    def _operand(self, x: Variable) -> Tensor:
        if isinstance(value := self(x), Deferred):
            raise NoRule
        return as_tensor(value)

    def _probability(self, p: Probability) -> Tensor:
        ends = (
            default if end is None else self._operand(end) for end, default in ((p.lower, -np.inf), (p.upper, np.inf))
        )
        parameters = p.family.read(_Found(p.parameters[0], self, {}, found=p.parameters))
        return elementwise(Masses(p.family, self).of_interval, *ends, *parameters)

    def _if_valid(self, conditions: Sequence[Variable], value: Tensor, plain: Any) -> Tensor:
        """Where a check of parameters fails, the graph means what it means to PyMC."""
        holds = elementwise(multiply, 1.0, *map(self._operand, conditions))
        return elementwise(where, holds, value, plain)

    def _complement(self, x: Variable) -> Tensor:
        """log(1 − exp(x)), taken inside choices, rearrangements, truncations and mixtures until it meets a tail."""
        plain = elementwise(log1mexp, self._operand(x))
        if x.owner is None:
            return plain
        node, first = x.owner, x.owner.inputs[0] if x.owner.inputs else x
        if (p := as_probability(x)) and (rest := rest_of(p._replace(lower=None, upper=None), p)):
            found = self._if_valid(p.conditions, self._probability(rest), plain)
        elif isinstance(node.op, CheckParameterValue):
            inner = self._of_mixture(first) if _OF_A_MIXTURE in node.op.msg else self._complement(first)
            found = self._if_valid(node.inputs[1:], inner, plain)
        elif is_made_by(x, ps.Switch):
            holds = elementwise(truth, self._operand(first))
            found = elementwise(where, holds, *map(self._complement, node.inputs[1:]))
        elif _rearranged(x):
            found = self._rearrangement(x, self._complement)
        elif is_made_by(x, ps.Sub):  # a part over a whole, as the cdf of a truncated distribution is
            part, whole = (as_probability(before_broadcasting(y)) for y in node.inputs)
            if not (part and whole and (rest := rest_of(whole, part))):
                return plain
            share = elementwise(Node.__sub__, self._probability(rest), self._operand(node.inputs[1]))
            found = self._if_valid(rest.conditions, share, plain)
        else:
            return plain
        return found.broadcast_to(plain.shape)

    def _rearrangement(self, x: Variable, function: Callable[[Variable], Tensor]) -> Tensor:
        """An elementwise function of `x`, as the same rearrangement of that function of its sources."""
        sources = _rearranged(x)
        return as_tensor(self.read(x.owner, [function(y) if y in sources else self(y) for y in x.owner.inputs])[0])

    def _difference(self, a: Variable, b: Variable) -> Tensor | None:
        """That of two probabilities, such as 1 − cdf or a cdf's `diff`, as an exponential that keeps its digits."""
        leaves = sorted([*_leaves(a), *_leaves(b)], key=lambda x: isinstance(self(x), np.ndarray))  # constants last
        if isinstance(self(leaves[0]), np.ndarray) or not all(map(self._is_probability, leaves)):
            return None
        logs = [self._logarithm(x, of_rest) for x in (a, b) for of_rest in (False, True)]
        return elementwise(_difference_of_probabilities, *logs)

    def _is_probability(self, x: Variable) -> bool:
        if isinstance(value := self(x), np.ndarray):
            return bool(((value >= 0) & (value <= 1)).all())
        if is_made_by(x, ps.Exp) and self.reworded:
            return all(self._is_log_probability(y) for y in _leaves(x.owner.inputs[0]))
        return any(is_made_by(x, kind) for kind in (ps.GammaInc, ps.GammaIncC, ps.BetaInc))

    def _is_log_probability(self, x: Variable) -> bool:
        if isinstance(value := self(x), np.ndarray):
            return bool((value <= 0).all())
        return as_probability(x) is not None or (is_made_by(x, CheckParameterValue) and _OF_A_MIXTURE in x.owner.op.msg)

    def _logarithm(self, p: Variable, of_rest: bool) -> Tensor:
        """log p, or log(1 − p)."""
        if _rearranged(p):
            return self._rearrangement(p, partial(self._logarithm, of_rest=of_rest))
        if is_made_by(p, ps.Exp):
            return (self._complement if of_rest else self._operand)(p.owner.inputs[0])
        return elementwise(lambda x: log1mexp(log(x)) if of_rest else log(x), self._operand(p))

    def _of_mixture(self, x: Variable) -> Tensor:
        """Its cdf is the log-sum-exp of log weights plus cdfs, and the complement is the same of theirs."""
        terms = x
        while not (is_made_by(terms, ps.Add) and not hasattr(terms.owner.op, "axis")):
            if terms.owner is None or len(terms.owner.inputs) != 1:
                raise NoRule
            terms = terms.owner.inputs[0]
        log_weights, cdfs = terms.owner.inputs
        rows, width, shape = elementwise(add, self._operand(log_weights), self._complement(cdfs)).along([-1])
        return Tensor(reductions.log_sum_exp(rows, width), shape)


def _rearranged(x: Variable) -> list[Variable]:
    """The arrays whose elements `x` holds, if it only selects, repeats or joins them."""
    if x.owner is None or not getattr(x.type, "dtype", "").startswith("float"):
        return []
    if not is_a(op := x.owner.op, (*_REARRANGE_THE_FIRST, Join, MakeVector)):
        return []
    if isinstance(op, Join):
        return list(x.owner.inputs[not hasattr(op, "axis") :])
    return list(x.owner.inputs if isinstance(op, MakeVector) else x.owner.inputs[:1])


def _leaves(x: Variable) -> list[Variable]:
    pending, seen = [x], {x}
    for each in pending:
        pending += (fresh := [y for y in dict.fromkeys(_rearranged(each)) if y not in seen])
        seen.update(fresh)
    return [each for each in pending if not _rearranged(each)]


def _difference_of_probabilities(log_a: Node, log_not_a: Node, log_b: Node, log_not_b: Node) -> Node:
    if is_constant(log_a, 0):
        return function("exp_difference", log_not_b, 0)
    is_left = less(log_a, log_not_b)
    first, second = where(is_left, log_a, log_not_b), where(is_left, log_b, log_not_a)
    larger = maximum(first, second)
    size = larger + log1m(function("exp_difference", minimum(first, second), larger))
    return (2 * at_most(second, first) - 1) * exp(size)


def _from_smaller_tails(plain: Node, beyond: Node, from_lower: Node) -> Node:
    """The difference of two cdfs. Near 1 that is the difference of their complements."""
    is_right = less(from_lower, -1) * at_most(beyond, from_lower)
    return where(is_right, from_lower + log1m(function("exp_difference", beyond, from_lower)), plain)
