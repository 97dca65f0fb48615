"""A scan's pose in a known map, fused as an absolute pose.

A fix has three errors. The whole map is misplaced by a `shift`, which no number of fixes averages out. The
posts in view have errors of their own, the `patch`, which last for as long as those posts stay in view. Both
are states. Only the rest is white, and its size is estimated as the fixes come.

A target fills few of the lidar's rings, so there the patch holds their calibration errors too. Part of those
comes back whenever the target is on the same rings, and a nodding chaser would take it for a lever arm. So
that part is a smooth function of the target's elevation in the view, whose coefficients are states.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from trn_nav.filter.alignment import with_attitude, with_place
from trn_nav.filter.innovations import NoiseWindow
from trn_nav.filter.orbit import CENTRE
from trn_nav.filter.recovery import recover_place
from trn_nav.filter.state import Constants, Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, iterated_update, whitening
from trn_nav.filter.world import keep_odom_smooth, world_pose
from trn_nav.geometry.pose import Pose, rotate_errors
from trn_nav.geometry.rotations import Array, left_jacobian
from trn_nav.parameters import Parameters

SOURCE = "map"
SHIFT, PATCH, RINGS = "map shift", "map patch", "lidar rings"
COARSE_SHIFT = "map coarse shift"  # unit errors, of a coarse model against the finest
_RINGS_ALIKE = 0.15  # rad of elevation


@dataclass(frozen=True, slots=True, eq=False)
class MapFix:
    """Where a scan fits in the known map."""

    stamp: int
    frame: str
    pose: Pose  # T_world_sensor
    information: Array  # (6, 6) for the sensor's noise alone; zero along the directions that are not seen
    patch: Array  # (6, 6) the pose's error for each of six unit errors of the posts in view
    travel: float  # the patch errors of two fixes are correlated by exp(-|the difference in this|)
    sigma: float  # m, of the map's shift on each axis; on a coarse model, plus that of its own
    searched: bool  # whether it is the only match in a wide search, and so outranks the filter's own belief


@dataclass(frozen=True, slots=True)
class MapNote:
    travel: float
    agreed: int | None = None  # the stamp of the last fix that was fused
    noise: NoiseWindow = NoiseWindow()  # noqa: RUF009
    finest: float | None = None  # m, the sigma of the finest model's shift, where there are several


def first_note(config: Parameters) -> MapNote | None:
    given = config.map
    if config.estimator != "mekf" or len(given.paths) < 2:
        return None
    from trn_nav.maps.loading import map_of

    return MapNote(0.0, finest=map_of(config).sigma if given.sigma is None else given.sigma)


def _by_rings(fix: MapFix, centre: Array) -> Array:
    """(6, 18) the pose's error for each coefficient. They are fixed in the lidar, and turn with it."""
    x, y, z = fix.pose.inverse().apply(centre)
    phase = np.arctan2(z, np.hypot(x, y)) / _RINGS_ALIKE
    shapes = np.sqrt(0.5) * np.array([1.0, np.cos(phase), np.sin(phase)])
    return np.kron(shapes, fix.patch @ rotate_errors(fix.pose.R))


def measure(
    fix: MapFix,
    extrinsic: Pose,
    factor: float,
    estimate: Estimate,
    centre: Array | None = None,
    coarse: float = 0.0,
) -> Measurement:
    """In the fix's whitened coordinates, where the noise is `factor` times the identity.

    `centre` is the target's, if the map is of one. `coarse` is the sigma of this model's own shift.
    """
    pose, jacobian = world_pose(estimate, extrinsic)
    miss = fix.pose.minus(pose)
    jacobian[3:] = np.linalg.solve(left_jacobian(-miss[3:]), jacobian[3:])
    effects = {SHIFT: np.eye(6, 3), PATCH: fix.patch}
    if centre is not None:
        effects[RINGS] = _by_rings(fix, centre)
    if coarse:
        effects[COARSE_SHIFT] = coarse * np.eye(6, 3)
    for name, effect in effects.items():
        jacobian[:, estimate.span(name)] = effect
        miss = miss - effect @ estimate.constants(name)
    W = whitening(fix.information)
    return Measurement(W @ miss, W @ jacobian, factor * np.eye(len(W)))


def fuse(fix: MapFix, extrinsic: Pose, config: Parameters, estimate: Estimate) -> tuple[Estimate, list[Any]]:
    """The event for one fix. It moves odom in the world, and leaves the body where it was in odom."""
    note = estimate.notes.get(SOURCE) or MapNote(fix.travel)
    sigma = fix.sigma if note.finest is None else note.finest
    before = prior = with_map_errors(estimate, sigma, float(np.exp(-abs(fix.travel - note.travel))))
    if coarse := fix.sigma - sigma:
        before = prior = prior.with_constants(COARSE_SHIFT, np.ones(3))
    centre = estimate.constants(CENTRE) if CENTRE in estimate.blocks else None
    if centre is not None:
        before = prior = prior.with_constants(RINGS, np.ones(18))
    prior = with_place(with_attitude(prior, extrinsic, fix.pose.R), extrinsic, fix.pose.p)
    model = cache(partial(measure, fix, extrinsic, note.noise.factor, centre=centre, coarse=coarse))
    after, record = iterated_update(prior, model, SOURCE, config.filter.gate)
    inflations = []
    if fix.searched and record.reason == OUTSIDE_GATE:
        miss = fix.pose.minus(world_pose(prior, extrinsic)[0])
        prior, inflation = recover_place(prior, SOURCE, note.agreed, miss[:3], miss[3:])
        inflations.append(inflation)
        after, record = iterated_update(prior, model, SOURCE, config.filter.gate)
    note = replace(note, travel=fix.travel)
    if len(record.innovation) and np.isfinite(record.nis):
        H = model(prior).jacobian
        note = replace(note, noise=note.noise.after(record.innovation, H @ prior.covariance @ H.T))
    if not record.fused:
        return before.noted(SOURCE, note), [record]
    note = replace(note, agreed=estimate.stamp)
    return keep_odom_smooth(prior, after).noted(SOURCE, note), [record, *inflations]


def with_map_errors(estimate: Estimate, sigma: float, kept: float) -> Estimate:
    """Add the map's errors as states; once they are, let the patch's fade to a correlation of `kept`."""
    if SHIFT in estimate.blocks:
        return estimate.faded(PATCH, kept, 1.0 - kept**2)
    for name, size, variance in ((SHIFT, 3, sigma**2), (PATCH, 6, 1.0)):
        unrelated = np.zeros((size, estimate.size))
        estimate = estimate.with_block(name, Constants(np.zeros(size)), unrelated, variance * np.eye(size))
    return estimate
