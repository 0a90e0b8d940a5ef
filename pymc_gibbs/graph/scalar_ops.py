"""What each of PyTensor's scalar ops means in our algebra."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import pytensor.scalar as ps

from pymc_gibbs.algebra.expression import Node, add, is_constant, multiply, where
from pymc_gibbs.algebra.functions import (
    argument_of,
    at_most,
    equal,
    function,
    is_condition,
    less,
    log,
    log1m,
    maximum,
    minimum,
    negation,
    truth,
)
from pymc_gibbs.graph.tensor import NoRule

ROOT_TWO = np.sqrt(2.0)


def _divide(a: Node, b: Node) -> Node:
    """Division, which sees the logistic function in both of its usual spellings."""
    if (odds := argument_of(b - 1, "exp")) is not None:
        return function("sigmoid", odds) if a is b - 1 else a * function("sigmoid", -odds)
    return a / b


def _power(base: Node, exponent: Node) -> Node:
    return _divide(base**0, base) if is_constant(exponent, -1) else function("power", base, exponent)


def truncate(x: Node) -> Node:
    return x if x.integer else function("sign", x) * function("floor", function("abs", x))


def _logical(operation: Callable[..., Node]) -> Callable[..., Node]:
    def checked(*conditions: Node) -> Node:
        if not all(map(is_condition, conditions)):
            raise NoRule  # bitwise arithmetic
        return operation(*conditions)

    return checked


_SAME_NAME = {
    ps.Exp: "exp", ps.Log: "log", ps.Expm1: "expm1", ps.Abs: "abs", ps.Sign: "sign", ps.Floor: "floor",
    ps.Ceil: "ceil", ps.Sin: "sin", ps.Cos: "cos", ps.Tanh: "tanh", ps.ArcTan: "arctan", ps.Sigmoid: "sigmoid",
    ps.Erfcx: "erfcx", ps.GammaLn: "lgamma", ps.Psi: "digamma", ps.TriGamma: "trigamma", ps.Mod: "modulo",
}  # fmt: skip

SCALAR_RULES: dict[type, Callable[..., Node]] = {
    **{op: partial(function, name) for op, name in _SAME_NAME.items()},
    ps.Add: add,
    ps.Mul: multiply,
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
    ps.IntDiv: lambda a, b: function("floor", (a - function("modulo", a, b)) / b + 0.5),
    ps.Log1p: lambda x: log1m(-x),
    ps.Log2: lambda x: log(x) / np.log(2),
    ps.Log10: lambda x: log(x) / np.log(10),
    ps.Softplus: lambda x: -function("log_sigmoid", -x),
    ps.Log1mexp: lambda x: log(-function("expm1", x)),
    ps.Erfc: lambda x: 2 * function("ndtr", -ROOT_TWO * x),
    ps.Erf: lambda x: 2 * function("ndtr", ROOT_TWO * x) - 1,
    ps.Maximum: lambda *xs: reduce(maximum, xs),
    ps.Minimum: lambda *xs: reduce(minimum, xs),
    ps.Clip: lambda x, low, high: where(less(x, low), low, minimum(x, high)),
    ps.Switch: lambda condition, a, b: where(truth(condition), a, b),
    ps.LT: less,
    ps.LE: at_most,
    ps.GT: lambda a, b: less(b, a),
    ps.GE: lambda a, b: at_most(b, a),
    ps.EQ: equal,
    ps.NEQ: lambda a, b: negation(equal(a, b)),
    ps.IsInf: lambda x: equal(function("abs", x), np.inf),
    ps.AND: _logical(multiply),
    ps.OR: _logical(lambda *xs: reduce(maximum, xs)),
    ps.XOR: _logical(lambda a, b: negation(equal(a, b))),
}
