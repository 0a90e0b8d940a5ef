"""The probabilities of intervals, and the censored densities, that a scalar family's tails give."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_gibbs.algebra import stirling
from pymc_gibbs.algebra.expression import REALS, Const, Node, constant, where
from pymc_gibbs.algebra.functions import at_most, equal, exp, function, less, log, log1m, logaddexp, minimum
from pymc_gibbs.algebra.guards import guard, plain_form
from pymc_gibbs.algebra.special import log_exponential_cdf
from pymc_gibbs.graph.distributions.family import Family, ScalarFamily, Tails
from pymc_gibbs.graph.distributions.univariate import between
from pymc_gibbs.graph.interpreter import Interpreter
from pymc_gibbs.graph.tensor import NoRule, Tensor

NARROW = 1e-5  # the share of a tail below which an interval's probability is no longer a difference of two tails


@cache
def pymcs_density(tails: Tails, ndim: int) -> tuple[Variable, list[Variable]]:
    """PyMC's graph of a family's log density, and its inputs: the value and then the parameters."""
    inputs = [pt.tensor(dtype="float64", shape=[None] * ndim) for _ in range(1 + len(tails.parameter_names))]
    return tails.distribution.logp(*inputs), inputs


def has_tails(family: Family) -> bool:
    return isinstance(family, ScalarFamily) and family.tails is not None


class Masses:
    """Its methods work element by element, on expressions of one size. The family's parameters come last."""

    def __init__(self, family: Family, interpreter: Interpreter) -> None:
        if not isinstance(family, ScalarFamily) or family.tails is None:
            raise NoRule
        self.family, self.tails, self._at_start = family, family.tails, interpreter.at_start
        self._least = (REALS if callable(family.support) else family.support)[0]

    def density(self, x: Node, *parameters: Node) -> Node:
        if self.family.density:
            return self.family.density(x, *parameters)
        logp, inputs = pymcs_density(self.tails, 1)
        given = {each: Tensor(node, (x.size,)) for each, node in zip(inputs, (x, *parameters), strict=True)}
        return Interpreter(given, self._at_start, checks=False).tensor(logp).node + self.tails.valid(*parameters)

    def at(self, x: Node, *parameters: Node) -> tuple[Node, Node]:
        """log P(X ≤ x) and log P(X > x). No formula sees a fixed x that is infinite."""
        if not isinstance(x, Const) or (finite := np.isfinite(x.value) | np.isnan(x.value)).all():
            return self.tails.formula(x, *parameters)
        lower, upper = self.tails.formula(constant(np.where(finite, x.value, 1.0)), *parameters)
        return finite * lower + log(less(-np.inf, x)), finite * upper + log(less(x, np.inf))

    def censored(self, x: Node, lower: Node, upper: Node, *parameters: Node) -> Node:
        """The density between the bounds, and a tail's mass on each. Where they meet the lower has it, as in PyMC."""
        below = equal(x, lower) if lower.upper > -np.inf else 0 * x
        above = equal(x, upper) * less(lower, upper) if upper.lower < np.inf else 0 * x
        left, right = self.at(x, *parameters)[0], self.at(x - self.tails.discrete, *parameters)[1]
        on_bounds = below * left + above * right + (below + above) * self.tails.valid(*parameters)
        return on_bounds + (1 - above - below) * self.density(x, *parameters) + between(lower, x, upper)

    def of_interval(self, lower: Node, upper: Node, *parameters: Node) -> Node:
        """log P(lower < X ≤ upper), for valid parameters."""
        if lower.upper <= self._least - self.tails.discrete:
            return constant(0.0, lower.size) if upper.lower == np.inf else self.at(upper, *parameters)[0]
        if upper.lower == np.inf and self.tails.discrete and lower.interval == (self._least, self._least):
            return log_exponential_cdf(log(-self._without_checks(lower, *parameters)))  # a hurdle's, in closed form
        if upper.lower == np.inf:
            return self.at(lower, *parameters)[1]
        (before, from_lower), (to_upper, beyond) = self.at(lower, *parameters), self.at(upper, *parameters)
        is_left = less(to_upper, from_lower)  # the smaller tails have the more digits
        whole = where(is_left, to_upper, from_lower)
        excess = function("exp_difference", where(is_left, before, beyond), whole)
        plain = whole + log1m(excess)
        if self.tails.discrete:
            return plain
        is_narrow = at_most(1 - minimum(NARROW * (1 - whole), 0.01), excess)
        integral, roughly = self._integrals(lambda x: self.density(x, *parameters), lower, upper)
        # The better rule's error is about the square of the other's. A spike may have little mass, and defeat both.
        is_better = at_most((integral - roughly) ** 2 * (1 - excess), 1e-15 * (1 - whole))
        return guard(is_narrow, where(is_narrow * is_better, integral, plain), plain)

    def _without_checks(self, x: Node, *parameters: Node) -> Node:
        return plain_form(self.density(x, *parameters)) - self.tails.valid(*parameters)

    def _integrals(self, density: Callable[[Node], Node], lower: Node, upper: Node) -> tuple[Node, Node]:
        """By Gauss's rules of two points and of one. A positive variable with so little mass is flat in its log."""
        shares = 0.5 - 12**-0.5, 0.5 + 12**-0.5, 0.5
        if self._least == 0:
            width = stirling.log1p((upper - lower) / lower)
            heights = [density(exp(log_x)) + log_x for log_x in (log(lower) + share * width for share in shares)]
        else:
            width = upper - lower
            heights = [density(lower + share * width) for share in shares]
        return log(width / 2) + logaddexp(*heights[:2]), log(width) + heights[2]
