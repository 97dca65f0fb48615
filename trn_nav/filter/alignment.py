"""How absolute aids place the filter in the world: position, height and heading, each unknown until given.

What is unknown has a wide covariance from the first state on. The first aid that gives a place moves the
whole estimate there, however far. One that gives a heading turns it likewise. Fixes of position and velocity
show the heading only through motion, and `filter/heading_search.py` finds it from those.

Nothing here moves the odom frame: a model passes what it has done through `keep_odom_smooth`.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from trn_nav.filter.heading_search import found, fuse_in_world, searching, shifted_by, turned_by
from trn_nav.filter.state import ORIGIN, VELOCITY, Estimate
from trn_nav.filter.unaligned import TURN, by_turn, without
from trn_nav.filter.update import Measurement
from trn_nav.filter.world import sensor_velocity, world_pose
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.rotations import heading, skew
from trn_nav.records import Update

# The blocks that hold the start's unknown offset until an aid gives it: their axes, and their sigma in m.
_OFFSETS = {"position": ("world offset", [0, 1], 1e4), "height": ("world lift", [2], 1e3)}
_X, _Y, _Z = ORIGIN.start, ORIGIN.start + 1, 2


def unplaced(estimate: Estimate, unknown: Collection[str], believed: float = np.inf) -> Estimate:
    """The first estimate, with some of "position", "height" and "heading" unknown. `believed` is in rad."""
    for name, (block, axes, sigma) in _OFFSETS.items():
        if name in unknown:
            estimate = estimate.with_constants(block, np.full(len(axes), sigma), considered=True)
            jacobian = np.eye(estimate.size)
            jacobian[[(_X, _Y, _Z)[axis] for axis in axes], estimate.span(block)] = np.eye(len(axes))
            estimate = estimate.transformed(jacobian)
    return (
        searching(estimate, believed, frozenset({_OFFSETS["position"][0]}))
        if "heading" in unknown
        else estimate
    )


def with_world_velocity(estimate: Estimate) -> Estimate:
    """At the start of a search, where the velocity was given in the true world's axes."""
    jacobian = np.eye(estimate.size)
    jacobian[VELOCITY.start : VELOCITY.start + 2, estimate.span(TURN)] = -by_turn(estimate.velocity)
    return estimate.transformed(jacobian)


def is_unknown(estimate: Estimate, what: str) -> bool:
    return (TURN if what == "heading" else _OFFSETS[what][0]) in estimate.blocks


def with_place(estimate: Estimate, mount: Pose, position: Array) -> Estimate:
    """Move the estimate so that a point on the body is at `position`, as far as its place is unknown.

    A coordinate that is NaN is not given. The covariance stays wide, so the aid's update must follow.
    """
    for block, axes, _ in _OFFSETS.values():
        if block in estimate.blocks and np.isfinite(position[axes]).all():
            miss = (position - world_pose(estimate, mount)[0].p)[axes]
            estimate = without(shifted_by(estimate, block, miss), block)
            if TURN in estimate.blocks and len(axes) == 2:
                estimate = estimate.noted(TURN, replace(estimate.notes[TURN], pivot=position[:2]))
    return estimate


def with_heading(estimate: Estimate, angle: float) -> Estimate:
    """End the search, if there is one, by turning the estimate about the vertical by this angle.

    The heading's covariance stays wide, so the aid's update must follow. Call this before `with_place`.
    """
    return found(turned_by(estimate, angle), np.inf) if TURN in estimate.blocks else estimate


def with_attitude(estimate: Estimate, mount: Pose, R_world_sensor: Array) -> Estimate:
    """`with_heading`, for an aid that gives a sensor's whole attitude."""
    if TURN not in estimate.blocks:
        return estimate
    return with_heading(estimate, heading(R_world_sensor @ world_pose(estimate, mount)[0].R.T))


def fuse_position(
    estimate: Estimate,
    mount: Pose,
    position: Array,
    noise: Array,
    source: str,
    chance: float,
    lasting: tuple[str, Array] | None = None,
) -> tuple[Estimate, Update]:
    """Fuse the place in the world of a point on the body. A height of NaN is left out.

    `lasting` names a block of three errors along the world's axes, and the (3, 3) that adds them to the fix.
    A fix that is rejected leaves the estimate as it was.
    """
    rows, prior = 3 if np.isfinite(position[2]) else 2, with_place(estimate, mount, position)
    if lasting and TURN in prior.blocks:
        search = prior.notes[TURN]
        prior = prior.noted(TURN, replace(search, vectors=search.vectors | {lasting[0]}))

    def model(estimate: Estimate) -> Measurement:
        pose, jacobian = world_pose(estimate, mount)
        miss = position - pose.p
        if lasting:
            jacobian[:3, estimate.span(lasting[0])] = lasting[1]
            miss = miss - lasting[1] @ estimate.constants(lasting[0])
        if TURN in estimate.blocks:
            jacobian[:2, estimate.span(TURN)] = by_turn(position[:2] - estimate.notes[TURN].pivot)
        return Measurement(miss[:rows], jacobian[:rows], noise[:rows, :rows])

    after, record = fuse_in_world(prior, model, source, chance)
    return after if record.fused else estimate, record


def fuse_velocity(
    estimate: Estimate, mount: Pose, velocity: Array, noise: Array, source: str, chance: float
) -> tuple[Estimate, Update]:
    """The same for a point's velocity in the world's axes."""
    rows = 3 if np.isfinite(velocity[2]) else 2

    def model(estimate: Estimate) -> Measurement:
        own, by_state, of_gyro = sensor_velocity(estimate, mount)
        pose, by_pose = world_pose(estimate, mount)
        predicted = pose.R @ own
        jacobian = pose.R @ by_state - skew(predicted) @ by_pose[3:]
        if TURN in estimate.blocks:
            jacobian[:2, estimate.span(TURN)] = by_turn(velocity)
        spread = noise + pose.R @ of_gyro @ pose.R.T
        return Measurement((velocity - predicted)[:rows], jacobian[:rows], spread[:rows, :rows])

    return fuse_in_world(estimate, model, source, chance)
