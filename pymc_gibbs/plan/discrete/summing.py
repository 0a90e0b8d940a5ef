"""The posterior with discrete variables summed out, for the smooth moves to work on."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_gibbs.algebra.batching import at_each
from pymc_gibbs.algebra.expression import Node, Var, add, substitute, walk
from pymc_gibbs.algebra.functions import log_sum_exp
from pymc_gibbs.algebra.square import row_sums
from pymc_gibbs.algebra.terms import Term, free_part
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.graph.ops.reductions import log_sum_exp as log_sum_exp_by_row
from pymc_gibbs.plan.discrete.change_point import change_point_logits
from pymc_gibbs.plan.discrete.forest import read_forest
from pymc_gibbs.plan.discrete.series import read_series
from pymc_gibbs.plan.discrete.structure import is_free_integer, linked_labels
from pymc_gibbs.plan.labels import class_logits, label_update, unheld_rows, value_count
from pymc_gibbs.plan.schedule import Control, in_sequence
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Block, Refused, Sampler, Update, View

MOST_CLASSES = 64
MOST_NODES = 5000  # over all values; sums within sums multiply
MOST_TABULATED = 200_000  # values times rows: a millisecond or so for each density
FEW_FOR_A_SERIES = 12  # values


@dataclass(frozen=True)
class Summed:
    """`target` has no factor that holds `variables`; `redraw` draws them all exactly, given the others."""

    target: Target
    variables: tuple[Var, ...]
    redraw: list[Update]

    def then_redrawn(self, move: Update, control: Control | None = None) -> Update:
        """A move of the summed target, as one of the whole. Given a `control`, the draw waits until it will be read."""
        redraw = in_sequence([Block(self.redraw)])
        after = control.deferring(redraw) if control else redraw
        return move.within([], after, also_moved=(*move.also_moved, *self.variables))


def summed_out(target: Target, variables: Sequence[Var]) -> Summed | None:
    """As many of some discrete `variables` as can be summed out; None if none can.

    One group goes after another, so each is redrawn with the earlier ones still summed out, in reverse order.
    """
    left = sorted((v for v in variables if is_free_integer(target, v)), key=lambda v: v.lower - v.upper)
    redraw: list[Update] = []
    for group in [*(group for group in linked_labels(target, left) if len(group) > 1), *([v] for v in left)]:
        if group[0] in left:
            with contextlib.suppress(Refused, IndexError):
                view, terms = target.view(group)
                rows, update = _sum(view, terms, group)
                target = copy.copy(target)
                kept = [factor for factor in target.factors if factor not in view.factors]
                target.factors = [*kept, *rows]
                redraw.insert(0, update)
                left = [v for v in left if v not in group]
    return Summed(target, tuple(v for update in redraw for v in update.variables), redraw) if redraw else None


def _sum(view: View, terms: Sequence[Term], group: Sequence[Var]) -> tuple[list[Factor], Update]:
    """The factors that take the place of the view's, and the draw of the group."""
    x, name = group[0], f"the sum over {group[0].name}"
    if len(group) == 1 and x.upper - x.lower >= FEW_FOR_A_SERIES:
        with contextlib.suppress(Refused):
            series = read_series(terms, x)
            first = [Factor(factor.name, substitute(factor.logp, {x: series.lower})) for factor in view.factors]
            if series.is_relative_to_a_term:
                return [*first, Factor(name, series.log_sums)], series.update(view)
    if x.upper - x.lower == float("inf"):
        raise Refused("it has infinitely many values")
    sums, update = _finite_sum(view, terms, group)
    names = [*(factor.name for factor in view.factors), *[name] * len(sums)]
    rows = [*(free_part(factor.logp, group, stable=True) for factor in view.factors), *sums]
    return list(map(Factor, names, rows)), update


def _finite_sum(view: View, terms: Sequence[Term], group: Sequence[Var]) -> tuple[list[Node], Update]:
    x = group[0]
    nodes = sum(1 for _ in walk((term.statistic for term in terms), lambda node: x in node.variables))
    is_long = len(group) == 1 and nodes * min(value_count(x), MOST_CLASSES) > MOST_NODES
    if len(group) == x.size == 1 and (is_long or value_count(x) > MOST_CLASSES):
        table, sampler = _table_of_logits(terms, x)
        return [log_sum_exp_by_row(table, table.size)], label_update(x, [table], view, sampler)
    if is_long:
        raise Refused("its sum would be too long an expression")
    if len(group) == 1 and value_count(x) <= MOST_CLASSES and (logits := class_logits(terms, x)):
        return [log_sum_exp(logits), unheld_rows(terms, x)], label_update(x, logits, view)
    forest = read_forest(terms, group)
    return [forest.log_sum], forest.update(view)


def _table_of_logits(terms: Sequence[Term], x: Var) -> tuple[Node, Sampler]:
    """For each value of a scalar: by running sums if it is a change point, and else by a pass over the rows."""
    if (table := change_point_logits(terms, x)) is not None:
        return table, Sampler.RUNNING_SUMS
    widest = max(node.size for node in walk((term.statistic for term in terms), lambda node: x in node.variables))
    if value_count(x) * widest > MOST_TABULATED:
        raise Refused("it has too many values for its data")
    values = {x: x.lower + np.arange(value_count(x))[:, None]}
    return add(*(row_sums(at_each(weight * y, values), y.size) for weight, y in terms)), Sampler.ENUMERATION
