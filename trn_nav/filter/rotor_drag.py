"""Propagation for a multirotor, whose force across the thrust axis is drag: -mu (v - wind).

The wind is held as its push, mu times its velocity in the world, so that the force is linear in it.

The accelerometer's x and y are then a measurement (sensors.drag), and must not count as an input too.
With a perfect drag model they are no input at all, as in Koch's filter. But a gust that the model lacks moves
the vehicle and shows in the reading alike. So the part of the reading's surprise that is likely to be such a
force is integrated, which leaves the process noise uncorrelated with the measurement's.
"""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter import strapdown
from trn_nav.filter.state import FIXED_SIZE, ORIGIN
from trn_nav.geometry.matrices import identity, product, projected
from trn_nav.geometry.rotations import Array, exp, skew

# The block of mu and the push. While the note of this name holds the model's noise density, it is in force.
DRAG = "drag"
_SIZE = FIXED_SIZE + 4
_HEADING = ORIGIN.stop - 1


@kernel
def lateral_force(motion: Array, heading: float, drag: Array) -> tuple[Array, Array]:
    """The drag along the body's x and y, and the Jacobian of its reading by the fixed states and the block.

    `motion` is R, position and velocity as rows, in a node frame of this heading.
    """
    node, push, whole = exp(np.array([0.0, 0.0, heading])), np.zeros(3), np.zeros(3)
    for i in range(3):
        for j in range(3):
            push[i] += node[j, i] * drag[1 + j]
        whole[i] = push[i] - drag[0] * motion[4, i]
    cross, force, jacobian = skew(whole), np.zeros(2), np.zeros((2, _SIZE))
    for n in range(2):
        jacobian[n, 12 + n] = 1.0
        jacobian[n, _HEADING] = motion[0, n] * push[1] - motion[1, n] * push[0]
        for i in range(3):
            force[n] += motion[i, n] * whole[i]
            jacobian[n, 6 + i] = -drag[0] * motion[i, n]
            jacobian[n, FIXED_SIZE] -= motion[i, n] * motion[4, i]
            for j in range(3):
                jacobian[n, 3 + j] += motion[i, n] * cross[i, j]
                jacobian[n, FIXED_SIZE + 1 + j] += motion[i, n] * node[j, i]
    return force, jacobian


@kernel
def _step_rows(stamps: Array, rows: Array, index: int, start: int, stop: int, biases: Array) -> Array:
    """An ImuBuffer's rows for one step alone, free of bias and of the accelerometer's noise."""
    step = np.zeros((2, rows.shape[1]))
    for side, stamp in enumerate((start, stop)):
        rate, force = strapdown.unbiased(stamps, rows, index, stamp, biases)
        for n in range(3):
            step[side, n], step[side, 3 + n] = rate[n], force[n]
    step[1, 6] = rows[index, 6]
    return step


@kernel
def integrate(
    motion: Array,
    biases: Array,
    stamps: Array,
    rows: Array,
    start: int,
    end: int,
    field: Array,
    walks: Array,
    heading: float,
    drag: Array,
    gusts: float,
) -> tuple[Array, Array, Array]:
    """As strapdown.integrate, with the block as further states. `gusts` is the model's noise density."""
    transition, noise = identity(_SIZE), np.zeros((_SIZE, _SIZE))
    index = strapdown.index_of(stamps, start + 1)
    while start < end:
        stop = min(stamps[index], end) if index < len(stamps) else end
        row, dt = min(index, len(rows) - 1), (stop - start) * 1e-9
        accel = rows[row, 7] ** 2
        modelled = accel / (accel + gusts**2)
        step = _step_rows(stamps, rows, row, start, stop, biases)
        expected, force = lateral_force(motion, heading, drag)
        for n in range(2):
            for side in range(2):
                step[side, 3 + n] -= modelled * (step[side, 3 + n] - expected[n])
        motion, plain, added = strapdown.integrate(
            motion, np.zeros(6), np.array([start, stop]), step, start, stop, field, walks
        )
        F = identity(_SIZE)
        for i in range(9):
            for j in range(_SIZE):
                F[i, j] = plain[i, j] if j < 18 else 0.0
                F[i, j] -= modelled * (plain[i, 12] * force[0, j] + plain[i, 13] * force[1, j])
                if j < 9:
                    across = plain[i, 12] * plain[j, 12] + plain[i, 13] * plain[j, 13]
                    added[i, j] += (modelled * gusts**2 * across + accel * plain[i, 14] * plain[j, 14]) / dt
        transition, noise = product(F, transition), projected(F, noise)
        for i in range(18):
            for j in range(18):
                noise[i, j] += added[i, j]
        start, index = stop, index + 1
    return motion, transition, noise
