"""A node's tally and the state of its inputs, on the diagnostics topic and in the log."""

import time

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from trn_nav.nodes.runtime import every
from trn_nav.nodes.topics import queued
from trn_nav.tally import Tally

SILENCE = 2.0  # seconds without a message after which a topic is reported
RECENT = 5.0  # seconds for which a warning or a loss keeps the level at WARN


class Diagnostics:
    """ERROR while a watched topic is silent, WARN for a while after a warning or a loss, and else OK."""

    def __init__(self, node: Node, tally: Tally) -> None:
        self._node, self._tally = node, tally
        self._heard: dict[str, float] = {}
        self._logged: set[str] = set()
        self._losses: dict[str, int] = {}
        self._trouble: dict[str, tuple[float, str]] = {}
        self._publisher = node.create_publisher(DiagnosticArray, "diagnostics", queued(10))
        every(node, 1.0, self._publish)

    def heard(self, topic: str) -> None:
        """A message came on this topic. It is watched from the first call on."""
        self._heard[topic] = time.monotonic()

    def log_warnings(self) -> None:
        for key, text in self._tally.warnings.items():
            if key not in self._logged:
                self._logged.add(key)
                self._trouble[f"warning {key}"] = (time.monotonic(), text)
                self._node.get_logger().warning(text)

    def _publish(self) -> None:
        self.log_warnings()
        now = time.monotonic()
        values: dict[str, object] = {}
        for source, counts in self._tally.inputs().items():
            reasons = counts.pop("reasons")
            values |= {f"{source} {outcome}": count for outcome, count in counts.items()}
            values |= {f"{source}: {reason}": count for reason, count in reasons.items()}
            losses = counts["dropped"] + counts["rejected"]
            if losses > self._losses.get(source, 0):
                self._losses[source] = losses
                self._trouble[source] = (now, f"{source}: {losses} dropped or rejected so far.")
        values |= {f"warning {key}": text for key, text in self._tally.warnings.items()}

        silent = self._silences(now)
        recent = [text for when, text in self._trouble.values() if now - when < RECENT]
        level = DiagnosticStatus.ERROR if silent else DiagnosticStatus.WARN if recent else DiagnosticStatus.OK
        status = DiagnosticStatus(
            level=level,
            name=self._node.get_fully_qualified_name(),
            message=" ".join(silent + recent) or "OK",
            hardware_id="trn_nav",
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _silences(self, now: float) -> list[str]:
        topics = [topic for topic, when in self._heard.items() if now - when > SILENCE]
        return [
            f"{topic} is silent: "
            + (
                "its publisher sends nothing."
                if self._node.count_publishers(topic)
                else "nobody publishes it."
            )
            for topic in topics
        ]
