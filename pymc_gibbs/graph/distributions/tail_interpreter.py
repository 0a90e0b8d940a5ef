"""Reads the tail probabilities that a graph holds by our own formulas, and not by PyMC's."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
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

from pymc_gibbs.algebra.expression import Const, Node, add, multiply, where
from pymc_gibbs.algebra.functions import at_most, function, less, log1m, truth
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
        if len(results) == 1 and isinstance(results[0], Tensor | np.ndarray):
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
        parts = subtracted(x)
        if not parts or not (is_made_by(x, ps.Log1mexp) or any(probabilities_in(x))):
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
        elif isinstance(node.op, (*_REARRANGE_THE_FIRST, Join, MakeVector)):
            joins = isinstance(node.op, Join | MakeVector)
            moved = [(joins or k == 0) and y.type.dtype.startswith("float") for k, y in enumerate(node.inputs)]
            inputs = [
                self._complement(y) if is_moved else self(y) for y, is_moved in zip(node.inputs, moved, strict=True)
            ]
            found = as_tensor(self.read(node, inputs)[0]) if any(moved) else plain
        elif is_made_by(x, ps.Sub):  # a part over a whole, as the cdf of a truncated distribution is
            part, whole = (as_probability(before_broadcasting(y)) for y in node.inputs)
            if not (part and whole and (rest := rest_of(whole, part))):
                return plain
            share = elementwise(Node.__sub__, self._probability(rest), self._operand(node.inputs[1]))
            found = self._if_valid(rest.conditions, share, plain)
        else:
            return plain
        return found.broadcast_to(plain.shape)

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


def _from_smaller_tails(plain: Node, beyond: Node, from_lower: Node) -> Node:
    """The difference of two cdfs. Near 1 that is the difference of their complements."""
    is_right = less(from_lower, -1) * at_most(beyond, from_lower)
    return where(is_right, from_lower + log1m(function("exp_difference", beyond, from_lower)), plain)
