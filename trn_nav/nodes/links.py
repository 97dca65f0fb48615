"""What each node has sent and received, from which it follows when they are connected and when drained."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy

from trn_nav.nodes.convert import Converter
from trn_nav.nodes.sensors import subscribe
from trn_nav.nodes.topics import Audience, LiveTopic, record_topic
from trn_nav.records import Restart

# Hidden std_srvs/Trigger services of every stage's node. Each answers with its report as JSON.
REPORT = "_report"
END_INPUT = "_end_input"  # The node takes no more from the sensors.
FINISH = "_finish"
WRITE = "_write"  # the pose graph's alone, which adds its files to the results of `up`

Report = dict[str, Any]


class Links:
    """One node's topics, by their full names."""

    def __init__(self, node: Node, world_frame: str) -> None:
        self._node, self._world_frame = node, world_frame
        self._sent: Counter[str] = Counter()
        self._received: Counter[str] = Counter()
        self._forgotten: set[str] = set()
        self._subscribe: dict[type, Callable[[], Any]] = {}
        self._subscriptions: dict[type, Any] = {}
        self._takers: dict[type, Callable[[Any], None]] = {}  # of records from a node in this process
        self._handed: defaultdict[type, list[Callable[[Any], None]]] = defaultdict(list)  # and to one
        self._neighbours: defaultdict[str, list[str]] = defaultdict(list)  # those nodes, by topic
        self._echoes: list[Restart] = []  # handed over, and still to come by DDS

    def sender(self, topic: str, message: type, qos: Any) -> Callable[[Any], None]:
        publisher: Any = self._node.create_publisher(message, topic, qos)
        name = publisher.topic_name
        self._sent[name] = 0

        def send(data: Any) -> None:
            publisher.publish(data)
            self._sent[name] += 1

        return send

    def counted(self, topic: str, take: Callable[[Any], None]) -> Callable[[Any], None]:
        """The callback for a subscription to `topic`."""
        name = self._node.resolve_topic_name(topic)
        self._received[name] = 0

        def receive(data: Any) -> None:
            self._received[name] += 1
            take(data)

        return receive

    def forget(self, name: str) -> None:
        """The node has stopped listening to this topic, so what it misses there is not lost."""
        self._forgotten.add(name)

    def record_sender(self, kind: type, topic: LiveTopic | None = None) -> Callable[[Any], None]:
        name, message, qos = topic or record_topic(kind)
        publisher: Any = self._node.create_publisher(message, name, qos)
        name, to_bytes = publisher.topic_name, self._converter(kind).to_bytes
        handed, latched = self._handed[kind], qos.durability == DurabilityPolicy.TRANSIENT_LOCAL
        self._sent[name], audience = 0, Audience({name: publisher})

        def send(record: Any) -> None:
            for take in handed:
                take(record)
            frequent = handed and kind is not Restart
            if latched or (audience.wants() if frequent else publisher.get_subscription_count()):
                publisher.publish(to_bytes(record))
            self._sent[name] += 1

        return send

    def receive_records(
        self,
        kind: type,
        take: Callable[[Any], None],
        guard: Callable[[Any], Any] = lambda callback: callback,
        topic: LiveTopic | None = None,
    ) -> None:
        """Subscribe to a kind of record. `guard` wraps the callback that converts a message and takes it."""
        topic, to_record = topic or record_topic(kind), self._converter(kind).to_record
        self._takers[kind] = self.counted(topic.name, guard(take))
        receive = self.counted(topic.name, guard(lambda data: take(to_record(data))))
        if kind is Restart:
            receive = partial(self._unless_echo, to_record, receive)
        self._subscribe[kind] = partial(
            subscribe, self._node, topic.message, topic.name, receive, topic.qos, raw=True
        )
        self._subscriptions[kind] = self._subscribe[kind]()

    def hand_to(self, other: Links, kind: type) -> None:
        """Pass these records to a node in this process by a call, and not through DDS.

        Restarts go the same way, to keep their place among them. Others give those too, so it listens on.
        """
        name = self._node.resolve_topic_name(record_topic(kind).name)
        if kind not in other._takers or name != other._node.resolve_topic_name(record_topic(kind).name):
            return
        self._handed[kind].append(other._takers[kind])
        if kind is Restart:
            self._handed[kind].append(other._echoes.append)
            return
        del other._subscribe[kind]
        other._node.destroy_subscription(other._subscriptions.pop(kind))
        self._neighbours[name].append(other._node.get_name())
        other._neighbours[name].append(self._node.get_name())

    def want(self, kind: type, wanted: bool) -> None:
        """End the subscription to a kind of record, or take it up again."""
        if wanted and kind in self._subscribe and kind not in self._subscriptions:
            self._subscriptions[kind] = self._subscribe[kind]()
        elif not wanted and (subscription := self._subscriptions.pop(kind, None)):
            self.forget(subscription.topic_name)
            self._node.destroy_subscription(subscription)

    def report(self) -> Report:
        node = self._node
        return {
            "sent": dict(self._sent),
            "received": {
                name: count for name, count in self._received.items() if name not in self._forgotten
            },
            "reaches": {name: self._ends(node.get_subscriptions_info_by_topic, name) for name in self._sent},
            "hears": {name: self._ends(node.get_publishers_info_by_topic, name) for name in self._received},
        }

    def _ends(self, discovered: Callable[[str], list[Any]], name: str) -> list[str]:
        return [endpoint.node_name for endpoint in discovered(name)] + self._neighbours[name]

    def _unless_echo(
        self, to_record: Callable[[bytes], Any], take: Callable[[bytes], None], data: bytes
    ) -> None:
        if self._echoes and (restart := to_record(data)) in self._echoes:
            self._echoes.remove(restart)
        else:
            take(data)

    def _converter(self, kind: type) -> Converter:
        return Converter(kind, record_topic(kind).message, self._world_frame)


def _pairs(reports: Mapping[str, Report]) -> Iterator[tuple[str, str, str]]:
    """Each topic with a node that sends on it and one that receives from it."""
    for sender, report in reports.items():
        for topic in report["sent"]:
            yield from ((topic, sender, name) for name in reports if topic in reports[name]["received"])


def connected(reports: Mapping[str, Report]) -> bool:
    """Whether both ends of every link have discovered each other. Reports are by node name."""
    return all(
        receiver in reports[sender]["reaches"][topic] and sender in reports[receiver]["hears"][topic]
        for topic, sender, receiver in _pairs(reports)
    )


def traffic(reports: Mapping[str, Report]) -> dict[tuple[str, str], tuple[int, int]]:
    """The messages sent and received so far, by topic and receiver."""
    counts: dict[tuple[str, str], tuple[int, int]] = {}
    for topic, sender, receiver in _pairs(reports):
        sent = counts.get((topic, receiver), (0, 0))[0] + reports[sender]["sent"][topic]
        counts[topic, receiver] = sent, reports[receiver]["received"][topic]
    return counts
