"""A state in the frames other than odom: in the map, relative to its keyframe, and on the planet."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.geometry.pose import Pose, level_part, lever_jacobian, rotate_errors
from trn_nav.geometry.rotations import Array
from trn_nav.outputs.globe import GeodeticFix, fix_of
from trn_nav.outputs.odometry import Odometry, odometry_of
from trn_nav.records import Keyframe, MapCorrection, NavState

IN_MAP, RELATIVE, FIX = TOPICS = ("map_odometry", "relative_odometry", "fix")  # each under trn_nav/
_MOST_BOW = 1.5  # the mean of (1 - cos)^2 over all headings


class OtherFrames:
    """Of one run."""

    def __init__(self, config: Config) -> None:
        self._map = config.frames.map
        self.site = config.site  # of the map frame, once there is one
        self.map_from_world = Pose.identity()
        self._graph: tuple[Array, Keyframe] | None = None

    def correct(self, correction: MapCorrection, newest: Keyframe | None) -> None:
        """`newest` is the last keyframe that the pose graph had."""
        self.map_from_world, covariance = correction.pose, correction.covariance
        self._graph = (covariance, newest) if covariance is not None and newest else None

    def views(
        self, state: NavState, wanted: Collection[str] = TOPICS
    ) -> Iterator[tuple[str, Odometry | GeodeticFix]]:
        """What each of these topics says of a state, if anything. No work is done for the others."""
        site = self.site if FIX in wanted else None
        relative = state.relative if RELATIVE in wanted else None
        if not (site or relative or IN_MAP in wanted):
            return
        in_world = odometry_of(state, self._map)
        if relative:
            frame = f"keyframe_{relative.keyframe}"
            yield RELATIVE, _with_pose(replace(in_world, frame=frame), relative.pose, relative.covariance)
        if site or IN_MAP in wanted:
            in_map = _with_pose(in_world, *self._in_map(state, in_world.covariances[0]))
            if IN_MAP in wanted:
                yield IN_MAP, in_map
            if site:
                yield FIX, fix_of(in_map, site)

    def _in_map(self, state: NavState, covariance: Array) -> tuple[Pose, Array]:
        """Where the pose graph has a say, its doubt of its newest keyframe stands in for the filter's.

        To that comes the way since: the edges that have yet to settle, each taken to be like the last that
        has, and the pose relative to the present keyframe. The tilt stays the filter's.
        """
        moved, relative = self.map_from_world, state.relative
        pose, turn = moved @ state.pose, rotate_errors(moved.R)
        covariance = turn @ covariance @ turn.T
        if self._graph is None or relative is None:
            return pose, covariance
        of_world, newest = self._graph
        last = moved @ newest.pose
        edges = max(relative.keyframe - newest.index, 0) * newest.edge_covariance
        parts = (
            (of_world, pose.p - moved.p),
            (level_part(edges, last.R), 0.5 * (pose.p - last.p)),
            (level_part(relative.covariance, pose.R @ relative.pose.R.T), np.zeros(3)),
        )
        total = np.zeros((6, 6))
        for part, arm in parts:
            total += (lever := lever_jacobian(arm)) @ part @ lever.T
        # An error of heading swings the body along an arc, which parts from its tangent by about r (1 - cos).
        variance = max(total[5, 5], 1e-12)
        radius = np.hypot(total[0, 5], total[1, 5]) / variance
        total[:2, :2] += min(0.75 * variance**2, _MOST_BOW) * radius**2 * np.eye(2)
        total[3:5, 3:5] = covariance[3:5, 3:5]
        return pose, total


def _with_pose(odometry: Odometry, pose: Pose, covariance: Array) -> Odometry:
    """The twist is in the body's axes, and so the same in every frame."""
    return replace(
        odometry, pose=pose.to_vector(), covariances=np.array((covariance, odometry.covariances[1]))
    )
