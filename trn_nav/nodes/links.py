"""What each node has sent and received, from which it follows when they are connected and when drained."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from rclpy.node import Node

from trn_nav.nodes.convert import Converter
from trn_nav.nodes.sensors import subscribe
from trn_nav.nodes.topics import LiveTopic, record_topic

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
        send, converter = self.sender(*(topic or record_topic(kind))), self._converter(kind)
        return lambda record: send(converter.to_bytes(record))

    def receive_records(
        self,
        kind: type,
        take: Callable[[Any], None],
        guard: Callable[[Any], Any] = lambda callback: callback,
        topic: LiveTopic | None = None,
    ) -> None:
        """Subscribe to a kind of record. `guard` wraps the callback that converts a message and takes it."""
        topic, to_record = topic or record_topic(kind), self._converter(kind).to_record
        receive = self.counted(topic.name, guard(lambda data: take(to_record(data))))
        self._subscribe[kind] = partial(
            subscribe, self._node, topic.message, topic.name, receive, topic.qos, raw=True
        )
        self._subscriptions[kind] = self._subscribe[kind]()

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
            "reaches": {name: _names(node.get_subscriptions_info_by_topic(name)) for name in self._sent},
            "hears": {name: _names(node.get_publishers_info_by_topic(name)) for name in self._received},
        }

    def _converter(self, kind: type) -> Converter:
        return Converter(kind, record_topic(kind).message, self._world_frame)


def _names(endpoints: list[Any]) -> list[str]:
    return [endpoint.node_name for endpoint in endpoints]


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
