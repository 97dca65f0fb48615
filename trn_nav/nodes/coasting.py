"""Odometry by dead reckoning while the estimator is in a long search, and until it has caught up again."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from trn_nav.nodes.convert import Converter
from trn_nav.nodes.sensors import subscribe
from trn_nav.nodes.topics import record_topic
from trn_nav.pauses import TAKERS
from trn_nav.records import SECOND, ImuSample, NavState
from trn_nav.sensors.contract import Coast

_DEPTH = 50
_LONGEST_GAP = SECOND // 4  # A sample that is further ahead is left to the estimator.


class Coasting:
    """It has a subscription of its own, so the estimator still gets all its inputs in their order.

    `begin` gives the dead reckoning from the estimator's last state, and `publish` takes each new one.
    """

    def __init__(
        self, node: Node, begin: Callable[[], Coast | None], publish: Callable[[NavState], None]
    ) -> None:
        self._begin, self._publish = begin, publish
        name, self._message, _ = record_topic(ImuSample)
        self._to_record = Converter(ImuSample, self._message, "").to_record
        self._hidden = Node(  # It is never spun, so its samples cost nothing until they are asked for.
            f"_{node.get_name()}_coasting",
            namespace=node.get_namespace(),
            use_global_arguments=False,
            enable_rosout=False,
            start_parameter_services=False,
        )
        qos = QoSProfile(depth=_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
        topic = node.resolve_topic_name(name)
        self._samples: Any = subscribe(self._hidden, self._message, topic, print, qos, raw=True).handle
        self._coast: Coast | None = None
        TAKERS.append(self.advance)

    def advance(self) -> None:
        """Through the samples that have come."""
        self._coast = coast = self._coast or self._begin()
        with self._samples:
            while coast and (taken := self._samples.take_message(self._message, True)):
                sample = self._to_record(taken[0])
                if 0 < sample.stamp - coast.newest <= _LONGEST_GAP:
                    self._publish(coast.add(sample))

    def follow(self, stamp: int) -> None:
        """The estimator has come to this stamp. If it is still behind, the odometry goes on without it."""
        if self._coast and stamp < self._coast.newest:
            self.advance()
        else:
            self.clear()

    def clear(self) -> None:
        self._coast = None

    def close(self) -> None:
        TAKERS.remove(self.advance)
        self._hidden.destroy_node()
