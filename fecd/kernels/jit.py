"""These decorators make kernels, which Python calls, and the helpers that kernels call.

A kernel's arguments are arrays, records, numbers, None, and tuples of those. numba compiles it
once for each combination of their types, so a daemon's `warm_up` must pass the types that real
calls have. These count as types of their own: a read-only or strided array, a member of an enum,
and an argument that is left to its default. A Python integer must fit in `int64`.

numba looks at every argument of every call. Numbers and plain arrays are the quickest, and a record
or a named tuple costs several times as much.

A module that defines intrinsics takes `ir`, `types` and `cgutils` from here.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import carray, extending, types
from numba.core import cgutils
from numba.core.registry import CPUDispatcher

from fecd.kernels.cache import KernelCache
from fecd.kernels.pipelines import HelperPipeline, KernelPipeline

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

_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
"""numba gets these options for every function. numpy's error model omits the checks for zero."""


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """Python calls this dispatcher. Another kernel that calls it gets the function as a helper."""

    def __init__(self, function: Callable[..., Any]) -> None:
        options = _OPTIONS | {"nogil": True, "forceinline": False, "_nrt": True}
        super().__init__(function, targetoptions=options, pipeline_class=KernelPipeline)
        self._cache = KernelCache(function)
        self.helper = _Helper(function, inlined=False, counted=True)


class _Helper:
    """A helper is compiled into each kernel that calls it. Called from Python, it is a kernel."""

    def __init__(self, function: Callable[..., Any], *, inlined: bool, counted: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = {"no_cpython_wrapper": True, "forceinline": inlined, "_nrt": counted}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._kernel(*arguments, **named)

    @functools.cached_property
    def _kernel(self) -> _Kernel:
        return _Kernel(self._function)

    @functools.cached_property
    def dispatcher(self) -> "_HelperDispatcher":
        options = _OPTIONS | self._options
        return _HelperDispatcher(
            self._function, targetoptions=options, pipeline_class=HelperPipeline
        )


class _HelperDispatcher(CPUDispatcher):  # type: ignore[misc]
    """This compiles a helper once for all constant arguments, where numba would for each value."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        plain = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template([types.unliteral(kind) for kind in args], plain)


# These tell numba what a name stands for when it meets the name in a kernel.
extending.typeof_impl.register(_Helper, lambda helper, _: types.Dispatcher(helper.dispatcher))
extending.typeof_impl.register(_Kernel, lambda called, c: extending.typeof_impl(called.helper, c))


def kernel(function: Function) -> Function:
    """Makes a kernel, which is compiled at its first call and runs without the GIL."""
    return cast(Function, _Kernel(function))


def inline(function: Function) -> Function:
    """Makes a small helper, which LLVM merges into each function that calls it."""
    return cast(Function, _Helper(function, inlined=True, counted=True))


def routine(function: Function) -> Function:
    """Makes a helper that counts no references, and so can neither allocate nor return an array.

    numba counts references to each array that a function is passed, with atomic instructions, and
    cannot always prune that. In an inner loop it can cost more than the real work.
    """
    return cast(Function, _Helper(function, inlined=False, counted=False))


def inline_routine(function: Function) -> Function:
    """Makes a `routine` that LLVM merges into each function that calls it."""
    return cast(Function, _Helper(function, inlined=True, counted=False))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Calls numba's `intrinsic`, and gives the result a type that mypy can use."""
    return cast(Callable[..., Any], extending.intrinsic(definition))
