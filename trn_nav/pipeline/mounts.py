"""Extrinsics that transforms give: whether one has changed under a run, and the fixed joints on /tf."""

import re
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.geometry.pose import Pose
from trn_nav.parameters import Frames
from trn_nav.records import SECOND, ImuSample, StaticTransform
from trn_nav.sensors.extrinsics import Extrinsics, FrameTree, at_body, differ
from trn_nav.sensors.messages import frame_name, header_stamp, pose_of
from trn_nav.sensors.registry import EXTRINSICS, INPUTS, MODELS
from trn_nav.tally import Tally

_SENSORS = (
    {each.record: name for name, each in INPUTS.items() if name in EXTRINSICS}
    | {model.tracking.request: model.extrinsic for model in MODELS.values() if model.tracking}
    | {kind: model.extrinsic for kind, model in MODELS.items()}
)
_MAPPING = {model.extrinsic for model in MODELS.values() if model.tracking}  # built into a local map
_YOUNG = 5 * SECOND  # until then, a run has too little else to refuse a sensor with a wrong mount
_GRACE = SECOND // 10  # for the rest of the transforms, so that all of them cost one restart


class _Use(NamedTuple):
    mount: Pose
    guessed: bool
    vital: bool  # whether the run is spoilt if this mount proves wrong


class MountWatch:
    """Sees what an estimator takes in one run, and says when a mount that the run rests on has changed.

    Those are the IMU's, a scanner's, and any that was guessed while the run was young. Any other simply
    counts from its sensor's next measurement on.
    """

    def __init__(self, config: Config, tally: Tally) -> None:
        self._config, self._tally, self._extrinsics = config, tally, Extrinsics(config, tally)
        self._imu = self._no_imu = at_body(config)
        self._used: dict[tuple[str, str], _Use] = {}
        self._first: int | None = None
        self._changed = ""
        self._due: int | None = None

    @property
    def placed(self) -> bool:
        """Whether sensors have been heard, and none of their mounts is a guess."""
        guessed = self._imu.body_frame != self._config.frames.body
        return self._first is not None and not guessed and not any(u.guessed for u in self._used.values())

    @property
    def steady(self) -> bool:
        """Whether further samples like the last can call for no new run."""
        return self._imu is not self._no_imu and not self._changed

    def frames(self) -> list[str]:
        """Those of the sensors heard so far whose mounts no parameter gives."""
        heard = [(self._config.timekeeper.source, self._imu.frame), *self._used]
        return [frame for name, frame in heard if not getattr(self._config.mounts, name, None)]

    def add(self, link: StaticTransform, begun: bool) -> None:
        """Until the estimator has `begun`, nothing rests on any mount."""
        self._extrinsics.add(link)
        for (name, frame), use in self._used.items():
            if found := self._extrinsics.find(name, frame, self._imu):
                self._tally.warnings.pop(f"{name} mount", None)
                if not begun or not differ(found, use.mount) or not use.vital:
                    mount = use.mount if begun and use.vital else found  # so that small changes add up
                    self._used[name, frame] = _Use(mount, False, name in _MAPPING)
                else:
                    self._changed = name

    def changed(self, record: Any) -> str:
        """The sensor whose new mount calls for a new run, from this record on; empty if none does."""
        if isinstance(record, ImuSample):
            if self._imu is self._no_imu:
                self._imu, self._first = record, record.stamp
                self._used.clear()
            elif record.body_frame != self._imu.body_frame or (
                record.mount is not self._imu.mount and differ(record.mount, self._imu.mount)
            ):
                return self._config.timekeeper.source
        elif name := _SENSORS.get(type(record)):
            self._use(name, record)
        if not self._changed or not (isinstance(record, ImuSample) or self._imu is self._no_imu):
            return ""
        self._due = self._due or record.stamp + _GRACE
        return self._changed if record.stamp >= self._due else ""

    def _use(self, name: str, record: Any) -> None:
        if (name, record.frame) in self._used:
            return
        self._first = record.stamp if self._first is None else self._first
        found = self._extrinsics.find(name, record.frame, self._imu)
        vital = name in _MAPPING or (not found and record.stamp - self._first < _YOUNG)
        self._used[name, record.frame] = _Use(found or self._imu.mount, not found, vital)


MOVING_JOINT = "moving joint"
_PROOF = SECOND // 5  # for how long a joint must hold still
_PLAY = 3e-3  # m and rad: two steps of a servo's encoder
_MOST_JOINTS = 1000
# The frames of REP 105 and their like, as in `robot1/odom` and `odom_combined`. LOAM's is `camera_init`.
_WORLD = re.compile(r"(?<![a-z])(odom|odometry|map|world|earth|utm|camera_init)(?![a-z])[^/]*$", re.I)


@dataclass(slots=True)
class _Joint:
    link: StaticTransform  # where it has stood
    since: int
    given: bool = False
    moved: bool = False


class FixedJoints:
    """Finds the mounts on /tf, where older robot_state_publishers and many drivers repeat them.

    Odometry and localisation are never mounts, however still the robot stands. Wheels and arms are free to
    move, so call `watch` with each sensor's frame: a joint that carries one and moves is warned of.
    """

    def __init__(self, frames: Frames, tally: Tally) -> None:
        self._tally, self._worlds = tally, {frame_name(frames.odom), frame_name(frames.map)}
        self._watched = {frame_name(frames.body)}
        self._joints: dict[tuple[str, str], _Joint] = {}
        self._static, self._whole = FrameTree(), FrameTree()

    def add(self, msg: Any) -> list[StaticTransform]:
        """Take a tf2_msgs/TFMessage of /tf. Returns the joints that it proves fixed, each only once."""
        return [link for transform in msg.transforms if (link := self._follow(transform))]

    def add_static(self, link: StaticTransform) -> None:
        """Take a transform of /tf_static. What that joins, /tf does not change."""
        self._static.add(link)
        self._whole.add(link)
        self._check()

    def watch(self, frame: str) -> None:
        """Name the frame of a sensor whose mount no parameter gives. A repeated call costs nothing."""
        if (frame := frame_name(frame)) not in self._watched and len(self._watched) < _MOST_JOINTS:
            self._watched.add(frame)
            self._check()

    def finish(self) -> list[StaticTransform]:
        """A recording has ended: the joints that never moved, and were heard too briefly to prove it."""
        return [joint.link for joint in self._joints.values() if not (joint.given or joint.moved)]

    def _follow(self, transform: Any) -> StaticTransform | None:
        ends = frame_name(transform.header.frame_id), frame_name(transform.child_frame_id)
        joint = self._joints.get(ends)
        if joint is None:
            if len(self._joints) >= _MOST_JOINTS or not self._may_be_mount(*ends):
                return None
        elif joint.given and joint.moved:
            return None
        if (pose := pose_of(transform.transform.translation, transform.transform.rotation)) is None:
            return None
        link, stamp = StaticTransform(*ends, pose), header_stamp(transform)
        if joint is None:
            self._joints[ends] = _Joint(link, stamp)
            self._whole.add(link)
            self._check()
        elif np.abs(pose.minus(joint.link.pose)).max() > _PLAY:
            joint.link, joint.since = link, stamp
            if not joint.moved:
                joint.moved = True
                self._check()
        elif not joint.given and not 0 < stamp - joint.since < _PROOF:  # some publishers never set the stamp
            joint.given = True
            return None if self._static.path(*ends) else joint.link
        return None

    def _may_be_mount(self, parent: str, child: str) -> bool:
        if any(not end or end in self._worlds or _WORLD.search(end) for end in (parent, child)):
            return False
        return not self._static.path(parent, child)

    def _check(self) -> None:
        moving = [ends for ends, joint in self._joints.items() if joint.moved]
        for pair in combinations(sorted(self._watched), 2) if moving else ():
            path = set() if self._static.path(*pair) else set(self._whole.path(*pair))
            for parent, child in filter(path.issuperset, moving):
                self._tally.warn(
                    MOVING_JOINT,
                    f"The joint from '{parent}' to '{child}' on /tf moves, and lies between '{pair[0]}' and "
                    f"'{pair[1]}'. Mounts are taken as rigid, so the estimate is wrong while it is away from "
                    "its first pose. Lock it, or put the sensors and frames.body on one side of it.",
                )
