"""From a kernel to machine code, with each function in it optimised once.

Left to itself, Numba wraps, optimises and emits every callee, and then does so again inside each caller.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import compiler, errors, types
from numba.core.codegen import JITCodeLibrary
from numba.core.environment import lookup_environment
from numba.core.registry import CPUDispatcher, cpu_target

from trn_nav.compiled.machine_code import MachineCode

# How the symbols of these begin.
_WRAPPER, _ENVIRONMENT, _ADDRESS = "_ZN7cpython", "_ZN08NumbaEnv", "numba.dynamic.globals"


class Callee(CPUDispatcher):
    """A kernel as other kernels call it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(
            function, targetoptions=options | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        )

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves all constant arguments, unless it needs their values for its types."""
        try:
            return super().get_call_template(tuple(map(types.unliteral, args)), kws)
        except errors.TypingError:
            return super().get_call_template(args, kws)


class _Unoptimised(JITCodeLibrary):
    """LLVM's code for a function and its callees, which is left as it is for a caller to take in."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """See `compile_kernel`."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _OfCallee(_Unoptimised):
    """A callee that is not one of our kernels may be called from Python too, and is then compiled in full."""

    def finalize(self) -> None:
        if any(function.name.startswith(_WRAPPER) for function in self._final_module.functions):
            self.__class__ = JITCodeLibrary  # type: ignore[assignment]
        JITCodeLibrary.finalize(self)


def compile_kernel(
    function: Callable[..., Any], sig: tuple[Any, ...], options: dict[str, Any]
) -> MachineCode:
    typing, target = cpu_target.typing_context, cpu_target.target_context
    typing.refresh()
    target.refresh()
    codegen = target.codegen()
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), options | {"no_cfunc_wrapper": True})
    flags.no_compile = True
    library = _Unoptimised(codegen, function.__name__)
    with _callees_unoptimised(codegen), _no_collection():
        result = compiler.compile_extra(typing, target, function, sig, None, flags, {}, library)
    library.finalize()
    names = result.fndesc
    module, entry = library._final_module, names.llvm_cpython_wrapper_name
    _hide_all_but(module, entry, names.env_name)
    JITCodeLibrary._optimize_final_module(library)
    symbols = [*module.functions, *module.global_variables]
    used = [names.env_name, *(symbol.name for symbol in symbols if symbol.name.startswith(_ENVIRONMENT))]
    return MachineCode(
        codegen._tm.emit_object(module),
        entry,
        [symbol.name for symbol in symbols if symbol.is_declaration and not symbol.name.startswith("llvm.")],
        {name: list(environment.consts) for name in used if (environment := lookup_environment(name))},
        not any(symbol.name.startswith(_ADDRESS) for symbol in symbols),
    )


@contextmanager
def _callees_unoptimised(codegen: Any) -> Iterator[None]:
    """This covers Numba's own functions too, such as its `np.zeros`. The caller holds the compiler's lock."""

    def set_env(symbol: str, environment: Any) -> None:
        if codegen._engine.is_symbol_defined(symbol):
            type(codegen).set_env(codegen, symbol, environment)

    before = dict(vars(codegen))
    codegen._library_class, codegen.set_env = _OfCallee, set_env
    try:
        yield
    finally:
        codegen.__dict__ = before


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes objects by the million, and few are garbage until it ends."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _hide_all_but(module: Any, *exported: str) -> None:
    """So that LLVM drops what it has inlined, and the environments that nothing reads."""
    for function in module.functions:
        if (
            not function.is_declaration
            and function.name not in exported
            and not function.name.startswith("NRT_")
        ):
            function.linkage = "internal"
    for variable in module.global_variables:
        if variable.name.startswith(_ENVIRONMENT) and variable.name not in exported:
            variable.linkage = "linkonce_any"
