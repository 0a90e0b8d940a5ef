"""SciPy's compiled functions, such as BLAS and LAPACK, as kernels call them: without the GIL, and from the cache too.

Each is linked by a name of ours, which is bound to its address in this process before any kernel loads.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic


def _linked(module: str, name: str) -> str:
    binding.add_symbol(symbol := f"pymc_gibbs_{name}", get_cython_function_address(module, name))
    return symbol


def _on_the_stack(builder: Any, value: Any) -> Any:
    """The address of a copy. Its room is taken on entry, so that a loop does not take it again and again."""
    with builder.goto_entry_block():
        slot = builder.alloca(value.type)
    builder.store(value, slot)
    return slot


def fortran(library: str, name: str) -> Any:
    """A routine of "blas" or "lapack", for a tuple of its arguments. Matrices go column by column.

    Numbers are passed by reference. An integer, or a character as its `ord`, takes 64 bits: on a little-endian machine
    that serves whichever width SciPy was built with. Returns the last argument, which is `info` in LAPACK.
    """
    symbol = _linked(f"scipy.linalg.cython_{library}", name)

    @intrinsic
    def routine(context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = [builder.extract_value(packed[0], k) for k in range(len(arguments))]
            slots = [x if isinstance(x.type, ir.PointerType) else _on_the_stack(builder, x) for x in values]
            address = ir.IntType(8).as_pointer()
            kind = ir.FunctionType(ir.VoidType(), [address] * len(slots))
            function = builder.module.globals.get(symbol) or ir.Function(builder.module, kind, symbol)
            builder.call(function, [builder.bitcast(x, address) for x in slots])
            return builder.load(slots[-1]) if isinstance(values[-1].type, ir.IntType) else ir.IntType(64)(0)

        return types.int64(arguments), generate

    return routine


def special(name: str, count: int) -> Any:
    """The real form of a function of `scipy.special` that has a complex one too. It takes a further 0, for Cython."""
    from scipy.special import cython_special

    capsules = getattr(cython_special, "__pyx_capi__")  # noqa: B009
    (real,) = (key for key, x in capsules.items() if key.endswith(name) and '"double (double' in repr(x))
    symbol = _linked(cython_special.__name__, real)
    return types.ExternalFunction(symbol, types.float64(*[types.float64] * count, types.int32))
