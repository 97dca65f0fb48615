"""The decorator behind every compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with Numba on first use, and keep the machine code on disk.

    Fast-math stays off: the kernels test for NaN, and replayed data must give the same bits.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
