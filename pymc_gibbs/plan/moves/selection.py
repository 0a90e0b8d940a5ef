"""Spike-and-slab indicators, drawn with the coefficients integrated out (George and McCulloch 1997).

Each indicator governs one coefficient of a normal block: it sets that coefficient's prior, or
multiplies it on its way to the children, or both. The block is redrawn before anything reads it.
Single flips cannot pass between subsets of nearly collinear columns that explain the same thing, so those also swap.
"""

import contextlib
import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from pymc_gibbs.algebra import slopes
from pymc_gibbs.algebra.calls import KernelFailure, Work
from pymc_gibbs.algebra.dependence import pattern
from pymc_gibbs.algebra.expression import (
    Node,
    Product,
    Var,
    Where,
    concatenate,
    constant,
    is_constant,
    scatter,
    substitute,
    take,
    walk,
    where,
)
from pymc_gibbs.algebra.terms import Term, depends, merge
from pymc_gibbs.graph.factor import Factor
from pymc_gibbs.kernels.discrete.selection import draw_indicators
from pymc_gibbs.plan.gaussian.conditioning import LOST, least_share
from pymc_gibbs.plan.gaussian.precise import PreciseEquations, dense_structure
from pymc_gibbs.plan.gaussian.quadratic import Quadratic
from pymc_gibbs.plan.gaussian.solvers import MOST_DENSE, dense_solver
from pymc_gibbs.plan.labels import class_logits
from pymc_gibbs.plan.moves.collinear import collinear_groups
from pymc_gibbs.plan.target import Target
from pymc_gibbs.plan.update import Conditional, Refused, Sampler, Update, View
from pymc_gibbs.runtime.statements import Run

INDICATORS_A_SWAP = 24


def _through_effects(factors: list[Factor], block: list[Var], gamma: Var) -> tuple[list[Factor], list[Var], Node]:
    """The factors as functions of effects θ = seen·β, the block of those effects, and `seen`."""
    effects = list(block)
    seen: list[Node] = [constant(1.0, v.size) for v in block]
    for k, beta in enumerate(block):
        for node in walk((factor.logp for factor in factors), lambda node: gamma in node.variables):
            if isinstance(node, Product | Where) and beta in node.args and slopes.is_affine(node, [beta]):
                multiplier = substitute(node, {beta: constant(1.0, beta.size)})
                if is_constant(slopes.at_zero(node, [beta]), 0) and all(
                    x is beta or not depends(x, block) for x in node.args
                ):
                    effects[k], seen[k] = Var(beta.name, beta.size), multiplier
                    factors = [Factor(factor.name, substitute(factor.logp, {node: effects[k]})) for factor in factors]
                    break
    if any(depends(factor.logp, {gamma, *block} - set(effects)) for factor in factors):
        raise Refused("the children do not see the indicators only as multipliers of the coefficients")
    return factors, effects, concatenate(seen)


def _governed_columns(by_column: list[Node], gamma: Var) -> np.ndarray:
    patterns = [pattern(x, gamma) for x in by_column]
    if any(links is None for links in patterns):
        raise Refused("the indicators are coupled")
    links = sparse.csc_array(reduce(sparse.csr_array.__add__, patterns))
    if (np.diff(links.indptr) != 1).any() or np.unique(links.indices).size < gamma.size:
        raise Refused("the indicators and coefficients are not paired one to one")
    return links.indices


def _given_the_governed_alone(
    target: Target, likelihood: Quadratic, by_column: list[Node], columns: np.ndarray
) -> tuple[Node, Node]:
    """The likelihood's Gram matrix and shift, with the columns that no indicator governs integrated out precisely.

    An intercept is among those, so this centres the others, and the flips can work in plain precision.
    """
    p, m = likelihood.size, columns.size
    rest = np.setdiff1d(np.arange(p), columns)
    precision, shift, seen = (take(x, rest) for x in by_column)
    if rest.size and seen.lower <= 0:
        raise Refused("a column with no indicator may be hidden")
    terms = list(likelihood.terms)
    parts = zip(
        likelihood.parts(scatter(constant(rest), precision / seen**2, p)).items(),
        likelihood.parts(scatter(constant(rest), shift / seen, p)).values(),
        strict=True,
    )
    for (v, precisions), shifts in parts:
        terms += [Term(-0.5 * precisions, v**2), Term(shifts, v)]
    equations = PreciseEquations(Quadratic(merge(terms), likelihood.block))
    gram, linear = equations.eliminated(dense_structure(np.append(rest, columns)), rest.size).left(rest.size)
    own, scale = take(by_column[0], columns), take(by_column[2], columns)
    i, j = np.divmod(np.arange(m * m), m)
    whole = gram * take(scale, i) * take(scale, j) + take(own, i) * (i == j)
    if least_share(target, likelihood, lambda: dense_solver(whole, m).shares(m), solves=False) <= LOST:
        raise Refused("the predictors are nearly collinear")
    return gram, linear


def _rivals(target: Target, gram: Node, view: View, columns: np.ndarray) -> list[tuple[int, ...]]:
    """Groups of indicators whose columns are nearly dependent. They affect speed and never correctness."""
    if not target.point or columns.size < 2:
        return []
    with contextlib.suppress(KernelFailure, np.linalg.LinAlgError):
        return collinear_groups(target.evaluate([gram], view)[0].reshape(math.isqrt(gram.size), -1), columns)
    return []


def collapsed_indicators(target: Target, gamma: Var, redraw: Update) -> Update:
    """The joint update of `gamma` and the block that `redraw` draws given it."""
    block = list(redraw.variables)
    quadratic = redraw.conditional.parameters.get("quadratic")
    if quadratic is None or quadratic.block != block or not redraw.conditional.parameters["bounds"].is_free:
        raise Refused("the coefficients are not plainly normal")
    p, m = quadratic.size, gamma.size
    if gamma.interval != (0, 1) or p > MOST_DENSE or redraw.sampler is Sampler.COORDINATEWISE:
        raise Refused("the indicators are not binary, or the block is too large")
    own = [factor for factor in redraw.view.factors if factor.name in [v.name for v in block]]
    priors = [factor for factor in own if Quadratic(target.terms([factor], block), block).is_diagonal]
    children, effects, seen = _through_effects([f for f in redraw.view.factors if f not in priors], block, gamma)
    prior, likelihood = (
        Quadratic(target.terms(priors, block), block),
        Quadratic(target.terms(children, effects), effects),
    )
    by_column = [prior.diagonal(), prior.shift, seen]
    columns = _governed_columns(by_column, gamma)
    if take(by_column[0], columns).lower <= 0:
        raise Refused("a coefficient's prior may be improper")

    parts = [part for a in redraw.view.needs for part in a.parts]
    others = [f for f in [*target.factors, *parts] if gamma in f.logp.variables and not redraw.view.accounts_for(f)]
    at_zero = [Factor(factor.name, slopes.at_zero(factor.logp, block)) for factor in [*priors, *others]]
    weights = class_logits(target.terms(at_zero, [gamma]), gamma)
    if weights is None:
        raise Refused("the indicators are coupled by their prior")

    states = [[substitute(x, {gamma: constant(k, m)}) for k in (0.0, 1.0)] for x in by_column]
    gram, linear, kept, governed = likelihood.dense(), likelihood.shift, np.arange(p), columns
    if "precise" in redraw.conditional.parameters:
        gram, linear = _given_the_governed_alone(target, likelihood, by_column, columns)
        kept, governed = columns, np.arange(m)
    tables = [*(concatenate([take(x, kept) for x in pair]) for pair in states), concatenate(weights)]
    work = Work(2 * kept.size**2 + 8 * kept.size)
    groups = _rivals(target, gram, redraw.view, governed)
    swaps = min(len(groups), 1 + m // INDICATORS_A_SWAP), len(groups), np.cumsum([0, *map(len, groups)])
    members = np.array([i for group in groups for i in group], int)
    draw = Run(draw_indicators, kept.size, gram, linear, m, governed, *tables, *swaps, members, work, gamma)
    on = scatter(constant(columns), gamma, p)
    precision, shift, visible = (where(on, present, absent) for absent, present in states)
    beta = concatenate(block)
    theta = {v: take(visible * beta, start + np.arange(v.size)) for v, start in slopes.starts(effects).items()}
    density = [where(gamma, *weights[::-1]), shift * beta - 0.5 * precision * beta**2]
    density += [substitute(x, theta) for x in likelihood.log_density()]
    return replace(
        redraw,
        variables=(gamma, *block),
        method=f"enumeration with the coefficients integrated out, then {redraw.method}",
        statements=[draw, *redraw.statements],
        view=View([*redraw.view.factors, *others], redraw.view.needs),
        conditional=Conditional("other", {}, density),
    )
