"""The results of ops that have no rule. They are computed by PyTensor's own code, between kernels."""

import contextlib
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.sparse.basic import CSMProperties
from pytensor.tensor.elemwise import Elemwise

from pymc_gibbs.algebra.calls import Callback, callback
from pymc_gibbs.algebra.derivatives import NotDifferentiable
from pymc_gibbs.algebra.expression import Formal, Node, constant, substitute
from pymc_gibbs.graph.evaluation.foreign import is_foreign
from pymc_gibbs.graph.evaluation.numeric import IfElse, Shortcut, Walker, core_op, is_if_else, static_shape, taken
from pymc_gibbs.graph.evaluation.performing import is_dense, twin_of
from pymc_gibbs.graph.ops.table import SHAPED_BY_VALUES
from pymc_gibbs.graph.tensor import Tensor
from pymc_gibbs.graph.unreadable import Unreadable

MOST_REMEMBERED = 2**20  # numbers, for each callback
MOST_RECENT = 64  # calls
NEAR = 1000  # the largest count at which an op is tried for its shape

AtPoint = Callable[[list[Node]], list[np.ndarray]]  # the values of expressions at one point


class _Recent:
    """An op's latest results, which serve all its outputs and a chain that has stayed where it was.

    One thread at a time calls the op, since PyMC never asks more of it.
    """

    def __init__(self) -> None:
        self._lock, self._results = threading.RLock(), dict[bytes, Sequence[Any]]()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recent, ()

    def get(self, arguments: Sequence[np.ndarray], compute: Callable[[], Sequence[Any]]) -> Sequence[Any]:
        key = b"".join(x.tobytes() for x in arguments)
        with self._lock:
            # Copies, since an op may write its next result into the same array.
            results = self._results.pop(key, None) or [x.copy() if isinstance(x, np.ndarray) else x for x in compute()]
            self._results[key] = results
            room = MOST_REMEMBERED // (1 + len(key) // 8 + sum(getattr(x, "size", 1) for x in results))
            while len(self._results) > max(min(room, MOST_RECENT), 1):
                del self._results[next(iter(self._results))]
        return results


@dataclass(eq=False)
class Deferred:
    """One output of an op. It stays so while its shape `varies` with the variables, or it is no array of reals."""

    node: Apply
    inputs: list[Any]
    output: int
    recent: _Recent = field(default_factory=_Recent)
    varies: bool = True

    @property
    def shape(self) -> tuple[int, ...] | None:
        return static_shape(self.node.outputs[self.output])

    def mapped(self, function: Callable[[Any], Any]) -> "Deferred":
        """With a function applied to each value that it holds."""
        return replace(self, inputs=list(map(function, self.inputs)))


def deferred_outputs(node: Apply, inputs: list[Any], at_start: AtPoint | None) -> list[Deferred]:
    """Without `at_start` the op is not tried at any counts, and a shape that may follow one is taken to."""
    recent = _Recent()
    outputs = [Deferred(node, inputs, k, recent) for k in range(len(node.outputs))]
    for x, variable in zip(outputs, node.outputs, strict=True):
        x.varies = not hasattr(variable.type, "shape") or (x.shape is None and _shape_may_vary(x, at_start))
    return outputs


def _shape_may_vary(x: Deferred, at_start: AtPoint | None) -> bool:
    op = core_op(x.node)
    if any(isinstance(y, Deferred) and y.varies for y in x.inputs):
        return True
    if isinstance(op, (*SHAPED_BY_VALUES, IfElse, CSMProperties)) or (isinstance(op, Scan) and op.info.as_while):
        return True
    counts = (isinstance(y, Tensor) and "int" in v.type.dtype for y, v in zip(x.inputs, x.node.inputs, strict=True))
    if isinstance(op, Elemwise) or not any(counts):
        return False
    return at_start is None or not is_dense(x.node.outputs[x.output]) or _follows_a_count(x, at_start)


def _follows_a_count(x: Deferred, at_start: AtPoint) -> bool:
    """Whether an op's shape changes when one of its integer arguments does, by one or to an end of its range."""
    root, arguments, _ = _detached(x)
    function, start, shapes = _Function(root), at_start(arguments), set()
    for k, y in enumerate(arguments):
        ends = [np.full(y.size, end) for end in y.interval if abs(end) <= NEAR]
        for value in [start[k], start[k] - 1, start[k] + 1, *ends] if y.integer else ():
            with contextlib.suppress(Exception):  # the value may have zero probability
                shapes.add(function.shaped(*start[:k], np.clip(value, *y.interval), *start[k + 1 :]).shape)
    return len(shapes) > 1


class ShapeChanged(ValueError):
    """An op has given a result of another shape than at the start."""

    op: Any = None


class _Argument(NamedTuple):
    position: int
    shape: tuple[int, ...]
    dtype: str


class _Performer(Walker):
    sensitivities = True


@dataclass
class _Function:
    root: Deferred
    shape: tuple[int, ...] | None = None
    shortcut: Shortcut | None = None

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        result = self.shaped(*arguments)
        if result.shape != self.shape:
            error = ShapeChanged(f"the shape of {self.root.node.op} changed from {self.shape} to {result.shape}")
            error.op = self.root.node.op
            raise error
        return result.ravel()

    def shaped(self, *arguments: np.ndarray) -> np.ndarray:
        walker, known = _Performer({}, shortcut=self.shortcut), {}

        def results(x: Deferred) -> Sequence[Any]:
            if is_if_else(x.node.op):
                return list(map(value, taken(x.node, value(x.inputs[0]), x.inputs)))
            return walker.apply(x.node, list(map(value, x.inputs)))

        def value(x: Any) -> Any:
            if isinstance(x, Deferred):
                if x not in known:
                    known[x] = results(x)[x.output]
                return known[x]
            return arguments[x.position].astype(x.dtype).reshape(x.shape) if isinstance(x, _Argument) else x

        with np.errstate(all="ignore"):
            return np.asarray(self.root.recent.get(arguments, partial(results, self.root))[self.root.output])


@dataclass
class _OwnGradient:
    """The op's gradient graph, read as any other. `arguments` are those of the callback where it was first read."""

    function: _Function
    arguments: Sequence[Node]
    reader: Any
    at_start: AtPoint

    def __call__(self, node: Callback, pull: Node, positions: Sequence[int]) -> Mapping[int, Node]:
        values, found = dict(zip(self._formals, [*node.args, node, pull], strict=True)), {}
        for position in positions:
            try:
                found[position] = substitute(self._slope(position), values)
            except Exception:  # PyTensor says in many ways that an op has no gradient
                raise NotDifferentiable(node.name) from None
        return found

    @cached_property
    def _formals(self) -> list[Formal]:
        """For the arguments, the result and its pull."""
        size = int(np.prod(self.function.shape or ()))
        arguments = [Formal.like(f"argument {k}", x) for k, x in enumerate(self.arguments)]
        return [*arguments, Formal("result", size), Formal("pull", size)]

    @cached_property
    def _graphs(self) -> tuple[Any, dict[int, Variable]]:
        """An interpreter, and the graphs of the derivatives by position."""
        *arguments, result, pull = self._formals
        given, inputs, outputs = dict[Variable, Any](), dict[int, Variable](), dict[Deferred, Variable]()

        def graph(x: Any, like: Variable) -> Variable:
            if isinstance(x, Deferred):
                if x not in outputs:
                    fresh = [y.type() for y in x.node.outputs]
                    outputs[x] = Apply(x.node.op, list(map(graph, x.inputs, x.node.inputs)), fresh).outputs[x.output]
                return outputs[x]
            given[variable := like.type()] = Tensor(arguments[x.position], x.shape) if isinstance(x, _Argument) else x
            inputs.update({x.position: variable} if isinstance(x, _Argument) and "float" in x.dtype else {})
            return variable

        root, shape = graph(self.function.root, self.function.root.node.outputs[0]), self.function.shape or ()
        given |= {root: Tensor(result, shape), (known := root.type()): Tensor(pull, shape)}
        options = {"known_grads": {root: known}, "disconnected_inputs": "ignore", "null_gradients": "return"}
        slopes = pytensor.grad(None, list(inputs.values()), **options)
        ones, reader = constant(1.0, pull.size), self.reader.apart(given)
        start = dict(zip(self._formals, [*self.arguments, ones, ones], strict=True))
        reader.at_start = lambda nodes: self.at_start([substitute(x, start) for x in nodes])
        return reader, dict(zip(inputs, slopes, strict=True))

    def _slope(self, position: int) -> Node:
        reader, slopes = self._graphs
        size = self.arguments[position].size
        return reader.tensor(slopes[position]).flat((size,)) if position in slopes else constant(0.0, size)


@dataclass
class Extended:
    """A function that has the value `elsewhere` wherever an index or a length in it is out of range.

    An enumeration asks for the same few arguments again and again, so up to `room` results are remembered.
    """

    function: _Function
    elsewhere: np.ndarray
    room: int = 0
    _remembered: dict[bytes, np.ndarray] = field(default_factory=dict)

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        if not self.room:
            return self._compute(*arguments)
        key = b"".join(x.tobytes() for x in arguments)
        if (result := self._remembered.get(key)) is None:
            result = self._compute(*arguments)
            if len(self._remembered) < self.room:
                self._remembered[key] = result
        return result

    def _compute(self, *arguments: np.ndarray) -> np.ndarray:
        try:
            return self.function(*arguments)
        except (ValueError, IndexError):
            return self.elsewhere

    def is_defined(self, *arguments: np.ndarray) -> np.ndarray:
        return np.array([self(*arguments) is not self.elsewhere], float)


def _is_native(op: Any) -> bool:
    return type(op).__module__.startswith("pytensor.") and not is_foreign(op)


def _detached(deferred: Deferred) -> tuple[Deferred, list[Node], list[Deferred]]:
    """A copy that holds no graph or expression; the expressions that are now its arguments; and all its parts."""
    arguments: list[Node] = []
    twins: dict[Deferred, Deferred] = {}

    def detached(x: Any, variable: Any) -> Any:
        if isinstance(x, Deferred):
            if x not in twins:
                twins[x] = Deferred(twin_of(x.node), list(map(detached, x.inputs, x.node.inputs)), x.output, x.recent)
            return twins[x]
        if isinstance(x, Tensor):
            arguments.append(x.node)
            return _Argument(len(arguments) - 1, x.shape, variable.type.dtype)
        return x

    return detached(deferred, None), arguments, list(twins)


def settle(deferred: Deferred, reader: Any, at_start: AtPoint) -> Tensor:
    """A tensor for the result. Its shape, if not in its type, is the one that it has at the start."""
    if hasattr(deferred.node.outputs[deferred.output].type, "format"):
        raise Unreadable("it is a sparse matrix")
    root, arguments, twins = _detached(deferred)
    function = _Function(root, deferred.shape, reader.shortcut)
    if function.shape is None:
        function.shape = function.shaped(*at_start(arguments)).shape
    size = int(np.prod(function.shape))
    evaluate: Callable[..., np.ndarray] = function
    if any(isinstance(core_op(x.node), SHAPED_BY_VALUES) for x in twins):
        each = 32 + size + sum(x.size for x in arguments)
        room = MOST_REMEMBERED // each if all(x.integer for x in arguments) else 0
        evaluate = Extended(function, Extended(function, np.ones(size))(*at_start(arguments)).copy(), room)
    is_native = all(_is_native(core_op(x.node)) for x in twins)
    pullback = _OwnGradient(function, arguments, reader, at_start) if evaluate is function else None
    return Tensor(callback(str(deferred.node.op), evaluate, arguments, size, pullback, is_native), function.shape)
