"""What each of PyTensor's scalar ops means in our algebra."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import pytensor.scalar as ps
from pymc.distributions import dist_math

from pymc_gibbs.algebra.expression import Affine, Node, Product, add, as_gather, is_constant, multiply, where
from pymc_gibbs.algebra.functions import (
    FUNCTIONS,
    Elementwise,
    argument_of,
    at_most,
    divide,
    equal,
    exp,
    function,
    is_condition,
    less,
    lgamma,
    log,
    log1m,
    maximum,
    minimum,
    negation,
    truth,
)
from pymc_gibbs.algebra.special import hypergeometric, log1mexp, log_beta_cdf, log_gamma_tail, log_scaled_bessel
from pymc_gibbs.graph.evaluation.foreign import ufunc_of
from pymc_gibbs.graph.ops.logarithms import log_complement, stable_log
from pymc_gibbs.graph.ops.undefined import product
from pymc_gibbs.graph.tensor import NoRule

ROOT_TWO = np.sqrt(2.0)


def _is_exponential(x: Node) -> bool:
    """Whether it is an exponential, perhaps indexed or multiplied by an exposure."""
    if isinstance(x, Product) or as_gather(x):
        return any(map(_is_exponential, x.args))
    return argument_of(x, "exp") is not None


def _divide(a: Node, b: Node) -> Node:
    """Division, which sees the logistic function in its usual spellings."""
    if (odds := argument_of(b - 1, "exp")) is not None:
        return function("sigmoid", odds) if a is b - 1 else a * function("sigmoid", -odds)
    if isinstance(b, Affine) and a.lower > 0 and (rest := b - a).lower > 0 and any(map(_is_exponential, (a, rest))):
        return function("sigmoid", log(a) - log(rest))
    return a / b


def _power(base: Node, exponent: Node) -> Node:
    return _divide(base**0, base) if is_constant(exponent, -1) else function("power", base, exponent)


def truncate(x: Node) -> Node:
    return x if x.integer else function("sign", x) * function("floor", function("abs", x))


def _floor_quotient(a: Node, b: Node) -> Node:
    """As in NumPy, it is the whole number that goes with the remainder; by zero it is the plain quotient."""
    if a.integer and b.integer:
        return function("floor", divide(a, b))
    return where(equal(b, 0), divide(a, b), function("floor", divide(a - function("modulo", a, b), b) + 0.5))


def zero_by_zero(rule: Callable[..., Node]) -> Callable[..., Node]:
    """Among integers, a remainder or a quotient by zero is zero."""

    def guarded(a: Node, b: Node) -> Node:
        zero = equal(b, 0)
        return rule(a, maximum(b, 1) if b.lower >= 0 else b + zero) * negation(zero)

    return guarded


def _gamma(x: Node) -> Node:
    """It is negative between −1 and 0, between −3 and −2, and so on."""
    return exp(lgamma(x)) * (1 - 2 * less(x, 0) * function("modulo", function("floor", x), 2))


def _scaled_bessel(order: Node, x: Node) -> Node:
    if order.lower < 0 or not (order.integer or x.lower >= 0):
        raise NoRule
    size = exp(log_scaled_bessel(order, function("abs", x)))
    return size * (1 - 2 * less(x, 0) * function("modulo", order, 2))


def _polygamma(order: Node, x: Node) -> Node:
    if order.interval not in ((0, 0), (1, 1)):
        raise NoRule
    return function("trigamma" if order.lower else "digamma", x)


def _probability(log_p: Node) -> Node:
    """Unlike an `exp`, this is not taken to be above zero."""
    return function("exp_difference", log_p, 0)


def _cosine_of(sine: Node) -> Node:
    return ((1 - sine) * (1 + sine)) ** 0.5


def _logical(operation: Callable[..., Node]) -> Callable[..., Node]:
    def checked(*conditions: Node) -> Node:
        if not all(map(is_condition, conditions)):
            raise NoRule  # bitwise arithmetic
        return operation(*conditions)

    return checked


# The ops that are no one function of `algebra/functions.py`.
SCALAR_RULES: dict[type, Callable[..., Node]] = {
    ps.Add: add,
    ps.Mul: product,
    ps.Sub: lambda a, b: a - b,
    ps.Neg: lambda x: -x,
    ps.TrueDiv: _divide,
    ps.Reciprocal: lambda x: _divide(x**0, x),
    ps.Pow: _power,
    ps.Sqr: lambda x: x**2,
    ps.Sqrt: lambda x: x**0.5,
    ps.Identity: lambda x: x,
    ps.Second: lambda _, x: x,
    ps.Trunc: truncate,
    ps.IntDiv: _floor_quotient,
    ps.Log: stable_log,
    ps.Log1p: lambda x: stable_log(1 + x) if argument_of(x, "exp") else log_complement(-x) or log1m(-x),
    ps.Log2: lambda x: log(x) / np.log(2),
    ps.Log10: lambda x: log(x) / np.log(10),
    ps.Softplus: lambda x: -function("log_sigmoid", -x),
    ps.Log1mexp: log1mexp,
    ps.Erfc: lambda x: 2 * function("ndtr", -ROOT_TWO * x),
    ps.Erf: lambda x: 2 * function("ndtr", ROOT_TWO * x) - 1,
    ps.Erfinv: lambda x: function("ndtri", (1 + x) / 2) / ROOT_TWO,
    ps.Erfcinv: lambda x: -function("ndtri", x / 2) / ROOT_TWO,
    ps.Exp2: lambda x: function("power", 2, x),
    ps.Tan: lambda x: function("sin", x) / function("cos", x),
    ps.ArcSin: lambda x: function("arctan2", x, _cosine_of(x)),
    ps.ArcCos: lambda x: function("arctan2", _cosine_of(x), x),
    ps.Sinh: lambda x: (function("expm1", x) - function("expm1", -x)) / 2,
    ps.Cosh: lambda x: (exp(x) + exp(-x)) / 2,
    ps.ArcCosh: lambda x: function("arcsinh", (x - 1) ** 0.5 * (x + 1) ** 0.5),
    ps.ArcTanh: lambda x: (log1m(-x) - log1m(x)) / 2,
    ps.RoundHalfAwayFromZero: lambda x: function("sign", x) * function("floor", function("abs", x) + 0.5),
    ps.Gamma: _gamma,
    ps.TriGamma: partial(function, "trigamma"),
    ps.PolyGamma: _polygamma,
    ps.GammaInc: lambda a, x: _probability(log_gamma_tail(a, log(x))),
    ps.GammaIncC: lambda a, x: _probability(log_gamma_tail(a, log(x), upper=True)),
    ps.BetaInc: lambda a, b, x: _probability(log_beta_cdf(a, b, log(x) - log1m(x))),
    ps.Hyp2F1: hypergeometric,
    ps.Ive: _scaled_bessel,
    dist_math.I0e: lambda x: _scaled_bessel(0 * x, x),
    dist_math.I1e: lambda x: _scaled_bessel(x**0, x),
    ps.I0: lambda x: _scaled_bessel(0 * x, x) * exp(function("abs", x)),
    ps.I1: lambda x: _scaled_bessel(x**0, x) * exp(function("abs", x)),
    ps.Maximum: lambda *xs: reduce(maximum, xs),
    ps.Minimum: lambda *xs: reduce(minimum, xs),
    ps.Clip: lambda x, low, high: where(less(x, low), low, minimum(x, high)),
    ps.Switch: lambda condition, a, b: where(truth(condition), a, b),
    ps.GT: lambda a, b: less(b, a),
    ps.GE: lambda a, b: at_most(b, a),
    ps.NEQ: lambda a, b: negation(equal(a, b)),
    ps.IsInf: lambda x: equal(function("abs", x), np.inf),
    ps.AND: _logical(multiply),
    ps.OR: _logical(lambda *xs: reduce(maximum, xs)),
    ps.XOR: _logical(lambda a, b: negation(equal(a, b))),
}


def scalar_rule(op: ps.ScalarOp) -> Callable[..., Node] | None:
    return SCALAR_RULES.get(type(op)) or entry_of(op)


def entry_of(op: ps.ScalarOp) -> Elementwise | None:
    ufunc = ufunc_of(op)
    return next((entry for entry in FUNCTIONS.values() if entry.numpy is ufunc), None)
