"""Has LLVM optimise each kernel once, as a whole.

Numba would optimise every helper and generate its machine code, then do so again for each
caller up the chain, which takes minutes here. Helpers are therefore only translated to LLVM's
language, and linked into the kernel that calls them. This file and `cache.py` lean on
Numba's internals.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core import codegen, compiler, registry
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])
FLAGS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz", "arcp"},
}


class _HelperLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@functools.cache
def _translate(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    target = registry.cpu_target
    flags: Any = compiler.Flags()
    target.options.parse_as_flags(flags, {"nopython": True, "no_rewrites": True, **FLAGS})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library = _HelperLibrary(target.target_context.codegen(), function.__name__)
    result = compiler.compile_extra(
        target.typing_context, target.target_context, function, arguments, None, flags, {}, library
    )
    library.finalize()
    return result


def helper(function: Function) -> Function:
    """Make `function` callable from kernels and from other helpers."""

    class Typer(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return _translate(function, tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Typer))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _translate(function, signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

    return function


class _KernelLibrary(codegen.JITCodeLibrary):
    flatten = False

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
                if self.flatten and function.name.startswith("_ZN12torchbellman"):
                    function.add_function_attribute("alwaysinline")
        passes, builder = self._codegen._module_pass_manager(slp_vectorize=self.flatten)
        passes.run(self._final_module, builder)


def pipeline(flatten: bool) -> type:
    """A kernel's compiler. `flatten` inlines all helpers, so that fixed sizes reach them."""

    class Pipeline(compiler.Compiler):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.state.library = _KernelLibrary(self.state.targetctx.codegen(), "kernel")
            self.state.library.flatten = flatten
            self.state.library.enable_object_caching()

    return Pipeline
