"""Rules for sparse matrices whose entries depend on the variables, and whose places do not."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.sparse import basic
from pytensor.sparse import math as sparse_math
from pytensor.tensor.shape import Shape, Shape_i
from scipy import sparse

from pymc_gibbs.algebra.expression import Node, concatenate, constant, linear_parts, scatter, take
from pymc_gibbs.graph.evaluation.foreign import is_foreign
from pymc_gibbs.graph.evaluation.performing import is_dense, perform
from pymc_gibbs.graph.ops import indexing, steps
from pymc_gibbs.graph.ops.callbacks import Deferred
from pymc_gibbs.graph.ops.table import kinds
from pymc_gibbs.graph.tensor import MOST_PRODUCTS, NoRule, Tensor, as_tensor


class Stored(NamedTuple):
    """`values` in the order in which SciPy stores the entries of `layout`, no two of which share a place.

    Many of SciPy's operations drop an entry that comes out as zero. Unless the layout `is_certain`, that may happen
    with positive probability, and then an op that works on the stored entries alone has no rule.
    """

    layout: Any
    values: Node
    is_certain: bool = True

    def holding(self, data: np.ndarray) -> Any:
        return type(self.layout)((data, self.layout.indices.copy(), self.layout.indptr.copy()), self.layout.shape)


@dataclass(eq=False, kw_only=True)
class Sparse(Deferred):
    """An op's result that is known entry by entry. An op that has no rule for that takes it as any deferred value."""

    stored: Stored

    def mapped(self, function: Callable[[Any], Any]) -> "Sparse":
        values = function(Tensor(self.stored.values, (self.stored.values.size,))).node
        return replace(self, inputs=list(map(function, self.inputs)), stored=self.stored._replace(values=values))


class Entries(NamedTuple):
    """A matrix as a list of entries. Those that share a place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: Node
    shape: tuple[int, ...]

    @property
    def places(self) -> np.ndarray:
        return self.rows.astype(np.int64) * self.shape[1] + self.columns


def of_sparse(node: Apply, inputs: list[Any]) -> list[Any]:
    """The results of an op on sparse matrices."""
    rule = next((_RULES[kind] for kind in type(node.op).__mro__ if kind in _RULES), None)
    if rule is None or is_foreign(node.op):
        raise NoRule
    if any(isinstance(x, Deferred) and not isinstance(x, Sparse) for x in inputs):
        raise NoRule
    if not (isinstance(node.op, Shape | Shape_i) or node.outputs[0].type.dtype.startswith("float")):
        raise NoRule
    if any("complex" in getattr(x.type, "dtype", "") for x in node.inputs):
        raise NoRule
    found = rule(node, [x.stored if isinstance(x, Sparse) else x for x in inputs])
    if isinstance(found, Stored):
        return [Sparse(node, inputs, 0, varies=False, stored=found)]
    return found if isinstance(found, list) else [found]


def _stored(x: Any) -> Stored:
    return x if isinstance(x, Stored) else Stored(x, constant(x.data))


def _is_sparse(x: Any) -> bool:
    return isinstance(x, Stored) or sparse.issparse(x)


def _entries(x: Any, shape: tuple[int, ...] = ()) -> Entries:
    """Those of a sparse matrix, or all those of a dense array that has this shape as a matrix."""
    if not _is_sparse(x):
        shape = shape or x.shape
        rows, columns = np.indices(shape).reshape(2, -1)
        return Entries(rows, columns, as_tensor(x).node, shape)
    layout, values, _ = _stored(x)
    major = np.repeat(np.arange(layout.indptr.size - 1), np.diff(layout.indptr))
    rows, columns = (major, layout.indices) if layout.format == "csr" else (layout.indices, major)
    return Entries(rows, columns, values, layout.shape)


def _checked(x: Stored) -> Stored:
    if not x.values.size or np.unique(_entries(x).places).size != x.values.size:
        raise NoRule
    return x


def _moved(node: Apply, inputs: list[Any]) -> Stored | Tensor:
    """For an op that only moves entries about: run it on their numbers, counted from 1."""
    parts = [_checked(_stored(x)) for x in inputs if _is_sparse(x)]
    indexing.fixed(*inputs[len(parts) :])
    starts = np.cumsum([1, *(x.values.size for x in parts)])
    if node.outputs[0].type.dtype != "float64" and starts[-1] > 2**24:
        raise NoRule
    numbered = [x.holding(np.arange(x.values.size) + float(at)) for x, at in zip(parts, starts, strict=False)]
    (numbers,) = perform(node, [*numbered, *inputs[len(parts) :]])
    values = concatenate([constant(0.0), *(x.values for x in parts)])
    if not sparse.issparse(numbers):
        return Tensor(take(values, np.asarray(numbers).astype(int)), np.shape(numbers))
    return _checked(Stored(numbers, take(values, numbers.data.astype(int)), all(x.is_certain for x in parts)))


def _assembled(node: Apply, inputs: list[Any]) -> Stored:
    data, indices, indptr, shape = inputs
    indexing.fixed(indices, indptr, shape)
    return _checked(Stored(perform(node, [np.ones(data.shape), indices, indptr, shape])[0], data.node))


def _properties(node: Apply, inputs: list[Any]) -> list[Any]:
    (x,) = inputs
    if not x.is_certain:
        raise NoRule
    return [Tensor(x.values, (x.values.size,)), *perform(node, [x.layout])[1:]]


def _result(node: Apply, inputs: list[Any], entries: Entries, keeps_zeros: bool = False) -> Stored | Tensor:
    """Entries as the op returns them. Its layout is the one that it gives for values that do not cancel."""
    if is_dense(node.outputs[0]):
        return Tensor(scatter(constant(entries.places), entries.values, int(np.prod(entries.shape))), entries.shape)
    rng = np.random.default_rng(0)

    def typical(x: Node) -> np.ndarray:
        return np.where(_varies(x), rng.uniform(1, 2, x.size), linear_parts(x)[0])

    given = [x.holding(typical(x.values)) if isinstance(x, Stored) else x for x in inputs]
    (layout,) = perform(node, [typical(x.node).reshape(x.shape) if isinstance(x, Tensor) else x for x in given])
    if layout.format not in ("csr", "csc") or layout.shape != entries.shape:
        raise NoRule
    places = _entries(_checked(_stored(layout))).places
    order = np.argsort(places)
    found = order[np.minimum(np.searchsorted(places, entries.places, sorter=order), places.size - 1)]
    kept = np.flatnonzero(places[found] == entries.places)  # the others are zeros that the op has dropped
    values = scatter(constant(found[kept]), take(entries.values, kept), places.size)
    varies = _varies(values)
    may_vanish = steps.has_atoms(take(values, np.flatnonzero(varies))) if varies.any() else False
    may_vanish |= not linear_parts(values)[0][~varies].all()
    was_certain = all(x.is_certain for x in inputs if isinstance(x, Stored))
    return Stored(layout, values, was_certain and (keeps_zeros or not may_vanish))


def _varies(x: Node) -> np.ndarray:
    """For each element, whether it is more than a constant."""
    found = np.zeros(x.size, bool)
    for matrix, _ in linear_parts(x)[1]:
        found |= np.asarray(abs(matrix.csr()).sum(1)).ravel() != 0
    return found


def _same(node: Apply, inputs: list[Any]) -> Stored | Tensor:
    return _result(node, inputs, _entries(inputs[0]))


def _sum_of_two(node: Apply, inputs: list[Any]) -> Stored | Tensor:
    a, b = map(_entries, inputs) if all(_is_sparse(x) or len(x.shape) == 2 for x in inputs) else (None, None)
    if a is None or b is None or a.shape != b.shape:
        raise NoRule
    both = Entries(np.r_[a.rows, b.rows], np.r_[a.columns, b.columns], concatenate([a.values, b.values]), a.shape)
    return _result(node, inputs, both)


def _scaled(axes: tuple[int, ...], keeps_zeros: bool = True) -> Callable[[Apply, list[Any]], Stored | Tensor]:
    """The rule of an op that multiplies each entry by a number, or by an element of an array along `axes`."""

    def rule(node: Apply, inputs: list[Any]) -> Stored | Tensor:
        x, scale = _entries(inputs[0]), as_tensor(inputs[1])
        if scale.shape not in [(), tuple(x.shape[k] for k in axes)]:
            raise NoRule
        factors = scale[tuple(x[k] for k in axes)] if scale.shape else scale
        return _result(node, inputs, x._replace(values=x.values * factors.node), keeps_zeros)

    return rule


def _pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All i and j for which ``a[i] == b[j]``."""
    order = np.argsort(b, kind="stable")
    first, stop = (np.searchsorted(b, a, side, order) for side in ("left", "right"))
    counts = stop - first
    if not 0 < counts.sum() <= MOST_PRODUCTS:
        raise NoRule
    offsets = np.repeat(first - (np.cumsum(counts) - counts), counts)
    return np.repeat(np.arange(a.size), counts), order[np.arange(counts.sum()) + offsets]


def _elementwise_product(node: Apply, inputs: list[Any]) -> Stored | Tensor:
    a, b = map(_entries, inputs)
    if a.shape != b.shape:
        raise NoRule
    i, j = _pairs(a.places, b.places)
    return _result(node, inputs, Entries(a.rows[i], a.columns[i], take(a.values, i) * take(b.values, j), a.shape))


def _product(node: Apply, inputs: list[Any]) -> Stored | Tensor:
    left, right = (not _is_sparse(x) and len(x.shape) == 1 for x in inputs)  # which are vectors
    a = _entries(inputs[0], (1, *inputs[0].shape) if left else ())
    b = _entries(inputs[1], (*inputs[1].shape, 1) if right else ())
    if a.shape[1] != b.shape[0]:
        raise NoRule
    i, j = _pairs(a.columns, b.rows)
    products = Entries(a.rows[i], b.columns[j], take(a.values, i) * take(b.values, j), (a.shape[0], b.shape[1]))
    found = _result(node, inputs, products)
    return Tensor(found.node, (found.node.size,)) if isinstance(found, Tensor) and node.outputs[0].ndim == 1 else found


def _total(node: Apply, inputs: list[Any]) -> Tensor:
    x, axis = _entries(inputs[0]), node.op.axis
    if axis is None:
        return Tensor(scatter(constant(0.0, x.values.size), x.values, 1), ())
    kept = 1 - axis % 2
    return Tensor(scatter(constant(x[kept]), x.values, x.shape[kept]), (x.shape[kept],))


def _shape(node: Apply, inputs: list[Any]) -> np.ndarray:
    if not isinstance(inputs[0], Stored):
        raise NoRule
    shape = inputs[0].layout.shape
    return np.array(shape[node.op.i] if isinstance(node.op, Shape_i) else shape, np.int64)


_MOVERS = "Transpose", "GetItem2d", "GetItemList", "GetItem2Lists", "GetItemScalar", "Diag", "HStack", "VStack", "Cast"
# PyTensor 2 and 3 have different names for some.
_RULES: dict[type, Callable[[Apply, list[Any]], Any]] = {
    **dict.fromkeys(kinds(basic, *_MOVERS, "EnsureSortedIndices"), _moved),
    **dict.fromkeys(kinds(basic, "DenseFromSparse", "SparseFromDense", "Remove0"), _same),
    **dict.fromkeys(kinds(sparse_math, "AddSS", "AddSparseSparse", "AddSD", "AddSparseDense"), _sum_of_two),
    **dict.fromkeys(kinds(sparse_math, "SparseSparseMultiply", "MultiplySparseSparse"), _elementwise_product),
    **dict.fromkeys(kinds(sparse_math, "SparseDenseMultiply", "MultiplySparseDense"), _scaled((0, 1))),
    **dict.fromkeys(kinds(sparse_math, "SparseDenseVectorMultiply", "MultiplySparseDenseVector"), _scaled((1,), False)),
    **dict.fromkeys(kinds(sparse_math, "Dot", "StructuredDot", "TrueDot"), _product),
    **dict.fromkeys([Shape, Shape_i], _shape),
    basic.RowScaleCSC: _scaled((0,)),
    basic.ColScaleCSC: _scaled((1,)),
    basic.CSM: _assembled,
    basic.CSMProperties: _properties,
    sparse_math.SpSum: _total,
}
