"""The profile flown: past records, and the poses from which they were taken.

Each pose is chained to the one before by the motion since a clone, so no correction of the filter leaves a
step in the profile. The chain hangs from the present pose, and what it may have drifted is kept beside it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # Its slow parts are imported with the map.

from trn_nav.filter.state import POSE, Clone, Estimate
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.pose import between, lever_jacobian
from trn_nav.pauses import give_way
from trn_nav.sensors.ground.footprints import Footprints, Sight

MOST_FOOTPRINTS = 160
_LONGEST_STRIDE = 8.0
_SPIKE = 8.0  # times the usual step in a beam's heights


class Station(NamedTuple):
    stamp: int
    pose: Pose  # of the IMU, in the chain's own frame
    drift: Array  # (6,) the sum of the sigmas of all the motions so far, on the axes of position and attitude
    sight: Sight
    rows: Array  # a mask of the footprints that belong to the profile


class Flown(NamedTuple):
    """The profile's n footprints, by one estimate, oldest first."""

    feet: Footprints  # with Jacobians by the present error state
    stamps: Array  # (n,)
    drift: Array  # (n, 3, k) how each moves with unit errors of the chain, of which the state knows nothing

    def only(self, rows: Array) -> Flown:
        return Flown(self.feet.only(rows), self.stamps[rows], self.drift[rows])


@dataclass(frozen=True, slots=True, eq=False)
class Trail:
    stations: tuple[Station, ...] = ()
    last: Array | None = None  # (beams, 3) the newest station's footprints, from its IMU and in its axes
    stride: float = 1.0  # posts between stations. It doubles when the trail is full.
    added: int = 0  # footprints, ever

    @property
    def size(self) -> int:
        return sum(int(station.rows.sum()) for station in self.stations)

    def thinned(self) -> Trail:
        """With room for more. A longer profile tells more than a denser one, until drift spoils it."""
        if self.size <= MOST_FOOTPRINTS:
            return self
        if self.stride < _LONGEST_STRIDE:
            return replace(self, stations=self.stations[::-2][::-1], stride=2.0 * self.stride)
        return replace(self, stations=self.stations[1:])


def extended(
    trail: Trail, estimate: Estimate, name: str, sight: Sight, arms: Array, rows: Array, post: float
) -> tuple[Trail, Estimate]:
    """With a station here, if the footprints have moved on to other posts. `name` is that of the clone.

    `arms` are the footprints from the IMU, in its axes.
    """
    pose, drift, clone = Pose.identity(), np.zeros(6), estimate.clone(name)
    if trail.stations and trail.last is not None and clone is not None:
        motion, by_clone, by_pose = between(clone.pose, estimate.pose)
        ways = (motion.apply(arms[rows])[:, None] - trail.last) @ clone.pose.R[:2].T
        if np.median(np.linalg.norm(ways, axis=2).min(axis=1)) < trail.stride * post:
            return trail, estimate
        jacobian = by_clone @ estimate.select(estimate.span(name)) + by_pose @ estimate.select(POSE)
        jacobian = (clone.pose.R @ jacobian.reshape(2, 3, -1)).reshape(6, -1)
        variances = np.sum(jacobian @ estimate.covariance * jacobian, axis=1).reshape(2, 3)
        variances[:, :2] = variances[:, :2].max(axis=1, keepdims=True)  # The node frame may turn.
        newest = trail.stations[-1]
        pose, drift = newest.pose @ motion, newest.drift + np.sqrt(np.abs(variances)).ravel()
    stations = (*trail.stations, Station(estimate.stamp, pose, drift, sight, rows))
    trail = replace(trail, stations=stations, last=arms[rows], added=trail.added + int(rows.sum()))
    return trail, estimate.with_block(name, Clone(estimate.pose), estimate.select(POSE))


def flown(trail: Trail, estimate: Estimate) -> Flown:
    """At the instant of the newest station. The sensor's errors are taken as they are known now."""
    newest, parts = trail.stations[-1], []
    node_from_chain = estimate.pose @ newest.pose.inverse()
    for station in trail.stations:
        give_way()
        pose = node_from_chain @ station.pose
        feet = station.sight(replace(estimate, pose=pose)).only(station.rows)
        feet.jacobian[:, :, POSE] = feet.jacobian[:, :, POSE] @ lever_jacobian(pose.p - estimate.pose.p)
        parts.append(feet)
    counts = [len(part.points) for part in parts]
    feet = Footprints(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    behind = np.repeat([newest.drift - station.drift for station in trail.stations], counts, axis=0)
    # The rate of drift changes along the way: these are the integrals of the first terms of its series.
    whole = np.maximum(behind[0], 1e-12)
    phase = np.pi * behind / whole
    modes = np.stack((behind, whole * np.sin(phase) / np.pi, whole * np.sin(2 * phase) / (2 * np.pi)), axis=2)
    sensors = feet.points - feet.ranges[:, None] * feet.directions
    by_turn = np.cross((feet.points - 0.5 * (sensors + sensors[-1]))[:, None], np.eye(3))
    by_motion = np.concatenate((np.broadcast_to(np.eye(3), by_turn.shape), by_turn), axis=2)
    drift = (by_motion[..., None] * modes[:, None]).reshape(len(behind), 3, -1)
    return Flown(feet, np.repeat([station.stamp for station in trail.stations], counts), drift)


def telling(feet: Footprints, post: float) -> Array:
    """A mask that leaves out spikes, and all but the newest footprint on each post."""
    kept = np.zeros(len(feet.points), bool)
    cells = np.floor(feet.points[::-1, :2] / post)
    kept[len(kept) - 1 - np.unique(cells, axis=0, return_index=True)[1]] = True
    for beam in np.unique(feet.beams):
        rows = np.flatnonzero(feet.beams == beam)
        if len(heights := feet.points[rows, 2]) > 2:
            usual = np.median(np.abs(np.diff(heights))) + np.sqrt(feet.variances[rows])
            kept[rows] &= (
                np.abs(heights - scipy.ndimage.median_filter(heights, 5, mode="mirror")) < _SPIKE * usual
            )
    return kept
