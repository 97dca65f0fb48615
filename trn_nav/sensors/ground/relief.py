"""Unknown ground as filter states, and how it changes as the footprints move over it.

Each footprint trails an anchor on a tether. The ground's height at the footprint is the anchor's height, plus
a slope that all sensors share times the way from the anchor, plus the footprint's own slope times its
distance from the anchor. Slopes change with the distance moved and never with time. So a footprint that stays
keeps its relief, one that rocks about a place strays by a bounded amount, and only travel drags the anchor.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from trn_nav.filter.recovery import Dispute
from trn_nav.filter.state import VELOCITY, Constants, Estimate
from trn_nav.filter.world import world_from_node
from trn_nav.geometry import Array

SLOPES = "terrain slopes"  # a block, the regional and the local one in their sigmas, and a note of the place
_SHARES = np.hstack((np.eye(2), 0.7 * np.eye(2)))  # of `slope_sigma`
_TETHER, _SHORTEST_TETHER = 0.25, 1.0  # as a share of the range; m
_LASTS = np.repeat([10_000.0, 50.0], 2)  # m, over which each slope is forgotten
_HIGH = 25.0  # m of range, beyond which those grow in proportion
_GAP = 1.5  # s between readings, beyond which two velocities do not tell the way
_RISES, _FALLS = 2.0, 10.0  # tethers of travel, over which the roughness is learnt
_SMOOTHEST, _ROUGHEST = 0.1, 2.0  # of `slope_sigma`; a slope


class Terrain(NamedTuple):
    """What the user says of the ground under one sensor."""

    slope_sigma: float
    walk: float  # m/sqrt(m), of its height along the way
    height: float | None = None  # a guess, at the world's origin
    height_sigma: float = 0.0


@dataclass(frozen=True, slots=True, eq=False)
class FootprintTrail:
    """One footprint's way. Its block holds the anchor's height and its own slope."""

    stamp: int
    place: Array  # as dead reckoned in odom, where no correction moves it
    offset: Array  # (2,) level, from the anchor
    blur: float  # m: how much further it may have gone, by the error of the velocity
    dispute: Dispute
    moved: float = 0.0  # tethers, in its last step
    step: float = 0.0  # m, the last step in the ground

    @property
    def distance(self) -> float:
        return float(np.hypot(norm(self.offset), self.blur))


class Stride(NamedTuple):
    """Where a footprint is now, and how it came there."""

    place: Array  # in odom
    level: Array  # (2, 3) from odom's axes to level ones
    play: float  # m: a smaller movement is the range's noise
    range: float
    speed: float  # the vehicle's, over the ground
    speed_sigma: float
    from_node: Array  # (2, 3) from the node frame's axes to level ones


class Reckoning(NamedTuple):
    """The vehicle's motion in odom, and the sum of the corrections to its place, which were no motion."""

    stamp: int
    place: Array
    velocity: Array
    slip: Array


def reckoned(estimate: Estimate, last: Reckoning | None) -> Reckoning:
    node = estimate.odom.inverse() @ world_from_node(estimate)
    now = Reckoning(estimate.stamp, node.apply(estimate.pose.p), node.R @ estimate.velocity, np.zeros(3))
    if last is None:
        return now
    seconds = (now.stamp - last.stamp) * 1e-9
    slip = now.place - last.place - seconds * (now.velocity + last.velocity) / 2
    return now._replace(slip=last.slip + slip * (seconds < _GAP))


def tether_length(distance: float) -> float:
    return max(_TETHER * distance, _SHORTEST_TETHER)


def _beyond(way: Array, play: float) -> Array:
    return way * max(1.0 - play / max(float(norm(way)), 1e-12), 0.0)


def height_row(estimate: Estimate, name: str, trail: FootprintTrail, terrain: Terrain) -> tuple[float, Array]:
    """The ground's height at a footprint, and its Jacobian."""
    row, own = np.zeros(estimate.size), np.array([1.0, trail.distance])
    shared = terrain.slope_sigma * trail.offset @ _SHARES
    row[estimate.span(name)], row[estimate.span(SLOPES)] = own, shared
    return float(own @ estimate.constants(name) + shared @ estimate.constants(SLOPES)), row


def anchored(
    estimate: Estimate, name: str, height: float, by_state: Array, variance: float, roughness: float
) -> Estimate:
    """Take new ground from a reading, which therefore moves nothing."""
    block, jacobian = Constants(np.array([height, 0.0])), np.vstack((by_state, 0.0 * by_state))
    return estimate.with_block(name, block, jacobian, np.diag([variance, roughness**2]))


def advanced(
    estimate: Estimate,
    trails: dict[str, FootprintTrail],
    strides: dict[str, Stride],
    vehicle: Array,
    terrain: Terrain,
    roughness: float,
) -> tuple[Estimate, dict[str, FootprintTrail]]:
    """The states and the trails at the footprints' new places. `vehicle` is its own place in odom."""
    estimate = estimate.with_constants(SLOPES, np.ones(4))
    transition, noise, blocks = np.eye(estimate.size), np.zeros(estimate.size), dict(estimate.blocks)
    shared, slopes, trails = estimate.span(SLOPES), estimate.constants(SLOPES), dict(trails)
    for name in (name for name in strides if name in trails):
        old, stride, at = trails[name], strides[name], estimate.span(name).start
        length, seconds = tether_length(stride.range), (estimate.stamp - old.stamp) * 1e-9
        left = length / max(old.distance, length)  # of the way from the anchor, once that is dragged up
        seen = stride.level @ (stride.place - old.place)
        way, blur = _beyond(seen, stride.play), stride.speed_sigma * seconds
        moved, place = float(np.hypot(norm(way), blur)), stride.place - (seen - way) @ stride.level
        trails[name] = new = replace(
            old,
            stamp=estimate.stamp,
            place=place,
            offset=left * old.offset + way,
            blur=left * old.blur + blur,
            moved=moved / length,
        )
        kept = np.exp(-moved / max(left * old.distance, new.distance, 1e-9))
        own = np.array([[1.0, (1.0 - left) * old.distance], [0.0, kept]])
        transition[at : at + 2, at : at + 2] = own
        transition[at, shared] = (1.0 - left) * terrain.slope_sigma * old.offset @ _SHARES
        # On a slope, an error of the velocity is one of the ground's height, and lasts as long.
        outward = new.offset / max(new.distance, 1e-9)
        gradient = terrain.slope_sigma * _SHARES @ slopes + estimate.constants(name)[1] * outward
        transition[at, VELOCITY] = seconds * gradient @ stride.from_node
        noise[at : at + 2] = terrain.walk**2 * stride.speed * seconds, roughness**2 * (1.0 - kept**2)
        blocks[name] = Constants(own @ estimate.constants(name) + transition[at : at + 2, shared] @ slopes)
    distance, last = max(stride.range for stride in strides.values()), estimate.notes.get(SLOPES, vehicle)
    way = _beyond(vehicle - last, tether_length(distance))
    lasting = np.exp(-norm(way) / (_LASTS * max(distance / _HIGH, 1.0)))
    transition[shared, shared], noise[shared] = np.diag(lasting), 1.0 - lasting**2
    blocks[SLOPES] = Constants(lasting * slopes)
    return estimate.transformed(transition, np.diag(noise), blocks=blocks).noted(SLOPES, last + way), trails


def learnt(roughness: float, squares: Array, moved: Array, terrain: Terrain) -> float:
    """The RMS of the footprints' own slopes, given each one's mean square and the tethers that it has moved.

    Innovations would not do: from one reading to the next, even a crater is smooth.
    """
    shares = -np.expm1(-moved.clip(max=1.0) / np.where(squares > roughness**2, _RISES, _FALLS))
    square = roughness**2 + float(np.mean(shares * (squares - roughness**2)))
    return min(max(square**0.5, _SMOOTHEST * terrain.slope_sigma), _ROUGHEST) if terrain.slope_sigma else 0.0
