"""The filter's first estimate: given, or from rest, or from motion."""

from dataclasses import replace

import numpy as np

from trn_nav.filter import alignment
from trn_nav.filter.correction import correct, with_guess
from trn_nav.filter.heading_search import FOUND
from trn_nav.filter.motion_model import STEADY_RATE, MotionModel
from trn_nav.filter.process import PLANETS, ProcessModel, at_site, flat_world, rotating_planet, site_gravity
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.relative import START
from trn_nav.filter.state import ACCEL_BIAS, ATTITUDE, FIXED_SIZE, POSE, VELOCITY, Estimate
from trn_nav.filter.world import world_from_node
from trn_nav.geometry.pose import Pose, lever_jacobian
from trn_nav.geometry.rotations import Array, exp, from_quaternion, levelling, log, skew
from trn_nav.parameters import Initial, Parameters
from trn_nav.records import ImuSample, StartHint
from trn_nav.sensors.imu.grades import errors_of
from trn_nav.sensors.imu.ingest import STANDARD_GRAVITY
from trn_nav.tally import Tally

_OTHER_GRAVITIES = {"the Moon's": 1.625, "Mars's": 3.721}
# An IMU cannot tell rest from steady motion, nor tilt from steady acceleration. Other sensors must.
_UNKNOWN_SPEED = 15.0  # m/s
_HINTED_SPEED = 0.3  # m/s: the error of the speed that the first scans give
_STEADY_TILT, _LIVELY_TILT = 0.1, 0.35  # rad
_WEIGHTLESS = 0.5  # m/s^2: so weak a field shows no vertical in a second
_LOST = 100.0  # m
_KNOWN_TILT = 0.02  # rad
_UNKNOWN_RATE, _UNKNOWN_ACCELERATION = 1.0, 1.0  # rad/s and m/s^2, with no IMU


def _mean_force(samples: list[ImuSample]) -> tuple[Array, bool]:
    """The mean specific force in the first sample's axes, and whether the IMU was steady."""
    R, forces = np.eye(3), [samples[0].specific_force]
    for before, sample in zip(samples, samples[1:], strict=False):  # noqa: RUF007
        R = R @ exp(0.5e-9 * (sample.stamp - before.stamp) * (before.angular_rate + sample.angular_rate))
        forces.append(R @ sample.specific_force)
    mean, half = np.mean(forces, axis=0), np.mean(forces[: (len(forces) + 1) // 2], axis=0)
    rate = np.linalg.norm(np.mean([sample.angular_rate for sample in samples], axis=0))
    return mean, bool(rate < 0.1 and np.linalg.norm(half - mean) < 0.05 * np.linalg.norm(mean))


def gravity_of(config: Parameters, samples: list[ImuSample], tally: Tally) -> float:
    if config.motion_model:
        return 0.0
    if config.world.gravity is not None:
        return config.world.gravity
    if config.site is not None:
        return site_gravity(config.site)
    if config.world.planet is not None:
        return PLANETS[config.world.planet].gravity
    force, steady = _mean_force(samples)
    size = float(np.linalg.norm(force))
    for name, gravity in _OTHER_GRAVITIES.items():
        if steady and abs(size / gravity - 1.05) < 0.3:
            text = f"The IMU reads {size:.2f} m/s^2, so gravity is taken to be {name}, {gravity} m/s^2."
            tally.warn("gravity", f"{text} If it is not, set world.gravity.")
            return gravity
    if steady and abs(size / STANDARD_GRAVITY - 1.0) > 0.4:
        text = f"The IMU reads a steady {size:.2f} m/s^2, and gravity is taken to be Earth's."
        tally.warn("gravity", f"{text} If that is wrong, set world.gravity or imu.accel_unit.")
    return STANDARD_GRAVITY


def _is_steady(config: Parameters) -> bool:
    """With no IMU: whether the clock is the beams', whose range rates show no angular rate."""
    return config.timekeeper.source == "beams"


def propagator(config: Parameters, gravity: float) -> Propagator:
    if config.motion_model:
        return MotionModel(_is_steady(config))
    world, given = flat_world(gravity), config.world
    if config.site is not None:
        world = at_site(config.site, given.gravity)
    elif given.planet is not None:
        world = rotating_planet(PLANETS[given.planet], np.radians(given.latitude), given.gravity)
    imu = config.imu
    return Propagator(ProcessModel(world, imu.gyro_bias_walk, imu.accel_bias_walk, errors_of(imu)))


def among_landmarks(config: Parameters, found: Pose | None) -> Parameters:
    """The start in the landmarks' frame, where no attitude was given. The sigmas are wide, since the
    sightings that found it are yet to be fused. Where they found none, later ones must."""
    if found is None:
        sigma = max(config.initial.position_sigma, _LOST)
        return config.changed("initial", position_sigma=sigma, heading_sigma=1.8)
    vector = tuple(found.to_vector().tolist())
    return config.changed(
        "initial", position=vector[:3], orientation=vector[3:], position_sigma=1.0, orientation_sigma=0.1
    )


def first_estimate(config: Parameters, samples: list[ImuSample]) -> Estimate:
    """The estimate at the first of a short run of samples. The node frame is the world."""
    initial, first = config.initial, samples[0]
    if initial.orientation is not None:
        R, attitude = from_quaternion(np.array(initial.orientation)), [initial.orientation_sigma] * 3
    elif config.motion_model:  # Nothing shows the vertical, so the world is the body's first pose.
        R, attitude = np.eye(3), [0.0] * 3
    else:
        force, steady = _mean_force(samples)
        tilt = _STEADY_TILT if steady else _LIVELY_TILT
        R, attitude = levelling(force), [tilt, tilt, 0.0]
    if initial.heading_sigma is not None:
        attitude[2] = initial.heading_sigma
    unknown, believed = _unknown(config), np.inf
    if "heading" in config.absolute and config.landmarks.path is None:
        given = initial.orientation is not None or initial.heading_sigma is not None
        if not given or attitude[2] > FOUND:
            believed = attitude[2] if given else np.inf
            unknown, attitude[2] = unknown | {"heading"}, 0.0
    arm, velocity, speed = R @ first.mount.p, np.zeros(3), _UNKNOWN_SPEED
    if initial.velocity is not None:
        velocity = np.array(initial.velocity) + R @ skew(first.angular_rate) @ first.mount.p
        speed = initial.velocity_sigma
    biases = [config.imu.gyro_bias_sigma] * 3 + [config.imu.accel_bias_sigma] * 3
    if config.motion_model:  # The first stands for the rate. The second only widens `hint_prior`.
        rate = STEADY_RATE if _is_steady(config) else _UNKNOWN_RATE
        biases = [rate] * 3 + [_UNKNOWN_ACCELERATION] * 3
    root = np.diag([*[initial.position_sigma] * 3, *attitude, *[speed] * 3, *biases, 0.0, 0.0, 0.0])
    root[POSE, POSE] = lever_jacobian(arm) @ root[POSE, POSE]
    estimate = Estimate(
        stamp=first.stamp,
        pose=Pose(R, np.array(initial.position) + arm),
        velocity=velocity,
        gyro_bias=np.zeros(3),
        accel_bias=np.zeros(3),
        origin=np.zeros(FIXED_SIZE - ACCEL_BIAS.stop),
        covariance=root @ root.T,
        gyro=first.angular_rate,
        gyro_variance=0.0,
        form=config.relative.form,
        body=Pose(np.eye(3), -first.mount.p),
    )
    if not unknown:
        return estimate
    wide = alignment.unplaced(estimate, unknown, believed)
    if "heading" in unknown and initial.velocity is not None:
        wide = alignment.with_world_velocity(wide)
    return wide.noted(START, True)  # Only the start then says where the odom frame lies.


def _unknown(config: Parameters) -> set[str]:
    """Of the start's position and height, what absolute aids must give because `initial.*` does not."""
    initial = config.initial
    given = "position" in initial.model_fields_set or initial.position_sigma != Initial().position_sigma
    return set() if given else config.absolute - {"heading"}


def unmeasured(estimate: Estimate) -> bool:
    """Whether the velocity is, on every axis, still the guess of an unknown start."""
    return bool(np.linalg.eigvalsh(estimate.covariance[VELOCITY, VELOCITY])[0] > (0.7 * _UNKNOWN_SPEED) ** 2)


def _tilt_sigma(estimate: Estimate) -> float:
    return float(np.sqrt(estimate.covariance[ATTITUDE, ATTITUDE].diagonal()[:2].max()))


def hint_prior(estimate: Estimate, gravity: float) -> Array:
    """The covariance of what a StartHint corrects: velocity, and gravity as the dead reckoning saw it."""
    speed = np.linalg.eigvalsh(estimate.covariance[VELOCITY, VELOCITY])[-1]
    bias = estimate.covariance[ACCEL_BIAS, ACCEL_BIAS].diagonal().max()
    field = (gravity * _tilt_sigma(estimate)) ** 2 + bias
    return np.diag(np.repeat([speed, field], 3))


def take_hint(estimate: Estimate, hint: StartHint, gravity: float) -> Estimate:
    """Centre the estimate on a hint. The covariance stays, since the hint's scans are yet to be fused.

    A velocity that is known already stays too: moving it would count those scans twice.
    """
    R_node_world, P = world_from_node(estimate).R.T, estimate.covariance
    unknown = np.linalg.solve(P[VELOCITY, VELOCITY] + _HINTED_SPEED**2 * np.eye(3), P[VELOCITY, VELOCITY])
    up = np.array([0.0, 0.0, gravity]) - R_node_world @ hint.gravity_error
    turn = levelling(up) if _tilt_sigma(estimate) > _KNOWN_TILT and gravity > _WEIGHTLESS else np.eye(3)
    velocity = turn @ (estimate.velocity + unknown @ R_node_world @ hint.velocity_error)
    # After a long coast, position and all else that is tied to tilt and velocity must follow them.
    hinted = [3, 4, 6, 7, 8]
    shift = np.concatenate((log(turn)[:2], velocity - estimate.velocity))
    error = P[:, hinted] @ np.linalg.lstsq(P[np.ix_(hinted, hinted)], shift, rcond=None)[0]
    return replace(correct(with_guess(estimate, error), error)[0], velocity=velocity)
