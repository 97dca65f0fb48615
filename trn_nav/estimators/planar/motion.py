"""How the filter's estimate moves on a level floor with no IMU: by the wheels, or else as it has been moving.

The estimate is the MEKF's own, so that measurement models, keyframes and outputs are shared. With no gyro,
its reading is zero and its "bias" is the negated rate of turn. Height and tilt have no error states in use.
"""

import math
from dataclasses import replace

import numpy as np

from trn_nav.filter.state import FIXED_SIZE, ORIGIN, Estimate
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, about_z, heading
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND
from trn_nav.sensors.laser.scans import LaserSweep, PoseTrack

PLACE, TWIST = [0, 1, 5], [6, 7, 11]  # in the error state
EXTRINSIC = "mounts.laser"  # the block of its error, which is considered
_SIGNS = np.array([1.0, 1.0, -1.0])  # from those three states to velocity and rate of turn
_AT_START = np.array([2.0, 2.0, 1.0])  # m/s and rad/s, 1 sigma
AGILITY = np.array([0.5, 0.5, 1.0]) ** 2  # the variance that those gain in a second
_LOPSIDED = 0.1  # of a sweep's time: how far from its middle the walls that matter are seen
_CREEP = 0.002  # m or rad of unreported motion a second, as far as the wheels' noise goes


def first_estimate(config: Parameters, stamp: int) -> Estimate:
    initial, variances = config.initial, np.zeros(FIXED_SIZE)
    given = Pose.from_vector((*initial.position, *(initial.orientation or (0.0, 0.0, 0.0, 1.0))))
    turn = initial.orientation_sigma if initial.heading_sigma is None else initial.heading_sigma
    variances[PLACE] = np.square((initial.position_sigma, initial.position_sigma, turn))
    variances[TWIST] = _AT_START**2
    velocity, zero = np.zeros(3), np.zeros(3)
    if initial.velocity is not None:
        velocity[:2], variances[TWIST[:2]] = initial.velocity[:2], initial.velocity_sigma**2
    pose = Pose(about_z(heading(given.R)), given.p)
    estimate = Estimate(stamp, pose, velocity, zero, zero, zero, np.diag(variances), zero, 0.0)
    shift, turn = config.calibration.position_tolerance, config.calibration.rotation_tolerance
    return estimate.with_constants(EXTRINSIC, np.array([shift, shift, 0.0, 0.0, 0.0, turn]), considered=True)


def roll(estimate: Estimate, stamp: int, step: Array, wheel_noise: float) -> Estimate:
    """To a later stamp by the wheels' step: x, y and heading in the body as it stood."""
    seconds, R = (stamp - estimate.stamp) / SECOND, estimate.pose.R
    twist = np.array([*R[:2, :2] @ step[:2], step[2]]) / seconds
    jacobian = np.zeros((3, estimate.size))
    jacobian[:2, PLACE[2]] = -twist[1], twist[0]
    motion = math.hypot(*step[:2]) + abs(step[2]) + _CREEP * seconds
    return _advance(estimate, stamp, twist, jacobian, np.full(3, wheel_noise**2 * motion / seconds**2))


def coast(estimate: Estimate, stamp: int, interval: float) -> Estimate:
    """To a later stamp, with velocity and rate of turn kept as the body sees them.

    Those are means over the last `interval` seconds, so after a gap they say little of the present.
    """
    seconds, rate = (stamp - estimate.stamp) / SECOND, -estimate.gyro_bias[2]
    turn = about_z(rate * seconds)[:2, :2]
    twist = np.array([*turn @ estimate.velocity[:2], rate])
    jacobian = np.zeros((3, estimate.size))
    jacobian[:2, TWIST[:2]] = turn
    jacobian[:, TWIST[2]] = twist[1] * seconds, -twist[0] * seconds, -1.0
    return _advance(estimate, stamp, twist, jacobian, AGILITY * max(seconds, 0.5 * (seconds + interval)))


def on_floor(estimate: Estimate) -> Estimate:
    """Without what an inflation has given the core states that are not in use."""
    used = np.ones(estimate.size)
    used[: ORIGIN.start] = 0.0
    used[PLACE + TWIST] = 1.0
    return replace(estimate, covariance=estimate.covariance * np.outer(used, used))


def steady_track(estimate: Estimate) -> PoseTrack:
    """The path through an estimate, for a quarter of a second each way, if nothing changes."""
    track, twist = PoseTrack(), np.concatenate((estimate.velocity, -estimate.gyro_bias))
    for side in (-1, 1):
        track.add(estimate.stamp + side * (SECOND // 4), estimate.pose.plus(side * twist / 4))
    return track


def smear(estimate: Estimate, sweep: LaserSweep) -> Array:
    """The covariance that the wheels' noise gives the fit of a sweep that they deskew.

    A false turn twists walls about the laser, which at a distance looks like a shift as well.
    """
    vx, vy, rate = estimate.covariance[TWIST, TWIST]
    shift = 0.5 * (vx + vy) + rate * (sweep.points**2).sum(axis=1).mean()
    return np.diag([shift, shift, rate]) * (_LOPSIDED * np.ptp(sweep.offsets)) ** 2


def _advance(estimate: Estimate, stamp: int, twist: Array, jacobian: Array, variances: Array) -> Estimate:
    """By a mean velocity and rate of turn, whose error is `jacobian` times the error state, plus noise."""
    seconds, transition = (stamp - estimate.stamp) / SECOND, np.eye(estimate.size)
    by_twist = np.zeros((estimate.size, 3))
    by_twist[PLACE, range(3)], by_twist[TWIST, range(3)], transition[TWIST] = seconds, _SIGNS, 0.0
    transition += by_twist @ jacobian
    vx, vy, rate = twist
    return replace(
        estimate,
        stamp=stamp,
        pose=estimate.pose.plus(np.array([vx, vy, 0.0, 0.0, 0.0, rate]) * seconds),
        velocity=np.array([vx, vy, 0.0]),
        gyro_bias=np.array([0.0, 0.0, -rate]),
        covariance=transition @ estimate.covariance @ transition.T + (by_twist * variances) @ by_twist.T,
    )
