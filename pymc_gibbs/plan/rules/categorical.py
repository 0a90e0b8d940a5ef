"""A variable with finitely many values and any children: its conditional is enumerated in log space.

Prior: any with a finite support. Elements that share no row of any factor
are independent and drawn in one pass. Chains and trees are drawn whole. Other coupled ones are drawn in turn,
as many at once as share no row.
"""

import contextlib

import numpy as np

from pymc_gibbs.algebra.calls import Work
from pymc_gibbs.algebra.dependence import independent_classes, pattern
from pymc_gibbs.algebra.expression import Var
from pymc_gibbs.algebra.terms import sum_of
from pymc_gibbs.kernels.discrete.enumeration import enumerate_in_turn
from pymc_gibbs.plan.discrete.change_point import change_point_logits
from pymc_gibbs.plan.discrete.forest import read_forest
from pymc_gibbs.plan.discrete.lines import fixed_totals
from pymc_gibbs.plan.labels import class_logits, label_update, local_log_density, value_count
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Refused, Sampler, Update
from pymc_gibbs.runtime.statements import Assign, Run

MOST_VALUES = 10_000_000
MOST_ROWS_A_SWEEP = 2e9  # rows of log density evaluated
MOST_UNROLLED = 64
MOST_LOGITS = 200_000_000


def change_point(target: Target, x: Var) -> Update:
    """The O(n) enumeration of a scalar that the data meet only through thresholds."""
    _check_range(x)
    view, terms = target.view([x])
    logits = change_point_logits(terms, x) if x.size == 1 else None
    if logits is None:
        raise Refused("it is no change point")
    return label_update(x, [logits], view, Sampler.RUNNING_SUMS)


def _check_range(x: Var) -> None:
    if not np.isfinite(x.interval).all():
        raise Refused("it has infinitely many values, which cannot be enumerated")
    if value_count(x) > MOST_VALUES:
        raise Refused(f"it has {value_count(x):,} values, and the limit for enumeration is {MOST_VALUES:,}")


def categorical(target: Target, x: Var) -> Update:
    view, terms = target.view([x])
    if fixed_totals(terms, x):
        raise Refused("its total is fixed, so no element can move alone")
    _check_range(x)
    count = value_count(x)
    if count <= MOST_UNROLLED and count * x.size <= MOST_LOGITS and (logits := class_logits(terms, x)):
        return label_update(x, logits, view)
    with contextlib.suppress(Refused):
        return read_forest(terms, [x]).update(view)
    patterns = [pattern(term.statistic, x) for term in terms]
    classes = independent_classes(patterns, x)
    rows = float(count) * len(classes) * (x.size + sum(term.statistic.size for term in terms))
    if rows > MOST_ROWS_A_SWEEP:
        raise Refused(f"enumerating it takes {rows:.1e} terms a sweep, and the limit is {MOST_ROWS_A_SWEEP:.0e}")
    one_by_one = len(classes) == x.size
    local = sum_of(terms) if one_by_one else local_log_density(terms, x, patterns)
    starts, result = np.cumsum([0, *map(len, classes)]), Var("log density", local.size)
    draw = Run(
        enumerate_in_turn, len(classes), starts, np.concatenate(classes), int(x.lower), count, x,
        result, int(not one_by_one), Work(2 * x.size), [Assign(result, local)],
    )  # fmt: skip
    method = "enumeration" if len(classes) == 1 else f"enumeration, in {len(classes)} turns"
    sampler = Sampler.ENUMERATION if len(classes) == 1 else Sampler.OTHER
    return Update((x,), method, [draw], view, Conditional("coupled", {}, [sum_of(terms)]), sampler=sampler)
