"""The node that flies a scenario: its sensors, its truth and /clock, in real time."""

from __future__ import annotations

import heapq
import pickle
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

from trn_nav.bags.layouts import TRANSFORMS
from trn_nav.bags.messages import Messages
from trn_nav.config.loading import load_config
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.nodes import topics
from trn_nav.nodes.conductor import Conductor
from trn_nav.nodes.environment import node_names
from trn_nav.nodes.links import Links
from trn_nav.nodes.parameters import ConfiguredNode
from trn_nav.nodes.playback import MOST_LAG
from trn_nav.nodes.rig import SIMULATOR, SIMULATOR_PARAMETERS
from trn_nav.nodes.runtime import Runtime
from trn_nav.outputs.odometry import world_frame
from trn_nav.sensors.lidar import POINT_CLOUD
from trn_nav.sensors.registry import INPUTS
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.scenarios import build

CLOCK, _CLOCK_TYPE = "/clock", "rosgraph_msgs/msg/Clock"
CLOCK_RATE = 100.0  # Hz
# A link that comes back owes the filter every IMU sample. Old clouds would only stand in their way.
CLOUDS_KEPT = 3
_QOS = {
    TRANSFORMS: topics.latched(1),
    POINT_CLOUD: topics.queued(CLOUDS_KEPT),
    _CLOCK_TYPE: topics.queued(1),
}
_SENSORS = {sensor.record: sensor for sensor in INPUTS.values()}
_LINGER = 1.0  # seconds in which the last messages can still be sent again


class Row(NamedTuple):
    arrival: int
    topic: str
    data: bytes


class Broadcast:
    """`render` the flight, and then `send` its `paced` rows. Casting rays on the way would make the IMU late.

    Sensors are published where nodes with this `config` listen. Use it in a `with`.
    """

    def __init__(self, flight: Flight, config: Config, links: Links) -> None:
        self.sent: Counter[str] = Counter()
        self.refused: Counter[str] = Counter()
        self.slipped = 0.0  # seconds by which stalls of this process have held the flight back
        self._flight, self._config, self._links = flight, config, links
        self._messages = Messages(ros1=False)
        self._senders: dict[str, Callable[[bytes], None]] = {}
        self._rows = 0

    def __enter__(self) -> Broadcast:
        self._spool = tempfile.TemporaryFile(prefix="trn_nav_")
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def render(self, stopped: Callable[[], bool], without: tuple[str, ...] = ()) -> None:
        """Write all messages to a temporary file, and make their publishers."""
        for arrival, topic, message in heapq.merge(self._ticks(), self._sensed(), key=itemgetter(0)):
            if stopped():
                raise KeyboardInterrupt
            if topic in without:
                continue
            kind = message.__msgtype__
            if topic not in self._senders:
                qos = _QOS.get(kind) or topics.queued(INPUTS["imu"].depth)
                self._senders[topic] = self._links.sender(topic, topics.message_type(kind), qos)
            data = bytes(self._messages.store.serialize_cdr(message, kind))
            try:
                pickle.dump((arrival, topic, data), self._spool)
            except OSError as error:
                raise InputError(
                    f"Cannot keep the flight in {tempfile.gettempdir()}: {error.strerror}. "
                    "Set TMPDIR to another folder, or shorten `duration`."
                ) from error
            self._rows += 1

    def paced(self) -> Iterator[Row]:
        """Each row when it is due. After a stall the flight goes on from there, and does not rush."""
        self._spool.seek(0)
        began = time.monotonic()
        for _ in range(self._rows):
            row = Row(*pickle.load(self._spool))
            early = began + self.slipped + (row.arrival - self._flight.start) * 1e-9 - time.monotonic()
            if early > 0:
                time.sleep(early)
            elif -early > MOST_LAG:
                self.slipped -= early
            yield row

    def send(self, row: Row) -> None:
        try:
            self._senders[row.topic](row.data)
        except RuntimeError:  # rclpy's, when DDS finds no room for a message in time
            self.refused[row.topic] += 1
        else:
            self.sent[row.topic] += 1

    def _ticks(self) -> Iterator[tuple[int, str, Any]]:
        for stamp in self._flight.ticks(CLOCK_RATE).tolist():
            now = self._messages.header(stamp, "").stamp
            yield stamp, CLOCK, self._messages.new("rosgraph_msgs/Clock", now)

    def _sensed(self) -> Iterator[tuple[int, str, Any]]:
        for arrival, topic, record in bag_rows(self._flight):
            sensor = _SENSORS.get(type(record))
            named = sensor and sensor.topic(self._config) and topics.sensor_topic(sensor, self._config)
            yield arrival, named or topic.removeprefix("/"), self._messages.of(record, arrival)


def simulate(runtime: Runtime) -> None:
    node = ConfiguredNode(SIMULATOR, own=tuple(SIMULATOR_PARAMETERS))
    runtime.add(node)
    scenario, seed, duration, wait = (_own(node, name) for name in ("scenario", "seed", "duration", "wait"))
    flight, config, say = _shortened(build(scenario, seed), duration), node.config, node.get_logger().info
    if flight.settings and config == Config():
        config = load_config(scenario, ())
    links, names = Links(node, world_frame(config)), node_names(config)
    conductor = Conductor(runtime, node, links, names, check=lambda: None)
    with Broadcast(flight, config, links) as broadcast, suppress(KeyboardInterrupt):
        say(f"Simulating {flight.duration:.1f} s of {scenario}, seed {seed}.")
        broadcast.render(lambda: runtime.interrupted)
        if wait:
            say(f"Waiting for the nodes {', '.join(names)}. To fly without them, set wait:=false.")
            conductor.connect()
        say("Flying.")
        for row in broadcast.paced():
            if runtime.interrupted:
                return
            broadcast.send(row)
        time.sleep(_LINGER)
        if broadcast.slipped:
            node.get_logger().warning(f"This host was too busy, and lost {broadcast.slipped:.1f} s.")
        for topic, count in broadcast.refused.items():
            node.get_logger().warning(f"DDS refused {count} on {topic}. The link or this host is too slow.")
        say(f"Sent {', '.join(f'{count} on {topic}' for topic, count in sorted(broadcast.sent.items()))}.")


def _own(node: ConfiguredNode, name: str) -> Any:
    default, meaning = SIMULATOR_PARAMETERS[name]
    value = node.get_parameter(name).value if node.has_parameter(name) else default
    if type(value) is not type(default) and (type(value), type(default)) != (int, float):
        raise InputError(f"{name} is {value!r}, and must be a value such as {default!r}. {meaning}")
    return value


def _shortened(flight: Flight, duration: float) -> Flight:
    if not 0 <= duration <= flight.duration:
        raise InputError(f"duration is {duration} s. Give at most {flight.duration:g} s, or 0 for all.")
    return replace(flight, duration=duration) if duration else flight
