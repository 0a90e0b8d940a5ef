"""The log probabilities of a discrete variable's values, element by element, and a draw from them."""

from collections.abc import Sequence

import numpy as np

from pymc_gibbs.algebra import matrices
from pymc_gibbs.algebra.dependence import pattern, separates
from pymc_gibbs.algebra.expression import Node, Var, add, apply, constant, pick, substitute, take, total
from pymc_gibbs.algebra.functions import equal
from pymc_gibbs.algebra.terms import Term
from pymc_gibbs.kernels.random.categorical import draw_categorical
from pymc_gibbs.plan.update import Conditional, Sampler, Update, View
from pymc_gibbs.runtime.statements import Assign, Run, Scratch, Statement

FINITE_FAMILIES = "categorical", "coupled", "forest"  # of conditionals that weigh every value
ENUMERATIONS = {Sampler.ENUMERATION: "enumeration", Sampler.RUNNING_SUMS: "enumeration by running sums"}


def value_count(variable: Var) -> int:
    return int(variable.upper - variable.lower) + 1


def local_log_density(terms: Sequence[Term], variable: Var, patterns: Sequence) -> Node:
    """For each element, the sum of the rows that depend on it."""
    pairs = zip(terms, patterns, strict=True)
    return add(np.zeros(variable.size), *(apply(matrices.from_sparse(links.T), w * x) for (w, x), links in pairs))


def class_logits(terms: Sequence[Term], variable: Var) -> list[Node] | None:
    """For each value, the unnormalised log probability of each element; None unless they are independent."""
    patterns = [pattern(term.statistic, variable) for term in terms]
    if not all(map(separates, patterns)):
        return None
    local = local_log_density(terms, variable, patterns)
    values = variable.lower + np.arange(value_count(variable))
    return [substitute(local, {variable: constant(value, variable.size)}) for value in values]


def unheld_rows(terms: Sequence[Term], variable: Var) -> Node:
    """The sum of the rows that `class_logits` leaves out, since they depend on no element."""
    sums: list[Node] = [constant(0.0)]
    for weight, statistic in terms:
        links = pattern(statistic, variable)
        if links is not None and (rows := np.flatnonzero(np.diff(links.indptr) == 0)).size:
            anywhere = substitute(weight * statistic, {variable: constant(variable.lower, variable.size)})
            sums.append(total(take(anywhere, rows)))
    return add(*sums)


def draw_labels(variable: Var, logits: Sequence[Node]) -> list[Statement]:
    """Draw from the logits of each value in turn, which may come in any number of pieces."""
    count = value_count(variable)
    table = Scratch("logits", count * variable.size)
    starts = np.cumsum([0, *(piece.size for piece in logits)])
    statements: list[Statement] = [
        Assign(table, piece, int(start)) for piece, start in zip(logits, starts, strict=False)
    ]
    if variable.lower == 0:
        return [*statements, Run(draw_categorical, variable.size, count, table, variable)]
    chosen = Var("class", variable.size)
    return [
        *statements,
        Run(draw_categorical, variable.size, count, table, chosen),
        Assign(variable, chosen + variable.lower),
    ]


def label_update(x: Var, logits: list[Node], view: View, sampler: Sampler = Sampler.ENUMERATION) -> Update:
    if len(logits) == 1:
        density = pick(logits[0], (x - x.lower) * x.size + np.arange(x.size))
    else:
        density = add(*(equal(x, x.lower + c) * logit for c, logit in enumerate(logits)))
    conditional = Conditional("categorical", {"logits": logits}, [density])
    return Update((x,), ENUMERATIONS[sampler], draw_labels(x, logits), view, conditional, sampler=sampler)
