"""The estimator of a ground robot with no IMU: wheel odometry predicts, and the 2D laser corrects."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from trn_nav.estimators.planar import motion as planar_motion
from trn_nav.estimators.planar.intake import LaserIntake, Wheels
from trn_nav.filter.recovery import Patience
from trn_nav.filter.reset import declare_keyframe
from trn_nav.filter.state import POSE, Estimate, Extrinsic, symmetric
from trn_nav.filter.update import inflate_information
from trn_nav.filter.world import nav_state, world_pose
from trn_nav.geometry import Array, Pose
from trn_nav.parameters import Parameters
from trn_nav.records import (
    SECOND,
    Inflation,
    Keyframe,
    LaserScan,
    NavState,
    OdometryPose,
    StaticTransform,
    Update,
)
from trn_nav.sensors.contract import Estimator
from trn_nav.sensors.extrinsics import at_body
from trn_nav.sensors.laser import model as laser
from trn_nav.sensors.laser.matcher import WallFit
from trn_nav.sensors.laser.model import LaserMatch, lift, place_of
from trn_nav.sensors.laser.scans import LaserSweep, PoseTrack, UnusableScan
from trn_nav.sensors.laser.wall_map import MISFIT, RESTARTED, Outline, WallMap
from trn_nav.sensors.odometry import model as odometry
from trn_nav.tally import Tally

_WAIT = SECOND // 2  # for the wheels to catch up with a scan
_RECKONING_PERIOD = SECOND // 10  # between states while the laser is silent
_TRUSTED = 0.5  # the overlap from which a fit outranks a prediction that it contradicts
_AT_ONCE = Patience(1)  # for such a fit: a wheel has slipped, or a stamp is off
# The floor is taken as level, and these say how nearly: variances of height, tilt and vertical speed.
_UNEVEN = np.diag(np.square([0.0, 0.0, 0.01, 0.01, 0.01, 0.0, 0.0, 0.0, 0.01]))
_UNEVEN_EDGE = 0.01 * _UNEVEN[POSE, POSE]


class _Attempt(NamedTuple):
    """A sweep, matched from one prediction."""

    estimate: Estimate
    expected: LaserMatch  # at the predicted pose, with no information
    outline: Outline
    smear: Array
    fit: WallFit | None

    @property
    def trusted(self) -> bool:
        return self.fit is not None and self.fit.overlap > _TRUSTED


class _Outcome(NamedTuple):
    estimate: Estimate
    update: Update
    inflations: Sequence[Inflation] = ()


class PlanarNavigator(Estimator):
    """Stands in for the Navigator and the laser's stage. Each scan gives a state at once, and is final."""

    takes = (LaserScan, OdometryPose, StaticTransform)

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config, tally
        self._intake, self._map, self._wheels = LaserIntake(config, tally), WallMap(config), Wheels(tally)
        self._body = at_body(config)
        self._estimate: Estimate | None = None
        self._provisional = False  # whether the map is of one sweep only
        self._interval = 0.0  # s, over which the estimate's velocity is the mean
        self._wheels_at_scan: int | None = None  # the wheels' newest stamp when the last scan came

    def process(self, record: Any) -> list[Any]:
        intake, wheels = self._intake, self._wheels
        if isinstance(record, StaticTransform):
            intake.extrinsics.add(record)
            return []
        if isinstance(record, LaserScan):
            self._wheels_at_scan = wheels.newest
            if not intake.add(record) and not intake.waiting:
                return self._dead_reckon(record.stamp)
        else:
            extrinsic = intake.extrinsics.in_body(odometry.SOURCE, record.frame, self._body)
            wheels.add(record.stamp, record.pose @ extrinsic.inverse(), intake.heard)
        if self._config.topics.odometry is None and wheels.newest is None:
            return self.finish()
        return self._steps(max(wheels.newest or 0, (intake.heard or 0) - _WAIT)) or self._outlast_laser()

    def finish(self) -> list[Any]:
        return self._steps(math.inf)

    def latest(self, relative: bool = True) -> NavState | None:
        """The state at the last scan, carried on to the wheels' newest pose."""
        estimate, newest = self._estimate, self._wheels.newest
        if estimate is None:
            return None
        if newest is not None and newest > estimate.stamp and (rolled := self._rolled(estimate, newest)):
            estimate = rolled
        return self._state(estimate)

    def _steps(self, stamp: float) -> list[Any]:
        return [record for sweep in self._intake.release(stamp) for record in self._step(sweep)]

    def _outlast_laser(self) -> list[Any]:
        """While the laser is silent, states follow the wheels."""
        heard, then, newest = self._intake.heard, self._wheels_at_scan, self._wheels.newest
        if self._estimate is None or heard is None or then is None or newest is None:
            return []
        stamp = heard + (newest - then) - 2 * _WAIT  # with room for the first scan to come back
        due = stamp - self._estimate.stamp >= _RECKONING_PERIOD and self._rolled(self._estimate, stamp)
        return self._dead_reckon(stamp) if due else []

    def _dead_reckon(self, stamp: int) -> list[Any]:
        """A state with no scan: at this stamp, or at the wheels' if they are just behind it."""
        newest = self._wheels.newest
        if newest is not None and stamp - _WAIT < newest < stamp:
            stamp = newest
        if self._estimate is None or stamp <= self._estimate.stamp:
            return []
        return [self._keep(self._predictions(stamp)[0][0])]

    def _rolled(self, estimate: Estimate, stamp: int) -> Estimate | None:
        step = self._wheels.step(estimate.stamp, stamp)
        if step is None:
            return None
        return planar_motion.roll(estimate, stamp, step, self._config.laser.wheel_noise)

    def _predictions(self, stamp: int) -> list[tuple[Estimate, PoseTrack]]:
        """The estimate at a stamp and the path through it: by the wheels if they can say, then without."""
        if self._estimate is None:
            coasted = planar_motion.first_estimate(self._config, stamp)
            rolled = coasted if self._wheels.step(stamp, stamp) is not None else None
        else:
            coasted = planar_motion.coast(self._estimate, stamp, self._interval)
            rolled = self._rolled(self._estimate, stamp)
        track = planar_motion.steady_track(coasted)
        return [(rolled, self._wheels.track), (coasted, track)] if rolled else [(coasted, track)]

    def _step(self, sweep: LaserSweep) -> list[Any]:
        if self._estimate is not None and sweep.stamp <= self._estimate.stamp:
            self._intake.drop("out of order")
            return []
        predictions = self._predictions(sweep.stamp)
        try:
            (estimate, update, inflations), level, outline = self._fuse(sweep, predictions)
        except UnusableScan as fault:
            self._intake.drop(str(fault))
            return [] if self._estimate is None else [self._keep(predictions[0][0])]
        self._tally.count(laser.SOURCE, "fused" if update.fused else "rejected", update.reason)
        records: list[Any] = [update, *inflations]
        pose = world_pose(estimate, level)[0]
        due = self._map.keyframe_due(place_of(world_pose(estimate, estimate.body)[0]))
        if due:
            estimate, keyframe = declare_keyframe(estimate)
            records.append(_on_uneven_floor(keyframe))
        state = self._keep(estimate)
        return [
            outline.registered(sweep.stamp, sweep.frame, pose, due, state.covariance[POSE, POSE]),
            *records,
            state,
        ]

    def _fuse(
        self, sweep: LaserSweep, predictions: list[tuple[Estimate, PoseTrack]]
    ) -> tuple[_Outcome, Pose, Outline]:
        """From a prediction that the scan bears out, or else from the first. A lost map is begun anew."""
        attempt = self._attempt(sweep, *predictions[0])
        if not attempt.trusted and len(predictions) > 1:
            second = self._attempt(sweep, *predictions[1])
            attempt = second if second.trusted else attempt
        outcome = self._correct(attempt, attempt.fit) if attempt.fit else None
        if outcome and outcome.update.fused:
            self._map.confirm()
            if self._provisional:
                # The first sweep was deskewed before the speed was known. Now that it is, map afresh.
                estimate, smear = outcome.estimate, attempt.smear
                attempt = self._attempt(sweep, estimate, planar_motion.steady_track(estimate))
                self._map.restart(attempt.outline, place_of(attempt.expected.pose))
                outcome = outcome._replace(estimate=laser.drop_anchor(estimate, attempt.expected, smear)[0])
            self._provisional = False
        elif self._map.restart_if_lost(attempt.outline, place_of(attempt.expected.pose)):
            if self._estimate is not None:
                self._tally.note(laser.SOURCE, RESTARTED)
            outcome, self._provisional = (
                _Outcome(*laser.drop_anchor(attempt.estimate, attempt.expected)),
                True,
            )
        if outcome is None:
            raise UnusableScan(MISFIT)
        return outcome, attempt.expected.level, attempt.outline

    def _attempt(self, sweep: LaserSweep, estimate: Estimate, track: PoseTrack) -> _Attempt:
        scan, outline = self._intake.level(sweep, track)
        level = Extrinsic(scan.level.R, scan.level.p, scan.level, planar_motion.EXTRINSIC)
        guess, sigmas = _expected(estimate, level)
        expected = LaserMatch(sweep.stamp, sweep.frame, 0, level, guess)
        fit = self._map.match(outline, place_of(guess), sigmas)
        smear = planar_motion.smear(estimate, sweep) if track is self._wheels.track else np.zeros((3, 3))
        return _Attempt(estimate, expected, outline, smear, fit)

    def _correct(self, attempt: _Attempt, fit: WallFit) -> _Outcome:
        (estimate, expected, outline, smear, _), chance = attempt, self._config.filter.gate
        information = inflate_information(fit.information, smear)
        match = replace(expected, pose=lift(fit.place), information=symmetric(information))
        corrected, update = laser.correct(estimate, match, chance)
        inflations: list[Inflation] = []
        if update.fused or attempt.trusted:
            corrected, inflations = laser.settle(corrected, match, update, _AT_ONCE)
        if inflations:
            self._tally.note(laser.SOURCE, "believed against the prediction")
            corrected, update = laser.correct(planar_motion.on_floor(corrected), match, chance)
        if update.fused and self._map.insertion_due(outline, fit):
            pose = laser.predict(corrected, match.level)[0]
            share, drift = self._map.insert(outline, fit, place_of(pose))
            match = replace(match, pose=pose, inserted=True, share=share, drift=drift)
        return _Outcome(laser.follow_map(corrected, match), update, inflations)

    def _keep(self, estimate: Estimate) -> NavState:
        self._interval = (estimate.stamp - (self._estimate or estimate).stamp) / SECOND
        self._estimate = estimate
        return self._state(estimate)

    def _state(self, estimate: Estimate) -> NavState:
        """The filter's velocity is a mean since the last scan, so the present one is less certain."""
        state = nav_state(estimate, self._config.frames.body)
        vx, vy, rate = planar_motion.AGILITY * self._interval / 3
        relative = state.relative
        return replace(
            state,
            relative=relative and replace(relative, covariance=relative.covariance + _UNEVEN[POSE, POSE]),
            gyro_bias=np.zeros(3),
            covariance=state.covariance + _UNEVEN + np.diag([0.0] * 6 + [vx, vy, 0.0]),
            angular_rate_covariance=state.angular_rate_covariance + rate * np.eye(3),
        )


def _expected(estimate: Estimate, level: Pose) -> tuple[Pose, Array]:
    """T_map_level, and the sigmas of its x, y and heading."""
    if estimate.clone(laser.ANCHOR) is None:
        return Pose.identity(), np.zeros(3)
    pose, jacobian = laser.predict(estimate, level)
    rows = laser.PLANE @ jacobian
    return pose, np.sqrt(np.abs((rows @ estimate.covariance * rows).sum(axis=1)))


def _on_uneven_floor(keyframe: Keyframe) -> Keyframe:
    edge_covariance = keyframe.edge_covariance + (_UNEVEN_EDGE if keyframe.index else 0.0)
    return replace(
        keyframe, covariance=keyframe.covariance + _UNEVEN[POSE, POSE], edge_covariance=edge_covariance
    )
