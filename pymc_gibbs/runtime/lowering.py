"""Chooses the kernel calls that compute an expression, and computes nothing twice."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from pymc_gibbs.algebra.arrays import equals, is_uniform, short
from pymc_gibbs.algebra.calls import Call, Callback, Work
from pymc_gibbs.algebra.expression import (
    Affine,
    Const,
    Node,
    Pick,
    Power,
    Product,
    Scatter,
    Var,
    Where,
    as_scalar,
    constant,
    multiply,
    split_scalars,
)
from pymc_gibbs.algebra.functions import Function
from pymc_gibbs.algebra.matrices import Dense, Gather, Matrix
from pymc_gibbs.kernels import arithmetic, control, products
from pymc_gibbs.kernels.abi import DTYPES, In, Kernel
from pymc_gibbs.kernels.functions import UNARY
from pymc_gibbs.runtime.instructions import Buffer, Instruction, Place, PythonCall

Strided = tuple[Place, int]  # a step of 0 repeats the first value
_POWERS = {
    2.0: ["square"],
    0.5: ["sqrt"],
    -1.0: ["reciprocal"],
    -0.5: ["sqrt", "reciprocal"],
    -2.0: ["square", "reciprocal"],
}


def stored_log(x: Node) -> Var | None:
    """The variable that holds `x`, if it is a logarithm that is kept beside its argument."""
    return x.args[0].logs.get(x.name) if isinstance(x, Function) and isinstance(x.args[0], Var) else None


class Lowering:
    """Of the stored logarithms, only `logs_read` are kept up to date."""

    def __init__(self, logs_read: Collection[Var]) -> None:
        self.logs_read = logs_read
        self.tape: list[Instruction] = []
        self.known: dict[Node, Place] = {}
        self.homes: dict[Var, Buffer] = {}
        self.constants: dict[Node, Place] = {}
        self.label = ""
        self.zero, self.one = Place(np.zeros(1)), Place(np.ones(1))

    def home(self, variable: Var) -> Place:
        return Place(self.homes.setdefault(variable, Buffer(variable.size)))

    def emit(self, kernel: Kernel | PythonCall, *operands: Any) -> None:
        self.tape.append(Instruction(kernel, list(operands), self.label))

    def compute(self, size: int, kernel: Kernel, *operands: Any) -> Place:
        out = Place(Buffer(size))
        self.emit(kernel, *map(self.operand, kernel.kinds, operands), out)
        return out

    def operand(self, kind: Any, operand: Any) -> Any:
        if isinstance(operand, Node):
            return self.place(operand)
        if isinstance(operand, Work):
            return Place(Buffer(operand.size))
        if isinstance(operand, np.ndarray):
            return Place(np.ascontiguousarray(operand, DTYPES[kind]).reshape(-1))
        return int(operand) if kind is int else operand

    def place(self, x: Node) -> Place:
        """Where all the elements of `x` will be."""
        if isinstance(x, Var):
            return self.home(x)
        if isinstance(x, Const):
            if x not in self.constants:
                self.constants[x] = self.operand(In, x.value)
            return self.constants[x]
        if x not in self.known:
            self.known[x] = self._lower(x)
        return self.known[x]

    def strided(self, x: Node) -> Strided:
        scalar = as_scalar(x)
        return (self.place(x), 1) if scalar is None else (self.place(scalar), 0)

    def _lower(self, x: Node) -> Place:
        n = x.size
        if isinstance(x, Affine):
            return self._affine(x)
        if isinstance(x, Product):
            return self._multiply_add(n, *self._halves(x), (self.zero, 0))
        if isinstance(x, Power):
            return self._power(x)
        if isinstance(x, Pick):
            return self.compute(n, arithmetic.pick, n, x.args[0].size, *x.args)
        if isinstance(x, Scatter):
            return self.compute(n, arithmetic.scatter, x.args[0].size, n, x.args[0], *self.strided(x.args[1]))
        if isinstance(x, Where):
            return self.compute(n, arithmetic.where, n, x.args[0], *self.strided(x.args[1]), *self.strided(x.args[2]))
        if isinstance(x, Function):
            return self._function(x)
        if isinstance(x, Call):
            return self.compute(n, x.kernel, *x.operands)
        assert isinstance(x, Callback)
        out, done = Place(Buffer(n)), Place(Buffer(1))
        python = PythonCall(x.function, [(self.place(arg), arg.size) for arg in x.args], out, n, done)
        self.emit(control.confirmed, done, [Instruction(python, [0], self.label)])
        return out

    def _function(self, x: Function) -> Place:
        first = x.args[0]
        if (log := stored_log(x)) and log in self.logs_read:
            return self.home(log)
        if len(x.args) == 2:
            return self.compute(
                x.size, arithmetic.BINARY[x.name], x.size, *self.strided(first), *self.strided(x.args[1])
            )
        return self.compute(x.size, arithmetic.require if x.name == "require" else UNARY[x.name], x.size, first)

    def _power(self, x: Power) -> Place:
        n, result = x.size, self.place(x.args[0])
        if x.exponent not in _POWERS:
            return self.compute(n, arithmetic.BINARY["power"], n, result, 1, constant(x.exponent), 0)
        for name in _POWERS[x.exponent]:
            result = self.compute(n, UNARY[name], n, result)
        return result

    def _halves(self, x: Product, scale: float = 1.0) -> tuple[Strided, Strided]:
        """Two values whose product is ``scale * x``, with the scalars gathered in the first."""
        scalars, others = split_scalars(x.args) if x.size > 1 else ([], list(x.args))
        if scalars and others:
            return self.strided(multiply(scale, *scalars)), self.strided(multiply(*others))
        assert scale == 1.0
        left = self.strided(x.args[0])
        for factor in x.args[1:-1]:
            left = self._multiply_add(x.size, left, self.strided(factor), (self.zero, 0)), 1
        return left, self.strided(x.args[-1])

    def _multiply_add(self, n: int, a: Strided, x: Strided, b: Strided) -> Place:
        if n == 1:
            return self.compute(1, arithmetic.scalar_multiply_add, a[0], x[0], b[0])
        if not x[1]:
            a, x = x, a
        if not x[1]:  # both repeat, so it is the addend that varies
            a, x, b = (self.one, 0), (self._spread(n, b), 1), (self._multiply_add(1, a, x, (self.zero, 0)), 0)
        return self.compute(n, arithmetic.multiply_add, n, *a, x[0], *b)

    def _spread(self, n: int, x: Strided) -> Place:
        return x[0] if x[1] or n == 1 else self.compute(n, arithmetic.copy, n, *x)

    def _numbers(self, values: np.ndarray) -> Strided:
        if equals(values, 0):
            return self.zero, 0
        return self.place(constant(short(values))), int(not is_uniform(values))

    def _affine(self, x: Affine) -> Place:
        n = x.size
        repeated = [(m, argument) for m, argument in x.terms if n > 1 and isinstance(m, Gather) and m.repeats]
        total = self._numbers(x.offset if is_uniform(x.offset) or not repeated else np.zeros(1))
        for gather, argument in repeated:
            element = self.place(argument).at(int(gather.positions[0])), 0
            total = self._add(1, self._numbers(gather.scale), element, total, gather)[0], 0
        if repeated and not is_uniform(x.offset):
            total = self._multiply_add(n, (self.one, 0), self._numbers(x.offset), total), 1
        # Matrix products come first, since one needs no further pass when nothing precedes it.
        for matrix, argument in sorted(x.terms, key=lambda term: isinstance(term[0], Gather)):
            if (matrix, argument) not in repeated:
                total = self._add_term(matrix, argument, total)
        return self._spread(n, total)

    def _add(self, n: int, a: Strided, x: Strided, total: Strided, matrix: Matrix) -> Strided:
        if total[0] is self.zero and (not isinstance(matrix, Gather) or equals(matrix.scale, 1)):
            return x
        return self._multiply_add(n, a, x, total), 1

    def _add_term(self, matrix: Matrix, x: Node, total: Strided) -> Strided:
        n = matrix.shape[0]
        if not isinstance(matrix, Gather):
            number, product = self._product(matrix, x)
            if number != 1.0:
                return self._multiply_add(n, (self.place(constant(number)), 0), (product, 1), total), 1
            return self._add(n, (self.one, 0), (product, 1), total, matrix)
        scale, index = matrix.scale, matrix.index
        if index is None and is_uniform(scale) and isinstance(x, Product) and x not in self.known:
            scalars, others = split_scalars(x.args)
            if scale[0] == 1.0 or (scalars and others):
                return self._multiply_add(n, *self._halves(x, scale[0]), total), 1
        source = self.place(x)
        if index is None or matrix.one_column:
            element = (source, 1) if index is None else (source.at(int(index[0])), int(n == 1))
            return self._add(n, self._numbers(scale), element, total, matrix)
        if index[-1] - index[0] == n - 1 and (np.diff(index) == 1).all():
            return self._add(n, self._numbers(scale), (source.at(int(index[0])), 1), total, matrix)
        return self.compute(n, arithmetic.gather_add, n, *self._numbers(scale), source, index, *total), 1

    def _product(self, matrix: Matrix, x: Node) -> tuple[float, Place]:
        """``matrix @ x``, as a number times what is at a place."""
        n, p = matrix.shape
        if not isinstance(matrix, Dense):
            csr = matrix.csr()
            return 1.0, self.compute(n, products.sparse_rows, n, csr.indptr, csr.indices, csr.data, x)
        base = matrix.base
        if n == 1:
            return (
                (float(base[0, 0]), self._sum(x))
                if is_uniform(base)
                else (1.0, self.compute(1, arithmetic.dot, p, base, x))
            )
        kernel, stored = (products.dense_rows, base) if base.flags.c_contiguous else (products.dense_columns, base.T)
        product = self.compute(n, kernel, n, p, stored, x * matrix.right)
        if is_uniform(matrix.left):
            return float(matrix.left[0]), product
        return 1.0, self._multiply_add(n, self._numbers(matrix.left), (product, 1), (self.zero, 0))

    def _sum(self, x: Node) -> Place:
        pair: Sequence[Node] = ()
        if isinstance(x, Power) and x.exponent == 2:
            pair = x.args * 2
        elif isinstance(x, Product):
            pair = multiply(*x.args[:-1]), x.args[-1]
        if pair and x not in self.known:
            return self.compute(1, arithmetic.dot, x.size, *pair)
        return self.compute(1, arithmetic.total, x.size, x)
