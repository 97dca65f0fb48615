"""A node's tally and the state of its inputs, on the diagnostics topic and in the log."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from trn_nav.errors import InputError
from trn_nav.nodes.links import Links
from trn_nav.nodes.parameters import ConfiguredNode
from trn_nav.nodes.runtime import every
from trn_nav.nodes.topics import latched, msg, queued
from trn_nav.outputs.odometry import world_frame
from trn_nav.pipeline.monitor import Monitor, State
from trn_nav.tally import INFLATED, SPARE, Tally

SILENCE = 2.0  # seconds without a message after which a topic is reported
RECENT = 5.0  # seconds for which a warning or a loss keeps the level at WARN


class Silence:
    """Whether something has not happened for a while. A slow or paused simulation is given its time."""

    def __init__(self, node: Node) -> None:
        self._clock = node.get_clock() if node.get_parameter("use_sim_time").value else None
        self.end()

    def end(self) -> None:
        self._wall, self._simulated = time.monotonic(), self._simulated_now() if self._clock else 0.0

    def lasts(self) -> bool:
        now = self._simulated_now()
        return time.monotonic() - self._wall > SILENCE and (not now or abs(now - self._simulated) > SILENCE)

    def _simulated_now(self) -> float:
        return self._clock.now().nanoseconds * 1e-9 if self._clock else 0.0


class Diagnostics:
    """ERROR while a watched topic is silent, WARN for a while after a warning, loss or inflation, else OK."""

    def __init__(self, node: Node, tally: Tally) -> None:
        self._node, self._tally = node, tally
        self.health: tuple[State, str] | None = None  # an estimator's, which gets a status of its own
        self._heard: defaultdict[str, Silence] = defaultdict(lambda: Silence(node))
        self.hint = ""  # what is added to the message while a topic is silent
        self._logged: set[str] = set()
        self._losses: dict[str, int] = {}
        self._trouble: dict[str, tuple[float, str]] = {}
        self._publisher = node.create_publisher(DiagnosticArray, "diagnostics", queued(10))
        every(node, 1.0, self._publish)

    def heard(self, topic: str) -> None:
        """A message came on this topic. It is watched from the first call on."""
        self._heard[topic].end()

    def log_warnings(self) -> None:
        alarms = {
            f"{kind} {int(one['rank'])}": f"Alarm: {one['evidence']}. {one['cause']}".rstrip()
            for kind, one in self._tally.alarms.items()
        }  # One is logged again if its cause comes to be known better.
        for key, text in (self._tally.warnings | alarms).items():
            if key not in self._logged:
                self._logged.add(key)
                self._trouble[f"warning {key}"] = (time.monotonic(), text)
                self._node.get_logger().warning(text)

    def _publish(self) -> None:
        self.log_warnings()
        now = time.monotonic()
        values: dict[str, object] = {}
        for source in sorted({*self._tally.counts, *self._tally.reasons}):
            # Only what this node has counted: one node reads an input, and another fuses it.
            counts, reasons = self._tally.counts[source], self._tally.reasons[source]
            values |= {f"{source} {outcome}": count for outcome, count in counts.items() if count}
            values |= {f"{source}: {reason}": count for reason, count in reasons.items()}
            losses = counts["dropped"] + counts["rejected"] - sum(reasons[spare] for spare in SPARE)
            for what, count in (
                ("dropped or rejected", losses),
                ("covariance inflations", reasons[INFLATED]),
            ):
                if count > self._losses.get(key := f"{source} {what}", 0):
                    self._losses[key] = count
                    self._trouble[key] = (now, f"{source}: {count} {what} so far.")
        values |= {f"warning {key}": text for key, text in self._tally.warnings.items()}
        values |= {f"alarm {kind}": one["evidence"] for kind, one in self._tally.alarms.items()}

        silent = self._silences()
        recent = [text for when, text in self._trouble.values() if now - when < RECENT]
        if silent and self.hint and self.hint not in recent:
            recent.append(self.hint)
        level = DiagnosticStatus.ERROR if silent else DiagnosticStatus.WARN if recent else DiagnosticStatus.OK
        status = DiagnosticStatus(
            level=level,
            name=self._node.get_fully_qualified_name(),
            message=" ".join(silent + recent) or "OK",
            hardware_id="trn_nav",
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status, *self._health_status()])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _health_status(self) -> list[DiagnosticStatus]:
        if self.health is None:
            return []
        state, reason = self.health
        levels = {State.TRACKING: DiagnosticStatus.OK, State.LOST: DiagnosticStatus.ERROR}
        status = DiagnosticStatus(
            level=levels.get(state, DiagnosticStatus.WARN),
            name=f"{self._node.get_fully_qualified_name()}: health",
            message=state.name.lower(),
            hardware_id="trn_nav",
            values=[KeyValue(key="reason", value=reason)],
        )
        return [status]

    def _silences(self) -> list[str]:
        lines = []
        for topic, silence in self._heard.items():
            if silence.lasts():
                published = self._node.count_publishers(topic)
                cause = "its publisher sends nothing" if published else "nobody publishes it"
                lines.append(f"{topic} is silent: {cause}.")
        return lines


class MonitoredNode(ConfiguredNode):
    """A node that counts what it sends, receives and loses, and reports on it."""

    def __init__(self, name: str, own: tuple[str, ...] = ()) -> None:
        super().__init__(name, own)
        self.tally = Tally()
        self.links = Links(self, world_frame(self.config))
        self.diagnostics = Diagnostics(self, self.tally)
        self.finished = False  # whether it passes over its sensors

    def survive(self, source: str, action: Callable[..., Any], *arguments: Any) -> Any:
        """Do it; and if it fails, count that and say why. No one message may end a flight."""
        try:
            return action(*arguments)
        except Exception as error:
            self.tally.count(source, "dropped", "could not be processed")
            cause = (
                str(error) if isinstance(error, InputError) else f"A message of {source} failed: {error!r}"
            )
            self.tally.warn(f"{source} {type(error).__name__}", cause)
            return None


class HealthPublisher:
    """On its topic at once when it changes, and once a second anyway."""

    def __init__(self, node: MonitoredNode, monitor: Callable[[], Monitor]) -> None:
        """`monitor` gives the present run's."""
        self._node, self._diagnostics, self._monitor = node, node.diagnostics, monitor
        self._publisher = node.create_publisher(msg.Health, "trn_nav/health", latched(1))
        self._stall = Silence(node)
        self.publish()
        every(node, 1.0, self.publish)

    def advanced(self) -> None:
        self._stall.end()

    def review(self) -> None:
        if self._monitor().health(self._stall.lasts()) != self._diagnostics.health:
            self.publish()

    def publish(self) -> None:
        state, reason = self._diagnostics.health = self._monitor().health(self._stall.lasts())
        stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(msg.Health(stamp=stamp, state=int(state), reason=reason))
