"""Logarithms of sums and differences, in forms that neither underflow nor cancel.

PyTensor leaves this to its rewrites, so the graphs that we read hold ``log(sum(exp(x)))`` as it was written.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_gibbs.algebra import functions, matrices
from pymc_gibbs.algebra.calls import Call
from pymc_gibbs.algebra.expression import (
    Affine,
    Node,
    add,
    apply,
    constant,
    is_constant,
    linear_parts,
    scatter,
    take,
    walk,
)
from pymc_gibbs.algebra.functions import argument_of, at_most, function, log, log_ndtr_between, require
from pymc_gibbs.algebra.matrices import Gather, compose
from pymc_gibbs.algebra.special import opposite_tail
from pymc_gibbs.graph.ops import reductions

_CDFS = ("sigmoid", "ndtr")


class Difference(NamedTuple):
    """Rows of ``F(upper) − F(lower)`` for a logistic or normal F. Where a row lacks an end, that end is infinite."""

    cdf: str
    lower: Node
    upper: Node
    has_lower: np.ndarray
    has_upper: np.ndarray


def stable_log(x: Node) -> Node:
    if found := as_difference(x):
        return _log_of_difference(found)
    if isinstance(x, Affine) and len(x.args) == 1 and (complement := log_complement(1 - x)):
        return complement
    return (_log_of_exponentials(x) if isinstance(x, Affine) else None) or log(x)


def log_complement(p: Node) -> Node | None:
    """log(1 − p), if p is an incomplete gamma or beta function."""
    log_p = argument_of(p, "exp_difference")
    return opposite_tail(log_p) if isinstance(log_p, Call) and is_constant(p.args[1], 0) else None


def nonnegative(x: Node) -> Node:
    """0 where x ≥ 0, and -inf elsewhere. In a difference the predictor cancels, and leaves the cutpoints."""
    if found := as_difference(x):
        both = np.flatnonzero(found.has_lower & found.has_upper)
        return _placed(both, require(at_most(0, take(found.upper, both) - take(found.lower, both))), x.size)
    return require(at_most(0, x))


def _leaves(x: Node) -> list[Node]:
    return [argument for node in walk([x], lambda node: isinstance(node, Affine)) for argument in node.args]


def flattened(x: Node) -> Node:
    """A sum in which no term is a selection from another sum."""
    offset, terms = linear_parts(x)
    parts: list[Node] = [constant(offset)]
    for matrix, argument in terms:
        if isinstance(matrix, Gather) and isinstance(argument, Affine):
            shift, inner = linear_parts(flattened(argument))
            parts += [constant(matrix.dot(shift)), *(apply(compose(matrix, m), leaf) for m, leaf in inner)]
        else:
            parts.append(apply(matrix, argument))
    return add(*parts)


def as_difference(given: Node) -> Difference | None:
    if not any(getattr(node, "name", "") in _CDFS for node in _leaves(given)) or not isinstance(
        x := flattened(given), Affine
    ):
        return None
    cdf = getattr(x.args[0], "name", "")
    if cdf not in _CDFS or x.selects or any(argument_of(arg, cdf) is None for arg in x.args):
        return None
    entries = [matrix.csr() for matrix, _ in x.terms]
    sides = [[sparse.csr_array(m == sign, dtype=float) for m in entries] for sign in (-1, 1)]
    lowers, uppers = (np.sum([m.sum(1) for m in side], axis=0) for side in sides)
    if lowers.sum() + uppers.sum() < sum(m.nnz for m in entries) or max(lowers.max(), uppers.max()) > 1:
        return None
    if (x.offset != 1 - uppers).any():
        return None
    lower, upper = (
        add(*(apply(matrices.from_sparse(m), arg.args[0]) for m, arg in zip(side, x.args, strict=True)))
        for side in sides
    )
    return Difference(cdf, lower, upper, lowers > 0, uppers > 0)


def _placed(rows: np.ndarray, x: Node, size: int) -> Node:
    return scatter(constant(rows), x, size) if rows.size else constant(0.0, size)


def _log_of_difference(x: Difference) -> Node:
    """For the logistic F, F(b) − F(a) = F(b) F(−a) (1 − exp(a − b))."""
    both = x.has_lower & x.has_upper
    lower, upper = (take(end, np.flatnonzero(both)) for end in (x.lower, x.upper))
    logistic = x.cdf == "sigmoid"
    middle = log(-function("expm1", lower - upper)) if logistic else log_ndtr_between(lower, upper)
    parts = [_placed(np.flatnonzero(both), middle, both.size)]
    for end, present in ((-x.lower, x.has_lower), (x.upper, x.has_upper)):
        rows = np.flatnonzero(present if logistic else present & ~both)
        parts.append(_placed(rows, function(f"log_{x.cdf}", take(end, rows)), both.size))
    return add(*parts)


def _log_of_exponentials(x: Affine) -> Node | None:
    """The logarithm of a constant plus exponentials, all with positive weights."""
    if x.rescales or x.offset.min() < 0 or any(argument_of(arg, "exp") is None for arg in x.args):
        return None
    logs = [log(constant(x.offset))]
    for matrix, exponential in x.terms:
        entries = matrix.csr()
        lengths = np.diff(entries.indptr)
        if entries.data.min() < 0 or lengths.max() * x.size > 4 * max(entries.nnz, x.size):
            return None
        filled = np.arange(lengths.max()) < lengths[:, None]  # short rows are padded with terms of -inf
        columns, weights = np.zeros(filled.shape, int), np.zeros(filled.shape)
        columns[filled], weights[filled] = entries.indices, entries.data
        table = take(exponential.args[0], columns) * filled.ravel() + log(constant(weights))
        logs.append(table if lengths.max() == 1 else reductions.log_sum_exp(table, int(lengths.max())))
    return functions.log_sum_exp(logs)
