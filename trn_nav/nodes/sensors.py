"""Subscriptions that may be ended, and one that suits whichever driver turns up."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from trn_nav.nodes.runtime import every
from trn_nav.nodes.topics import message_type

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_LOOK = 0.1  # seconds between looks at the publishers


def subscribe(
    node: Node, message: type, topic: str, callback: Callable[[Any], None], qos: QoSProfile, raw: bool = False
) -> Any:
    """A subscription that is safe to destroy while the node runs.

    It lacks rclpy's handlers of QoS events, whose queued events end the executor once they are destroyed.
    """
    events = SubscriptionEventCallbacks(use_default_callbacks=False)
    return node.create_subscription(message, topic, callback, qos, event_callbacks=events, raw=raw)


class SensorSubscription:
    """Of the publisher's type among `msgtypes`, and reliable unless a publisher is best effort.

    No fixed choice will do: a reliable subscription hears nothing from a best-effort publisher, and a
    best-effort one loses most large clouds that a reliable publisher would have sent again.
    It hands on a message's bytes, since the middleware would drop a corrupt one without a count.
    """

    def __init__(
        self, node: Node, msgtypes: Sequence[str], topic: str, depth: int, callback: Callable[[bytes], None]
    ) -> None:
        self._node, self._msgtypes, self._topic = node, msgtypes, topic
        self._depth, self._callback = depth, callback
        self.name = node.resolve_topic_name(topic)
        self.msgtype = ""
        self.message: Any = None
        self.arrivals: list[int] = []  # wall times of the message being handled, then of those from `waiting`
        self._current: Any = None
        self._ignored: set[bytes] | None = None  # the publishers at the time of `rest`
        if len(msgtypes) == 1:
            self._subscribe(msgtypes[0], ReliabilityPolicy.RELIABLE)
        every(node, _LOOK, self._follow_publishers)

    @property
    def resting(self) -> bool:
        return self._ignored is not None

    def waiting(self) -> list[bytes]:
        """Take the messages that have queued up behind the one being handled."""
        queue: list[bytes] = []
        with self._current.handle:
            while len(queue) < self._depth and (
                taken := self._current.handle.take_message(self.message, True)
            ):
                queue.append(taken[0])
                self.arrivals.append(taken[1]["received_timestamp"] or time.time_ns())
        return queue

    def rest(self) -> None:
        """Stop listening, at no cost to either end, until a new publisher turns up."""
        if not self.resting:
            self._ignored = {bytes(publisher.endpoint_gid) for publisher in self._publishers()}

    def _publishers(self) -> list[Any]:
        return [
            p for p in self._node.get_publishers_info_by_topic(self.name) if p.topic_type in self._msgtypes
        ]

    def _follow_publishers(self) -> None:
        publishers = self._publishers()
        if self._ignored is not None and self._ignored >= {bytes(p.endpoint_gid) for p in publishers}:
            self._unsubscribe()
            return
        self._ignored = None
        if not publishers:
            return
        best_effort = any(p.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for p in publishers)
        wanted = ReliabilityPolicy.BEST_EFFORT if best_effort else ReliabilityPolicy.RELIABLE
        msgtype = min(publisher.topic_type for publisher in publishers)
        if self._current is not None and msgtype != self.msgtype:
            self._unsubscribe()  # Fast DDS refuses another type until the executor has let go of this one.
        elif self._current is None or wanted != self._current.qos_profile.reliability:
            self._unsubscribe()
            self._subscribe(msgtype, wanted)
            if best_effort:
                self._node.get_logger().info(f"Listening to {self.name} as best effort, as its publisher is.")

    def _subscribe(self, msgtype: str, reliability: ReliabilityPolicy) -> None:
        qos, message = QoSProfile(depth=self._depth, reliability=reliability), message_type(msgtype)
        self.msgtype, self.message = msgtype, message
        deliver = partial(self._deliver, message)
        self._current = subscribe(self._node, message, self._topic, deliver, qos, raw=True)

    def _deliver(self, message: type, data: bytes) -> None:
        """The executor still delivers what it had queued for a subscription that has since ended."""
        if message is self.message and not self.resting:
            self.arrivals = [time.time_ns()]  # The events executor cannot hand on the middleware's own.
            self._callback(data)

    def _unsubscribe(self) -> None:
        if self._current is not None:
            self._node.destroy_subscription(self._current)
            self._current = None
