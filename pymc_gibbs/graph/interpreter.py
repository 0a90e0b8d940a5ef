"""Interprets a PyTensor graph op by op, as expressions in the model's variables.

A value is a NumPy constant, or a `Tensor` if it depends on a variable. An op without a rule gives an
unknown result, never a guess.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import CheckParameterValue
from pymc.ode import DifferentialEquation
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_gibbs.algebra.expression import Const, Node, Var
from pymc_gibbs.algebra.functions import truth
from pymc_gibbs.graph.captured import captured
from pymc_gibbs.graph.evaluation.foreign import is_a
from pymc_gibbs.graph.evaluation.long_scans import confirmed_trace
from pymc_gibbs.graph.evaluation.numeric import Walker, core_node, core_op, is_if_else, names_axes, taken
from pymc_gibbs.graph.evaluation.performing import is_dense
from pymc_gibbs.graph.evaluation.scans import Body
from pymc_gibbs.graph.ops import loops, narrow, steps
from pymc_gibbs.graph.ops.branches import Context, lazy_inputs
from pymc_gibbs.graph.ops.callbacks import AtPoint, Deferred, deferred_outputs, settle
from pymc_gibbs.graph.ops.equations import differential_equation
from pymc_gibbs.graph.ops.indexing import ChosenRows, join
from pymc_gibbs.graph.ops.padding import Ragged
from pymc_gibbs.graph.ops.ragged import of_ragged
from pymc_gibbs.graph.ops.sparse import Sparse, of_sparse
from pymc_gibbs.graph.ops.table import rule_for, takes_batches
from pymc_gibbs.graph.tensor import NoRule, Tensor, as_tensor, elementwise
from pymc_gibbs.runtime.evaluator import Evaluator

UNREGISTERED = "a distribution that is not a variable of the model"
SMALL_BATCH = 64
WITH_BODIES = {Scan: loops.scan}


class Interpreter(Walker):
    """`doubts` gathers the reasons why tensors that were asked for may not be what PyMC would compute.

    The `varying` ops have been seen to change their shapes.
    """

    def __init__(
        self, given: Mapping[Variable, Any], at_start: AtPoint, checks: bool = True, varying: Collection[Op] = ()
    ) -> None:
        super().__init__(given, checks=checks, shortcut=compiled_trace)
        self.at_start, self.varying = at_start, varying
        self.doubts: list[str] = []
        self._doubtful: dict[Variable, str] = {}
        self._twin: Interpreter | None = None
        self.context = self._present = Context()  # of the whole graph, and of the node that is being read
        self._contexts: dict[Apply, Context] = {}  # of the nodes on branches
        self.reworded: set[Variable] = set()  # read by better formulas than their own, and so never as written
        self.keeps_fractions = False  # whether `tensor` gives functions of labels alone as they were written

    def tensor(self, variable: Variable) -> Tensor:
        value = self(variable)
        if variable in self._doubtful:
            self.doubts.append(self._doubtful[variable])
        elif not isinstance(value, Tensor) and narrow.is_too_large(value):
            self.doubts.append(narrow.TOO_LARGE)
        if self.keeps_fractions and isinstance(value, Tensor) and steps.is_discrete(value.node):
            value = self.as_written(variable)
        at_start = self.context.example(self.at_start)
        if isinstance(value, Ragged):
            return value.padded.of_length(*at_start([value.padded.length])).values
        return settle(value, self, at_start) if isinstance(value, Deferred) else as_tensor(value)

    def rows(self, terms: Variable) -> Node:
        """Terms of a log density. If their number varies with the variables, their sum."""
        return self.tensor(terms.sum() if isinstance(self(terms), Deferred) else terms).node

    def inner(self, given: Mapping[Variable, Any]) -> Walker:
        inner = self.apart(given)
        inner._doubtful, inner.context = self._doubtful, self._present
        return inner

    def apart(self, given: Mapping[Variable, Any]) -> "Interpreter":
        """An interpreter for a graph that is no part of this one."""
        return type(self)(given, self.at_start, self.checks, self.varying)

    def as_written(self, variable: Variable) -> Any:
        """The value of a variable that has been read, with the last digit that its own operations give it."""
        twin = self._twin = self._twin or _AsWritten({}, self.at_start, self.checks, self.varying)
        twin.context, pending, seen = self._present, [variable], set()
        while pending:
            x = pending.pop()
            if x in self.values and x not in twin.values and x not in seen:
                seen.add(x)
                if x.owner and x not in self.reworded and steps.may_be_on_a_step(self.values[x], x):
                    pending += x.owner.inputs
                else:
                    twin.values[x] = self.values[x]
        return twin(variable)

    def missing(self, node: Apply) -> list[Variable]:
        """If the condition of an `ifelse` varies, both of its branches are read."""
        self._present = context = self._contexts.get(node, self.context)
        if is_if_else(node.op) and isinstance(test := self.values.get(node.inputs[0]), Tensor):
            first, second = ([x for x in taken(node, side, node.inputs) if x not in self.values] for side in (1, 0))
            found, context = first or second, context.on_branch(truth(test.node) if first else 1 - truth(test.node))
        else:
            found = super().missing(node)
        if context is not self.context or self._contexts:
            self._contexts.update((x.owner, context) for x in found if x.owner)
        return found

    def used(self, node: Apply) -> None:
        self._present = self.context
        sources = [*narrow.inputs_that_matter(node), *getattr(node.op, "inner_outputs", ())] if self._doubtful else []
        if doubt := next((self._doubtful[x] for x in sources if x in self._doubtful), ""):
            self._doubtful.update(dict.fromkeys(node.outputs, doubt))

    def _doubt_overflow(self, node: Apply, inputs: list[Any], rule: Callable[..., Any]) -> None:
        with contextlib.suppress(NoRule):
            exact = rule(node, [as_tensor(inputs[0]), *inputs[1:]]).node
            if doubt := narrow.ambiguity(exact, np.dtype(node.outputs[0].type.dtype)):
                self._doubtful[node.outputs[0]] = doubt

    def body(self, given: Mapping[Variable, Any]) -> Walker:
        return self.inner({x: _typed(value, x) for x, value in given.items()})

    def equation(self, node: Apply, inputs: list[Any], **options: float) -> Sequence[Any]:
        """Ours to solve even if its inputs are constants, so that the self-check has another solution to compare."""
        try:
            return list(map(_typed, differential_equation(node, inputs, self.body), node.outputs))
        except NoRule:
            return super().equation(node, inputs)

    def random(self, node: Apply, inputs: list[Any]) -> Any:
        lengths = self.random_shape(node)
        return Tensor(Var(UNREGISTERED, math.prod(lengths)), lengths)

    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        tested = steps.step_inputs(node) if any(isinstance(x, Tensor) for x in inputs) else ()
        fragile = [k for k in tested if steps.may_be_on_a_step(inputs[k], node.inputs[k])]
        if not fragile:
            return self.read(node, inputs)
        inputs = [self.as_written(node.inputs[k]) if k in fragile else x for k, x in enumerate(inputs)]
        return steps.as_written(node, inputs, self.read)

    def _doubt_size(self, node: Apply, inputs: list[Any], results: list[Any]) -> None:
        for output, result in zip(node.outputs, results, strict=True):
            constants = (x for x in inputs if not isinstance(x, Tensor))
            if "int" in getattr(output.type, "dtype", "") and any(map(narrow.is_too_large, (result, *constants))):
                self._doubtful[output] = narrow.TOO_LARGE

    def read(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        op = core_op(node)
        if names_axes(op) or (not self.checks and is_a(op, CheckParameterValue)):
            return inputs[:1]
        if is_if_else(node.op):
            if not isinstance(inputs[0], Tensor):
                return taken(node, inputs[0], inputs)
            inputs = lazy_inputs(node, inputs)
        deferred = [x for x in inputs if isinstance(x, Deferred)]
        if not deferred and narrow.is_narrow_arithmetic(node) and (rule := _rule(node)):
            self._doubt_overflow(node, inputs, rule)
        if not deferred and not any(isinstance(x, Tensor) for x in inputs):
            return super().apply(node, inputs)
        ways = [self._with_layouts] if deferred else [self._by_rule, self._by_parts, self._with_layouts]
        for way in ways:
            with contextlib.suppress(NoRule):
                return way(node, inputs)
        at_start = self._present.example(self.at_start)
        results = deferred_outputs(node, inputs, None if self._present.conditions else at_start)
        return [self._settled(x, output, at_start) for x, output in zip(results, node.outputs, strict=True)]

    def _settled(self, x: Deferred, output: Variable, at_start: AtPoint) -> Tensor | Deferred:
        """A tensor, if it keeps one shape. An empty one would never be computed again, so no change would show."""
        x.varies |= x.shape is None and x.node.op in self.varying
        if x.varies or not _is_real(output):
            return x
        tensor = settle(x, self, at_start)
        x.varies = x.shape is None and not tensor.node.size
        return x if x.varies else tensor

    def _by_rule(self, node: Apply, inputs: list[Any]) -> list[Any]:
        op = core_op(node)
        with_body = differential_equation if isinstance(op, DifferentialEquation) else WITH_BODIES.get(type(op))
        rule = partial(with_body, read=self.body) if with_body else _rule(node)
        if not rule or (op is not node.op and not takes_batches(op)):
            raise NoRule
        found: Any = rule(node, inputs)
        found = found if isinstance(found, list) else [found]
        self._doubt_size(node, inputs, found)
        return list(map(_typed, found, node.outputs))

    def _by_parts(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        """An op that is made of others, or that needs only shapes."""
        if is_a(node.op, OpFromGraph | RandomVariable | Shape | Shape_i):
            return Walker.apply(self, node, inputs)
        if (op := core_op(node)) is not node.op and captured(op):  # the sensitivities are left to the op
            return [*self._one_by_one(node, inputs, outputs=1), Deferred(node, inputs, 1)]
        if op is not node.op and (_rule(node) or is_a(op, OpFromGraph) or type(op) in WITH_BODIES):
            return self._one_by_one(node, inputs)
        raise NoRule

    def _with_layouts(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        """An op that takes or makes sparse matrices, or arrays of varying length."""
        if any(isinstance(x, Deferred) and not isinstance(x, Ragged | Sparse) for x in inputs):
            raise NoRule
        if any(map(_is_complex, (*node.inputs, *node.outputs))):
            raise NoRule
        if any(isinstance(x, Deferred) for x in inputs):
            if type(node.op) is Scan:
                return self._by_rule(node, inputs)
            if is_a(node.op, OpFromGraph) and not isinstance(node.op, MeasurableOp):
                return Walker.apply(self, node, inputs)
        is_sparse = any(hasattr(x.type, "format") for x in (*node.inputs, *node.outputs))
        found = of_sparse(node, inputs) if is_sparse else of_ragged(node, inputs, self._of_padding)
        return list(map(_typed, found, node.outputs))

    def _of_padding(self, node: Apply, inputs: list[Any]) -> Tensor:
        """Only a rule may see the padding of an array: Python might refuse it."""
        if narrow.is_narrow_arithmetic(node) and (rule := _rule(node)):
            self._doubt_overflow(node, inputs, rule)
        return as_tensor(self._by_rule(node, inputs)[0])

    def _one_by_one(self, node: Apply, inputs: list[Any], outputs: int | None = None) -> list[Any]:
        """A small batch of an op whose rule takes none. It gives all `outputs`, or the first so many."""
        depth, core = node.op.batch_ndim(node), core_node(node)
        batch = np.broadcast_shapes(*(x.shape[:depth] for x in inputs))
        if not 0 < math.prod(batch) <= SMALL_BATCH:
            raise NoRule
        places = [[tuple(np.minimum(at, np.subtract(x.shape[:depth], 1))) for x in inputs] for at in np.ndindex(batch)]
        results = [self.read(core, [x[at] for x, at in zip(inputs, each, strict=True)]) for each in places]
        results = [each[:outputs] for each in results]
        if any(isinstance(x, Deferred) for each in results for x in each):
            raise NoRule
        stacks = [join([x[None] for x in column], 0) for column in zip(*results, strict=True)]
        return [_typed(Tensor(x.node, batch + x.shape[1:]), y) for x, y in zip(stacks, node.outputs, strict=False)]


class _AsWritten(Interpreter):
    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        return steps.as_written(node, inputs, self.read)


def compiled_trace(node: Apply, inputs: Sequence[Any], body: Body, checks: bool) -> list[Any] | None:
    """A `Walker`'s shortcut through a long Scan, by our own compiled loop."""
    return confirmed_trace(node, inputs, body, Interpreter({}, lambda nodes: Evaluator(nodes)({}), checks).body)


def _rule(node: Apply) -> Callable[..., Any] | None:
    return None if any(map(_is_complex, (*node.inputs, *node.outputs))) else rule_for(core_op(node))


def _is_complex(x: Variable) -> bool:
    """Such an array has no place in a chain's memory, so it stays in Python until some op makes it real."""
    return "complex" in getattr(x.type, "dtype", "")


def _is_real(x: Variable) -> bool:
    return is_dense(x) and not _is_complex(x)


def _typed(value: Any, output: Variable) -> Any:
    """A rule's result as its type holds it: a sum of booleans is their "or", and small integers wrap around."""
    if not isinstance(value, Tensor):
        return value
    dtype = np.dtype(output.type.dtype)
    if dtype.kind == "f" and isinstance(value, ChosenRows):
        return value
    if dtype.kind == "b":
        value = elementwise(truth, value)
    elif dtype.kind in "iu" and (narrow.may_overflow(value.node, dtype) or _may_truncate(value.node, output.owner)):
        raise NoRule
    if not isinstance(value.node, Const):
        return value
    return np.array(value.node.value, "float64" if dtype.kind == "f" else dtype).reshape(value.shape)


def _may_truncate(x: Node, node: Apply | None) -> bool:
    """As when fractions are written into an array of integers."""
    inputs = node.inputs if node else []
    return not x.integer and any(getattr(given.type, "dtype", "").startswith("float") for given in inputs)
