"""The decorators behind every compiled kernel, and two things that NumPy cannot say to the processor.

A kernel is Numba's, but for how it is compiled and kept: see `dispatcher`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from trn_nav.compiled.dispatcher import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nopython": True, "nogil": True, "error_model": "numpy"}
_CACHE_LINE = 64  # bytes


def kernel(function: Function) -> Function:
    """Compile with Numba on first use, and keep the machine code on disk.

    Fast-math stays off: the kernels test for NaN, and replayed data must give the same bits.
    """
    return _compiled(function, fastmath=False)  # or it would take after its caller


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums run in vector registers. Their order is fixed when it is compiled."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def out_of_line(compiled: Function) -> Function:
    """For a kernel with long loops and many callers: it is optimised once, and not inside each of them."""
    cast(Kernel, compiled).out_of_line = True
    return compiled


def element_kernel(function: Function) -> Function:
    """A kernel that only reads and writes elements of its arrays, in another's loop.

    It counts no references to them, which would keep that loop out of the vector registers.
    """
    return _compiled(function, fastmath=False, _nrt=False)


def _compiled(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return cast(Function, Kernel(function, _OPTIONS | options))


def _typed_prefetch(_typing: Any, array: Any, element: Any, line: Any) -> Any:
    """Start to fetch the nth cache line from an element of a flattened array. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = context.make_array(signature.args[0])(context, builder, args[0]).data
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        address = builder.bitcast(builder.gep(first, [args[1]]), pointer)
        address = builder.gep(address, [builder.mul(args[2], args[2].type(_CACHE_LINE))])
        reading, into_all_levels, data = number(0), number(3), number(1)
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [address, reading, into_all_levels, data])

    return numba.void(array, numba.int64, numba.int64), generate


prefetch: Any = intrinsic(_typed_prefetch)


def aligned_rows(rows: int, record: np.dtype[Any]) -> NDArray[Any]:
    """An empty array of records that begins on a cache line."""
    store = np.empty(rows * record.itemsize + _CACHE_LINE, np.uint8)
    skip = -store.ctypes.data % _CACHE_LINE
    return store[skip : skip + rows * record.itemsize].view(record)
