"""Point-to-plane ICP of a view against a known surface, and the reasons why that may give no fix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import scipy  # Its slow parts are imported with the map.

from trn_nav.geometry.pose import Pose, lever_jacobian
from trn_nav.geometry.rotations import Array
from trn_nav.maps.surface import Contact, Surface, local_planes
from trn_nav.records import RegisteredScan
from trn_nav.sensors.lidar.registration.evidence import Evidence, weigh
from trn_nav.sensors.lidar.registration.icp import spread_out
from trn_nav.sensors.lidar.registration.matching import ARM, JACOBIAN, MATCH_ROWS, RESIDUAL, TILTS, VARIANCE

_POINTS = 12_000
_LEAST_SCATTER, _MOST_SCATTER = 0.005, 0.03  # m; of the radius, past which a scan shows no surface

WORST_FIT = 2.5  # the fit error that marks a fault
_MOST_STEPS = 25
_SEEN = 4.0  # how many times the normals' noise a direction's information must be
_LEAST_COVER, _FEWEST_POINTS = 0.3, 30
_ONE_SIGMA = 0.683  # the share of a normal error within it


@dataclass(frozen=True, slots=True, eq=False)
class ScanView:
    """What is matched with the map: one scan or several, about their own centre.

    Its frame has the world's axes as the filter has them, and its origin among the points. A small turn about
    a sensor far above the ground is mostly a shift. About the points, the two come apart.
    """

    points: Array  # (n, 3)
    pose: Pose  # T_world_view, as predicted
    covariance: Array  # (6, 6) of that
    sensor: Pose  # T_view_sensor, of the newest scan
    radius: float  # m, the points' RMS distance from the origin
    scatter: float  # m, of the points about the surface that they show

    @staticmethod
    def of(scans: Sequence[RegisteredScan]) -> "ScanView":
        newest = scans[-1]
        points = np.concatenate([s.pose.apply(spread_out(s.points, _POINTS // len(scans))) for s in scans])
        pose = Pose(np.eye(3), np.median(points, axis=0))
        points = points - pose.p
        ranges = np.linalg.norm(points, axis=1)
        near = ranges <= 5.0 * np.median(ranges)  # a few far returns must not set every size
        radius = max(math.sqrt(np.mean(ranges[near] ** 2)), 1e-3)
        neighbours = scipy.spatial.KDTree(newest.points, balanced_tree=False).query(
            spread_out(newest.points, 200), 8
        )[1]
        thickness = float(np.median(local_planes(newest.points[neighbours])[2][:, 0]))
        lever = lever_jacobian(pose.p - newest.pose.p)
        return ScanView(
            points[near], pose, lever @ newest.covariance @ lever.T, pose.inverse() @ newest.pose, radius,
            max(min(thickness, _MOST_SCATTER * radius), _LEAST_SCATTER),
        )  # fmt: skip

    def point_sigma(self, covariance: Array) -> float:
        """How far the points may be misplaced, at one sigma, if their pose has this covariance."""
        shift, turn = (np.linalg.eigvalsh(covariance[part, part])[-1] for part in (slice(0, 3), slice(3, 6)))
        return math.sqrt(max(shift + turn * self.radius**2, 0.0))

    def moved(self, error: Array) -> float:
        """How far an error of the pose moves the points."""
        return math.sqrt(error[:3] @ error[:3] + error[3:] @ error[3:] * self.radius**2)


def cells(points: Array, size: float) -> Array:
    """A number for the cube that each point is in. It repeats only two million cubes away."""
    return (np.floor(points / size).astype(np.int64) & (1 << 21) - 1) @ np.array([1, 1 << 21, 1 << 42])


class Fault(Enum):
    """A short reason to count, and what to tell the user."""

    OFF_MAP = "off the map", "the map has no data where the scans should be. Check initial.position."
    FEW_POSTS = (
        "too few posts in view",
        "the scans cover too little of it. Fly higher, use a finer map, or check map.units.",
    )
    TOO_WIDE = (
        "too wide a search",
        "the pose is too uncertain for so small a view. Give a closer start, with smaller sigmas.",
    )
    FLAT = "too little relief", "it is too flat or too uniform here to show where the vehicle is."
    MISFIT = (
        "the scans do not fit the map",
        "the scans do not fit it. Check that it is the right map, map.units, and the start and its sigmas. "
        "If the map is less accurate than it is smooth, set map.noise.",
    )
    AMBIGUOUS = "ambiguous match", "several places in it fit the scans about as well."
    SURPRISE = (
        "far from the prediction",
        "the scans fit it further from the prediction than the filter's sigma allows.",
    )

    def __init__(self, reason: str, advice: str) -> None:
        self.reason, self.advice = reason, advice


@dataclass(frozen=True, slots=True, eq=False)
class SurfaceFit:
    pose: Pose  # T_world_view
    evidence: Evidence
    matches: Array  # a row for each point that is over the map, the transpose of registration's
    noise: Array  # the map's, at each of those
    cover: float  # their share of all the points

    @property
    def misses(self) -> Array:
        """Each point's distance from the surface, in sigmas of the map and the scan together."""
        return np.abs(self.matches[:, RESIDUAL]) / np.sqrt(self.matches[:, VARIANCE])

    @property
    def error(self) -> float:
        """Aghili's fit error, made robust: about one for a right fit, even with some stray points."""
        return float(np.quantile(self.misses, _ONE_SIGMA))

    @property
    def distance(self) -> float:
        """The same in metres."""
        return float(np.quantile(np.abs(self.matches[:, RESIDUAL]), _ONE_SIGMA))


def fit(surface: Surface, view: ScanView, seed: Pose, sigma: float, count: int = 1500) -> SurfaceFit | None:
    """Descend from a seed that misplaces the points by about `sigma`. None if too few are over the map."""
    points, pose, pace, last = spread_out(view.points, count), seed, 1.0, np.zeros(6)
    scale = np.repeat([1.0, view.radius], 3)
    for remaining in reversed(range(_MOST_STEPS)):
        arms = points @ pose.R.T
        contact = surface.touch(arms + pose.p)
        over = np.isfinite(contact.distance)
        if over.sum() < max(_LEAST_COVER * len(points), _FEWEST_POINTS):
            return None
        contact = Contact(*(part[over] for part in contact))
        matches = _matches(contact, arms[over], view.scatter)
        evidence = weigh(matches.T, sigma, _SEEN)
        step, noise = evidence.step, float(np.sqrt(matches[:, VARIANCE].min()))
        # Smoothed normals understate the slope, so full steps can swing to and fro.
        pace = 0.5 * pace if (step * scale) @ (last * scale) < 0.0 else min(1.5 * pace, 1.0)
        moved = pace * view.moved(step)
        if not remaining or (moved < 0.05 * noise and not sigma):
            break
        pose, last = pose.plus(pace * step), step
        sigma = min(0.7 * sigma, max(moved, 0.3 * sigma)) if sigma > 0.5 * noise and remaining > 3 else 0.0
    return SurfaceFit(pose.plus(pace * step), evidence, matches, contact.noise, float(over.mean()))


def _matches(contact: Contact, arms: Array, scatter: float) -> Array:
    normal = contact.normal
    along = np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=1)])
    along *= (contact.slope / np.linalg.norm(along, axis=1))[:, None]
    matches = np.zeros((MATCH_ROWS, len(arms))).T
    matches[:, JACOBIAN : JACOBIAN + 6] = np.hstack((normal, np.cross(arms, normal)))
    matches[:, TILTS : TILTS + 6] = np.hstack((along, np.cross(normal, along)))
    matches[:, RESIDUAL], matches[:, VARIANCE] = contact.distance, contact.noise**2 + scatter**2
    matches[:, ARM : ARM + 3] = arms
    return matches
