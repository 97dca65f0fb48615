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
from trn_nav.pipeline.whitening import Marginalisation, whiten

# The columns of the model. A gain is the 3 x 3 error of a sensor's readings, in the IMU's own axes.
GYRO_GAIN, ACCEL_GAIN, ARM, CLOCK, DRIFT = slice(0, 9), slice(9, 18), slice(18, 21), 21, 22
SIZE = 23
_PARTS = 8  # of a step, over each of which the attitude is taken as constant
_LATE = (np.arange(_PARTS) + 0.5) / _PARTS
_HALVES = np.array((1.0 - _LATE, _LATE))
# The sigmas of the gyro's bias, the accelerometer's bias, gravity, and the blur of each kind of residual.
_FREE = np.repeat([0.05, 0.5, 20.0, 0.05], [3, 3, 3, 2])
_LEAST_EXCESS = 0.4  # Vibration is stated as white noise, and most of it cancels within a step.
_TILTING = 0.01  # m/s^2/sqrt(s): gravity wanders in a map that drifts
_SEEN, _FITTED = 0.3, 12  # the largest sigma of a measurement, in m or rad; about how many columns bite
_EYE = np.eye(3)
# The table holds the residual, the model's columns, the free ones, and then so many for each step's onset.
_STEPS, _STEPPING = 1 + SIZE + len(_FREE), 10
# (SIZE, 3) what a small turn of the mount does to the gains
TURN_GAINS = np.vstack((*[skews(_EYE).reshape(3, 9).T] * 2, np.zeros((SIZE - ACCEL_GAIN.stop, 3))))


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
    """`residual` and `columns` are whitened, with all that is `ordinary` taken out. It is still in `steps`.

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
    ordinary: Marginalisation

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
    table = motion.table()
    yield
    turns, excess, noises = 3 * len(motion.seconds), np.ones(len(table)), motion.noises(tolerances)
    blocks = np.stack((track.covariances[:, 3:, 3:], track.covariances[:, :3, :3]))
    shares = (np.linalg.eigvalsh(blocks) < _SEEN**2).mean(axis=(1, 2))
    for part, noise, seen in zip((slice(turns), slice(turns, None)), noises, shares.tolist(), strict=True):
        yield
        whiten(np.linalg.cholesky(noise), rows := table[part])
        excess[part] = factor = _excess(rows[:, 0], rows[:, 1:_STEPS], seen)
        rows *= 1.0 / factor
    yield
    ordinary = Marginalisation.of(table[:, 1:_STEPS] @ _ordinary(tolerances))
    lasting = ordinary.whitened(table[:, : 1 + SIZE])
    steps = table[:, _STEPS:].reshape(len(table), -1, _STEPPING).swapaxes(0, 1)
    return CrossCheck(
        track.times, track.lidar.R, *ratios, excess, lasting[:, 0], lasting[:, 1:], steps, ordinary
    )


def _ordinary(tolerances: Tolerances) -> Array:
    """The root of the covariance of what is no fault, over the model's columns and the free ones."""
    sigmas = [*[tolerances.gain] * ACCEL_GAIN.stop, *[tolerances.arm] * 3, tolerances.clock, 0.0, *_FREE]
    turn = np.vstack((tolerances.turn * TURN_GAINS, np.zeros((len(_FREE), 3))))
    return np.hstack((np.diag(sigmas), turn))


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
        integrals = _integrals(readings, np.append(edges, track.times[:, None] + [-0.02, 0.02]))
        gained = np.diff(integrals[: edges.size].reshape(*edges.shape, -1), axis=1)
        around = integrals[edges.size :].reshape(len(track.times), 2, -1)
        self._turns, self._gains, self._variances = gained[..., :3], gained[..., 3:6], gained[..., 6:].sum(1)
        halves, R, middles = rotations(self._turns / 2), track.R[:-1], []
        for half in halves.swapaxes(0, 1):
            middles.append(R @ half)
            R = middles[-1] @ half
        self._swings = (R - track.R[:-1]) / self.seconds[:, None, None]  # free of the scans' noise
        missed = _rotation_vectors(track.R[1:] @ R.swapaxes(1, 2))
        self._R = rotations(missed[:, None] * _LATE[:, None]) @ np.stack(middles, axis=1)
        self._biases = _halves(self._R * self._parts[..., None, None])
        early, late = _halves(self._R @ self._gains[..., None])
        self._felt = late[:-1] + early[1:]
        self._residuals = missed, (self._bends(track.p[..., None]) - self._felt)[..., 0]
        self._rates = track.R @ (around[:, 1, :3] - around[:, 0, :3])[..., None] / 0.04
        means = np.diff(track.p[..., None], axis=0) / self.seconds[:, None, None]
        inner = (means[1:] + means[:-1]) / 2
        self._velocities = np.vstack((2 * means[:1] - inner[:1], inner, 2 * means[-1:] - inner[-1:]))

    def turn_ratio(self) -> float:
        seen = _rotation_vectors(self._track.R[1:] @ self._track.R[:-1].swapaxes(1, 2))
        felt, seen = (np.linalg.norm(turns, axis=1).sum() for turns in (self._turns.sum(1), seen))
        return float(felt / (seen + 1e-9))

    def gravity(self) -> float:
        changes = self._residuals[1]
        return float(np.linalg.norm(changes.sum(0)) / (self.seconds[1:] + self.seconds[:-1]).sum() * 2)

    def table(self) -> Array:
        count = len(self.seconds)
        table = np.zeros((2 * count - 1, 3, _STEPS + _STEPPING * (count - 1)))
        turns, changes = table[:count], table[count:]
        turns[..., 0], changes[..., 0] = self._residuals
        self._lasting(turns[..., 1 : 1 + SIZE], changes[..., 1 : 1 + SIZE])
        self._free(turns[..., 1 + SIZE : _STEPS], changes[..., 1 + SIZE : _STEPS])
        self._steps(turns[..., _STEPS:], changes[..., _STEPS:])
        return table.reshape(-1, table.shape[2])

    def _lasting(self, turns: Array, changes: Array) -> None:
        count, times = len(self.seconds), self._track.times
        across = self._R.reshape(count, _PARTS, 9).swapaxes(1, 2)
        turns[..., GYRO_GAIN] = (across @ self._turns).reshape(count, 3, 9)
        whole, late = across @ self._gains, across @ (self._gains * _LATE[:, None])
        changes[..., ACCEL_GAIN] = (late[:-1] + (whole - late)[1:]).reshape(-1, 3, 9)
        changes[..., ARM] = self._swings[1:] - self._swings[:-1]
        lags = np.column_stack((np.ones(len(times)), times - times.mean()))[:, None]
        turns[..., CLOCK:] = np.diff(self._rates * lags, axis=0)
        changes[..., CLOCK:] = self._bends(self._velocities * lags)

    def _free(self, turns: Array, changes: Array) -> None:
        spans = (self.seconds[1:] + self.seconds[:-1]) / 2
        early, late = self._biases
        turns[..., :3], changes[..., 3:6] = early + late, late[:-1] + early[1:]
        changes[..., 6:9] = spans[:, None, None] * _EYE
        # A sweep's pose is a mean, and an IMU has a filter, so quick motions differ in size between the two.
        turns[..., 9:10] = _blur((self._R @ self._turns[..., None]).sum(1), self.seconds)
        changes[..., 10:] = _blur(self._felt, spans)

    def _steps(self, turns: Array, changes: Array) -> None:
        """For each onset, a change of each bias, the clock and the mount's rotation.

        A row lies between two scans or three. Its `terms` are what a fault adds that holds from each of those
        to the next, and the fault holds at all from the onset on.
        """
        count, track, (early, late) = len(self.seconds), self._track, self._biases
        terms = np.zeros((2, 3, count, 3, _STEPPING))
        of_turns, of_changes = terms[0], terms[1, :, :-1]
        of_turns[0, ..., :3] = early + late
        attitudes = np.concatenate((self._rates, track.R), axis=2)
        of_turns[0, ..., 6:], of_turns[1, ..., 6:] = -attitudes[:-1], attitudes[1:]
        of_changes[0, ..., 3:6], of_changes[1, ..., 3:6] = late[:-1], early[1:]
        places = np.concatenate((self._velocities, track.R @ skews(track.lidar.p)), axis=2)
        before, after = 1.0 / self.seconds[:-1, None, None], 1.0 / self.seconds[1:, None, None]
        of_changes[..., 6:] = before * places[:-2], -(before + after) * places[1:-1], after * places[2:]
        early, late = _halves(self._R @ skews(self._gains))
        of_changes[0, ..., 7:] += late[:-1]
        of_changes[1, ..., 7:] += early[1:]
        holds = np.arange(count)[:, None, None, None] + np.arange(3) >= np.arange(1, count)[:, None]
        for rows, each in ((turns, of_turns), (changes, of_changes)):
            columns = rows.reshape(len(rows), 3, count - 1, _STEPPING)
            np.matmul(holds[: len(rows)].astype(float), each.transpose(1, 2, 0, 3), out=columns)

    def noises(self, tolerances: Tolerances) -> tuple[Array, Array]:
        count, track = len(self.seconds), self._track
        scans, arms = track.covariances, skews(track.R @ track.lidar.p)
        to_imu = np.concatenate((np.broadcast_to(_EYE, arms.shape), arms), axis=2)
        first, before, after = np.tile((-1.0, 1.0), (count, 1)), 1 / self.seconds[:-1], 1 / self.seconds[1:]
        second = np.column_stack((before, -before - after, after))
        own = self._variances + np.square(tolerances.noise) * self.seconds[:, None]
        # An error of attitude turns the force, which is mostly gravity's.
        own[:, 1] += np.square(self._gains.sum(1)).sum(1) * np.trace(scans[:-1, 3:, 3:], axis1=1, axis2=2) / 3
        spans, ages = (self.seconds[1:] + self.seconds[:-1]) / 2, track.times[1:-1] - track.times[0]
        turns = _spread(first, scans[:, 3:, 3:], own[:, 0])
        changes = _spread(second, to_imu @ scans @ to_imu.swapaxes(1, 2), (own[:-1, 1] + own[1:, 1]) / 2)
        wander = _TILTING**2 * np.outer(spans, spans) * np.minimum.outer(ages, ages)
        for axis in range(3):
            changes[axis::3, axis::3] += wander
        return turns, changes

    def _bends(self, places: Array) -> Array:
        return np.diff(np.diff(places, axis=0) / self.seconds[:, None, None], axis=0)


def _halves(gains: Array) -> tuple[Array, Array]:
    """What each part's gain adds to the mean velocity of its own step, and to that of the next."""
    shape = len(gains), *gains.shape[2:]
    halves = _HALVES @ gains.reshape(len(gains), _PARTS, -1)
    return halves[:, 0].reshape(shape), halves[:, 1].reshape(shape)


def _integrals(readings: Readings, times: Array) -> Array:
    """Of rate, force and the square of each density, up to each of these times."""
    values, steps = readings.values.T.copy(), np.diff(readings.times)
    values[6:] **= 2
    means = values[:, 1:] if readings.averaged else (values[:, 1:] + values[:, :-1]) / 2
    sums = np.cumsum(means * steps, axis=1)
    times = times.clip(readings.times[0], readings.times[-1])
    at = readings.times[1:].searchsorted(times)
    return (sums[:, at] - means[:, at] * (readings.times[at + 1] - times)).T


def _blur(gains: Array, seconds: Array) -> Array:
    """The second differences of what is gained in steps of these lengths."""
    means = gains / seconds[:, None, None]
    return np.diff(means, 2, axis=0, prepend=means[:1], append=means[-1:]) * seconds[:, None, None]


def _spread(weights: Array, covariances: Array, variances: Array) -> Array:
    """The covariance of weighted sums of the errors of scans in a row, each with a noise of its own."""
    count, width = weights.shape
    rows, spread = np.arange(count), np.zeros((count, 3, count, 3))
    for apart in range(width):
        blocks = variances[:, None, None] * _EYE if not apart else 0.0
        for k in range(apart, width):
            products = weights[: count - apart, k] * weights[apart:, k - apart]
            blocks = blocks + products[:, None, None] * covariances[k : k + count - apart]
        earlier, later = rows[: count - apart], rows[apart:]
        spread[earlier, :, later] = spread[later, :, earlier] = blocks
    return spread.reshape(3 * count, -1)


def rotations(vectors: Array) -> Array:
    """`geometry.rotations.exp` of each."""
    K, angles = skews(vectors), np.linalg.norm(vectors, axis=-1)[..., None, None]
    halves = 0.5 * angles + 1e-300
    ratios = np.sin(halves) / halves
    return _EYE + ratios * np.cos(halves) * K + 0.5 * ratios**2 * K @ K


def _rotation_vectors(R: Array) -> Array:
    sines = (R - R.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]] / 2
    sizes = np.linalg.norm(sines, axis=1, keepdims=True) + 1e-300
    return sines / sizes * np.arctan2(sizes, (np.trace(R, axis1=1, axis2=2)[:, None] - 1.0) / 2)
