"""Keep the IMU's samples in time order, and carry an estimate through them."""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter import imu_errors, rotor_drag, strapdown
from trn_nav.filter.imu_errors import IMU_ERRORS
from trn_nav.filter.lateness import PACE, paced
from trn_nav.filter.process import ProcessModel
from trn_nav.filter.rotor_drag import DRAG
from trn_nav.filter.state import FIXED_SIZE, Estimate
from trn_nav.filter.unaligned import TURN, couple_field
from trn_nav.geometry import Array, Pose
from trn_nav.records import ImuSample

FIELD = "world field"  # a note: the GravityField that has taken the place of the model's
_JITTER = 9  # a column of the buffer
_JITTER_MEMORY = 0.25  # s


@kernel
def _measure_jitter(stamps: Array, rows: Array, first: int, count: int) -> None:
    for k in range(first, count):
        rows[k, _JITTER] = 0.0
        if k > 1:
            square = 0.0
            for i in range(3):
                square += (rows[k, i] - 2.0 * rows[k - 1, i] + rows[k - 2, i]) ** 2 / 18.0
            before, weight = (
                rows[k - 1, _JITTER],
                min((stamps[k] - stamps[k - 1]) * 1e-9 / _JITTER_MEMORY, 1.0),
            )
            rows[k, _JITTER] = before + weight * (square - before)


class ImuBuffer:
    """A row is angular rate, specific force, both noise densities since the row before, and `averaged`.

    Its last column is the gyro's jitter: the variance that second differences show, vibration included.
    """

    def __init__(self) -> None:
        self._stamps = np.zeros(256, np.int64)
        self._rows = np.zeros((256, 10))
        self._count = 0
        self.newest = -(2**62)

    @property
    def stamps(self) -> Array:
        return self._stamps[: self._count]

    @property
    def rows(self) -> Array:
        return self._rows[: self._count]

    def before(self, stamp: int) -> int:
        """The stamp of the last sample before this one, or of the first if there is none."""
        return int(self._stamps[max(int(self.stamps.searchsorted(stamp)) - 1, 0)])

    def add(self, sample: ImuSample) -> bool:
        """False, and no change, if a sample with this stamp is held already."""
        at = count = self._count
        if count == len(self._stamps):
            self._stamps = np.concatenate((self._stamps, self._stamps))
            self._rows = np.concatenate((self._rows, self._rows))
        if sample.stamp > self.newest:
            self.newest = sample.stamp
        else:
            at = int(self.stamps.searchsorted(sample.stamp))
            if self._stamps[at] == sample.stamp:
                return False
            self._stamps[at + 1 : count + 1] = self._stamps[at:count]
            self._rows[at + 1 : count + 1] = self._rows[at:count]
        self._stamps[at] = sample.stamp
        row = self._rows[at]
        row[:3], row[3:6] = sample.angular_rate, sample.specific_force
        row[6], row[7], row[8] = sample.gyro_noise, sample.accel_noise, sample.averaged
        self._count += 1
        _measure_jitter(self._stamps, self._rows, at, self._count)
        return True

    def forget(self, stamp: int) -> None:
        """Drop what is not needed to interpolate, and to measure jitter, from this stamp on."""
        first = int(self.stamps.searchsorted(stamp)) - 2
        if first > 0:
            kept = self._count - first
            self._stamps[:kept] = self._stamps[first : self._count]
            self._rows[:kept] = self._rows[first : self._count]
            self._count = kept


@kernel
def _rows(transition: Array, size: int, extra: int) -> Array:
    """Over the whole state. `extra` is the place of the block that any further columns stand for."""
    rows = np.zeros((FIXED_SIZE, size))
    for i in range(FIXED_SIZE):
        for j in range(transition.shape[1]):
            rows[i, j if j < FIXED_SIZE else extra + j - FIXED_SIZE] = transition[i, j]
    return rows


@kernel
def _carried(covariance: Array, rows: Array, noise: Array) -> Array:
    """Blocks keep their errors."""
    cross, result = rows @ covariance, covariance.copy()
    corner = cross @ rows.T
    for i in range(FIXED_SIZE):
        for j in range(i, len(covariance)):
            result[i, j] = result[j, i] = corner[i, j] + noise[i, j] if j < FIXED_SIZE else cross[i, j]
    return result


@kernel
def _gyro_at(stamps: Array, rows: Array, stamp: int) -> tuple[Array, float]:
    """The reading, and its variance. Vibration integrates to nothing, so a stated density leaves it out."""
    after = min(max(int(np.searchsorted(stamps, stamp)), 1), len(stamps) - 1)
    period = max(stamps[after] - stamps[after - 1], 1000) * 1e-9
    variance = max(rows[after, 6] ** 2 / period, rows[after, _JITTER])
    return strapdown.reading(stamps, rows, stamp, np.zeros(6))[:3], variance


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
        motion, transition, noise = self.transition(estimate, stamp)
        extra = estimate.span(DRAG).start if len(transition) > FIXED_SIZE else 0
        rows, imu = _rows(transition, estimate.size, extra), self.imu
        if at := IMU_ERRORS in estimate.blocks and estimate.span(IMU_ERRORS).start:
            imu_errors.couple(rows, at, imu.stamps, imu.rows, estimate.stamp, stamp, self._wander)
        if TURN in estimate.blocks:
            couple_field(rows, estimate, self.field(estimate), (stamp - estimate.stamp) * 1e-9)
        covariance = _carried(np.ascontiguousarray(estimate.covariance), rows, noise)
        seconds = (stamp - estimate.stamp) * 1e-9
        if at:
            imu_errors.advance(covariance, at, seconds, self._wander)
        gyro, gyro_variance = _gyro_at(imu.stamps, imu.rows, stamp)

        def jacobian() -> Array:
            whole = np.eye(estimate.size)
            whole[:FIXED_SIZE] = rows
            if at:
                imu_errors.decay(whole, at, seconds, self._wander)
            return whole

        moved = estimate.stepped(
            covariance,
            jacobian,
            stamp=stamp,
            pose=Pose(motion[:3], motion[3]),
            velocity=motion[4],
            gyro=gyro,
            gyro_variance=gyro_variance,
        )
        return paced(moved, estimate.velocity, seconds) if PACE in moved.notes and seconds > 0.0 else moved

    def path(self, estimate: Estimate, stamps: Array, view: Pose, mount: Pose) -> Array:
        """Dead-reckoned poses of T_view_node @ T_node_imu @ mount at increasing stamps, past ones too."""
        frames = np.concatenate((view.to_rows(), mount.to_rows()))
        inputs, field = self._inputs(estimate), self.field(estimate)
        split = stamps.searchsorted(estimate.stamp)
        past, future = (
            strapdown.trace(*inputs, np.concatenate(([estimate.stamp], leg)), field, frames)[1:]
            for leg in (stamps[:split][::-1], stamps[split:])
        )
        return np.concatenate((past[::-1], future))

    def _inputs(self, estimate: Estimate) -> tuple[Array, Array, Array, Array]:
        motion = np.empty((5, 3))
        motion[:3], motion[3], motion[4] = estimate.pose.R, estimate.pose.p, estimate.velocity
        biases = np.concatenate((estimate.gyro_bias, estimate.accel_bias))
        return motion, biases, self.imu.stamps, self.imu.rows

    def field(self, estimate: Estimate) -> Array:
        """The world's gravity and rotation, in the node frame."""
        world = estimate.notes.get(FIELD, self.model.world)
        return strapdown.place_field(world.vectors, world.mu, world.oblateness, estimate.origin)
