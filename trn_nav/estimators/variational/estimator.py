"""One record on from a state: dead-reckon by the measured twist, relax in the potential, take the record in.

Which of the paper's forms runs follows from what arrives. The gyro gives the rate and a Doppler sensor the
velocity; whatever neither gives comes from how the beacons move.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trn_nav.estimators.variational.compass import learnt, second_vector
from trn_nav.estimators.variational.doppler import along_rays, take_bulk, take_rates
from trn_nav.estimators.variational.integrator import Integrator
from trn_nav.estimators.variational.potential import Potential
from trn_nav.estimators.variational.state import VariationalState
from trn_nav.estimators.variational.tracks import VERTICAL, Tracks
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, exp, from_quaternion, left_jacobian, skew
from trn_nav.parameters import Initial, Parameters
from trn_nav.records import BulkVelocity, ImuSample, MagneticField, Sightings
from trn_nav.sensors.landmarks.audit import by_shape
from trn_nav.sensors.landmarks.landmark_map import LandmarkMap
from trn_nav.sensors.landmarks.model import MISPLACED, NO_MATCH, identify
from trn_nav.sensors.magnetometer import DISTURBED, MICRO

Observation = ImuSample | BulkVelocity | MagneticField | Sightings

_PIVOT_REACH = 10.0  # m: with the beacons further from the pivot, their spring would fight every turn
_LONGEST_GAP = 30.0  # m: a wider one is closed at once, since its pull would set the attitude spinning
_FREE_FALL = 0.5  # m/s^2: a smaller specific force shows no vertical
_ANYWHERE = np.diag([1e12] * 3 + [10.0] * 3)
_NEARBY = 0.08  # of the landmarks' spacing: a sigma that still leaves each sighting one candidate
_SIGMAS, _STRETCH = 8.0, 0.05  # how far a distance between two beacons may be from the map's
_MOST_BEACONS, _FURTHEST, _LONGEST_SWEEP = 1000, 1e7, 10.0  # in one sighting; m; s
_TURN = {ImuSample: 0, BulkVelocity: 1, MagneticField: 2, Sightings: 3}  # at one stamp


def order(record: Observation) -> tuple[int, int, str]:
    return record.stamp, _TURN[type(record)], record.frame


class VariationalEstimator:
    def __init__(self, config: Parameters, landmarks: LandmarkMap) -> None:
        self._initial, self._parameters = config.initial, config.variational
        given = config.landmarks
        self._landmarks, self._sigma = landmarks, given.shape_sigma
        self._doppler, self._magnetometer = given.doppler, config.magnetometer
        self._integrator = Integrator(config.variational)

    def first(self, stamp: int) -> VariationalState:
        """Without `initial.orientation`, the first sighting that fixes a whole pose will place the body."""
        initial, start = self._initial, None
        twist = np.array([self._parameters.initial_rate or np.zeros(3), np.zeros(3)])
        if initial.orientation is not None:
            start = Pose(from_quaternion(np.array(initial.orientation)), np.array(initial.position))
            twist[1] = np.array(initial.velocity or np.zeros(3)) @ start.R
        pose = start or Pose.identity()
        return VariationalState(stamp, pose, start, twist, np.zeros((2, 3)), pose.p)

    def step(self, state: VariationalState, record: Observation, mount: Pose) -> tuple[VariationalState, str]:
        """The state at the record's stamp, and why the record was of no use; empty if it was.

        `mount` is T_body_sensor. An ImuSample is in the body's axes already.
        """
        if isinstance(record, ImuSample):
            return self._take_imu(self._advance(state, record.stamp, record), record), ""
        state = self._advance(state, record.stamp, None)
        if isinstance(record, BulkVelocity):
            return take_bulk(state, record, mount)
        if isinstance(record, MagneticField):
            return self._take_field(state, mount.R @ record.field / MICRO)
        return self._take_sightings(state, record, mount)

    def _advance(self, state: VariationalState, stamp: int, sample: ImuSample | None) -> VariationalState:
        if stamp == state.stamp:
            return state
        dt, (rate, velocity), before = (stamp - state.stamp) * 1e-9, state.twist, state.live_imu()
        turn = rate * dt
        if before and self._parameters.gyro:
            if sample:  # the old rate has been held since the last sample: make up for its change
                share = 1.0 if sample.averaged else 0.5
                turn = turn + share * (stamp - before.stamp) * 1e-9 * (sample.angular_rate - rate)
            motion = Pose(exp(turn), velocity * dt)
            velocity = velocity @ motion.R
        else:
            motion = Pose(exp(turn), left_jacobian(turn) @ velocity * dt)
        pose, phi, potential = state.pose @ motion, state.phi, state.potential
        if potential is not None:
            potential = potential.carried(motion)
            if state.start is not None:
                pose, phi = self._integrator.relax(pose, phi, potential, state.pivot, dt)
        return replace(
            state,
            stamp=stamp,
            pose=pose,
            twist=np.array([rate, velocity]),
            phi=phi,
            potential=potential,
            tracked=state.tracked @ motion,
            magnetic=state.magnetic and (state.magnetic[0], state.magnetic[1] @ motion.R),
        )

    def _take_field(self, state: VariationalState, reading: Array) -> tuple[VariationalState, str]:
        """It joins the potential at the next sighting."""
        compass, potential, given = state.compass, state.potential, self._magnetometer
        if potential and potential.by_beacons and state.tracks.in_view(state.stamp)[0].size:
            compass = learnt(compass, state.stamp, potential.lowest().R, reading, given)
        if compass and compass.disturbed(reading, _vertical(state.live_imu()), given):
            return replace(state, compass=compass), DISTURBED
        return replace(state, compass=compass, magnetic=(state.stamp, reading)), ""

    def _take_imu(self, state: VariationalState, sample: ImuSample) -> VariationalState:
        if not self._parameters.gyro:
            return replace(state, imu=sample)
        phi = state.phi
        if state.imu is None and state.start is not None and self._parameters.initial_rate is not None:
            phi = np.array([state.pose.R @ (sample.angular_rate - state.twist[0]), phi[1]])
        return replace(state, imu=sample, twist=np.array([sample.angular_rate, state.twist[1]]), phi=phi)

    def _take_sightings(
        self, state: VariationalState, sightings: Sightings, mount: Pose
    ) -> tuple[VariationalState, str]:
        guess = _last_measured(state) if sightings.ids.min() < 0 else None
        rows = associate(sightings, self._landmarks, guess and guess @ mount, self._sigma)
        known = rows >= 0
        if not known.any():
            return state, NO_MATCH
        rows, seen = rows[known], mount.apply(sightings.positions[known])
        seen = seen - sightings.offsets[known, None] * _apparent_motion(seen, state.twist)
        testimony = by_shape(rows, seen, self._landmarks, self._sigma)
        state = replace(state, audit=state.audit.after(state.stamp, testimony))
        trusted = state.audit.trusts(rows) & (testimony.fits if testimony else True)
        if not trusted.any():
            return state, MISPLACED
        rows, seen = rows[trusted], seen[trusted]
        kept = rigid(rows, seen, self._landmarks.positions[rows], self._sigma)
        if not kept.any():
            return state, "not spaced as in the map"
        state, used = self._follow(state, rows[kept], seen[kept]), np.flatnonzero(known)[trusted][kept]
        if self._doppler and not np.isnan(rates := sightings.range_rates[used]).all():
            state = take_rates(state, along_rays(seen[kept], mount.p), rates, sightings.rate_sigmas[used])
        return _placed(state), ""

    def _follow(self, state: VariationalState, keys: Array, seen: Array) -> VariationalState:
        """Renew the tracks, and from them the potential and the part of the twist that no sensor gives."""
        imu = state.live_imu()
        steadied, up = imu is not None and self._parameters.gyro, _vertical(imu)
        tracks = state.tracks.carried(state.tracked, steadied) if steadied == state.steadied else Tracks()
        twist = state.twist * [[not steadied], [1.0]]
        expected = _apparent_motion(seen, twist)
        if up is not None and not steadied:
            keys, seen = np.append(keys, VERTICAL), np.vstack((seen, up))
            expected = np.vstack((expected, up @ skew(twist[0])))
        tracks = tracks.updated(state.stamp, keys, seen, expected, self._parameters.cutoff)
        rows, in_view = tracks.in_view(state.stamp)
        field = state.live_field()
        second = None if field is None else second_vector(state.compass, field, up, self._magnetometer)
        potential = Potential.of(in_view, self._landmarks.positions[rows], up, second)
        if steadied:
            twist = np.array([state.twist[0], tracks.velocity(state.stamp)])
        else:
            twist = tracks.twist(state.stamp, state.twist, potential.levelled)
        twist[1] += state.shown_by_doppler() @ (state.twist[1] - twist[1])
        return replace(
            state,
            twist=twist,
            potential=potential,
            tracks=tracks,
            tracked=Pose.identity(),
            steadied=steadied,
            rates=(0, 0),
        )


def _apparent_motion(points: Array, twist: Array) -> Array:
    """How still points move in the body: a x Omega - nu."""
    return points @ skew(twist[0]) - twist[1]


def _vertical(imu: ImuSample | None) -> Array | None:
    if imu is None or (size := np.linalg.norm(imu.specific_force)) < _FREE_FALL:
        return None
    return imu.specific_force / size


def _last_measured(state: VariationalState) -> Pose | None:
    """The best pose to name markers by. The estimate itself may still be on its way there."""
    if state.potential is not None and state.potential.complete:
        return state.potential.lowest()
    return state.pose if state.start is not None else None


def _placed(state: VariationalState) -> VariationalState:
    """Keep the pose and the pivot within the integrator's reach of a new potential."""
    potential = state.potential
    assert potential is not None
    state = replace(state, pose=state.pose.plus(np.zeros(6)))  # or hours of rounding would add up in R
    if state.start is None:
        if not potential.complete:
            return state
        pose = potential.lowest()
        state = replace(state, pose=pose, start=pose @ state.pose.inverse())
    if np.linalg.norm(gap := potential.gap(state.pose)) > _LONGEST_GAP:
        state = replace(state, pose=Pose(state.pose.R, state.pose.p + gap))
    if np.linalg.norm(potential.mapped - state.pivot) > _PIVOT_REACH:
        state = replace(state, pivot=potential.mapped)
    return state


def associate(sightings: Sightings, landmarks: LandmarkMap, guess: Pose | None, sigma: float) -> Array:
    """Each beacon's row in the map, or -1: by id, else near a guess of T_world_sensor, else by shape.

    This estimator has no covariance to gate with, so geometry must do.
    """
    if guess is not None:
        nearby = np.diag([(_NEARBY * min(landmarks.spacing, 100.0)) ** 2] * 3 + [0.0] * 3)
        rows = identify(sightings, landmarks, guess, nearby, sigma)
        if 2 * (rows >= 0).sum() > len(rows):
            return rows
    return identify(sightings, landmarks, guess or Pose.identity(), _ANYWHERE, sigma)


def rigid(rows: Array, seen: Array, mapped: Array, sigma: float) -> Array:
    """Which beacons lie as far from each other as the map says. This holds whatever the pose.

    The worst go first, and all that are equally bad, since nothing tells which of those is wrong.
    """
    apart, should = (np.linalg.norm(points[:, None] - points, axis=2) for points in (seen, mapped))
    clash = (np.abs(apart - should) > _SIGMAS * sigma + _STRETCH * should) | (rows[:, None] == rows)
    np.fill_diagonal(clash, False)
    kept = np.ones(len(rows), bool)
    while (clashes := (clash & kept).sum(axis=1) * kept).any():
        kept &= clashes < clashes.max()
    return kept


def usable(sightings: Sightings) -> bool:
    """Whether it holds beacons, all of them at a possible place and time."""
    return bool(
        0 < len(sightings.ids) <= _MOST_BEACONS
        and np.abs(sightings.positions).max() < _FURTHEST
        and np.abs(sightings.offsets).max() < _LONGEST_SWEEP
    )


def find_start(
    config: Parameters,
    landmarks: LandmarkMap,
    samples: Sequence[ImuSample],
    sightings: Sequence[tuple[Sightings, Pose]],
) -> Pose | None:
    """A start for the MEKF: T_world_body at the first sample, or None if sightings never fix a whole pose.

    Each sighting comes with its mount in the body. The estimator runs until its potential has
    one lowest pose, which dead reckoning then takes back to the first sample.
    """
    first = min(samples, key=order)
    inputs: list[tuple[Observation, Pose]] = [(sample, first.mount) for sample in samples]
    inputs += [(seen, mount) for seen, mount in sightings if usable(seen)]
    estimator = VariationalEstimator(config.model_copy(update={"initial": Initial()}), landmarks)
    state = estimator.first(first.stamp)
    for record, mount in sorted(inputs, key=lambda pair: order(pair[0])):
        if first.stamp <= record.stamp and state.start is None:
            state, _ = estimator.step(state, record, mount)
    return state.start
