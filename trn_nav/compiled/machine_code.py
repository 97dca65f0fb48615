"""A compiled kernel as plain data, and how that becomes a function. Loading it starts no compiler."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba import _dynfunc  # type: ignore[attr-defined]
from numba.core.registry import cpu_target
from numba.core.runtime import _nrt_python  # type: ignore[attr-defined]


class MachineCode(NamedTuple):
    object_files: list[bytes]
    entry: str  # the symbol that Python calls
    needs: list[str]  # the symbols that it leaves to the process
    constants: dict[str, list[Any]]  # the Python objects of each of Numba's environments, by its symbol
    portable: bool  # whether it holds no address that is good in this process alone


class Loaded(NamedTuple):
    entry_point: Callable[..., Any]


def load(code: MachineCode, function: Callable[..., Any]) -> Loaded:
    """Each has an engine of its own, so symbols that different processes chose cannot clash."""
    _add_runtime_symbols()
    if not all(map(llvm.address_of_symbol, code.needs)):
        cpu_target.target_context.refresh()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    for data in code.object_files:
        engine.add_object_file(llvm.ObjectFileRef.from_data(data))
    engine.finalize_object()
    environments = []
    for symbol, constants in code.constants.items():
        environments.append(environment := _dynfunc.Environment(function.__globals__))
        environment.consts[:] = constants
        ctypes.c_void_p.from_address(engine.get_global_value_address(symbol)).value = id(environment)
    module, address = sys.modules.get(function.__module__, _dynfunc), engine.get_function_address(code.entry)
    kept = engine, environments
    return Loaded(_dynfunc.make_function(module, function.__name__, "", address, environments[0], kept))


@cache
def _add_runtime_symbols() -> None:
    """Those of the allocator, which Numba itself adds only as it starts the compiler."""
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
