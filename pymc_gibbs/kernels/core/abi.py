"""The calling convention that all kernels share.

A kernel is a C function whose arguments are all machine words: integers, or addresses of arrays.
It allocates nothing, raises nothing, writes its results in place and returns a `Status`.
A *tape* is an int64 array of instructions ``[address, argument count, *arguments]`` that ends in 0.
What a kernel costs, and how long its arrays are, is declared beside it: see `kernel`.
"""

import ctypes
import functools
import hashlib
import importlib
import inspect
import os
import re
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, overload

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_gibbs.kernels.core.compilation import Compiled, compiled

In = Annotated[Any, "float64 values, read"]
Out = Annotated[Any, "float64 values, written and perhaps read"]
Index = Annotated[Any, "int32 positions, fixed and checked when the plan is built"]
Words = Annotated[Any, "int64 values"]
Rng = Annotated[Any, "uint64 generator state"]
Tape = Annotated[Any, "a tape to run"]

DTYPES = {In: np.float64, Out: np.float64, Index: np.int32, Words: np.int64, Rng: np.uint64, Tape: np.int64}
MOST_ARGUMENTS = 20

OK = 0
NOT_FINITE = 1  # a parameter or a draw is NaN or infinite, or a conditional is improper
NOT_POSITIVE_DEFINITE = 2
EMPTY_SUPPORT = 3
INDEX_OUT_OF_RANGE = 4
CALLBACK_FAILED = 5
STATUS_BITS = 4

CHECKS_SIZES = bool(os.environ.get("PYMC_GIBBS_CHECK_SIZES"))  # as the tests do
Formula = Callable[..., Any]  # of those operands that its parameters name

_kernels: dict[tuple[str, str], "Kernel"] = {}
_compiler_lock = threading.RLock()
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-adds are allowed, but never the assumption that values are finite.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_rewrites": True}


def _helper(function: _Function, **options: Any) -> _Function:
    """One compiled copy for all callers, with no wrappers, which shortens the first run."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS | options)(function))


def inline(function: _Function) -> _Function:
    """Mark a small function that kernels call; it is inlined so that loops over it vectorise."""
    return _helper(function, forceinline=True)


def routine(function: _Function) -> _Function:
    """Mark a larger or rarely taken function that kernels call."""
    return _helper(function, forceinline=False)


def reduction(function: _Function) -> _Function:
    """Mark a function whose sums may be reordered, which lets them vectorise."""
    return _helper(function, forceinline=True, fastmath={"contract", "reassoc", "nsz"})


@functools.cache
def _source(module: str) -> str:
    """A module's text, read once: an upgrade may replace the file under a process that still runs the old code."""
    return Path(sys.modules[module].__file__ or "").read_text(encoding="utf-8")


@functools.cache
def _modules_used(module: str) -> frozenset[str]:
    """A module, and every kernel module that it imports, directly or not."""
    kernels = __name__.rsplit(".", 2)[0]
    imports = re.findall(rf"^from ({kernels}[\w.]*) import (\([^)]*|.*)", _source(module), re.MULTILINE)
    named = [source for source, _ in imports]
    named += [f"{source}.{name}" for source, listed in imports for name in re.findall(r"\w+", listed)]
    return frozenset({module}).union(*(_modules_used(name) for name in named if name in sys.modules))


@functools.cache
def source_digest(module: str) -> str:
    return hashlib.sha256("".join(map(_source, sorted(_modules_used(module)))).encode()).hexdigest()[:12]


def _version() -> str:
    return getattr(sys.modules[__name__.partition(".")[0]], "__version__", "unknown")


class Kernel:
    """A function compiled on first use. Calling it from Python runs it once, on NumPy arrays."""

    def __init__(
        self,
        function: Callable[..., int],
        sizes: Formula | None = None,
        each: float | None = None,
        cost: Formula | None = None,
        cost_a_run: Formula | None = None,
        runs: Formula | None = None,
        varies: bool = True,
    ) -> None:
        self.runs, self.varies = runs, varies
        self.function, self.each, self.cost, self.cost_a_run = function, each, cost, cost_a_run
        self.name = function.__name__
        parameters = inspect.signature(function).parameters
        self.parameters, self.kinds = list(parameters), [parameter.annotation for parameter in parameters.values()]
        integers = [name for name, kind in zip(self.parameters, self.kinds, strict=True) if kind is int]
        is_elementwise = integers == ["n"] and Tape not in self.kinds
        self.sizes = sizes or (same_sizes if is_elementwise else None)
        self.__doc__ = function.__doc__
        self.digest = source_digest(function.__module__)  # now, while the files are those that were imported
        self.calls_blas = any(x.endswith("scipy_functions") for x in _modules_used(function.__module__))
        self._compiled: Compiled | None = None
        _kernels[function.__module__, self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_kernel, (self.function.__module__, self.name, _version(), self.digest)

    def evaluate(self, formula: Formula, operands: Sequence[Any]) -> Any:
        names = formula.__code__.co_varnames[: formula.__code__.co_argcount]
        return formula(*(operands[self.parameters.index(name)] for name in names))

    def sizes_for(self, operands: Sequence[Any]) -> dict[str, int | None]:
        """The length of each array that a call with these operands goes over; None where they do not tell."""
        if self.sizes is None:
            return {}
        usual = operands[self.parameters.index("n")] if "n" in self.parameters else 1
        arrays = [name for name, kind in zip(self.parameters, self.kinds, strict=True) if kind not in (int, Rng, Tape)]
        return dict.fromkeys(arrays, usual) | self.evaluate(self.sizes, operands)

    def check_count(self, count: int, implied: Sequence[str] = ()) -> None:
        """That `count` operands are all of them, but for the `implied`."""
        if count + len(implied) != len(self.parameters):
            wanted = [name for name in self.parameters if name not in implied]
            raise TypeError(f"{self.name} takes {len(wanted)} operands ({', '.join(wanted)}), and was given {count}")

    def check_sizes(self, operands: Sequence[Any], whole: bool = False) -> None:
        """If `CHECKS_SIZES`: that no array is too short, nor too long if the kernel is meant to use the `whole`."""
        if not CHECKS_SIZES:
            return
        for name, wanted in self.sizes_for(operands).items():
            given = getattr(operands[self.parameters.index(name)], "size", None)
            if wanted and given is not None and (given < wanted or (whole and given > wanted)):
                raise ValueError(f"{self.name} needs {wanted} values in '{name}', and was given {given}")

    @property
    def address(self) -> int:
        return (self._compiled or self._compile()).address

    @property
    def is_cached(self) -> bool:
        """Once it has been compiled, which this sees to."""
        return (self._compiled or self._compile()).is_cached

    def _compile(self) -> Compiled:
        # numba names its cache files after the function and watches only that function's file.
        # A digest in the name makes a change in any file that the kernel uses miss the cache.
        self.function.__qualname__ = f"{self.name}_{self.digest}"
        words = [types.int64 if kind is int else types.CPointer(numba.from_dtype(DTYPES[kind])) for kind in self.kinds]
        with _compiler_lock:
            self._compiled = self._compiled or compiled(self.function, types.int64(*words), _OPTIONS)
            return self._compiled

    @functools.cached_property
    def foreign(self) -> Callable[..., int]:
        """The kernel as a function of integers, which runs without the GIL."""
        return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * len(self.kinds))(self.address)

    def __call__(self, *arguments: Any) -> int:
        self.check_count(len(arguments))
        self.check_sizes(arguments)
        words = []
        for kind, argument in zip(self.kinds, arguments, strict=True):
            if kind is not int and (argument.dtype != DTYPES[kind] or not argument.flags.c_contiguous):
                raise TypeError(f"{self.name} needs a contiguous array of {DTYPES[kind].__name__}")
            words.append(int(argument) if kind is int else argument.ctypes.data)
        return self.foreign(*words)


def all_kernels() -> list[Kernel]:
    """Of the modules that have been imported."""
    return [_kernels[key] for key in sorted(_kernels)]


def same_sizes() -> dict[str, int]:
    """The `sizes` of a kernel whose arrays all have the usual length."""
    return {}


def stepped(n: int, step: int) -> int:
    """The length of an operand of n values, which a `step` of 0 repeats."""
    return n if step else 1


def reach(index: np.ndarray) -> int:
    """The least length of what an index looks into."""
    return int(index.max(initial=-1)) + 1


@overload
def kernel(function: Callable[..., int], /) -> Kernel: ...
@overload
def kernel(
    *,
    sizes: Formula = ...,
    each: float = ...,
    cost: Formula = ...,
    cost_a_run: Formula = ...,
    runs: Formula = ...,
    varies: bool = ...,
) -> Callable[[Callable[..., int]], Kernel]: ...
def kernel(function: Any = None, /, **declared: Any) -> Any:
    """Mark a kernel. A formula takes operands by name: integers, constant arrays, or others that have a `size`.

    `sizes` gives the arrays' lengths by name. Those that it omits have the usual length: `n`, or 1 if there is no
    such operand. A kernel that takes no other integer than `n`, and no tape, may leave it out.

    Costs are in rough nanoseconds. By default a call is charged for the memory that it touches, and `each` for every
    element that its first integer counts. `cost` takes the place of both. `cost_a_run` is what the kernel itself does
    each time that it runs its tape. `runs` is how often it does so: as a rule, or exactly if that never `varies`.
    """
    return Kernel(function) if function else functools.partial(Kernel, **declared)


def _find_kernel(module: str, name: str, version: str, digest: str) -> Kernel:
    """This process's copy of a kernel that another has named. It must be the same code."""
    if version != _version():
        difference = f"has pymc-gibbs {_version()}, and the process that sent it work has {version}"
    else:
        importlib.import_module(module)
        if (module, name) in _kernels and _kernels[module, name].digest == digest:
            return _kernels[module, name]
        difference = f"and the process that sent it work have different builds of pymc-gibbs {version}, in {module}"
    raise RuntimeError(f"This worker {difference}. Install the same version in both, and restart them.")


@intrinsic
def shifted(context: Any, pointer: Any, count: Any) -> Any:
    """The address `count` elements past `pointer`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def address_of(context: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], ir.IntType(64))

    return types.int64(pointer), generate


@intrinsic
def _execute(context: Any, instruction: Any) -> Any:
    """Call the kernel that an instruction names, with the instruction's arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)

        def load(position: int) -> Any:
            return builder.load(builder.gep(arguments[0], [word(position)]))

        target, done, never = load(0), builder.append_basic_block(), builder.append_basic_block()
        switch = builder.switch(load(1), never)
        ir.IRBuilder(never).unreachable()
        status = ir.IRBuilder(done).phi(word)
        for count in range(1, MOST_ARGUMENTS + 1):
            case = builder.append_basic_block()
            switch.add_case(word(count), case)
            builder.position_at_end(case)
            function = builder.inttoptr(target, ir.FunctionType(word, [word] * count).as_pointer())
            status.add_incoming(builder.call(function, [load(2 + k) for k in range(count)]), case)
            builder.branch(done)
        builder.position_at_end(done)
        return status

    return types.int64(instruction), generate


@routine
def run(tape: Tape) -> int:
    """Run a tape. A failure comes back with the address of its instruction above the status bits."""
    while tape[0] != 0:
        status = _execute(tape)
        if status != OK:
            return status if status >> STATUS_BITS else status | address_of(tape) << STATUS_BITS
        tape = shifted(tape, tape[1] + 2)
    return OK
