"""These decorators make kernels, which Python calls, and the helpers that kernels call.

A kernel's arguments are arrays, records, numbers, None, and tuples of those. numba compiles it
once for each combination of their types, so a daemon's `warm_up` must pass the types that real
calls have. These count as types of their own: a read-only or strided array, a member of an enum,
and an argument that is left to its default. A Python integer must fit in `int64`.

numba looks at every argument of every call. Numbers and plain arrays are the quickest, and a record
or a named tuple costs several times as much.

A module that defines intrinsics takes `ir`, `types` and `cgutils` from here.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import carray, extending, njit, types
from numba.core import cgutils, event

from fecd.kernels import cache, cache_key

__all__ = [
    "carray",
    "cgutils",
    "inline",
    "inline_routine",
    "intrinsic",
    "ir",
    "kernel",
    "routine",
    "types",
]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
"""numba gets these options for every function. numpy's error model omits the checks for zero."""
_compiling = threading.RLock()
"""One thread at a time holds this, while it points numba at a cache entry and has it compile."""


class _DistinctSymbols(event.Listener):  # type: ignore[misc]
    """While numba compiles a function, this adds a digest of the arguments' types to its name.

    numba links by symbols, and tells records and named tuples apart in them only by counters that
    each process starts anew. So a kernel from the cache could call a helper for other types.
    """

    def on_start(self, compiling: Any) -> None:
        compiling.data["dispatcher"].py_func.__qualname__ += self._suffix(compiling)

    def on_end(self, compiling: Any) -> None:
        function = compiling.data["dispatcher"].py_func
        function.__qualname__ = function.__qualname__.removesuffix(self._suffix(compiling))

    def _suffix(self, compiling: Any) -> str:
        return f"_{cache_key.types_digest(compiling.data['args'])}"


def kernel(function: Function) -> Function:
    """Makes a kernel, which is compiled at its first call and runs without the GIL."""
    # A function inherits `forceinline` and `_nrt` from a compiled caller, unless they are given.
    dispatcher = njit(function, nogil=True, forceinline=False, _nrt=True, **_OPTIONS)
    load_or_compile = dispatcher.compile

    def compile_through_cache(argument_types: Sequence[Any]) -> Any:
        with _compiling, event.install_listener("numba:compile", _DistinctSymbols()):
            name = cache_key.entry_name(function, argument_types)
            if name and argument_types not in dispatcher.signatures:
                # numba keeps code that it could not save, and the call below returns that.
                with contextlib.suppress(OSError), cache.entry(name) as directory:
                    cache.Locator.point(dispatcher, directory)
                    return load_or_compile(argument_types)
            return load_or_compile(argument_types)

    dispatcher.compile = compile_through_cache
    return cast(Function, dispatcher)


def _helper(function: Function, **options: bool) -> Function:
    """Makes a helper, which is compiled into each kernel that calls it.

    As an overload it is compiled once for all constant arguments, where `njit` would compile it
    for each value. Called from Python, it is a kernel.
    """
    as_kernel = functools.cache(lambda: kernel(function))

    @functools.wraps(function)
    def helper(*arguments: Any, **named: Any) -> Any:
        return as_kernel()(*arguments, **named)

    @extending.overload(helper, jit_options=_OPTIONS | options, strict=False)  # type: ignore[untyped-decorator]
    def implementation(*argument_types: Any, **named_types: Any) -> Function:
        return function

    return cast(Function, helper)


def inline(function: Function) -> Function:
    """Makes a small helper, which LLVM merges into each function that calls it."""
    return _helper(function, forceinline=True, _nrt=True)


def routine(function: Function) -> Function:
    """Makes a helper that counts no references, and so can neither allocate nor return an array.

    numba counts references to each array that a function is passed, with atomic instructions, and
    cannot always prune that. In an inner loop it can cost more than the real work. `_nrt` is the
    option that numba's `register_jitable` documents for this.
    """
    return _helper(function, forceinline=False, _nrt=False)


def inline_routine(function: Function) -> Function:
    """Makes a `routine` that LLVM merges into each function that calls it."""
    return _helper(function, forceinline=True, _nrt=False)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Calls numba's `intrinsic`, and gives the result a type that mypy can use."""
    return cast(Callable[..., Any], extending.intrinsic(definition))
