"""What a verifier of loops is given, and what it answers.

A verifier is `verify(source, target, guess, covariance) -> Closure | None`. `source` is the place where the
vehicle is, and `target` the earlier one. `guess` is T_target_source, and `covariance` (6, 6) is that of its
error in the target's axes, already widened, and ordered as in `geometry.pose`. The answer is None unless
exactly one pose within that uncertainty fits. A 2D laser's submaps are level, and only x, y and the turn
about z count.
"""

from dataclasses import dataclass

import numpy as np

from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array


@dataclass(frozen=True, slots=True, eq=False)
class Submap:
    """The scans of neighbouring keyframes, in the frame of the first of them."""

    poses: list[Pose]  # T_submap_sensor; the first is the identity
    scans: list[Array]  # (n, 3) each, in its sensor's frame
    reach: float  # m, the first scan's median range

    def points(self) -> Array:
        """(n, 3) all of them, in the submap's frame."""
        return np.vstack([pose.apply(scan) for pose, scan in zip(self.poses, self.scans, strict=True)])


@dataclass(frozen=True, slots=True, eq=False)
class Closure:
    pose: Pose  # T_target_source
    information: Array  # (6, 6) in the target's axes, zero along what the scans do not show
