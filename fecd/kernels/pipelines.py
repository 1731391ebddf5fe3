"""These are numba's own compiler passes, with the machine code made once for each kernel.

Left to itself, numba optimises and assembles every helper, and then again within each of its
callers. Here a helper stays LLVM's IR until a kernel needs it.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
    """This holds a helper's IR. With no machine code, it has no addresses to give or to set."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """This holds a kernel, with a private copy of each helper.

    numba would share helpers between kernels by their symbols. Those are unique only within one
    process, so a kernel from the cache could call a helper that was compiled for other types.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # The functions that count references keep their linkage, so that numba can prune them.
            if function.linkage == Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class HelperPipeline(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class KernelPipeline(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
