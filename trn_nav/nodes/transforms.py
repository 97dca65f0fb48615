"""Our two links in the tree of frames, and what other sources add to it."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from tf2_msgs.msg import TFMessage

from trn_nav.geometry.pose import Pose
from trn_nav.nodes.cdr import transform_bytes
from trn_nav.nodes.convert import transforms_message
from trn_nav.nodes.diagnostics import MonitoredNode
from trn_nav.nodes.runtime import every
from trn_nav.nodes.sensors import subscribe
from trn_nav.nodes.topics import JOINTS, Audience, queued
from trn_nav.outputs.odometry import OwnLinks, RateLimit, follows_other_odom
from trn_nav.pipeline.mounts import FixedJoints
from trn_nav.pipeline.restart import Restartable
from trn_nav.records import SECOND, NavState, StaticTransform
from trn_nav.sensors.messages import frame_name, header_stamp, pose_of

TF = "tf"
_DEPTH = 100
_MAP_RATE = 20.0  # Hz
_LEAD = SECOND // 5  # by which map -> odom is stamped ahead of the odometry, so that no look-up has to wait
_FURTHEST = SECOND // 4  # over which a state is extrapolated, to meet another source's stamp
_PATIENCE = 3 * SECOND
_LOOK = 0.1  # seconds between looks at the publishers, and at the mounts
_LINGER = 20  # looks for which joints are read once all mounts are known, as a slower sensor may yet be heard
_HEADER = 4  # bytes of a serialised message that are the middleware's


class TfTopic:
    """Publishes links, and hands the messages of others to its `readers`: to each, those that hold one of
    its words.

    It listens only while it has a reader, and once there is another publisher. Our own messages come back
    too, and are known by their bytes, so that neither they nor those of unrelated frames are decoded.
    """

    def __init__(self, node: MonitoredNode) -> None:
        self._node = node
        self.readers: dict[Callable[[TFMessage], None], list[bytes]] = {}
        self._publisher: Any = None
        self._subscription: Any = None
        self._sent: dict[bytes, bool] = {}  # and not yet heard back, oldest first
        every(node, _LOOK, self._listen)

    def advertise(self) -> None:
        self._publisher = self._node.create_publisher(TFMessage, TF, queued(_DEPTH))
        self.audience = Audience({TF: self._publisher})

    def publish(self, stamp: int, link: StaticTransform) -> None:
        data = transform_bytes(stamp, link)
        self._sent[data[_HEADER:]] = True
        if len(self._sent) > 20 * _DEPTH:
            del self._sent[next(iter(self._sent))]
        self._publisher.publish(data)

    def _listen(self) -> None:
        node = self._node
        if self._subscription is None:
            if self.readers and node.count_publishers(node.resolve_topic_name(TF)) > bool(self._publisher):
                qos = QoSProfile(depth=_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)  # It suits any.
                self._subscription = subscribe(node, TFMessage, TF, self._hear, qos, raw=True)
        elif not self.readers:
            node.destroy_subscription(self._subscription)
            self._subscription = None

    def _hear(self, data: Any) -> None:
        if self._sent.pop(data[_HEADER:], False):
            return
        if takers := [take for take, words in self.readers.items() if any(word in data for word in words)]:
            message = self._node.survive(TF, deserialize_message, data, TFMessage)
            for take in takers if message else ():
                self._node.survive(TF, take, message)


class JointListener:
    """Finds the mounts among the fixed joints on `tf`, and tells all nodes.

    Decoding all of `tf` is costly, so it reads only while a sensor's mount is unknown.
    """

    def __init__(self, node: MonitoredNode, tf: TfTopic, runs: Restartable) -> None:
        self._tf, self._runs = tf, runs
        self.fixed = FixedJoints(node.config.frames, node.tally)
        self._send = node.links.sender(*JOINTS)
        self._known_for = 0  # looks
        every(node, _LOOK, self._look)

    def _look(self) -> None:
        watch = self._runs.watch
        assert watch is not None
        self._known_for = self._known_for + 1 if watch.placed else 0
        if self._known_for > _LINGER:
            self._tf.readers.pop(self._take, None)
            return
        self._tf.readers[self._take] = [b""]  # which every message holds
        for frame in watch.frames():
            self.fixed.watch(frame)

    def _take(self, message: TFMessage) -> None:
        if links := self.fixed.add(message):
            self._send(transforms_message(links))


class OtherOdometry:
    """Where another source's odom frame lies in our world, from its pose of the robot and ours."""

    def __init__(self) -> None:
        self.theirs: deque[tuple[int, Pose]] = deque(maxlen=1000)  # T_odom_body
        self.clear()

    def clear(self) -> None:
        self._ours: deque[NavState] = deque(maxlen=round(2 * _MAP_RATE))
        self.world_from_odom: Pose | None = None
        self.unmatched = 0  # for how long none of their stamps has been near ours
        self._matched: int | None = None

    def add(self, state: NavState) -> None:
        """Both poses are taken at their newest stamp, so that their latency does not count as drift."""
        self._ours.append(state)
        self._matched = state.stamp if self._matched is None else self._matched
        for stamp, pose in reversed(self.theirs):
            if stamp <= state.stamp:
                ours = min(self._ours, key=lambda each: abs(each.stamp - stamp))
                if abs(stamp - ours.stamp) <= _FURTHEST:
                    twist = np.concatenate((ours.velocity, ours.pose.R @ ours.angular_rate))
                    then = ours.pose.plus(twist * (stamp - ours.stamp) * 1e-9)
                    self.world_from_odom = then @ pose.inverse()
                    self._matched = state.stamp
                break
        self.unmatched = state.stamp - self._matched


class Transforms:
    """Publishes our own links, and warns of others that conflict with them."""

    def __init__(self, node: MonitoredNode, tf: TfTopic) -> None:
        config, self._tally = node.config, node.tally
        self._frames, self._placed, self._ours = config.frames, config.placed, OwnLinks(config)
        self._topic = tf if self._ours.with_odom or self._ours.with_map else None
        if self._topic:
            tf.advertise()
        self._other = OtherOdometry() if follows_other_odom(config) else None
        self._watch_root()
        self.clear()

    def clear(self) -> None:
        self._limit = RateLimit(_MAP_RATE)
        if self._other:
            self._other.clear()

    def add_static(self, link: StaticTransform) -> None:
        self._ours.add_static(link)
        self._watch_root()

    def publish(self, state: NavState, in_odom: Pose | None, map_from_world: Pose) -> None:
        """Call with each new state. `in_odom` is its pose there, if an odometry message has gone out."""
        ours, topic = self._ours, self._topic
        if topic is None:
            return
        if state.body_frame != ours.body:
            ours.find_root(state.body_frame)
            self._watch_root()
        if not topic.audience.wants() and not self._other:
            return
        if in_odom and ours.with_odom:
            topic.publish(state.stamp, ours.to_root(in_odom))
        if not ours.with_map:
            return
        if self._placed and not self._other:  # Every fix moves it, so it bears the odometry's own stamp.
            if in_odom:
                topic.publish(state.stamp, ours.to_odom(state.odom))
        elif self._limit.passes(state.stamp) and (odom := self._world_from_odom(state)):
            topic.publish(state.stamp + _LEAD, ours.to_odom(map_from_world @ odom))

    def _world_from_odom(self, state: NavState) -> Pose | None:
        if self._other is None:
            return state.odom
        self._other.add(state)
        if self._other.unmatched > _PATIENCE:
            odom, root = self._frames.odom, self._ours.root
            self._tally.warn(
                "no odom tf",
                f"publish.odom_tf is false, but no other source gives {odom} -> {root} on the sensors' "
                f"clock, so {self._frames.map} -> {odom} cannot be found. Start that source, or set "
                "publish.odom_tf=true.",
            )
        return self._other.world_from_odom

    def _watch_root(self) -> None:
        if self._topic:
            names = {self._ours.body, self._ours.root, self._frames.odom}
            self._topic.readers[self._hear] = [f"{name}\0".encode() for name in names]
        for child in (self._ours.root, self._frames.odom):
            if parent := self._ours.parent(child):
                self._check(parent, child, "tf_static")

    def _hear(self, message: TFMessage) -> None:
        for link in message.transforms:
            parent, child = frame_name(link.header.frame_id), frame_name(link.child_frame_id)
            self._check(parent, child, TF)
            if self._other and (parent, child) == (self._frames.odom, self._ours.root):
                pose = pose_of(link.transform.translation, link.transform.rotation)
                if pose is None:
                    self._tally.discard(TF, "no rigid motion")
                    continue
                pose = pose @ self._ours.body_from_root.inverse() if self._ours.body_from_root else pose
                self._other.theirs.append((header_stamp(link), pose))

    def _check(self, parent: str, child: str, topic: str) -> None:
        """Warn if this link, which is another source's, gives a parent to a frame that has one from us."""
        if self._ours.with_odom and child in (self._ours.root, self._ours.body):
            setting, ours = "odom_tf", f"{self._frames.odom} -> {self._ours.root}"
        elif self._ours.with_map and child == self._frames.odom:
            setting, ours = "map_tf", f"{self._frames.map} -> {child}"
        else:
            return
        self._tally.warn(
            f"{setting} conflict",
            f"Another source gives {parent} -> {child} on {topic}, against our {ours}, so look-ups will "
            f"flicker between the two. Switch off that source's transform, or set publish.{setting}=false.",
        )
