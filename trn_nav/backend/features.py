"""Global registration with Open3D: a rough pose from the clouds' shapes, with no guess."""

from typing import Any

import numpy as np
import open3d

from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array

_registration: Any = open3d.pipelines.registration
_FEWEST_POINTS = 30


def align(source: Array, target: Array, voxel: float) -> list[Pose]:
    """T_target_source by FPFH features and fast global registration, or nothing. It may well be wrong.

    Open3D's RANSAC is not used, since its threads make the result differ from run to run.
    """
    with open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
        clouds = [_thinned(points, voxel) for points in (source, target)]
        if min(len(cloud.points) for cloud in clouds) < _FEWEST_POINTS:
            return []
        around = open3d.geometry.KDTreeSearchParamHybrid(6.0 * voxel, 100)
        features = [_registration.compute_fpfh_feature(cloud, around) for cloud in clouds]
        open3d.utility.random.seed(0)
        option = _registration.FastGlobalRegistrationOption(
            use_absolute_scale=True, maximum_correspondence_distance=voxel
        )
        result = _registration.registration_fgr_based_on_feature_matching(*clouds, *features, option)
    matrix = np.array(result.transformation)
    return [Pose(matrix[:3, :3].copy(), matrix[:3, 3].copy())] if np.isfinite(matrix).all() else []


def _thinned(points: Array, voxel: float) -> Any:
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points)).voxel_down_sample(voxel)
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamHybrid(2.5 * voxel, 30))
    cloud.orient_normals_towards_camera_location()
    return cloud
