"""Whether a distribution's density integrates to one, and for which values of its parameters."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.simulator import SimulatorRV
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_gibbs import private
from pymc_gibbs.algebra import square
from pymc_gibbs.algebra.calls import Call, Callback, call
from pymc_gibbs.algebra.expression import Node, Power, Var, is_constant, walk
from pymc_gibbs.algebra.functions import Function, argument_of, require
from pymc_gibbs.algebra.routines import Result
from pymc_gibbs.algebra.terms import split_terms
from pymc_gibbs.graph.distributions import categories, elliptical, ordinal
from pymc_gibbs.graph.distributions.families import FamilyReader, family_of
from pymc_gibbs.graph.distributions.family import FAMILIES, is_replaced, kind_of
from pymc_gibbs.graph.evaluation.numeric import nodes_under
from pymc_gibbs.graph.interpreter import Interpreter
from pymc_gibbs.graph.tensor import NoRule, Tensor
from pymc_gibbs.graph.transforms.support import describe
from pymc_gibbs.kernels.linalg.batched import batch_cholesky, batch_inverse
from pymc_gibbs.kernels.math import rows
from pymc_gibbs.kernels.random.forward import is_number

_LIBRARIES = ("pymc.distributions.", "pymc.dims.distributions.", "pytensor.", "pymc_extras.distributions.")
_CUSTOM = ("pymc.distributions.custom", "pymc.dims.distributions.custom")
_CHECKS_ITS_SUPPORT = ("simplex", "zero_sum", "covariance", "transformed")


def is_random(op: Op) -> bool:
    return isinstance(op, RandomVariable) or (isinstance(op, OpFromGraph) and isinstance(op, MeasurableOp))


def has_library_density(op: Op) -> bool:
    """Whether a library wrote the log density or PyMC derived it. A user's own may lack its constant."""
    if any(kind.__module__ in _CUSTOM for kind in type(op).__mro__):
        return getattr(op, "inline_logprob", False)
    return type(op).__module__.startswith(_LIBRARIES) and not (isinstance(op, SimulatorRV) or is_replaced(type(op)))


def is_proper(dist: Variable) -> bool:
    ops = [node.op for node in nodes_under([dist]) if is_random(node.op)]
    return all((type(op) not in FAMILIES or FAMILIES[type(op)].proper) and has_library_density(op) for op in ops)


def is_truncated(name: str, rv: Variable, dist: Variable, transform: Any, shape: tuple, read: Interpreter) -> bool:
    """Whether a transform cuts off part of the distribution, which PyMC does not normalise again."""
    if transform is None or ((default := private.default_transform()) and _same(transform, default(rv.owner.op, rv))):
        return False
    transformed, demands = describe(name, dist, transform, shape, read)
    if transformed.refusal or transformed.kind == "transformed":
        return True
    if transformed.core:
        return False
    plain = describe(name, dist, None, shape, read)[0]
    return transformed.var.interval != plain.var.interval or not is_constant(demands, 0)


def _same(transform: Any, default: Any) -> bool:
    """PyMC makes a new interval transform each time, from the same code."""
    codes = [getattr(getattr(x, "args_fn", None), "__code__", None) for x in (transform, default)]
    return type(transform) is type(default) and codes[0] is codes[1]


def _bounds_in(logp: Node) -> list[Node]:
    """The terms that are 0 or -inf."""
    return [w * x for w, x in split_terms(logp, logp.variables) if argument_of(x, "require") is not None]


def parameter_checks(dist: Variable, shape: tuple[int, ...], reader: FamilyReader, kind: str = "") -> list[Node]:
    """Rows of 0 or -inf that say when the parameters are valid. What is proved to hold is left out.

    `kind` is that of the variable. Raises `NoRule` if validity depends on the value, or cannot be seen.
    """
    read, given = reader.tensor, reader.given(dist)
    if kind_of(dist) is pm.Mixture.rv_type:
        weights, *components = dist.owner.inputs[1:]
        inner = [check for x in components for check in parameter_checks(x, read(x).shape, reader, kind)]
        return [
            *(bound for rows in categories.probability_checks(weights, given) for bound in _bounds_in(rows)),
            *inner,
        ]
    if own := family_of(dist).checks:
        return [bound for rows in own(given) for bound in _bounds_in(rows)]
    value = Var("value", int(np.prod(shape)), integer=not dist.dtype.startswith("float"))
    placeholder = dist.type.clone(shape=[1 if length == 1 else None for length in shape])()
    reader.interpreter.values[placeholder] = Tensor(value, shape)
    checks: list[Node] = []
    for node in {x.owner: None for x in ancestors([pm.logp(dist, placeholder, warn_rvs=False)]) if x.owner}:
        if isinstance(node.op, CheckParameterValue):
            checks += [bound for x in node.inputs[1:] for bound in _bounds_in(require(read(x).node))]
        elif isinstance(node.op, HasInnerGraph) and not is_random(node.op):
            if any(isinstance(inner.op, CheckParameterValue) for inner in nodes_under(node.op.inner_outputs)):
                raise NoRule
    if kind not in _CHECKS_ITS_SUPPORT and any(value in check.variables for check in checks):
        raise NoRule
    return [check for check in checks if value not in check.variables]


def defined_checks(dist: Variable, reader: FamilyReader, definite: Collection[Node]) -> list[Node]:
    """Rows of 0 or -inf that say when no parameter is NaN, which PyMC also counts as zero probability.

    `definite` holds the variables that are positive definite matrices.
    """
    checks: list[Node] = []
    if kind_of(dist) is pm.MvNormal.rv_type:
        checks += _where_defined(elliptical.covariance_factor(reader.given(dist)).node, definite)
    for x in dist.owner.inputs:
        if any(y.owner and is_random(y.owner.op) for y in ancestors([x])):
            checks += defined_checks(x, reader, definite)
        elif getattr(x.type, "dtype", "").startswith("float") and isinstance(value := reader.interpreter(x), Tensor):
            probit = kind_of(dist) is pm.Categorical.rv_type and ordinal.ordered_probit_inputs(x, reader.tensor)
            checks += [check for part in probit or [value] for check in _where_defined(part.node, definite)]
    return checks


def _where_defined(x: Node, definite: Collection[Node]) -> list[Node]:
    if not any(_may_be_nan(node, definite) for node in walk([x])):
        return []
    return [require(call(is_number, x.size, x, size=x.size, batch=x.size, bounds=(0, 1)))]


def _may_be_nan(x: Node, definite: Collection[Node]) -> bool:
    """Whether an operation can give NaN for arguments that are numbers."""
    if isinstance(x, Power):
        return x.args[0].lower < 0 and not x.exponent.is_integer()
    if (log_p := argument_of(x, "log1mexp")) is not None:
        return log_p.upper > 0
    if isinstance(x, Function):
        return x.args[0].upper > 1 if x.name == "log1m" else x.name in ("log", "power") and x.args[0].lower < 0
    if isinstance(x, Call) and x.kernel.function.__module__ != rows.__name__:
        matrix = square.operand_of(x, batch_cholesky) or x
        return (square.operand_of(matrix, batch_inverse) or matrix) not in definite
    return isinstance(x, Callback | Result)
