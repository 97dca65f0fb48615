"""From a kernel to machine code, with each function in it optimised once."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from numba.core import compiler, errors, types
from numba.core.codegen import JITCodeLibrary
from numba.core.environment import lookup_environment
from numba.core.registry import CPUDispatcher, cpu_target

from trn_nav.compiled.libraries import Unoptimised, callees_unoptimised
from trn_nav.compiled.machine_code import MachineCode

_ENVIRONMENT, _ADDRESS = "_ZN08NumbaEnv", "numba.dynamic.globals"  # how the symbols of these begin
_SIGNATURES: dict[tuple[Any, ...], Any] = {}  # by operator and operands


class Callee(CPUDispatcher):
    """A kernel as other kernels call it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], out_of_line: bool) -> None:
        super().__init__(
            function, targetoptions=options | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        )
        self._out_of_line = out_of_line

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves all constant arguments, unless it needs their values for its types."""
        try:
            return super().get_call_template(tuple(map(types.unliteral, args)), kws)
        except errors.TypingError:
            return super().get_call_template(args, kws)

    def add_overload(self, cres: Any) -> None:
        if self._out_of_line:
            cres.library.out_of_line = cres.fndesc.llvm_func_name
        super().add_overload(cres)


class _Object(NamedTuple):
    file: bytes
    defines: list[str]
    needs: list[str]


def compile_kernel(
    function: Callable[..., Any], sig: tuple[Any, ...], options: dict[str, Any]
) -> MachineCode:
    typing, target = cpu_target.typing_context, cpu_target.target_context
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), options | {"no_cfunc_wrapper": True})
    flags.no_compile = True
    library = Unoptimised(target.codegen(), function.__name__)
    with _no_collection():
        target.refresh()
        with callees_unoptimised(target.codegen()), _operators_typed_once():
            result = compiler.compile_extra(typing, target, function, sig, None, flags, {}, library)
    entry, own = result.fndesc.llvm_cpython_wrapper_name, result.fndesc.env_name
    objects = _objects(library, entry, own)
    defined = [symbol for each in objects for symbol in each.defines]
    used = [own, *(symbol for symbol in defined if symbol.startswith(_ENVIRONMENT))]
    return MachineCode(
        [each.file for each in objects],
        entry,
        sorted({symbol for each in objects for symbol in each.needs}.difference(defined)),
        {name: list(environment.consts) for name in used if (environment := lookup_environment(name))},
        not any(symbol.startswith(_ADDRESS) for symbol in defined),
    )


def _objects(library: Unoptimised, *exported: str) -> list[_Object]:
    """Its own first, and then those of the callees that are out of line."""
    whole = JITCodeLibrary(library._codegen, library.name)
    module, callees = library.linked()
    module.verify()
    _hide_all_but(module, exported)
    whole._final_module = module
    whole._optimize_final_module()
    symbols = [*module.functions, *module.global_variables]
    own = _Object(
        library._codegen._tm.emit_object(module),
        [symbol.name for symbol in symbols if not symbol.is_declaration],
        [symbol.name for symbol in symbols if symbol.is_declaration and not symbol.name.startswith("llvm.")],
    )
    return [own, *{each.file: each for callee in callees for each in _shared_objects(callee)}.values()]


@cache
def _shared_objects(library: Any) -> list[_Object]:
    return _objects(library, library.out_of_line)


def _hide_all_but(module: Any, exported: tuple[str, ...]) -> None:
    """So that LLVM drops what it has inlined, and the environments that nothing reads."""
    for function in module.functions:
        if not (function.is_declaration or function.name in exported or function.name.startswith("NRT_")):
            function.linkage = "internal"
    for variable in module.global_variables:
        if variable.name.startswith(_ENVIRONMENT) and variable.name not in exported:
            variable.linkage = "linkonce_any"


@contextmanager
def _operators_typed_once() -> Iterator[None]:
    """Numba would try all its rules for every `+` and every index, in each pass over a function."""
    usual = types.BaseFunction.get_call_type

    def typed(function: Any, context: Any, args: Any, kws: Any) -> Any:
        if kws or getattr(function.typing_key, "__module__", None) != "_operator":
            return usual(function, context, args, kws)
        if (key := (function, *args)) not in _SIGNATURES:
            _SIGNATURES[key] = usual(function, context, args, kws)
        return _SIGNATURES[key]

    types.BaseFunction.get_call_type = typed  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        types.BaseFunction.get_call_type = usual  # type: ignore[method-assign]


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
