"""Numba's libraries of LLVM code, made to wait for the kernel that takes them in.

Left to itself, Numba links, optimises and emits every callee, and then does so again inside each caller.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from numba.core.cgutils import normalize_ir_text
from numba.core.codegen import JITCodeLibrary

_WRAPPER = "_ZN7cpython"  # how the symbol of what Python calls begins


class Unoptimised(JITCodeLibrary):
    """One function's code as Numba wrote it, and the libraries of its callees."""

    out_of_line: str | None = None  # its symbol, if callers leave it to be compiled on its own

    def add_ir_module(self, ir_module: Any) -> None:
        module = llvm.parse_assembly(normalize_ir_text(str(ir_module)))
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Only plain Numba asks for this, if it needs a function of its own that we have had it write."""
        whole = JITCodeLibrary(self._codegen, self.name)
        whole._final_module, whole._finalized = self.linked(everything=True)[0], True
        return whole._get_module_for_linking()

    def linked(self, everything: bool = False) -> tuple[Any, list["Unoptimised"]]:
        """A module with its callees in it, and those that are out of line and so are not."""
        order: dict[Any, None] = {}  # each after its callees
        left_out: dict[Unoptimised, None] = {}

        def visit(library: Any) -> None:
            for callee in library._linking_libraries if isinstance(library, Unoptimised) else ():
                if getattr(callee, "out_of_line", None) and not everything:
                    left_out[callee] = None
                elif callee not in order:
                    visit(callee)
                    order[callee] = None

        visit(self)
        module = self._final_module.clone()
        for callee in reversed(order):  # LLVM takes in only what is called by then
            module.link_in(JITCodeLibrary._get_module_for_linking(callee), preserve=True)
        return module, list(left_out)


class _OfCallee(Unoptimised):
    def finalize(self) -> None:
        """A callee that is not one of our kernels may be called from Python too, and is compiled in full."""
        if any(function.name.startswith(_WRAPPER) for function in self._final_module.functions):
            self.__class__ = JITCodeLibrary  # type: ignore[assignment]
            JITCodeLibrary.finalize(self)
        self._finalized = True


@contextmanager
def callees_unoptimised(codegen: Any) -> Iterator[None]:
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
