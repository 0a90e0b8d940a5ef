"""Compiles a kernel, or loads it from numba's cache on disk."""

import contextlib
import functools
import itertools
import logging
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba

from pymc_gibbs import private

_CUT_SHORT = (EOFError, pickle.UnpicklingError)  # a cached file, as by a full disk
_log = logging.getLogger("pymc_gibbs")
_compilations = itertools.count(1)

# numba imports most of itself when it first loads a function. Do that with the other imports, not in a run.
_context = private.numba_context()
if _context:
    _context.refresh()


class Compiled(NamedTuple):
    address: int
    is_cached: bool
    owner: Any  # keeps the machine code alive


def compiled(function: Callable[..., int], signature: Any, options: dict[str, Any]) -> Compiled:
    """The function as machine code: from a cache if it is in one, and otherwise compiled, and cached if it can be."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("pymc-gibbs runs only as compiled code, and NUMBA_DISABLE_JIT is set. Unset it.")
    for cache in _read_only_caches(function):
        with contextlib.suppress(*_CUT_SHORT, OSError):
            if found := cache.load_overload(signature, _context):
                address = found.library.get_pointer_to_function(found.fndesc.llvm_cfunc_wrapper_name)
                return Compiled(address, True, found)

    def build(cache: bool) -> Compiled:
        built = numba.cfunc(signature, cache=cache, **_announcing(), **options)(function)
        return Compiled(built.address, cache, built)

    try:
        try:
            return build(cache=True)
        except _CUT_SHORT:
            if not (caching := private.numba_cache()):
                return build(cache=False)
            caching[0](function).flush()
            return build(cache=True)
    except (RuntimeError, OSError):  # no folder to cache in
        return build(cache=False)


def _read_only_caches(function: Callable[..., int]) -> Iterator[Any]:
    """The function's caches in folders that exist and cannot be written. numba itself passes over those."""
    for kind in _read_only_cache_classes():
        try:
            yield kind(function)
        except RuntimeError:  # no such folder
            continue


@functools.cache
def _read_only_cache_classes() -> list[type]:
    if not ((caching := private.numba_cache()) and _context):
        return []
    cache, storage, locators = caching

    def reading(locator: Any) -> type:
        def ensure_cache_path(self: Any) -> None:
            os.stat(self.get_cache_path())
            try:
                locator.ensure_cache_path(self)
            except OSError:
                return
            raise FileExistsError("numba reads a folder that it can write")

        located = [type(locator.__name__, (locator,), {"ensure_cache_path": ensure_cache_path})]
        return type("ReadOnly", (cache,), {"_impl_class": type("Storage", (storage,), {"_locator_classes": located})})

    return [reading(locator) for locator in locators]


@functools.cache
def _announcing() -> dict[str, type]:
    """The option of `cfunc` by which a compilation is announced."""
    if not (compiler := private.numba_compiler()):
        return {}

    def compile_extra(self: Any, function: Any) -> Any:
        """numba calls this only when the cache has missed, and before the wait begins."""
        if (count := next(_compilations)) == 1:
            _log.warning(
                "Compiling the kernels that this model needs, once: they are cached on disk. "
                "`python -m pymc_gibbs.precompile` compiles all of them ahead."
            )
        _show(f"Kernel {count}: {function.__name__}")
        try:
            return compiler.compile_extra(self, function)
        finally:
            _show("")

    return {"pipeline_class": type("AnnouncingCompiler", (compiler,), {"compile_extra": compile_extra})}


def _show(text: str) -> None:
    """On one line that is written over, where someone is watching."""
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if is_watched and _log.isEnabledFor(logging.WARNING):
        print(f"\r{text:60.60}\r", end="", file=sys.stderr, flush=True)
