"""A twist: the sensor's velocity and angular rate in its own axes.

Wheels, optical flow and Doppler logs give one. The errors that last are states.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from trn_nav.filter.innovations import NoiseWindow
from trn_nav.filter.recovery import Blame, Dispute, Patience, recover
from trn_nav.filter.state import ATTITUDE, FIXED_SIZE, GYRO_BIAS, VELOCITY, Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, update
from trn_nav.filter.world import sensor_velocity
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.rotations import skew
from trn_nav.parameters import Parameters, Section, parameter
from trn_nav.records import TwistReading, Update
from trn_nav.sensors import stated
from trn_nav.sensors.contract import Input, Model, Sensor
from trn_nav.sensors.messages import frame_name, header_stamp

SOURCE = "twist"
SCALE, ERRORS = "twist scale", "twist errors"
_BIAS, _ANGLES, _PIVOT, _TURN_SCALE, _CURVATURE = slice(0, 3), slice(3, 6), 6, 7, 8  # within ERRORS
TYPES = (
    "geometry_msgs/msg/TwistStamped",
    "geometry_msgs/msg/TwistWithCovarianceStamped",
    "nav_msgs/msg/Odometry",
)
INVALID, IN_THE_WORLD, TURN = "no valid twist", "in the world's axes", "turn disagrees with the gyro"
_CURES = {
    IN_THE_WORLD: "The twist is given in a world frame, and must be in the sensor's own axes. "
    "If it is, and only its frame is misnamed, set mounts.twist."
}
ADVICE = {
    OUTSIDE_GATE: "The twist keeps disagreeing with the other sensors. Check mounts.twist and its units, and "
    "leave what it does not measure out of twist.axes.",
    TURN: "The twist's angular rate keeps disagreeing with the gyro. Check mounts.twist, or set "
    "twist.axes=x,y,z.",
}

_HUGE, _FASTEST = np.full(6, 999.0), np.repeat([1e5, 1e3], 3)
_MEMORY = 300.0  # s. The errors change with the ground, so what was learnt of them fades.
_SLIP = 3.0  # s of disagreement that may be slip
_ZERO = 1e-9  # A driver's running mean leaves rounding errors at rest.
_STANDING = 0.002  # rad/s
_TURNING = 3.0  # sigmas. A slower rate may be noise, and would teach its scale something on a straight.


class TwistParameters(Section):
    axes: stated.Axes = parameter(
        stated.EVERY_AXIS, "The axes that are fused, if measured: any of these, with commas between them."
    )
    sigma: float = parameter(0.05, "The noise of a velocity that states no variance, in m/s.", gt=0, le=100)
    rate_sigma: float = parameter(
        0.05, "The noise of an angular rate that states no variance, in rad/s.", gt=0, le=10
    )
    scale_sigma: float = parameter(0.02, "The sigma of the velocity's scale, as a fraction.", ge=0, le=0.5)
    bias_sigma: float = parameter(0.005, "The sigma of the velocity's offset, in m/s.", ge=0, le=10)
    angle_sigma: float = parameter(
        0.01, "The sigma of the angles between the velocity's axes and its frame's, in rad.", ge=0, le=0.2
    )
    pivot_sigma: float = parameter(
        0.2,
        "The sigma of how far ahead a vehicle pivots that reports no velocity along y, in m.",
        ge=0,
        le=10,
    )
    rate_scale_sigma: float = parameter(
        0.5,
        "The sigma of the angular rate's scale, as a fraction. Skid steering needs this much.",
        ge=0,
        le=2,
    )
    curvature_sigma: float = parameter(
        0.01,
        "The sigma of the turn that is reported on a straight, from unequal wheels, in rad/m.",
        ge=0,
        le=1,
    )


@dataclass(frozen=True, slots=True, eq=False)
class TwistNote:
    stamp: int  # of the last reading
    dispute: Dispute
    turned: Array  # (3,) bool: the axes about which a rate has ever been reported
    noise: NoiseWindow = NoiseWindow()  # noqa: RUF009
    rate_noise: NoiseWindow = NoiseWindow()  # noqa: RUF009


def decode(msg: Any, config: Parameters) -> TwistReading | str:
    bare = stated.kind_of(msg) == "TwistStamped"
    twist = msg.twist if bare else msg.twist.twist
    covariance = np.zeros((6, 6)) if bare else stated.stated_covariance(msg.twist.covariance, _HUGE)
    if isinstance(covariance, str):
        return covariance
    frame = frame_name(getattr(msg, "child_frame_id", msg.header.frame_id)) or config.frames.body
    if stated.is_world(frame, config) and not config.mounts.twist:
        return IN_THE_WORLD
    values = np.concatenate((stated.xyz(twist.linear), stated.xyz(twist.angular)))
    record = TwistReading(header_stamp(msg), frame, values, covariance)
    return record if _sound(record) else INVALID


def _sound(record: TwistReading) -> bool:
    if record.twist.shape != (6,) or not stated.is_covariance(record.covariance, 6):
        return False
    return bool((np.abs(record.twist) < _FASTEST)[stated.measured_axes(record.covariance)].all())


def _encode(record: TwistReading, make: Any) -> Any:
    twist = make.new(
        "geometry_msgs/Twist", *(make.geometry("Vector3", part) for part in record.twist.reshape(2, 3))
    )
    uncertain = make.new(
        "geometry_msgs/TwistWithCovariance", twist, stated.as_stated(record.covariance).ravel()
    )
    return make.new(
        "geometry_msgs/TwistWithCovarianceStamped", make.header(record.stamp, record.frame), uncertain
    )


def with_errors(estimate: Estimate, given: TwistParameters, seconds: float) -> Estimate:
    """Add the states, or let their variances return towards the prior's for this many seconds."""
    errors = [given.bias_sigma] * 3 + [given.angle_sigma] * 3
    errors += [given.pivot_sigma, given.rate_scale_sigma, given.curvature_sigma]
    for name, sigmas in ((SCALE, np.array([given.scale_sigma])), (ERRORS, np.array(errors))):
        estimate = estimate.with_constants(name, sigmas)
        span = estimate.span(name)
        learnt = (sigmas**2 - estimate.covariance.diagonal()[span]).clip(0.0)
        estimate = estimate.inflated(span, np.diag(learnt * min(seconds / _MEMORY, 1.0)))
    return estimate


def measure_velocity(read: Array, seen: Array, noise: Array, mount: Pose, estimate: Estimate) -> Measurement:
    """`read` is all six numbers, with zeros where nothing is measured. `seen` picks of the first three."""
    velocity, jacobian, gyro_noise = sensor_velocity(estimate, mount)
    errors, effect = estimate.constants(ERRORS), np.zeros((3, _CURVATURE + 1))
    scale, askew = 1.0 + estimate.constants(SCALE)[0], skew(errors[_ANGLES])
    # A reading of exactly zero is a constraint or a standstill, and has no offset.
    effect[:, _BIAS], effect[:, _ANGLES] = np.diag(read[:3] != 0.0), skew(velocity)
    effect[1, _PIVOT] = read[5] * (read[1] == 0.0)
    jacobian = scale * jacobian - askew @ jacobian
    jacobian[:, estimate.span(ERRORS)], jacobian[:, estimate.span(SCALE).start] = effect, velocity
    residual = read[:3] - scale * velocity - effect @ errors
    return Measurement(residual[seen], jacobian[seen], (noise + gyro_noise)[np.ix_(seen, seen)])


def measure_rate(read: Array, seen: Array, noise: Array, mount: Pose, estimate: Estimate) -> Measurement:
    """Against the gyro, which shows that one's bias.

    Here the scale multiplies the reading. Against the gyro's rate, a driver's smoothing would pass for one.
    """
    known, span, by_turn = estimate.extrinsic(mount)
    rate, jacobian = known.R.T @ (estimate.gyro - estimate.gyro_bias), np.zeros((3, estimate.size))
    jacobian[:, GYRO_BIAS] = -known.R.T
    if span:
        jacobian[:, span][:, 3:] = skew(rate) @ known.R.T @ by_turn
    errors, effect = estimate.constants(ERRORS), np.zeros((3, _CURVATURE + 1))
    clear = np.abs(read[3:]) > _TURNING * np.sqrt(noise.diagonal())
    effect[:, _TURN_SCALE], effect[2, _CURVATURE] = read[3:] * clear, read[0]
    at = estimate.span(ERRORS).start + _TURN_SCALE
    jacobian[:, estimate.span(ERRORS)], faint = effect, read[3:] * ~clear
    noise = noise + np.diag(estimate.gyro_variance + estimate.covariance[at, at] * faint**2)
    residual = read[3:] - rate - effect @ errors - errors[_TURN_SCALE] * faint
    return Measurement(residual[seen], jacobian[seen], noise[np.ix_(seen, seen)])


def fuse(
    record: TwistReading, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one twist. Its Update is in m/s, or in rad/s if only rates are measured."""
    given, stamp = config.twist, estimate.stamp
    note = estimate.notes.get(SOURCE) or TwistNote(stamp, Dispute(stamp), np.zeros(3, dtype=bool))
    seen = stated.measured_axes(record.covariance) & stated.among(given.axes)
    read = np.where(seen & (np.abs(record.twist) > _ZERO), record.twist, 0.0)
    # Drivers leave zeros in rates that they do not measure. Wheels at rest state a variance about z.
    turned = note.turned | (read[3:] != 0.0)
    seen[3:] &= turned | [False, False, record.covariance[5, 5] > 0.0 and not read.any()]
    seen[3:] &= not config.motion_model
    if not seen.any():
        return estimate, [Update.bare(stamp, SOURCE, stated.UNMEASURED)]
    noise = stated.noise_of(record.covariance, np.repeat([given.sigma, given.rate_sigma], 3))
    if not read.any():  # A variance is stated for motion. Wheels that stand do not turn at all.
        noise[3:, 3:] = np.diag(noise.diagonal()[3:].clip(max=_STANDING**2))
    estimate = with_errors(estimate, given, (stamp - note.stamp) * 1e-9)
    note = replace(note, stamp=stamp, turned=turned)
    records: list[Any] = []
    if seen[:3].any():
        estimate, note, records = _fuse_velocity(read, seen[:3], noise[:3, :3], mount, config, estimate, note)
    if seen[3:].any() and (not records or records[0].fused):
        measurement = measure_rate(read, seen[3:], note.rate_noise.factor * noise[3:, 3:], mount, estimate)
        after, result = update(estimate, measurement, SOURCE, config.filter.gate, held=SCALE)
        estimate, note = after, replace(note, rate_noise=_taught(note.rate_noise, measurement, result))
        records = records or [result]
        if not result.fused:
            records[0] = replace(records[0], reason=TURN)
    return estimate.noted(SOURCE, note), records


def _fuse_velocity(
    read: Array, seen: Array, noise: Array, mount: Pose, config: Parameters, prior: Estimate, note: TwistNote
) -> tuple[Estimate, TwistNote, list[Any]]:
    """The scale is left for other sensors to learn: the estimate's noise would shrink it at low speed."""
    stamp, chance = prior.stamp, config.filter.gate
    measurement = _at_the_answer(
        partial(measure_velocity, read, seen, note.noise.factor * noise, mount), prior
    )
    after, result = update(prior, measurement, SOURCE, chance, held=SCALE)
    note = replace(note, noise=_taught(note.noise, measurement, result))
    if result.fused:
        return after, replace(note, dispute=note.dispute.fused(stamp)), [result]
    miss = measurement.residual
    along = miss @ measurement.jacobian / np.linalg.norm(miss)
    dispute = note.dispute.rejected(miss, float(along @ prior.covariance @ along))
    patience = Patience(stated.misses_in(_SLIP, dispute, stamp), earned=True, unaided=True)
    if not read.any() or dispute.blame(patience) is not Blame.FILTER:  # A dead sensor reads zeros.
        return prior, replace(note, dispute=dispute), [result]
    prior, inflation = recover(prior, SOURCE, dispute.agreed, velocity=miss @ np.eye(3)[seen])
    after, result = update(prior, measurement, SOURCE, chance, held=SCALE)
    return (
        after,
        replace(note, dispute=dispute.renewed(stamp), noise=note.noise.overruled()),
        [result, inflation],
    )


def _at_the_answer(model: Callable[[Estimate], Measurement], prior: Estimate) -> Measurement:
    """The measurement, with its blocks' columns taken at the velocity that it will lead to.

    The errors of the reading and of the prediction are both in the innovation. In the gain as well, either
    would bias the speed. The answer's error is independent of it.
    """
    first = model(prior)
    cross = prior.covariance @ first.jacobian.T
    step = cross @ np.linalg.solve(first.jacobian @ cross + first.noise, first.residual)
    velocity = prior.velocity + step[VELOCITY] + skew(prior.velocity) @ step[ATTITUDE]
    blocks = model(prior.changed(velocity=velocity)).jacobian[:, FIXED_SIZE:]
    return replace(first, jacobian=np.hstack((first.jacobian[:, :FIXED_SIZE], blocks)))


def _taught(window: NoiseWindow, measurement: Measurement, result: Update) -> NoiseWindow:
    return window.taught(result.innovation, result.variance, measurement.noise.diagonal(), result.fused)


SENSOR = Sensor(
    "twist",
    parameters={"twist": TwistParameters},
    extrinsics={
        "twist": "The twist sensor's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."
    },
    inputs=(
        Input(
            "twist",
            "The topic of a velocity in the sensor's axes: `TwistStamped`, `TwistWithCovarianceStamped` or "
            "`Odometry`. Unset: none is fused.",
            TYPES,
            TwistReading,
            stated.thinning(SOURCE, decode, _CURES),
            sound=_sound,
            encode=_encode,
        ),
    ),
    models=(Model(SOURCE, TwistReading, "twist", fuse, ADVICE, gives_speed=True),),
)
