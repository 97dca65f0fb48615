"""Some seconds of scan poses against the IMU's readings, as one linear model of what either may have wrong.

The filter sees one scan at a time, and its biases and adaptive noise absorb much of a wrong scale or mount.
Over a window they cannot. There are two kinds of residual, both in the map's axes: each step's turn less the
gyro's, and each change of mean velocity from one step to the next less the accelerometer's. Biases, gravity
and ordinary flaws are marginalised out. What is left is tested against each fault by its likelihood ratio.
"""

from typing import NamedTuple

import numpy as np

from trn_nav.geometry import Array, Pose
from trn_nav.geometry.rotations import skews
from trn_nav.pipeline.slices import Sliced

# The columns of the model. A gain is the 3 x 3 error of a sensor's readings, in the IMU's own axes.
GYRO_GAIN, ACCEL_GAIN, ARM, CLOCK, DRIFT = slice(0, 9), slice(9, 18), slice(18, 21), 21, 22
SIZE = 23
_PARTS = 8  # of a step, over each of which the attitude is taken as constant
# The sigmas of the gyro's bias, the accelerometer's bias, gravity, and the blur of each kind of residual.
_FREE = np.repeat([0.05, 0.5, 20.0, 0.05], [3, 3, 3, 2])
_LEAST_EXCESS = 0.4  # Vibration is stated as white noise, and most of it cancels within a step.
_TILTING = 0.01  # m/s^2/sqrt(s): gravity wanders in a map that drifts
_SEEN, _FITTED = 0.3, 12  # the largest sigma of a measurement, in m or rad; about how many columns bite
_EYE = np.eye(3)


class ScanPath(NamedTuple):
    """The IMU's place and own axes in a map, as the scans have them."""

    times: Array  # (n,) s, on the IMU's clock
    R: Array  # (n, 3, 3)
    p: Array  # (n, 3)
    covariances: Array  # (n, 6, 6) of errors that no two scans share
    lidar: Pose  # T_imu_lidar, as given


class Readings(NamedTuple):
    times: Array  # (m,) s, increasing
    values: Array  # (m, 8) rate and force in the IMU's own axes, and the noise density of each
    averaged: bool  # as in an ImuSample


class Tolerances(NamedTuple):
    """Sigmas of what is no fault."""

    gain: float
    turn: float  # rad, of the mount
    arm: float  # m
    clock: float  # s
    noise: tuple[float, float]  # the least densities of the two kinds of residual, for the map's own drift


class CrossCheck(NamedTuple):
    """`residual`, `columns` and `steps` are whitened, with all that is no fault taken out of them.

    A fault that adds `columns @ x` to the residual is judged by how much of its square that explains.
    """

    times: Array
    lidar: Array  # R_imu_lidar
    turn_ratio: float  # what the IMU reads, as a multiple of the scans' turns
    gravity_ratio: float  # and of gravity
    excess: Array  # each row's noise, as a multiple of what is stated
    residual: Array
    columns: Array
    steps: Array  # by the step at which it begins: a change of each bias, the clock, and the mount's rotation

    def left(self, change: Array) -> float:
        """The share of the residual's square, beyond its stated noise, that a fault's `change` leaves."""
        before, after = (
            np.sum((self.excess * rows) ** 2) for rows in (self.residual, self.residual - change)
        )
        return float(max(after - len(change), 0.0) / before)


def cross_check(
    track: ScanPath, readings: Readings, tolerances: Tolerances, gravity: float
) -> Sliced[CrossCheck]:
    motion = _Motion(track, readings)
    yield
    ratios = motion.turn_ratio(), motion.gravity() / max(gravity, 1e-3)
    lasting, free = motion.lasting(), motion.free()
    yield
    steps = motion.steps()
    yield
    table = np.hstack((motion.residual[:, None], lasting, steps.reshape(len(steps), -1), free))
    turns, excess, noises = 3 * len(motion.seconds), np.ones(len(table)), motion.noises(tolerances)
    blocks = track.covariances[:, 3:, 3:], track.covariances[:, :3, :3]
    for part, noise, scans in zip((slice(turns), slice(turns, None)), noises, blocks, strict=True):
        yield
        rows = np.linalg.inv(np.linalg.cholesky(noise)) @ table[part]
        fitted = np.hstack((rows[:, 1 : 1 + SIZE], rows[:, -free.shape[1] :]))
        seen = float(np.mean(np.linalg.eigvalsh(scans) < _SEEN**2))
        excess[part] = _excess(rows[:, 0], fitted, seen)
        table[part] = rows / excess[part, None]
    yield
    table, free = np.split(table, [-free.shape[1]], axis=1)
    ordinary = np.hstack((table[:, 1 : 1 + SIZE] @ _ordinary(tolerances), free * _FREE))
    basis, sizes, _ = np.linalg.svd(ordinary, full_matrices=False)
    table -= basis * (1.0 - 1.0 / np.hypot(1.0, sizes)) @ (basis.T @ table)
    steps = table[:, 1 + SIZE :].reshape(steps.shape).swapaxes(0, 1)
    return CrossCheck(track.times, track.lidar.R, *ratios, excess, table[:, 0], table[:, 1 : 1 + SIZE], steps)


def turn_gains() -> Array:
    """(SIZE, 3) what a small turn of the mount does to the gains."""
    return np.vstack((*[skews(_EYE).reshape(3, 9).T] * 2, np.zeros((SIZE - ACCEL_GAIN.stop, 3))))


def _ordinary(tolerances: Tolerances) -> Array:
    sigmas = [*[tolerances.gain] * ACCEL_GAIN.stop, *[tolerances.arm] * 3, tolerances.clock, 0.0]
    return np.hstack((np.diag(sigmas), tolerances.turn * turn_gains()))


def _excess(residual: Array, columns: Array, seen: float) -> float:
    """The noise as a multiple of what is stated, going by what no lasting fault explains.

    `seen` is the share of the rows that hold a measurement, which a degenerate direction does not.
    """
    normal = columns.T @ columns + np.eye(columns.shape[1])
    left = residual - columns @ np.linalg.solve(normal, columns.T @ residual)
    return float(np.sqrt(max(left @ left / max(seen * len(left) - _FITTED, _FITTED), _LEAST_EXCESS**2)))


class _Motion:
    """Rows are the turns of the n - 1 steps, and then the n - 2 changes of velocity."""

    def __init__(self, track: ScanPath, readings: Readings) -> None:
        self._track, self.seconds = track, np.diff(track.times)
        self._parts = self.seconds[:, None] / _PARTS
        edges = track.times[:-1, None] + self._parts * np.arange(_PARTS + 1)
        gained = np.diff(_integrals(readings, edges), axis=1)
        self._turns, self._gains, self._variances = gained[..., :3], gained[..., 3:6], gained[..., 6:].sum(1)
        self._late = (np.arange(_PARTS) + 0.5) / _PARTS
        halves, R, middles = rotations(self._turns / 2), track.R[:-1], []
        for half in halves.swapaxes(0, 1):
            middles.append(R @ half)
            R = middles[-1] @ half
        self._swings = (R - track.R[:-1]) / self.seconds[:, None, None]  # free of the scans' noise
        missed = _rotation_vectors(track.R[1:] @ R.swapaxes(1, 2))
        self._R = rotations(missed[:, None] * self._late[:, None]) @ np.stack(middles, axis=1)
        self._felt = self._changes(self._R @ self._gains[..., None])
        self.residual = self._rows(missed[..., None], self._bends(track.p[..., None]) - self._felt)[:, 0]
        around = _integrals(readings, track.times[:, None] + [-0.02, 0.02])
        self._rates = track.R @ (around[:, 1, :3] - around[:, 0, :3])[..., None] / 0.04

    def turn_ratio(self) -> float:
        seen = _rotation_vectors(self._track.R[1:] @ self._track.R[:-1].swapaxes(1, 2))
        felt, seen = (np.linalg.norm(turns, axis=1).sum() for turns in (self._turns.sum(1), seen))
        return float(felt / (seen + 1e-9))

    def gravity(self) -> float:
        changes = self.residual[3 * len(self.seconds) :].reshape(-1, 3)
        return float(np.linalg.norm(changes.sum(0)) / (self.seconds[1:] + self.seconds[:-1]).sum() * 2)

    def lasting(self) -> Array:
        gyro, accel = (
            (self._R[..., None] * values[..., None, None, :]).reshape(*self._R.shape[:3], 9)
            for values in (self._turns, self._gains)
        )
        times = self._track.times
        clock = self._clock(np.column_stack((np.ones(len(times)), times - times.mean())))
        return np.hstack(
            (
                self._rows(gyro.sum(1), None),
                self._rows(None, self._changes(accel)),
                self._rows(None, np.diff(self._swings, axis=0)),
                clock,
            )
        )

    def free(self) -> Array:
        biases = self._R * self._parts[..., None, None]
        gravity = np.broadcast_to(_EYE, biases.shape) * self._parts[..., None, None]
        changes = self._changes(np.concatenate((biases, gravity), axis=-1))
        # A sweep's pose is a mean, and an IMU has a filter, so quick motions differ in size between the two.
        turned = self._R @ self._turns[..., None]
        spans = (self.seconds[1:] + self.seconds[:-1]) / 2
        blurs = _blur(turned.sum(1), self.seconds), _blur(self._felt, spans)
        columns = (biases.sum(1), None), (None, changes), (blurs[0], None), (None, blurs[1])
        return np.hstack([self._rows(*parts) for parts in columns])

    def steps(self) -> Array:
        """(rows, onsets, 10)"""
        count, track = len(self.seconds), self._track
        after = np.arange(count + 1)[:, None] >= np.arange(1, count)

        def onward(columns: Array) -> Array:
            return (columns[:, :, None, :] * after[: len(columns), None, :, None]).reshape(
                len(columns), 3, -1
            )

        def changes(gains: Array) -> Array:
            early, late = map(onward, self._halves(gains))
            return late[:-1] + early[1:]

        biases = self._R * self._parts[..., None, None]
        swung = self._bends(onward(track.R @ skews(track.lidar.p))) + changes(self._R @ skews(self._gains))
        parts = (
            self._rows(onward(biases.sum(1)), None),
            self._rows(None, changes(biases)),
            self._clock(after),
            self._rows(np.diff(onward(track.R), axis=0), swung),
        )
        return np.concatenate([part.reshape(len(part), count - 1, -1) for part in parts], axis=2)

    def noises(self, tolerances: Tolerances) -> tuple[Array, Array]:
        count, track = len(self.seconds), self._track
        scans, arms = track.covariances, skews(track.R @ track.lidar.p)
        to_imu = np.concatenate((np.broadcast_to(_EYE, arms.shape), arms), axis=2)
        first = np.diff(np.eye(count + 1), axis=0)
        second = np.diff(first / self.seconds[:, None], axis=0)
        own = self._variances + np.square(tolerances.noise) * self.seconds[:, None]
        # An error of attitude turns the force, which is mostly gravity's.
        own[:, 1] += np.square(self._gains.sum(1)).sum(1) * np.trace(scans[:-1, 3:, 3:], axis1=1, axis2=2) / 3
        spans, ages = (self.seconds[1:] + self.seconds[:-1]) / 2, track.times[1:-1] - track.times[0]
        wander = np.kron(_TILTING**2 * np.outer(spans, spans) * np.minimum.outer(ages, ages), _EYE)
        return (
            _spread(first, scans[:, 3:, 3:], own[:, 0]),
            _spread(second, to_imu @ scans @ to_imu.swapaxes(1, 2), (own[:-1, 1] + own[1:, 1]) / 2) + wander,
        )

    def _clock(self, lags: Array) -> Array:
        """The columns of scans that are each taken so much later than they are stamped."""
        means = np.diff(self._track.p, axis=0) / self.seconds[:, None]
        inner = (means[1:] + means[:-1]) / 2
        velocities = np.vstack((2 * means[:1] - inner[:1], inner, 2 * means[-1:] - inner[-1:]))
        turns = np.diff(self._rates * lags[:, None], axis=0)
        return self._rows(turns, self._bends(velocities[..., None] * lags[:, None]))

    def _bends(self, places: Array) -> Array:
        return np.diff(np.diff(places, axis=0) / self.seconds[:, None, None], axis=0)

    def _halves(self, gains: Array) -> tuple[Array, Array]:
        """What each part's gain adds to the mean velocity of its own step, and to that of the next."""
        late = np.tensordot(self._late, gains, (0, 1))
        return gains.sum(1) - late, late

    def _changes(self, gains: Array) -> Array:
        early, late = self._halves(gains)
        return late[:-1] + early[1:]

    def _rows(self, turns: Array | None, changes: Array | None) -> Array:
        count, width = len(self.seconds), next(part.shape[2] for part in (turns, changes) if part is not None)
        rows = np.zeros((2 * count - 1, 3, width))
        rows[:count], rows[count:] = (0.0 if part is None else part for part in (turns, changes))
        return rows.reshape(-1, width)


def _integrals(readings: Readings, times: Array) -> Array:
    values = readings.values.copy()
    values[:, 6:] **= 2
    means = values[1:] if readings.averaged else (values[1:] + values[:-1]) / 2
    sums = np.vstack((np.zeros(8), np.cumsum(means * np.diff(readings.times)[:, None], axis=0)))
    return np.stack([np.interp(times, readings.times, column) for column in sums.T], axis=-1)


def _blur(gains: Array, seconds: Array) -> Array:
    """The second differences of what is gained in steps of these lengths."""
    means = gains / seconds[:, None, None]
    return np.diff(means, 2, axis=0, prepend=means[:1], append=means[-1:]) * seconds[:, None, None]


def _spread(weights: Array, covariances: Array, variances: Array) -> Array:
    """The covariance of weighted sums of the scans' errors, each with a noise of its own."""
    blocks = (weights[:, None] * weights) @ covariances.reshape(-1, 9)
    size = 3 * len(weights)
    shared = blocks.reshape(len(weights), -1, 3, 3).swapaxes(1, 2).reshape(size, size)
    return shared + np.diag(np.repeat(variances, 3))


def rotations(vectors: Array) -> Array:
    """`geometry.rotations.exp` of each."""
    K, angles = skews(vectors), np.linalg.norm(vectors, axis=-1)[..., None, None]
    return _EYE + np.sinc(angles / np.pi) * K + 0.5 * np.sinc(angles / (2 * np.pi)) ** 2 * K @ K


def _rotation_vectors(R: Array) -> Array:
    sines = (R - R.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]] / 2
    sizes = np.linalg.norm(sines, axis=1, keepdims=True) + 1e-300
    return sines / sizes * np.arctan2(sizes, (np.trace(R, axis1=1, axis2=2)[:, None] - 1.0) / 2)
