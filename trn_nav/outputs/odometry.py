"""What the output topics say of a state: its odometry and its transforms, as REP 105 has them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.config.schema import Config
from trn_nav.geometry.matrices import projected, zeros
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, quaternion
from trn_nav.geometry.triples import apply, crossing, matrix, part, put, times, transposed
from trn_nav.records import SECOND, NavState, StaticTransform

# For an estimator that has no covariance. NaN or -1 would break RViz and filters, and 0 would be believed.
UNKNOWN_VARIANCE = 1e6
_JUMP = 0.1  # m


@dataclass(frozen=True, slots=True, eq=False)
class Odometry:
    stamp: int
    frame: str
    child_frame: str
    pose: Array  # (7,) T_frame_child as [x, y, z, qx, qy, qz, qw]
    twist: Array  # (6,) velocity and angular rate, in the child's axes
    covariances: Array = field(default_factory=lambda: np.zeros((2, 6, 6)))  # of those two


def world_frame(config: Config) -> str:
    """The frame of the estimator's states. With absolute fixes they jump, which odom must not (REP 105).

    Nor are they in an odom frame that is another source's, such as a wheel driver's.
    """
    return config.frames.map if config.placed or follows_other_odom(config) else config.frames.odom


def follows_other_odom(config: Config) -> bool:
    return config.publish.map_tf and not config.publish.odom_tf


class OwnLinks:
    """`odom -> base_link` and `map -> odom`, and whether `publish.*` asks for each.

    tf2 allows a frame one parent, so odom's child is the `root`: the topmost frame fixed to the body, short
    of odom and map.
    """

    def __init__(self, config: Config) -> None:
        self._frames = frames = config.frames
        self.with_odom = config.publish.odom_tf
        self.with_map = config.publish.map_tf and frames.map != frames.odom
        self._links: dict[str, StaticTransform] = {}  # by child
        self.find_root(frames.body)

    def add_static(self, link: StaticTransform) -> None:
        self._links[link.child] = link
        self.find_root(self.body)

    def find_root(self, body: str) -> None:
        ours = self._frames.odom, self._frames.map
        taken = {*ours, *(link.parent for frame in ours for link in self._above(frame))}
        root, pose = body, None
        for link in self._above(body):
            if link.parent in taken:
                break
            root, pose = link.parent, link.pose if pose is None else link.pose @ pose
        self.body, self.root = body, root
        self.body_from_root: Pose | None = pose and pose.inverse()  # None if they are one

    def to_root(self, odom_from_body: Pose) -> StaticTransform:
        pose = odom_from_body @ self.body_from_root if self.body_from_root else odom_from_body
        return StaticTransform(self._frames.odom, self.root, pose)

    def to_odom(self, map_from_odom: Pose) -> StaticTransform:
        return StaticTransform(self._frames.map, self._frames.odom, map_from_odom)

    def parent(self, frame: str) -> str | None:
        return self._links[frame].parent if frame in self._links else None

    def _above(self, frame: str) -> Iterator[StaticTransform]:
        seen = {frame}
        while (link := self._links.get(frame)) and link.parent not in seen:
            seen.add(frame := link.parent)
            yield link


class RateLimit:
    """Lets stamps pass at a mean rate in Hz, whether or not that divides their own. None lets all pass."""

    def __init__(self, rate: float | None) -> None:
        self._period = round(SECOND / rate) if rate else 0
        self._due: int | None = None

    def passes(self, stamp: int) -> bool:
        if self._due is not None and stamp < self._due:
            return False
        due = stamp if self._due is None else max(self._due, stamp - self._period // 2)
        self._due = due + self._period
        return True


class StartHold:
    """Keeps the body in place while an estimator is still finding its start.

    Until then it has only integrated the IMU from a guess of rest, and the biases alone carry a robot that
    stands still over decimetres in a second, and over metres if its lidar is slow to come up.
    """

    def __init__(self) -> None:
        self._place: Array | None = None  # in odom

    def apply(self, state: NavState, starting: bool) -> tuple[NavState, bool]:
        """The state to publish, and whether it jumps from the place held, as after a start at speed."""
        if starting:
            if self._place is None:
                self._place = in_odom(state).pose.p
            pose = Pose(state.pose.R, state.odom.apply(self._place))
            return replace(state, pose=pose, velocity=np.zeros(3)), False
        place, self._place = self._place, None
        return state, place is not None and math.dist(place, in_odom(state).pose.p) > _JUMP


def in_odom(state: NavState) -> NavState:
    """The smooth pose. Its `covariance` is still the world's, in odom's axes."""
    if not any(state.odom.p.tolist()) and state.odom.R[0, 0] == 1.0:  # as in most runs
        return state
    odom_from_world = state.odom.inverse()
    turn = np.zeros((9, 9))
    turn[:3, :3] = turn[3:6, 3:6] = turn[6:, 6:] = odom_from_world.R
    return replace(
        state,
        pose=odom_from_world @ state.pose,
        velocity=odom_from_world.R @ state.velocity,
        covariance=turn @ state.covariance @ turn.T,
    )


@kernel
def _in_message_axes(
    R: Array, p: Array, velocity: Array, rate: Array, P: Array, of_rate: Array
) -> tuple[Array, Array]:
    """The pose with the twist after it; and the covariance of each, one above the other."""
    body_from_world, values, covariances = transposed(matrix(R, 0)), np.empty(13), zeros(12, 6)
    values[0], values[1], values[2] = part(p, 0)
    values[3], values[4], values[5], values[6] = quaternion(matrix(R, 0))
    values[7], values[8], values[9] = apply(body_from_world, part(velocity, 0))
    values[10], values[11], values[12] = part(rate, 0)
    jacobian = zeros(3, 9)  # An error of attitude turns the axes in which the velocity is given.
    put(jacobian, 0, 3, times(body_from_world, crossing(part(velocity, 0))))
    put(jacobian, 0, 6, body_from_world)
    for i in range(6):
        for j in range(6):
            covariances[i, j] = P[i, j]
    put(covariances, 6, 0, matrix(projected(jacobian, P), 0))
    put(covariances, 9, 3, matrix(of_rate, 0))
    return values, covariances


def odometry_of(state: NavState, frame: str) -> Odometry:
    """The pose's covariance is in the world's axes, and the twist's in the body's."""
    motion = state.pose.R, state.pose.p, state.velocity, state.angular_rate
    values, both = _in_message_axes(
        *map(np.ascontiguousarray, (*motion, state.covariance, state.angular_rate_covariance))
    )
    if math.isnan(both.item(0)):
        both = np.tile(UNKNOWN_VARIANCE * np.eye(6), (2, 1))
    return Odometry(state.stamp, frame, state.body_frame, values[:7], values[7:], both.reshape(2, 6, 6))


def smooth_odometry(smooth: NavState, frame: str) -> Odometry:
    """Of a state that is `in_odom`."""
    odometry = odometry_of(smooth, frame)
    if smooth.odom_covariance is not None:
        odometry.covariances[0] = smooth.odom_covariance
    return odometry
