"""A bag's inputs, published at the rate at which they were recorded."""

import threading
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.typesys import Stores
from tf2_msgs.msg import TFMessage

from trn_nav.bags import wire
from trn_nav.bags.reader import Bag, RawMessage
from trn_nav.bags.source import TruthSample, read_message, read_mounts, truth_sample
from trn_nav.bags.topics import find_inputs
from trn_nav.bags.wire import RANGE
from trn_nav.config.schema import Config
from trn_nav.nodes import topics
from trn_nav.nodes.convert import transforms_message
from trn_nav.nodes.links import Links
from trn_nav.pipeline.unused import warn_unused
from trn_nav.sensors.lidar import LIVOX, POINT_CLOUD
from trn_nav.sensors.lidar.cloud_layout import FLOAT32, LIVOX_POINT, UINT8, UINT32
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import Tally

MOST_LAG = 0.25  # seconds. After a longer stall, playing goes on from there and does not rush to catch up.


class Playback:
    """It publishes where the nodes listen, whatever the bag calls its topics. Truth is only kept."""

    def __init__(self, bag: Bag, config: Config, links: Links) -> None:
        self.tally = Tally()
        self.truth: list[TruthSample] = []
        self.played = 0
        self._bag = bag
        self._inputs = inputs = find_inputs(bag, config)
        warn_unused(inputs.config, self.tally, inputs.sensors)
        self._stop = threading.Event()
        self._store = wire.typestore(Stores.ROS2_JAZZY)
        self._send_mounts = links.sender(topics.STATIC_TRANSFORMS, TFMessage, topics.latched(1))
        self._sensors: dict[Any, tuple[str, dict[str, Callable[[bytes], None]]]] = {}
        for name, recorded in inputs.sensors.items():
            sensor, kind = INPUTS[name], POINT_CLOUD if recorded.msgtype in LIVOX else recorded.msgtype
            topic, qos = topics.sensor_topic(sensor, inputs.config), topics.queued(sensor.depth)
            # One recorded topic may feed several inputs, which may listen to one live topic or to several.
            senders = self._sensors.setdefault(recorded, (sensor.source, {}))[1]
            if topic.strip("/") not in senders:
                senders[topic.strip("/")] = links.sender(topic, topics.message_type(kind), qos)
        self.total = sum(topic.count for topic in self._sensors)

    def send_mounts(self) -> None:
        """All of the bag's mounts, wherever they lie in it, in one message."""
        links = read_mounts(self._bag, self._inputs.sensors, self._inputs.config, self.tally)
        self._send_mounts(transforms_message(links))

    def play(self) -> None:
        """Blocks until the bag ends, or until another thread calls `stop`."""
        bag, truth = self._bag, self._inputs.truth
        offset = None  # from the recorder's clock to ours
        for raw in bag.messages([*self._sensors, *filter(None, [truth])]):
            if raw.topic is truth:
                message = read_message(bag, raw, None, self.tally)
                self.truth += filter(None, [message and truth_sample(message)])
                continue
            source, senders = self._sensors[raw.topic]
            self.played += 1
            if (message := read_message(bag, raw, source, self.tally)) is None:
                continue
            data = self._as_cdr(raw, message)
            now, recorded = time.monotonic(), raw.received * 1e-9
            if offset is None or now - (recorded + offset) > MOST_LAG:
                offset = now - recorded
            if self._stop.wait(recorded + offset - now):
                return
            for send in senders.values():
                send(data)
        if bag.damage:
            self.tally.warn("bag.damaged", bag.damage)

    def stop(self) -> None:
        self._stop.set()

    def _as_cdr(self, raw: RawMessage, message: Any) -> bytes:
        if raw.topic.msgtype in LIVOX:
            return bytes(self._store.serialize_cdr(_from_livox(message), POINT_CLOUD))
        if raw.topic.msgtype == RANGE:
            # It gained a variance after Humble, whose nodes ignore the extra bytes.
            newer = SimpleNamespace(**{"variance": 0.0} | vars(message))
            return bytes(self._store.serialize_cdr(newer, RANGE))
        return bytes(self._store.serialize_cdr(message, raw.topic.msgtype) if self._bag.ros1 else raw.data)


def _from_livox(message: Any) -> Any:
    """The same points as a PointCloud2, since the nodes do not depend on Livox's message package."""
    datatypes = {"u4": UINT32, "f4": FLOAT32, "u1": UINT8}
    fields = [
        SimpleNamespace(name=name, offset=offset, datatype=datatypes[kind.str[1:]], count=1)
        for name, (kind, offset, *_) in (LIVOX_POINT.fields or {}).items()
    ]
    data = np.frombuffer(message.points.tobytes(), np.uint8)
    return SimpleNamespace(
        header=message.header,
        height=1,
        width=len(message.points),
        fields=fields,
        is_bigendian=False,
        point_step=LIVOX_POINT.itemsize,
        row_step=len(data),
        data=data,
        is_dense=False,
    )
