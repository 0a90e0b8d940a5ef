"""Expressions that a kernel or a Python function computes, and that no proof can see into."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_gibbs.algebra.expression import (
    REALS,
    Const,
    Interval,
    Node,
    aligned,
    broadcast,
    constant,
    split_scalars,
    walk,
)
from pymc_gibbs.algebra.printing import Show, Written, as_call
from pymc_gibbs.algebra.routines import Routine
from pymc_gibbs.kernels.core.abi import Kernel


@dataclass(frozen=True)
class Work:
    """Scratch space for a kernel."""

    size: int


class KernelFailure(ArithmeticError):
    """A kernel returned a status other than OK, in the statements that `label` names."""

    def __init__(self, status: int, label: str = "") -> None:
        super().__init__(status, label)
        self.status, self.label = status, label


class Call(Node):
    """A kernel's last argument, after it ran on `operands`. Each of `batch` slices has its own inputs."""

    kernel: Kernel
    operands: tuple[Any, ...]
    batch: int
    bounds: Interval

    def written(self, show: Show) -> Written:
        return as_call(self.kernel.name, self.args, show)

    def rebuild(self, args: Sequence[Node]) -> Node:
        fresh = iter(args)
        operands = [next(fresh) if isinstance(x, Node) else x for x in self.operands]
        return call(self.kernel, *operands, size=self.size, batch=self.batch, bounds=self.bounds)

    @cached_property
    def interval(self) -> Interval:
        return self.bounds


class ElementwiseCall(Call):
    """Its operands are its size, some options, and arguments of that size. So it can be rebuilt on fewer rows."""

    def rebuild(self, args: Sequence[Node]) -> Node:
        return elementwise_call(self.kernel, *args, options=self.operands[1 : -len(args)], bounds=self.bounds)


def elementwise_call(kernel: Kernel, *operands: Any, options: Sequence[int] = (), bounds: Interval = REALS) -> Node:
    args = aligned(*operands)
    scalars, others = split_scalars(args)
    used = args if others else scalars
    n = used[0].size
    return broadcast(
        call(kernel, n, *options, *used, size=n, batch=n, bounds=bounds, kind=ElementwiseCall), args[0].size
    )


def call(
    kernel: Kernel, *operands: Any, size: int, batch: int = 1, bounds: Interval = REALS, kind: type[Call] = Call
) -> Node:
    kernel.check_count(len(operands), kernel.parameters[-1:])
    kernel.check_sizes([*operands, Work(size)], whole=True)
    args = [x for x in operands if isinstance(x, Node)]
    if all(isinstance(x, Const) for x in args):
        out = np.zeros(size)
        if status := kernel(*map(_concrete, operands), out):
            raise KernelFailure(status)
        return constant(out)
    node = kind()
    node.kernel, node.operands, node.batch, node.bounds = kernel, operands, batch, bounds
    return node.intern(size, args, kernel.name, *(None if isinstance(x, Node) else x for x in operands))


Adjoint = Callable[[Call, int, Node], Node | None]
ADJOINTS: dict[Kernel, Adjoint] = {}


def adjoint(kernel: Kernel) -> Callable[[Adjoint], Adjoint]:
    """Register ``(node, position, pull) ↦ Jᵀ pull``, for the Jacobian J of a call by ``node.args[position]``."""
    return lambda rule: ADJOINTS.setdefault(kernel, rule)


def _concrete(operand: Any) -> Any:
    if isinstance(operand, Const):
        return np.array(operand.value)
    return np.zeros(operand.size) if isinstance(operand, Work) else operand


Pullback = Callable[["Callback", Node, Sequence[int]], Mapping[int, Node]]


class Callback(Node):
    """What a picklable Python function returns for flat arrays. Slow, and it holds the GIL.

    A `pullback` gives the derivatives by the arguments at some positions, from that by the result. It `is_native` if
    PyMC would run it as compiled code.
    """

    function: Callable[..., np.ndarray]
    name: str
    pullback: Pullback | None
    is_native: bool

    def rebuild(self, args: Sequence[Node]) -> Node:
        return callback(self.name, self.function, args, self.size, self.pullback, self.is_native)

    def __getstate__(self) -> dict[str, Any]:
        """A plan has taken all its derivatives before it is sent anywhere."""
        return vars(self) | {"pullback": None}


def callback(
    name: str,
    function: Callable[..., np.ndarray],
    args: Sequence[Node],
    size: int,
    pullback: Pullback | None = None,
    is_native: bool = False,
) -> Node:
    node = Callback()
    node.name, node.function, node.pullback, node.is_native = name, function, pullback, is_native
    return node.intern(size, args, name, identity=id(function))


def callbacks(nodes: Sequence[Node], variables: Collection[Node] | None = None) -> Iterator[tuple[Callback, bool]]:
    """Those through which `nodes` depend on `variables`, or all; and whether each is in a body that runs many times."""
    for x in walk(nodes, lambda x: variables is None or not x.variables.isdisjoint(variables)):
        if isinstance(x, Callback):
            yield x, False
        elif isinstance(x, Routine):
            yield from ((inner, repeats or x.repeats) for inner, repeats in callbacks(x.body.outputs))


def python_ops(nodes: Sequence[Node], variables: Collection[Node] | None = None) -> list[str]:
    return [x.name for x, _ in callbacks(nodes, variables)]
