"""A conditional that is conjugate but for a condition on the whole variable, such as that weights nearly sum to one.

Draws that ignore the condition are made until one meets it, and after a few that do not the variable stays. The
chance of staying does not depend on its value, so that is a mixture of an exact draw and no move at all.
"""

from dataclasses import replace

from pymc_gibbs.algebra.expression import Var, constant
from pymc_gibbs.algebra.functions import equal
from pymc_gibbs.algebra.terms import sum_of
from pymc_gibbs.kernels.core.control import repeat, when_equal
from pymc_gibbs.plan.coordinates import like
from pymc_gibbs.plan.rules.beta import beta
from pymc_gibbs.plan.rules.dirichlet import dirichlet
from pymc_gibbs.plan.rules.gamma import gamma
from pymc_gibbs.plan.target import Target, first_that_holds, is_wall
from pymc_gibbs.plan.update import Conditional, Refused, Update
from pymc_gibbs.runtime.statements import Assign, Run, Statement

TRIES = 20


def within_walls(target: Target, x: Var) -> Update:
    rules = {"real": (beta, gamma), "simplex": (dirichlet,)}.get(target.unknowns[x].kind)
    if not rules or target.unknowns[x].order or x.size < 2:
        raise Refused("it is not a simplex, nor an unordered vector of real numbers")
    update = first_that_holds(target.without_walls(), x, *rules)
    walls = sum_of(filter(is_wall, target.terms(update.view.factors, [x])))
    before, is_inside = like(x, x.size), Var("is inside", 1)
    attempt = Run(when_equal, is_inside, 0, [*update.statements, Assign(is_inside, equal(walls, 0))], sometimes=True)
    statements: list[Statement] = [
        Assign(before, x),
        Assign(is_inside, constant(0.0)),
        Run(repeat, TRIES, [attempt]),
        Run(when_equal, is_inside, 0, [Assign(x, before)], sometimes=True),
    ]
    conditional = Conditional("other", {}, [*update.conditional.log_density, walls])
    method = f"{update.method} proposals, kept where they are allowed"
    return replace(update, method=method, statements=statements, conditional=conditional, exact=False)
