"""An open-addressed table from grid cells to row numbers, for use inside kernels.

A table is an (n, 2) int64 array of key and row, with n a power of two, never more than half full.
"""

import math

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.rotations import Array

EMPTY = -1
_AXIS = (1 << 19) - 1


def new_table(rows: int) -> Array:
    return np.full((1 << (2 * rows - 1).bit_length(), 2), EMPTY, np.int64)


@kernel
def cell_key(x: float, y: float, z: float, level: int) -> int:
    """Coordinates are in cells, and wrap after half a million of them. The key is never negative."""
    i, j, k = math.floor(x) & _AXIS, math.floor(y) & _AXIS, math.floor(z) & _AXIS
    return ((level & 31) << 57) | (i << 38) | (j << 19) | k


@kernel
def probe(table: Array, key: int) -> int:
    """The slot that holds a key, or the empty one where it belongs."""
    mask = len(table) - 1
    slot = (((key ^ (key >> 31)) * 0x2545F4914F6CDD1D) >> 36) & mask
    while table[slot, 0] != key and table[slot, 0] != EMPTY:
        slot = (slot + 1) & mask
    return slot
