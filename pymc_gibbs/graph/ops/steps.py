"""Steps: the ops that turn a last digit into a whole unit, such as `floor`, casts, remainders and comparisons.

The algebra rearranges, so that ``(t + k) / 12`` becomes ``t/12 + k·(1/12)``. That is harmless unless the value can lie
exactly on a step, which takes an atom: a number that it has with positive probability. An argument with atoms is
therefore read again as written, with each intermediate result sealed from the algebra.
"""

import weakref
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import applys_between
from pytensor.tensor.extra_ops import CumOp, SearchsortedOp
from pytensor.tensor.math import Argmax, Dot, Prod, Sum
from pytensor.tensor.sort import ArgSortOp

from pymc_gibbs.algebra import matrices
from pymc_gibbs.algebra.calls import Call
from pymc_gibbs.algebra.expression import (
    Affine,
    Const,
    Formal,
    Node,
    Pick,
    Power,
    Product,
    Var,
    Where,
    constant,
    fixed_values,
    pick,
    substitute,
    walk,
)
from pymc_gibbs.algebra.functions import Function, argument_of, sealed
from pymc_gibbs.algebra.routines import Result
from pymc_gibbs.graph.evaluation.foreign import is_foreign
from pymc_gibbs.graph.evaluation.numeric import Walker, core_op
from pymc_gibbs.graph.ops.scalar import entry_of
from pymc_gibbs.graph.tensor import Tensor, elementwise
from pymc_gibbs.kernels.math.rows import row_argsort

MOST_TABULATED = 1024  # values of a label

_COMPARISONS = (ps.LT, ps.LE, ps.GT, ps.GE, ps.EQ, ps.NEQ)
_ROUNDINGS = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Sign, ps.Mod, ps.IntDiv)
_NO_ARITHMETIC = (*_COMPARISONS, ps.Switch, ps.Identity, ps.Second, ps.Neg)
_CORRECTLY_ROUNDED = (ps.Add, ps.Sub, ps.Mul, ps.TrueDiv, ps.Reciprocal, ps.Sqr, ps.Sqrt, ps.Abs, ps.Cast)

_continuous: weakref.WeakKeyDictionary[Node, bool] = weakref.WeakKeyDictionary()


def _operation(node: Apply) -> Any:
    if is_foreign(op := core_op(node)):
        return None
    return getattr(op, "scalar_op", op) if not hasattr(op, "axis") else op


def step_inputs(node: Apply) -> range:
    """The positions of the inputs in which an op has steps."""
    op = _operation(node)
    inner = applys_between(op.inner_inputs, op.inner_outputs) if hasattr(op, "inner_outputs") else ()
    if isinstance(op, (*_COMPARISONS, *_ROUNDINGS, Argmax, ArgSortOp, SearchsortedOp)) or any(map(step_inputs, inner)):
        return range(len(node.inputs))
    casts = isinstance(op, ps.Cast) and np.dtype(node.outputs[0].type.dtype).kind != "f"
    return range(casts or isinstance(op, ps.Switch))


def has_atoms(x: Node) -> bool:
    """Whether some element may have an atom. It errs towards yes."""
    for node in walk([x], lambda node: node not in _continuous):
        _continuous[node] = _is_continuous(node, [_continuous[argument] for argument in node.args])
    return not _continuous[x]


def _is_continuous(x: Node, arguments: Sequence[bool]) -> bool:
    if not x.args:
        return isinstance(x, Var) and not x.integer and not isinstance(x, Formal)
    if isinstance(x, Result):
        if x.formula is None:
            return any(not has_atoms(argument) for argument in x.routine.args)
        return not has_atoms(substitute(x.formula, x.routine.givens))
    if isinstance(x, Function) and x.integer:
        return False
    if isinstance(x, Affine):
        covered = np.zeros(1, bool)
        for (matrix, _), continuous in zip(x.terms, arguments, strict=True):
            covered = covered | _rows_with_entries(matrix) if continuous and not covered.all() else covered
        return bool(covered.all())
    if isinstance(x, Product):
        return any(arguments) and all(c or y.lower > 0 or y.upper < 0 for y, c in zip(x.args, arguments, strict=True))
    if isinstance(x, Pick | Where):
        return arguments[0] if isinstance(x, Pick) else all(arguments[1:])
    return all(arguments) and (x.kernel is not row_argsort if isinstance(x, Call) else isinstance(x, Power | Function))


def _rows_with_entries(matrix: matrices.Matrix) -> np.ndarray:
    if isinstance(matrix, matrices.Gather):
        return matrices.entry_values(matrix) != 0
    if isinstance(matrix, matrices.Sparse):
        return np.diff(matrix.matrix.indptr) > 0
    return matrix.base.any(1) & (matrix.left != 0)


def may_be_on_a_step(value: Any, variable: Any) -> bool:
    """Whether the last digit of an op's input is worth keeping."""
    return isinstance(value, Tensor) and variable.type.dtype.startswith("float") and has_atoms(value.node)


def is_discrete(x: Node) -> bool:
    return all(v.integer for v in x.variables)


def is_computed(x: Node) -> bool:
    """Whether it is more than a choice among constants."""
    while isinstance(x, Pick):
        x = x.args[0]
    return not isinstance(x, Const)


def compares_fractions(x: Node) -> bool:
    """Whether a step in `x` takes a fraction computed from labels alone, as in the support of ``Uniform(0, k/10)``."""
    steps = (node for node in walk([x]) if isinstance(node, Function) and node.definition.integer is True)
    return any(y.variables and not y.integer and is_discrete(y) for node in steps for y in node.args)


def as_written(node: Apply, inputs: list[Any], read: Callable[[Apply, list[Any]], Sequence[Any]]) -> Sequence[Any]:
    """An op's results by one rounding of what its inputs are, where `read` would merge it with what made them."""
    op = _operation(node)
    elementwise_op = isinstance(op, ps.ScalarOp)
    adds = isinstance(op, Sum | Prod | Dot | CumOp) or getattr(op, "set_instead_of_inc", None) is False
    varying = [x for x in inputs if isinstance(x, Tensor)]
    if isinstance(op, _NO_ARITHMETIC) or not (elementwise_op or adds) or not varying or _stays_whole(op, inputs):
        return read(node, inputs)
    if elementwise_op and not isinstance(op, (*_CORRECTLY_ROUNDED, *_ROUNDINGS)) and (table := _by_table(node, inputs)):
        return [table]
    inputs = list(map(_sealed, inputs))
    if isinstance(op, ps.Add | ps.Mul) and len(inputs) > 2:
        return [reduce(lambda a, b: read(node, [_sealed(a), b])[0], inputs)]
    entry = entry_of(op) if isinstance(op, ps.TrueDiv | ps.Log2 | ps.Log10) else None
    return [elementwise(entry, *inputs)] if entry else read(node, inputs)


def _stays_whole(op: Any, inputs: list[Any]) -> bool:
    if not isinstance(op, ps.Add | ps.Sub | ps.Mul | ps.Cast | Sum | CumOp):
        return False
    return all((x.node if isinstance(x, Tensor) else constant(x)).integer for x in inputs)


def _sealed(x: Any) -> Any:
    return Tensor(sealed(x.node), x.shape) if isinstance(x, Tensor) and has_atoms(x.node) else x


def _by_table(node: Apply, inputs: list[Any]) -> Tensor | None:
    """A function of few values, from NumPy. Our own exp or log may differ in the last digit from that of the data."""
    varying = [x for x in inputs if isinstance(x, Tensor)]
    if len(varying) > 1 or any(np.size(x) > 1 for x in inputs if not isinstance(x, Tensor)):
        return None
    x = argument_of(varying[0].node, "sealed") or varying[0].node
    label = x if x.integer or x.size > 1 or len(x.variables) != 1 else next(iter(x.variables))
    if not (label.integer and label.size == x.size and label.upper - label.lower < MOST_TABULATED):
        return None
    values = np.arange(np.floor(label.lower), np.ceil(label.upper) + 1)
    first = values[0]
    if label is not x:
        found = [substitute(x, {label: constant(value)}) for value in values]
        if not all(isinstance(y, Const) for y in found):
            return None
        values = np.concatenate(list(map(fixed_values, found)))
    (table,) = Walker({}).apply(node, [values if isinstance(y, Tensor) else np.ravel(y) for y in inputs])
    return Tensor(pick(constant(table), label - first), varying[0].shape)
