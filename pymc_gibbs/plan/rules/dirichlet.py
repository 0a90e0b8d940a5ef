"""Rows w on the simplex whose factors are all of the form Π w_k^(n_k).

Prior: Dirichlet. Children: Categorical, Multinomial and mixture weights, which may choose a row by a
label. Conditional: Dirichlet(1 + Σn), row by row.
"""

from pymc_gibbs.algebra.expression import Node, Var, total
from pymc_gibbs.algebra.functions import log
from pymc_gibbs.algebra.square import each_row, row_sums
from pymc_gibbs.algebra.terms import weight_of
from pymc_gibbs.graph.distributions.multivariate import dirichlet_density
from pymc_gibbs.graph.tensor import Tensor
from pymc_gibbs.kernels.random.draws import draw_dirichlet
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Ordinate, Update
from pymc_gibbs.runtime.statements import Run


def _at_the_mean(w: Var, concentration: Node, width: int) -> Ordinate:
    mean, shape = concentration / each_row(row_sums(concentration, width), width), (w.size // width, width)
    return {w: mean}, total(dirichlet_density(Tensor(mean, shape), Tensor(concentration, shape)).node)


def dirichlet(target: Target, w: Var) -> Update:
    view, terms = target.view([w], lambda term: term.statistic is log(w), "Dirichlet")
    concentration, width = weight_of(log(w), terms) + 1, target.unknowns[w].shape[-1]
    draw = Run(draw_dirichlet, w.size // width, width, concentration, w, w.logs["log"])
    priors = [factor.logp for factor in view.factors if factor.name == w.name]
    is_governed = any(prior.variables - {w} for prior in priors)
    ordinate = _at_the_mean(w, concentration, width) if is_governed else None
    conditional = Conditional("dirichlet", {"concentration": concentration}, [(concentration - 1) * log(w)], ordinate)
    return Update((w,), "Dirichlet", [draw], view, conditional)
