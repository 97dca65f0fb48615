"""Hand-eye calibration of the lidar's extrinsic rotation and clock offset, from turns the gyro saw too.

Over one step the two rotation vectors differ only by the mount: gyro(t + offset) - bias dt = R lidar(t).
Each offset on a grid gets its best R in closed form, and the best pair starts a robust fit of all three.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from trn_nav.doctor.turns import Step, sharpen
from trn_nav.geometry.rotations import Array, best_rotation, exp
from trn_nav.records import SECOND, ImuSample
from trn_nav.sensors.lidar.registration.downsampling import Sweep

_FEWEST_STEPS = 10
_GRID = 0.01  # s
_BIAS_SIGMA = 0.02  # rad/s
_LEAST_NOISE = 1e-4  # rad
_OPTIMISM = 2.0  # Steps that follow each other share a scan and a scene, and so their errors.
_GAP_PERIODS = 4.0
_OUTLYING = 2.0  # sigmas
_SHIFT = 0.05  # s


class Inertial:
    """Times are seconds after the first sample. Attitudes take the body's axes into its first ones."""

    def __init__(self, samples: list[ImuSample]) -> None:
        self._origin = samples[0].stamp
        self._times = self.seconds([sample.stamp for sample in samples])
        steps, rates = np.diff(self._times), np.array([sample.angular_rate for sample in samples])
        self._rates = rates[1:] if samples[0].averaged else (rates[1:] + rates[:-1]) / 2
        self._gaps = np.r_[0, np.cumsum(steps > _GAP_PERIODS * np.percentile(steps, 90))]
        self._attitudes = np.tile(np.eye(3), (len(samples), 1, 1))
        for n, turn in enumerate(Rotation.from_rotvec(self._rates * steps[:, None]).as_matrix()):
            self._attitudes[n + 1] = self._attitudes[n] @ turn
        forces = np.einsum("nij,nj->ni", self._attitudes, [sample.specific_force for sample in samples])
        self._gains = cumulative_trapezoid(forces, self._times, axis=0, initial=0)

    def seconds(self, stamps: list[int]) -> Array:
        return np.array([(stamp - self._origin) / SECOND for stamp in stamps])

    def _before(self, times: Array) -> Array:
        return np.clip(np.searchsorted(self._times, times) - 1, 0, len(self._times) - 2)

    def covers(self, starts: Array, ends: Array) -> Array:
        unbroken = self._gaps[self._before(starts)] == self._gaps[self._before(ends) + 1]
        return unbroken & (starts >= 0) & (ends <= self._times[-1])

    def rate(self, times: Array) -> Array:
        return self._rates[self._before(times)]

    def attitude(self, times: Array) -> Array:
        n = self._before(times)
        since = Rotation.from_rotvec(self._rates[n] * (times - self._times[n])[:, None])
        return self._attitudes[n] @ since.as_matrix()

    def turns(self, starts: Array, ends: Array) -> Array:
        """Rotation vectors, each in the body's axes."""
        return Rotation.from_matrix(self.attitude(starts).swapaxes(1, 2) @ self.attitude(ends)).as_rotvec()

    def gain(self, times: Array) -> Array:
        """The integral of specific force: the velocity, but for its first value and for gravity."""
        return np.column_stack([np.interp(times, self._times, gain) for gain in self._gains.T])


@dataclass(frozen=True, slots=True, eq=False)
class Alignment:
    R: Array  # R_body_sensor
    covariance: Array  # (3, 3) of its error, in the body's axes
    offset: float  # seconds to add to the sensor's stamps
    offset_sigma: float
    misfit: float  # the share of the motion that no mount and no offset explains


def offset_grid(reach: tuple[float, float]) -> Array:
    return np.arange(reach[0], reach[1] + _GRID, _GRID)


def align(steps: list[Step], inertial: Inertial, reach: tuple[float, float]) -> Alignment | None:
    """`reach` bounds the offset. None if there are too few steps that the IMU covers."""
    starts, ends = _times(steps, inertial)
    covered = inertial.covers(starts + reach[0], ends + reach[1])
    steps = [step for step, inside in zip(steps, covered, strict=True) if inside]
    if len(steps) < _FEWEST_STEPS:
        return None
    starts, ends, seen = starts[covered], ends[covered], np.array([step.turn for step in steps])
    trials = []
    for offset in offset_grid(reach):
        felt = inertial.turns(starts + offset, ends + offset)
        R = best_rotation(felt.T @ seen)
        trials.append((float(np.linalg.norm(felt - seen @ R.T, axis=1).mean()), float(offset), R))
    rough = _refine(steps, inertial, *min(trials, key=lambda trial: trial[0])[1:], reach)

    def attitude(sweep: Sweep, offsets: Array) -> Array:
        return inertial.attitude(inertial.seconds([sweep.stamp]) + offsets + rough.offset) @ rough.R

    # A sweep that turns is skewed, which blurs its step. The rough answer is good enough to undo that.
    sharp = sharpen(steps, attitude)
    return _refine(sharp, inertial, rough.offset, rough.R, reach) if len(sharp) >= _FEWEST_STEPS else rough


def _times(steps: list[Step], inertial: Inertial) -> tuple[Array, Array]:
    firsts, seconds = [step.first.stamp for step in steps], [step.second.stamp for step in steps]
    return inertial.seconds(firsts), inertial.seconds(seconds)


def _refine(
    steps: list[Step], inertial: Inertial, offset: float, R: Array, reach: tuple[float, float]
) -> Alignment:
    starts, ends = _times(steps, inertial)
    seen = np.array([step.turn for step in steps])

    def errors(x: Array) -> Array:
        """The gyro's turns are the ones rotated, so that noise in the scans' does not pass for motion."""
        felt = inertial.turns(starts + offset + x[3], ends + offset + x[3]) - np.outer(ends - starts, x[4:])
        return felt @ exp(x[:3].copy()) @ R - seen

    def weighted(x: Array, noise: Array) -> Array:
        loose = x[:4] / [np.pi, np.pi, np.pi, reach[1] - reach[0]]
        return np.concatenate(((errors(x) / noise).ravel(), loose, x[4:] / _BIAS_SIGMA))

    x = np.zeros(7)
    for _ in range(2):
        noise = np.maximum(1.48 * np.median(np.abs(errors(x)), axis=0), _LEAST_NOISE)
        fit = least_squares(weighted, x, loss="soft_l1", f_scale=_OUTLYING, args=(noise,), max_nfev=20)
        x = fit.x
    # At one instant the slope along the offset holds the gyro's noise, which would pass for a change of rate.
    shift, jacobian = _SHIFT * np.eye(7)[3], fit.jac
    slope = (weighted(x + shift, noise) - weighted(x - shift, noise)) / (2.0 * _SHIFT)
    jacobian[:, 3] = (
        slope * (1.0 + (fit.fun / _OUTLYING) ** 2) ** -0.75
    )  # as the loss weighs the other columns
    covariance = _OPTIMISM**2 * np.linalg.inv(jacobian.T @ jacobian)
    left, motion = (float(np.median(np.linalg.norm(rows, axis=1))) for rows in (errors(x), seen))
    return Alignment(
        exp(x[:3].copy()) @ R,
        covariance[:3, :3],
        offset + float(x[3]),
        float(np.sqrt(covariance[3, 3])),
        left / max(motion, _LEAST_NOISE),
    )
