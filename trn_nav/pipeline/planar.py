"""The estimator of a ground robot with no IMU: wheel odometry predicts, and the 2D laser corrects."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.filter.reset import declare_keyframe
from trn_nav.filter.state import POSE, Estimate
from trn_nav.filter.world import nav_state, world_pose
from trn_nav.frontends.laser.intake import Intake
from trn_nav.frontends.laser.scans import LaserScan, Sweep, UnusableScan
from trn_nav.frontends.laser.track import LevelScan, Track
from trn_nav.frontends.laser.tracker import MISFIT, Outline, Tracker
from trn_nav.geometry.pose import Pose
from trn_nav.measurements import laser, odometry
from trn_nav.measurements.laser import LaserMatch, lift, place_of
from trn_nav.pipeline import planar_motion
from trn_nav.pipeline.planar_wheels import Wheels
from trn_nav.records import SECOND, Keyframe, NavState, StaticTransform, Update
from trn_nav.tally import Tally

_WAIT = SECOND // 2  # for the wheels to catch up with a scan, or a scan with the wheels
_TRUSTED = 0.5  # the overlap from which a fit outranks a prediction that it contradicts
# The floor is taken as level, and these say how nearly: variances of height, tilt and vertical speed.
_UNEVEN = np.diag(np.square([0.0, 0.0, 0.01, 0.01, 0.01, 0.0, 0.0, 0.0, 0.01]))
_UNEVEN_EDGE = 0.01 * _UNEVEN[POSE, POSE]
_NOTHING = np.zeros((3, 3))


class PlanarNavigator:
    """Stands in for the Navigator and the laser's stage. Each scan gives a state at once, and is final."""

    takes = (LaserScan, odometry.OdometryPose, StaticTransform)

    def __init__(self, config: Config, tally: Tally) -> None:
        self._config, self._tally = config, tally
        self._intake, self._tracker, self._wheels = Intake(config, tally), Tracker(config), Wheels(tally)
        self._estimate: Estimate | None = None
        self._interval = 0.0  # s, over which the estimate's velocity is the mean
        self._heard = 0  # the newest scan's stamp

    def process(self, record: Any) -> list[Any]:
        if isinstance(record, StaticTransform):
            self._intake.tree.add(record)
            return []
        if isinstance(record, LaserScan):
            self._heard = max(self._heard, record.stamp)
            if not self._intake.add(record) and not self._intake.waiting:
                return self._go_blind(record.stamp)
        else:
            mount = self._intake.mount(odometry.SOURCE, record.frame, self._config.frames.body)
            self._wheels.add(record.stamp, record.pose @ mount.inverse(), self._heard)
        if self._config.topics.odometry is None and self._wheels.newest is None:
            return self.finish()
        records = self._steps(max(self._wheels.newest or 0, self._heard - _WAIT))
        return records or self._outlast_laser()

    def finish(self) -> list[Any]:
        return self._steps(math.inf)

    def latest(self) -> NavState | None:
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
        estimate, newest = self._estimate, self._wheels.newest
        if estimate is None or newest is None or not 3 * _WAIT < newest - estimate.stamp < 20 * _WAIT:
            return []
        return self._go_blind(newest - 2 * _WAIT)

    def _go_blind(self, stamp: int) -> list[Any]:
        if self._estimate is not None and self._wheels.newest is not None:
            stamp = min(stamp, self._wheels.newest)
        if self._estimate is None or stamp <= self._estimate.stamp:
            return []
        return [self._keep(self._predictions(stamp)[0][0])]

    def _rolled(self, estimate: Estimate, stamp: int) -> Estimate | None:
        step = self._wheels.step(estimate.stamp, stamp)
        return (
            None
            if step is None
            else planar_motion.roll(estimate, stamp, step, self._config.laser.wheel_noise)
        )

    def _predictions(self, stamp: int) -> list[tuple[Estimate, Track]]:
        """The estimate at a stamp and the path through it: by the wheels if they can say, then without."""
        if self._estimate is None:
            coasted = planar_motion.first_estimate(self._config, stamp)
            rolled = coasted if self._wheels.step(stamp, stamp) is not None else None
        else:
            coasted, rolled = planar_motion.coast(self._estimate, stamp), self._rolled(self._estimate, stamp)
        track, twist = Track(), np.concatenate((coasted.velocity, -coasted.gyro_bias))
        for side in (-1, 1):
            track.add(stamp + side * SECOND // 4, coasted.pose.plus(side * twist / 4))
        return [(rolled, self._wheels.track), (coasted, track)] if rolled else [(coasted, track)]

    def _step(self, sweep: Sweep) -> list[Any]:
        if self._estimate is not None and sweep.stamp <= self._estimate.stamp:
            self._intake.drop("out of order")
            return []
        predictions = self._predictions(sweep.stamp)
        try:
            estimate, scan, outline, update = self._fuse(sweep, predictions)
        except UnusableScan as fault:
            self._intake.drop(str(fault))
            return [] if self._estimate is None else [self._keep(predictions[0][0])]
        self._tally.count(laser.SOURCE, "fused" if update.fused else "rejected", update.reason)
        records: list[Any] = [update]
        pose = world_pose(estimate, scan.level)[0]
        due = self._tracker.keyframe_due(place_of(world_pose(estimate, estimate.body)[0]))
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
        self, sweep: Sweep, predictions: list[tuple[Estimate, Track]]
    ) -> tuple[Estimate, LevelScan, Outline, Update]:
        """From the first prediction with which the scan fits the map; failing all, begin a new map."""
        tried = []
        for estimate, track in predictions:
            scan, outline = self._intake.level(sweep, track, self._config.frames.body)
            anchored = estimate.clone(laser.ANCHOR) is not None
            guess = laser.predict(estimate, scan.level)[0] if anchored else Pose.identity()
            match = LaserMatch(
                sweep.stamp, sweep.frame, 0, scan.level, guess, _NOTHING, False, _NOTHING, _NOTHING, False
            )
            if (fit := self._tracker.match(outline, place_of(guess))) is None:
                tried.append((estimate, scan, outline, match))
                continue
            match = replace(match, pose=lift(fit.place), information=fit.information)
            corrected, update = laser.correct(estimate, match, self._config.filter.gate)
            if not update.fused and fit.overlap > _TRUSTED:
                self._tally.note(laser.SOURCE, "believed against the prediction")
                miss = match.pose.minus(guess)
                slipped = estimate.widened(POSE, np.diag([miss[:2] @ miss[:2]] * 2 + [0, 0, 0, miss[5] ** 2]))
                corrected, update = laser.correct(slipped, match, self._config.filter.gate)
            if update.fused and self._tracker.insertion_due(outline, fit):
                pose = laser.predict(corrected, scan.level)[0]
                share, drift = self._tracker.insert(outline, fit, place_of(pose))
                corrected = laser.follow_map(
                    corrected, replace(match, pose=pose, inserted=True, share=share, drift=drift)
                )
            return corrected, scan, outline, update
        estimate, scan, outline, match = tried[0]
        if not self._tracker.restart_if_lost(outline, place_of(match.pose)):
            raise UnusableScan(MISFIT)
        if self._estimate is not None:
            self._tally.note(laser.SOURCE, "map restarted")
        estimate, update = laser.drop_anchor(estimate, match)
        return estimate, scan, outline, update

    def _keep(self, estimate: Estimate) -> NavState:
        self._interval = (estimate.stamp - (self._estimate or estimate).stamp) / SECOND
        self._estimate = estimate
        return self._state(estimate)

    def _state(self, estimate: Estimate) -> NavState:
        """The filter's velocity is a mean since the last scan, so the present one is less certain."""
        state, (vx, vy, rate) = (
            nav_state(estimate, self._config.frames.body),
            planar_motion.AGILITY * self._interval / 3,
        )
        return replace(
            state,
            gyro_bias=np.zeros(3),
            covariance=state.covariance + _UNEVEN + np.diag([0.0] * 6 + [vx, vy, 0.0]),
            angular_rate_covariance=state.angular_rate_covariance + rate * np.eye(3),
        )


def _on_uneven_floor(keyframe: Keyframe) -> Keyframe:
    edge_covariance = keyframe.edge_covariance + (_UNEVEN_EDGE if keyframe.index else 0.0)
    return replace(
        keyframe, covariance=keyframe.covariance + _UNEVEN[POSE, POSE], edge_covariance=edge_covariance
    )
