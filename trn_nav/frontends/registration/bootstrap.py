"""Find the velocity and the vertical from the first scans, when the start is not known.

Dead reckoning from a wrong start differs from the truth by dv t + dg t^2 / 2. The first scans are registered
to each other, those six numbers are fitted to where they land, and the scans are deskewed and registered
again with them.
"""

import numpy as np

from trn_nav.frontends.registration.deskew import deskew
from trn_nav.frontends.registration.icp import register
from trn_nav.frontends.registration.thinning import Sweep
from trn_nav.frontends.registration.voxel_map import VoxelMap
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.records import Prediction, StartHint

_TURN_SIGMA = 0.01  # rad: of the gyro's word on the turn between two scans
_PLACE_SIGMA = 0.02  # m: added to each fit, for the skew that is left


def find_start(voxels: VoxelMap, sweeps: list[Sweep], reckoning: Prediction) -> StartHint:
    """`sweeps` are in time order. The map is used as scratch, and left empty."""
    errors, covariance = np.zeros(6), reckoning.covariance
    for count in (2, 4, len(sweeps)):
        errors, covariance = _refine(voxels, sweeps[:count], reckoning, errors, covariance)
    voxels.clear()
    return StartHint(reckoning.stamp, errors[:3], errors[3:])


def _lever(seconds: float) -> Array:
    return np.kron([seconds, 0.5 * seconds**2], np.eye(3))


def _refine(
    voxels: VoxelMap, sweeps: list[Sweep], reckoning: Prediction, errors: Array, doubt: Array
) -> tuple[Array, Array]:
    """One pass, seeded by `errors`. The fit starts again from the prior, so no scan counts twice."""
    times = reckoning.offsets - reckoning.offsets[0]
    path = reckoning.path.copy()
    path[:, :3] += np.outer(times, errors[:3]) + np.outer(0.5 * times**2, errors[3:])
    fitted, covariance = np.zeros(6), reckoning.covariance
    correction, first, last = Pose.identity(), np.zeros((3, 6)), np.zeros((3, 6))
    voxels.clear()
    for sweep in sweeps:
        offsets = reckoning.offsets - (sweep.stamp - reckoning.stamp) * 1e-9
        knot = int(np.abs(offsets).argmin())
        reckoned, lever = Pose.from_vector(path[knot]), _lever(times[knot])
        points = deskew(sweep.cells, offsets, path, reckoned.R, reckoned.p)
        if not voxels.scans:
            first = lever
        else:
            seed_covariance = _TURN_SIGMA**2 * np.eye(6)
            seed_covariance[:3, :3] += (lever - last) @ doubt @ (lever - last).T
            fit = register(voxels, points, sweep, correction @ reckoned, seed_covariance)
            if fit is None:
                continue
            correction = fit.pose @ reckoned.inverse()
            by_place, by_turn = fit.root[:, :3], fit.root[:, 3:]
            H = by_place @ (lever - first)
            noise = (
                np.eye(len(H))
                + _PLACE_SIGMA**2 * by_place @ by_place.T
                + _TURN_SIGMA**2 * by_turn @ by_turn.T
            )
            gain = np.linalg.solve(H @ covariance @ H.T + noise, H @ covariance).T
            fitted = fitted + gain @ (fit.root @ fit.pose.minus(reckoned) + H @ (errors - fitted))
            covariance = covariance - gain @ H @ covariance
        voxels.insert(points, correction @ reckoned)
        last = lever
    return fitted, covariance
