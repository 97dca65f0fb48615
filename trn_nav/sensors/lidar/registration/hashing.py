"""An open-addressed table from grid cells to row numbers, for use inside kernels.

Waiting for memory costs more than all else here. So keys come in batches, which wait for many at once, and a
slot is one int64: a key's hash, with the row in place of the low bits that chose the slot. Two keys are taken
for one about once in 2^46 collisions. The length is a power of two, and it is never more than half full.
"""

import numpy as np

from trn_nav.compiled import kernel, out_of_line, prefetch
from trn_nav.geometry.rotations import Array

EMPTY = -1
AHEAD = 32  # how many keys or rows before its turn each is fetched
LEVEL = 57  # the bit of a key at which its level begins
_AXIS, _POSITIVE = (1 << 19) - 1, (1 << 63) - 1
_EACH_AXIS = 1 << 38 | 1 << 19 | 1
_WHOLE = 1.5 * 2.0**52  # Added to a whole number, this leaves it in the float's last bits.

# An index of this type, or with this mask, is not tested for counting from the end.
unsigned, NUMBER = np.uint64, (1 << 32) - 1


def new_table(rows: int) -> Array:
    return np.full(1 << (2 * rows - 1).bit_length(), EMPTY, np.int64)


@kernel
def _bits(value: float) -> int:
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@kernel
def doublings(value: float, unit: float) -> int:
    """How often the unit must be doubled to reach a value that is not negative. It may be less than 0."""
    return (_bits(value) - _bits(unit) + (1 << 52) - 1) >> 52


@kernel
def power_of_two(exponent: int) -> float:
    return np.int64((1023 + exponent) << 52).view(np.float64)


@kernel
def cell_key(x: float, y: float, z: float, level: int) -> int:
    """Coordinates are in cells, and wrap after half a million of them. The key is never negative.

    No float is converted to an integer, which would keep the caller's loop out of the vector registers.
    """
    i, j, k = _bits(np.floor(x) + _WHOLE), _bits(np.floor(y) + _WHOLE), _bits(np.floor(z) + _WHOLE)
    return (level & 31) << LEVEL | (i & _AXIS) << 38 | (j & _AXIS) << 19 | k & _AXIS


@kernel
def coarser_key(key: int, up: int) -> int:
    """Of the cell, up to three levels up, that holds this one. Its coordinates wrap after 65,536 cells."""
    return ((key >> LEVEL) + up) << LEVEL | (key >> up) & (_AXIS >> 3) * _EACH_AXIS


@kernel
def ahead(rows: Array, n: int) -> int:
    """The one to fetch while the nth has its turn."""
    return rows[unsigned(min(n + AHEAD, len(rows) - 1))]


@kernel
def _hashes(keys: Array) -> Array:
    """None is negative. AHEAD more follow, which are fetched in vain."""
    hashes = np.empty(len(keys) + AHEAD, np.int64)
    for n in range(len(keys)):
        mixed = (keys[n] ^ (keys[n] >> 31)) * 0x2545F4914F6CDD1D & _POSITIVE
        hashes[n] = mixed ^ (mixed >> 35)
    for n in range(AHEAD):
        hashes[len(keys) + n] = 0
    return hashes


@kernel
def _slot(table: Array, hashed: int) -> tuple[np.uint64, int]:
    """The slot that holds a key and its row, or the one where it belongs and EMPTY."""
    last = len(table) - 1
    slot = unsigned(hashed & last)
    while table[slot] ^ hashed > last:  # neither this key nor EMPTY, in one test that is easy to predict
        slot = unsigned(np.int64(slot) + 1 & last)
    return slot, table[slot] & last | table[slot] >> 63


@out_of_line
@kernel
def find(table: Array, keys: Array) -> Array:
    """Each key's row, or EMPTY."""
    rows = _hashes(keys)
    for n in range(len(keys)):
        prefetch(table, rows[n + AHEAD] & len(table) - 1, 0)
        rows[n] = _slot(table, rows[n])[1]
    return rows[: len(keys)]


@out_of_line
@kernel
def enter(table: Array, keys: Array, used: int, capacity: int) -> tuple[Array, int]:
    """Each key's row, and how many are then used. New keys get the next rows, or EMPTY once none is left."""
    rows = _hashes(keys)
    for n in range(len(keys)):
        prefetch(table, rows[n + AHEAD] & len(table) - 1, 0)
        slot, row = _slot(table, rows[n])
        if used < capacity:
            new = row >> 63  # all ones, if it is EMPTY: the processor could not predict a branch
            row, used = row + (new & (used + 1)), used - new
            table[slot] = rows[n] & -len(table) | row
        rows[n] = row
    return rows[: len(keys)], used
