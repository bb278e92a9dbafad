"""Numba's compiler, without the work that it would do twice.

Numba optimises each function by itself, again with all its callees, and then assembles it. So code
that lies three calls deep is assembled four times. A helper only ever runs inside a kernel, and
here it meets LLVM's passes only there.

This leans on private parts of Numba. Wherever one is missing, that step is taken the stock way.
"""

import gc
from contextlib import suppress
from typing import Any

from numba.core import codegen
from numba.core.compiler import Compiler

_StockLibrary: Any = getattr(codegen, "JITCodeLibrary", object)


class _KernelLibrary(_StockLibrary):
    def _optimize_functions(self, module: Any) -> None:
        if hasattr(self.codegen, "_data_layout"):
            module.data_layout = self.codegen._data_layout
        else:
            super()._optimize_functions(module)


class _HelperLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        if not (hasattr(self, "_shared_module") and hasattr(self, "_final_module")):
            super()._optimize_final_module()
            return
        self._shared_module = self._final_module.clone()  # the one that callers link
        _set_linkage(self._shared_module, "linkonce_odr")
        _set_linkage(self._final_module, "available_externally")  # for which LLVM emits nothing


class _CompactLibrary(_KernelLibrary):
    def _optimize_functions(self, module: Any) -> None:
        super()._optimize_functions(module)
        _set_attribute(module, "optsize")


class _ApartLibrary(_HelperLibrary):
    def _optimize_functions(self, module: Any) -> None:
        super()._optimize_functions(module)
        _set_attribute(module, "noinline")


def _set_attribute(module: Any, attribute: str) -> None:
    for function in module.functions:
        if not function.is_declaration:
            function.add_function_attribute(attribute)


def _set_linkage(module: Any, linkage: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name != "internal":
            function.linkage = linkage


class KernelCompiler(Compiler):
    library = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        with suppress(AttributeError, TypeError):
            library = self.library(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library = library
        # The collector would search the whole heap many times over, and find little.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class HelperCompiler(KernelCompiler):
    library = _HelperLibrary


class CompactCompiler(KernelCompiler):
    library = _CompactLibrary


class ApartCompiler(KernelCompiler):
    library = _ApartLibrary
