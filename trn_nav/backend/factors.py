"""From our arrays to GTSAM's objects."""

from typing import Any

import gtsam
import numpy as np

from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array

_ROTATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])


def pose3(pose: Pose) -> Any:
    return gtsam.Pose3(gtsam.Rot3(pose.R), pose.p)


def solved_poses(values: Any) -> list[Pose]:
    return [
        Pose(row[:9].reshape(3, 3), row[9:])
        for row in np.array(gtsam.utilities.extractPose3(values), order="C")
    ]


def gaussian(information: Array) -> Any:
    """The information may be singular. If it is a 3D pose's, translation comes first."""
    if len(information) == 6:
        information = information[_ROTATION_FIRST]
    values, vectors = np.linalg.eigh(information)
    return gtsam.noiseModel.Gaussian.SqrtInformation((vectors * np.sqrt(np.maximum(values, 0.0))).T, False)
