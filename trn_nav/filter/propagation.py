"""Carry an estimate through the IMU's samples."""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter import gravity, imu_errors, rotor_drag, strapdown
from trn_nav.filter.imu_buffer import ImuBuffer, gyro_at
from trn_nav.filter.imu_errors import IMU_ERRORS
from trn_nav.filter.lateness import PACE, paced
from trn_nav.filter.mean import FIXED_SIZE, GYRO_BIAS_ROW, GYRO_ROW, ORIGIN_ROW, replace_with_noise
from trn_nav.filter.process import ProcessModel
from trn_nav.filter.rotor_drag import DRAG
from trn_nav.filter.state import Estimate
from trn_nav.filter.unaligned import TURN, couple_field
from trn_nav.geometry.matrices import copied
from trn_nav.geometry.pose import Pose, stacked
from trn_nav.geometry.triples import Array, put_row, row

FIELD = "world field"  # a note: the GravityField that has taken the place of the model's


@kernel
def _carry(
    mean: Array,
    covariance: Array,
    jacobian: Array,
    motion: Array,
    transition: Array,
    noise: Array,
    stamps: Array,
    rows: Array,
    start: int,
    end: int,
    drag: int,
    errors: int,
    wander: Array,
) -> tuple[Array, float]:
    """The mean and the gyro's variance at the end of a `transition`. The covariance is carried in place.

    `jacobian` is given the fixed states' rows over the whole state. `drag` and `errors` are where those two
    blocks begin, or 0.
    """
    for i in range(FIXED_SIZE):
        for j in range(len(transition)):
            jacobian[i, j if j < FIXED_SIZE else drag + j - FIXED_SIZE] = transition[i, j]
    if errors:
        imu_errors.couple(jacobian, errors, stamps, rows, start, end, wander)
    replace_with_noise(covariance, 0, jacobian, noise)
    if errors:
        imu_errors.advance(covariance, errors, (end - start) * 1e-9, wander)
    moved, (gyro, variance) = copied(mean), gyro_at(stamps, rows, end)
    for n in range(len(motion)):
        put_row(moved, n, row(motion, n))
    put_row(moved, GYRO_ROW, gyro)
    return moved, variance


class Propagator:
    """A process model and the samples that drive it."""

    def __init__(self, model: ProcessModel) -> None:
        self.model = model
        self.imu = ImuBuffer()
        self._walks = np.array([model.gyro_bias_walk, model.accel_bias_walk])
        self._wander = model.errors.wander()

    def transition(self, estimate: Estimate, stamp: int) -> tuple[Array, Array, Array]:
        """The motion at a later stamp, the transition matrix and the process noise.

        They span the fixed states, and then the drag's block while its model is in force.
        """
        inputs = (*self._inputs(estimate), estimate.stamp, stamp, self.field(estimate), self._walks)
        if gusts := estimate.notes.get(DRAG):
            return rotor_drag.integrate(*inputs, estimate.origin[2], estimate.constants(DRAG), gusts)
        return strapdown.integrate(*inputs)

    def propagate(self, estimate: Estimate, stamp: int) -> Estimate:
        start, seconds = estimate.stamp, (stamp - estimate.stamp) * 1e-9
        covariance, rows = estimate.covariance.copy(), np.zeros((FIXED_SIZE, estimate.size))
        if TURN in estimate.blocks:
            couple_field(rows, estimate, self.field(estimate), seconds)
        motion, transition, noise = self.transition(estimate, stamp)
        at = estimate.start(IMU_ERRORS)
        inputs = (self.imu.stamps, self.imu.rows, start, stamp, estimate.start(DRAG), at, self._wander)
        mean, variance = _carry(estimate.mean, covariance, rows, motion, transition, noise, *inputs)

        def jacobian() -> Array:
            whole = np.eye(estimate.size)
            whole[:FIXED_SIZE] = rows
            if at:
                imu_errors.decay(whole, at, seconds, self._wander)
            return whole

        steps = estimate.steps_with(jacobian)
        moved = estimate.moved_to(
            mean, stamp=stamp, covariance=covariance, gyro_variance=variance, steps=steps
        )
        return paced(moved, estimate.velocity, seconds) if PACE in moved.notes and seconds > 0.0 else moved

    def path(self, estimate: Estimate, stamps: Array, view: Pose, mount: Pose) -> Array:
        """Dead-reckoned poses of T_view_node @ T_node_imu @ mount at increasing stamps, past ones too."""
        frames = stacked(view.R, view.p, mount.R, mount.p)
        return strapdown.trace(*self._inputs(estimate), estimate.stamp, stamps, self.field(estimate), frames)

    def _inputs(self, estimate: Estimate) -> tuple[Array, Array, Array, Array]:
        mean = estimate.mean
        return mean[:GYRO_BIAS_ROW], mean[GYRO_BIAS_ROW:ORIGIN_ROW].ravel(), self.imu.stamps, self.imu.rows

    def field(self, estimate: Estimate) -> Array:
        """The world's gravity and rotation, in the node frame."""
        world = estimate.notes.get(FIELD, self.model.world)
        return gravity.place_field(world.vectors, world.mu, world.oblateness, estimate.origin)
