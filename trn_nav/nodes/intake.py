"""From a sensor's topic to the records that a node's stage takes."""

import struct
import time
from collections import deque
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
from rclpy.serialization import deserialize_message

from trn_nav.bags.layouts import READERS, ImuFields
from trn_nav.nodes.diagnostics import MonitoredNode
from trn_nav.nodes.sensors import SensorSubscription
from trn_nav.nodes.topics import live_types, sensor_topic
from trn_nav.records import SECOND, ImuReading
from trn_nav.sensors.contract import Input
from trn_nav.sensors.prediction_queue import OVERLOAD
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import CORRUPT, Tally

_BACKLOG = 0.2  # of filter.buffer: the most time that is spent on clouds that have queued up
_TIMED = 5  # clouds whose median time prices the queue, so that a stall is not taken for overload


class SensorIntake:
    """Hands `take` the record of each message, which it counts in `tally`.

    With a `gate`, that gets the messages first, and calls `admit` with those that are to go on.
    """

    def __init__(
        self,
        node: MonitoredNode,
        sensor: Input,
        take: Callable[[Any], None],
        tally: Tally,
        gate: Callable[[bytes], None] | None = None,
    ) -> None:
        self._node, self._sensor, self._take, self._tally = node, sensor, take, tally
        self._decode = sensor.decoder(node.config, tally)
        self._imu_fields = ImuFields(ros1=False) if sensor.record is ImuReading else None
        self.arrival: int | None = None
        topic = sensor_topic(sensor, node.config)
        self.admit = node.links.counted(topic, self._receive)
        self.subscription = SensorSubscription(
            node, live_types(sensor), topic, sensor.depth, gate or self.admit
        )
        # A sensor that nobody named may be absent.
        if tally is node.tally and (sensor.awaited(node.config) or getattr(node.config.topics, sensor.name)):
            node.diagnostics.heard(self.subscription.name)

    def _receive(self, data: bytes) -> None:
        if self._tally is self._node.tally:
            self._node.diagnostics.heard(self.subscription.name)
        if not self._node.finished:
            self._node.survive(self._sensor.source, self._unpack, data)

    def _deserialize(self, data: bytes) -> Any:
        """The commonest types are read as a bag's are. rclpy would copy a cloud, byte by byte."""
        if self._imu_fields:
            stamp, frame, values = self._imu_fields.read(data)
            return ImuReading(stamp, frame, np.array(values[:3]), np.array(values[3:]))
        read = READERS.get(self.subscription.msgtype)
        return read(data, False) if read else deserialize_message(data, self.subscription.message)

    def _unpack(self, data: bytes) -> None:
        try:
            message = self._deserialize(data)
        except Exception:  # The middleware, the allocator and the text decoder each have their own.
            self._tally.discard(self._sensor.source, CORRUPT)
            return
        began = time.perf_counter()
        record = message if self._imu_fields else self._decode(message, self.arrival)
        if self._sensor.counter:
            self._node.tally.seconds["decoding"] += time.perf_counter() - began
        if record is not None:
            self._take(record)


class CloudIntake:
    """Several nodes take the clouds, and one `counts` them. One that falls behind skips to the newest.

    `take` returns whether more are of use. If not, only the node that counts listens on.
    """

    def __init__(self, node: MonitoredNode, sensor: Input, take: Callable[[Any], bool], counts: bool) -> None:
        config, self._node, self._source = node.config, node, sensor.source
        self._take, self._counts = take, counts
        self._intake = SensorIntake(
            node, sensor, self._hand_on, node.tally if counts else Tally(), self._gate
        )
        self._costs = deque([0.0] * _TIMED, maxlen=_TIMED)  # seconds
        self._pass_over = node.links.counted(sensor_topic(sensor, config), self._skip)
        clock = config.clock if sensor.number == 1 else getattr(config, f"clock_{sensor.number}")
        if clock.points == "arrival" and config.imu.enabled:
            imu = INPUTS["imu"]
            SensorSubscription(node, imu.msgtypes, sensor_topic(imu, config), imu.depth, self._take_stamp)

    def _gate(self, data: bytes) -> None:
        config, subscription = self._node.config, self._intake.subscription
        queue = [data, *subscription.waiting()]
        while queue and not subscription.resting:
            if not config.imu.enabled:
                self._intake.arrival = subscription.arrivals[-len(queue)]
            if (len(queue) - 1) * median(self._costs) > _BACKLOG * config.filter.buffer:
                self._pass_over(queue.pop(0))
                continue
            began = time.perf_counter()
            self._intake.admit(queue.pop(0))
            self._costs.append(time.perf_counter() - began)

    def _skip(self, _: bytes) -> None:
        if self._counts:
            self._node.tally.discard(self._source, OVERLOAD)
        else:
            self._node.tally.note(self._source, f"skipped by {self._node.get_name()} in {OVERLOAD}")

    def _hand_on(self, record: Any) -> None:
        if not self._take(record) and not self._counts:
            self._intake.subscription.rest()
            self._node.links.forget(self._intake.subscription.name)

    def _take_stamp(self, data: bytes) -> None:
        """The IMU's stamp follows CDR's four-byte preamble, so the rest need not be unpacked."""
        if len(data) >= 12:
            seconds, nanoseconds = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
            self._intake.arrival = seconds * SECOND + nanoseconds
