"""An unbounded count with no children, such as a missing observation: its conditional is its prior.

Poisson; and NegativeBinomial and Geometric, which are Poisson given a Gamma rate.
"""

from pymc_gibbs.algebra.calls import Work
from pymc_gibbs.algebra.expression import Var, constant
from pymc_gibbs.graph.distributions.family import family_of
from pymc_gibbs.kernels.random.draws import draw_gamma, draw_poisson
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Refused, Update
from pymc_gibbs.runtime.statements import Assign, Run, Statement


def count(target: Target, x: Var) -> Update:
    view, _ = target.view([x])
    if len(view.factors) != 1 or (factor := view.factors[0]).value is not x or not family_of(factor).mixed_poisson:
        raise Refused("it has infinitely many values, which cannot be enumerated")
    statements: list[Statement] = []
    rate = factor.parameters.get("rate")
    if rate is None:
        p, unit = factor.parameters["p"], Var("unit rate", x.size)
        ones = constant(1.0, x.size)
        statements.append(Run(draw_gamma, x.size, factor.parameters.get("n", ones), ones, unit, Work(x.size)))
        rate = unit * (1 - p) / p
    failures = Var("count", x.size)
    statements += [Run(draw_poisson, x.size, rate, failures), Assign(x, failures + x.lower)]
    return Update(
        (x,), "its prior", statements, view, Conditional(factor.family, dict(factor.parameters), [factor.logp])
    )
