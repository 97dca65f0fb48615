"""The topics that carry each new state: the odometry and its transforms first, then the other frames."""

from typing import Any

import numpy as np
from nav_msgs.msg import Odometry as OdometryMessage
from sensor_msgs.msg import NavSatFix, NavSatStatus
from std_msgs.msg import UInt32

from trn_nav.geometry.pose import Pose
from trn_nav.nodes.cdr import odometry_bytes
from trn_nav.nodes.convert import write_time
from trn_nav.nodes.diagnostics import MonitoredNode
from trn_nav.nodes.topics import Audience, latched, queued
from trn_nav.nodes.transforms import TfTopic, Transforms
from trn_nav.outputs.frames import FIX, TOPICS, OtherFrames
from trn_nav.outputs.globe import GeodeticFix, site_of
from trn_nav.outputs.odometry import Odometry, RateLimit, StartHold, in_odom, smooth_odometry
from trn_nav.records import NavState, Origin

_DEPTH = 100


def write_fix(message: NavSatFix, fix: GeodeticFix) -> None:
    write_time(message.header.stamp, fix.stamp)
    message.header.frame_id, message.status.status = fix.frame, NavSatStatus.STATUS_FIX
    message.latitude, message.longitude, message.altitude = fix.place.tolist()
    message.position_covariance[:] = fix.covariance.ravel()
    message.position_covariance_type = fix.covariance_type


class OdometryPublisher:
    def __init__(self, node: MonitoredNode, tf: TfTopic) -> None:
        self._config = node.config
        self._publisher = node.create_publisher(OdometryMessage, "trn_nav/odometry", queued(_DEPTH))
        self._others: dict[str, Any] = {
            name: node.create_publisher(
                NavSatFix if name == FIX else OdometryMessage, f"trn_nav/{name}", queued(_DEPTH)
            )
            for name in TOPICS
        }
        self._audience = Audience(self._others)
        self._wanted: list[str] = []
        self._fix = NavSatFix()
        self._counter = node.create_publisher(UInt32, "trn_nav/reset_counter", latched(1))
        self._jumps = UInt32()
        self._counter.publish(self._jumps)
        self.transforms = Transforms(node, tf)
        self.last_stamp: int | None = None
        self.clear()
        zero = np.zeros(3)
        at_rest = NavState(0, "", Pose.identity(), zero, zero, zero, zero, np.eye(9), np.eye(3))
        list(self.frames.views(at_rest))  # so that no state waits for a kernel

    def clear(self) -> None:
        if self.last_stamp is not None:
            self._count_jump()
        self.last_stamp, self._limit = None, RateLimit(self._config.publish.max_rate)
        self._hold, self.frames = StartHold(), OtherFrames(self._config)
        self.transforms.clear()

    def tie(self, origin: Origin) -> None:
        self.frames.site = self.frames.site or site_of(origin)

    def look(self) -> bool:
        """Find which of the other frames have subscribers, for the states to come, and say if any have."""
        self._wanted = self._audience.wants()
        return bool(self._wanted)

    def publish(self, state: NavState, starting: bool) -> bool:
        """Only a state that is newer than the last, which is what it returns."""
        if self.last_stamp is not None and state.stamp <= self.last_stamp:
            return False
        self.last_stamp = state.stamp
        state, jumped = self._hold.apply(state, starting)
        if jumped:
            self._count_jump()
        smooth = in_odom(state) if self._limit.passes(state.stamp) else None
        if smooth:
            self._send(self._publisher, smooth_odometry(smooth, self._config.frames.odom))
        self.transforms.publish(state, smooth.pose if smooth else None, self.frames.map_from_world)
        if smooth and self._wanted:
            for name, view in self.frames.views(state, self._wanted):
                self._send(self._others[name], view)
        return True

    def _send(self, publisher: Any, view: Odometry | GeodeticFix) -> None:
        if isinstance(view, Odometry):
            publisher.publish(odometry_bytes(view))
        else:
            write_fix(self._fix, view)
            publisher.publish(self._fix)

    def _count_jump(self) -> None:
        self._jumps.data += 1
        self._counter.publish(self._jumps)
