"""A subscription that suits whichever driver turns up."""

from collections.abc import Callable

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from trn_nav.nodes.runtime import every


class SensorSubscription:
    """Reliable unless a publisher is best effort.

    No fixed choice will do: a reliable subscription hears nothing from a best-effort publisher, and a
    best-effort one loses most large clouds that a reliable publisher would have sent again.
    It hands on a message's bytes, since the middleware would drop a corrupt one without a count.
    """

    def __init__(
        self, node: Node, message: type, topic: str, depth: int, callback: Callable[[bytes], None]
    ) -> None:
        self._node = node
        self._subscribe = lambda reliability: node.create_subscription(
            message, topic, callback, QoSProfile(depth=depth, reliability=reliability), raw=True
        )
        self.current = self._subscribe(ReliabilityPolicy.RELIABLE)
        every(node, 0.1, self._follow_publishers)

    def _follow_publishers(self) -> None:
        publishers = self._node.get_publishers_info_by_topic(self.current.topic_name)
        offered = {publisher.qos_profile.reliability for publisher in publishers}
        best_effort = ReliabilityPolicy.BEST_EFFORT in offered
        wanted = ReliabilityPolicy.BEST_EFFORT if best_effort else ReliabilityPolicy.RELIABLE
        if offered and wanted != self.current.qos_profile.reliability:
            self._node.destroy_subscription(self.current)
            self.current = self._subscribe(wanted)
            self._node.get_logger().info(
                f"Listening to {self.current.topic_name} as {wanted.short_key}, to suit its publisher."
            )
