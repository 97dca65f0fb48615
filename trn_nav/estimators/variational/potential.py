"""The potential that measurements put a pose in: Wahba's cost, and a spring on the beacons' centroid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, best_rotation

# K's eigenvalues must differ for the three half-turns to be the only other equilibria.
_SPECTRUM = np.array([0.6, 0.8, 1.0])
# An axis with less than this share of the widest one's scatter is weighted down: it shows mostly noise.
_THIN = 0.02
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, slots=True, eq=False)
class Potential:
    """Of unit stiffness. It is as large for any number of beacons, since only their moments matter."""

    profile: Array  # (3, 3) Gamma = D W L^T, world by body
    seen: Array  # (3,) the beacons' centroid as measured in the body
    mapped: Array  # (3,) the same in the world
    complete: bool  # whether it has a single lowest pose
    levelled: bool  # whether the vertical is among its vectors
    by_beacons: bool = False  # whether the beacons alone fix the attitude

    @staticmethod
    def of(
        seen: Array, mapped: Array, up: Array | None, second: tuple[Array, Array] | None = None
    ) -> Potential:
        """From one or more beacons, as rows in the body and in the world, and the vertical in the body.

        An accelerometer shows the vertical only while the vehicle does not accelerate, so `up` counts only
        where the beacons leave a turn open. Iron bends a magnetometer's vector, given in the world and in the
        body as `second`, so that counts only where a turn is open still.
        """
        seen_centre, mapped_centre = seen.sum(axis=0) / len(seen), mapped.sum(axis=0) / len(seen)
        # A sum over all pairs of beacons is, but for a factor, this sum over offsets from the centroid.
        offsets = mapped - mapped_centre
        scale = max(float(np.vdot(offsets, offsets)), 1e-12)
        scatter, profile = offsets.T @ offsets / scale, offsets.T @ (seen - seen_centre) / scale
        spread, axes = np.linalg.eigh(scatter)
        by_beacons = _spans_a_plane(spread)
        for pair in (None if up is None else (_UP, up), second):
            if pair is not None and not _spans_a_plane(spread):
                scatter, profile = scatter + np.outer(pair[0], pair[0]), profile + np.outer(*pair)
                spread, axes = np.linalg.eigh(scatter)
        levelled = up is not None and not by_beacons
        # This is the W that gives K = D W D^T the same eigenvalues whatever the beacons' layout.
        weights = _SPECTRUM / np.maximum(spread, _THIN * max(spread[2], 1.0 / 3.0))
        profile = (axes * weights) @ axes.T @ profile
        return Potential(profile, seen_centre, mapped_centre, _spans_a_plane(spread), levelled, by_beacons)

    def carried(self, motion: Pose) -> Potential:
        """As the body would measure it after a motion, T_before_after."""
        seen = (self.seen - motion.p) @ motion.R
        return Potential(
            self.profile @ motion.R, seen, self.mapped, self.complete, self.levelled, self.by_beacons
        )

    def gap(self, pose: Pose) -> Array:
        """y: from where a pose puts the centroid to where the map has it."""
        return self.mapped - pose.apply(self.seen)

    def lowest(self) -> Pose:
        """The pose at which the estimator comes to rest."""
        R = best_rotation(self.profile)
        return Pose(R, self.mapped - R @ self.seen)


def _spans_a_plane(spread: Array) -> bool:
    return bool(spread[1] > _THIN * spread[2])
