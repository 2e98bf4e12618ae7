"""A numba pipeline for routines, which are only ever inlined into kernels.

numba would optimise each routine and make machine code of it, and then do both again inside every caller.
Here only the kernel's turn is kept. That is private API, so `jit` imports this only for a numba that we have tried.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkedOnly(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """Keep the code for callers to link. LLVM emits nothing for a function that is "available externally"."""
        self._shared_module = self._final_module.clone()
        for kept, own in zip(self._shared_module.functions, self._final_module.functions, strict=True):
            if not own.is_declaration:
                kept.linkage = Linkage.linkonce_odr if kept.linkage == Linkage.external else kept.linkage
                own.linkage = Linkage.available_externally


class RoutinePipeline(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        if self.state.library is None:
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
