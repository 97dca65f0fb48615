"""A digest of all that decides a kernel's machine code: its bytecode, callees, constants and types."""

import hashlib
import os
import sys
from collections.abc import Iterator
from enum import EnumMeta
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import types
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target

_VERSIONED = ("builtins", "math", "numpy", "numba", "llvmlite")  # `platform` stands for what is in these


def fingerprint(value: Any) -> str:
    met: list[FunctionType] = []
    parts = [_described(value, met)]
    places: dict[FunctionType, int] = {}
    for function in met:  # which grows as their callees are met
        if function not in places:
            digest, callees = _function(function)
            parts.append(digest)
            met += callees
        parts.append(places.setdefault(function, len(places)))
    return _digest(repr(parts).encode())


@cache
def platform() -> str:
    """Of the processor, the libraries, Numba's settings and this folder's own code."""
    settings = [
        item for item in os.environ.items() if item[0].startswith("NUMBA_") and "CACHE" not in item[0]
    ]
    versions = sys.version, np.__version__, numba.__version__, llvmlite.__version__
    own = [
        _digest(Path(__file__).with_name(name).read_bytes())
        for name in ("compiler.py", "libraries.py", "machine_code.py")
    ]
    return fingerprint((cpu_target.target_context.codegen().magic_tuple(), versions, sorted(settings), own))


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=8).hexdigest()


def _described(value: Any, met: list[FunctionType]) -> Any:
    """As nested lists of plain values, which are the same in every process. Functions go into `met`."""
    match value:
        case None | int() | float() | str() | bytes():
            return value
        case Dispatcher():
            return _described((value.py_func, value.targetoptions, getattr(value, "out_of_line", None)), met)
        case tuple() | list():
            return [_described(part, met) for part in (type(value), *value)]
        case set() | frozenset():
            return sorted(map(repr, value))
        case dict():
            return _described(list(value.items()), met)
        case np.ndarray():
            return [value.dtype.descr, value.shape, value.strides, value.tobytes()]
        case CodeType():
            parts = value.co_code, value.co_names, value.co_varnames, value.co_argcount, value.co_consts
            return _described((*parts, getattr(value, "co_exceptiontable", None)), met)
        case FunctionType() if not _is_versioned(value.__module__):
            met.append(value)
            return value.__name__
        case EnumMeta():
            return repr(list(value))
        case type():
            fields = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
            return [value.__module__, value.__qualname__, repr(fields)]
        case types.Tuple() | types.UniTuple() | types.NamedTuple() | types.NamedUniTuple():
            return [_described(part, met) for part in (getattr(value, "instance_class", None), *value.types)]
        case types.Dispatcher():
            return _described(value.dispatcher, met)
    if hasattr(value, "_defn"):  # an intrinsic
        return _described(value._defn, met)
    if callable(value) and _is_versioned(getattr(value, "__module__", None)) and hasattr(value, "__name__"):
        return [value.__module__, value.__name__]
    return repr(value)


@cache
def _function(function: FunctionType) -> tuple[str, list[FunctionType]]:
    """The digest of its own code and constants, and the functions that it may call."""
    names = sorted(set(_names(function.__code__)))
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    read = list(_read(function.__globals__, names, set()))
    callees: list[FunctionType] = []
    described = _described((function.__code__, function.__defaults__, cells, read), callees)
    return _digest(repr(described).encode()), callees


def _names(code: CodeType) -> Iterator[str]:
    """Of the globals and attributes that it or a function inside it uses."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _read(space: dict[str, Any], names: list[str], entered: set[ModuleType]) -> Iterator[tuple[str, Any]]:
    """What those names may stand for, as globals or as attributes of modules."""
    for name in filter(space.__contains__, names):
        value = space[name]
        if not isinstance(value, ModuleType):
            yield name, value
        elif _is_versioned(value.__name__):
            yield name, value.__name__
        elif value not in entered:
            yield from _read(vars(value), names, entered | {value})


def _is_versioned(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _VERSIONED
