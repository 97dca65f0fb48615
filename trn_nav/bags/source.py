"""A bag as the stream of records that the pipeline takes."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any

import numpy as np

from trn_nav.bags.ahead import ahead
from trn_nav.bags.decoding import Clouds, DecodedCloud, ImuGatherer
from trn_nav.bags.layouts import MALFORMED, TRANSFORMS
from trn_nav.bags.reader import Bag, RawMessage, Topic
from trn_nav.bags.topics import find_inputs, topics_of
from trn_nav.config.schema import Config
from trn_nav.geometry import Array, Pose
from trn_nav.imu_blocks import ReadingBlock
from trn_nav.pipeline.mounts import FixedJoints
from trn_nav.pipeline.unused import warn_unused
from trn_nav.records import SECOND, StaticTransform
from trn_nav.sensors.extrinsics import FrameTree
from trn_nav.sensors.messages import header_stamp, pose_of, static_transforms
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import CORRUPT, Tally, work_clock

_LOOK = 30 * SECOND  # of /tf. If it has tied no sensor by then, a long bag is not read twice for it.
_MOST_READINGS = 256  # in a block
_TRIES = 20  # messages, for one that is whole


class BagSource:
    """All mounts first, wherever they lie in the bag, then everything else as it was received."""

    def __init__(self, bag: Bag, config: Config) -> None:
        self._bag = bag
        self.inputs = inputs = find_inputs(bag, config)
        self._names: dict[str, list[str]] = {}  # One topic may feed several inputs.
        for name, topic in inputs.sensors.items():
            self._names.setdefault(topic.name, []).append(name)
        self._streamed = [*dict.fromkeys(inputs.sensors.values()), *filter(None, [inputs.truth])]
        self.total = sum(topic.count for topic in self._streamed)
        self.done = 0

    def records(self, tally: Tally) -> Iterator[Any]:
        """Sensor records and truth. Adds the seconds of "reading" and of "decoding" clouds to the tally."""
        for record in self._stream(tally, ImuGatherer(self._bag.ros1, 1), Clouds(self.inputs)):
            yield from record if isinstance(record, ReadingBlock) else (record,)

    def blocks(self, tally: Tally) -> Generator[Any, None, None]:
        """The same for a Pipeline: IMU readings in a row come as a ReadingBlock, which truth overtakes."""
        return self._stream(tally, ImuGatherer(self._bag.ros1, _MOST_READINGS), Clouds(self.inputs, True))

    def _stream(self, tally: Tally, readings: ImuGatherer, clouds: Clouds) -> Generator[Any, None, None]:
        bag, inputs, seconds = self._bag, self.inputs, tally.seconds
        warn_unused(inputs.config, tally, inputs.sensors)
        yield from read_mounts(bag, inputs.sensors, inputs.config, tally)
        start = work_clock()
        with closing(ahead(self._decoded(tally, readings, clouds), 1)) as records:
            for record in filter(None, records):
                seconds["reading"] += work_clock() - start
                if isinstance(record, DecodedCloud):
                    tally.add(record.tally)
                    seconds["reading"] -= record.seconds_here
                    record = record.scan
                if record is not None:
                    yield record
                start = work_clock()
        if bag.damage:
            tally.warn("bag.damaged", bag.damage)

    def _decoded(self, tally: Tally, readings: ImuGatherer, clouds: Clouds) -> Iterator[Any]:
        """Records, jobs that decode clouds, and None for what was dropped."""
        bag, config, imu = self._bag, self.inputs.config, self.inputs.sensors.get("imu")
        light = [name for name in self.inputs.sensors if not INPUTS[name].counter]
        decoders = {name: INPUTS[name].decoder(config, tally) for name in light}
        for raw in bag.messages(self._streamed):
            self.done += 1
            names = self._names.get(raw.topic.name, [])
            if raw.topic is imu:
                try:
                    if block := readings.add(raw.data):
                        yield block
                except MALFORMED:
                    _count_corrupt(raw, ["imu"], tally)
                if not (names := names[1:]):  # The IMU is the first of all inputs.
                    continue
            if names or readings.full:
                yield readings.take()
            if (msg := bag.deserialize(raw)) is None:
                _count_corrupt(raw, [INPUTS[name].source for name in names], tally)
                continue
            if not names:
                yield truth_sample(msg)
            arrival = readings.newest if config.imu.enabled else raw.received
            for name in names:
                if name in decoders:
                    yield decoders[name](msg, arrival)
                else:
                    yield clouds.job(name, msg, arrival, len(raw.data))
        yield readings.take()


def read_message(bag: Bag, raw: RawMessage, source: str | None, tally: Tally) -> Any | None:
    """None if it is corrupt, which is counted under `source` if it is a sensor's."""
    if (msg := bag.deserialize(raw)) is None:
        _count_corrupt(raw, [source] if source else [], tally)
    return msg


def _count_corrupt(raw: RawMessage, sources: list[str], tally: Tally) -> None:
    tally.warn("bag.corrupt", f"The bag has corrupt messages, first on {raw.topic.name}. They are skipped.")
    for source in sources:
        tally.discard(source, CORRUPT)


def read_mounts(
    bag: Bag, sensors: Mapping[str, Topic], config: Config, tally: Tally
) -> list[StaticTransform]:
    """All of /tf_static, and the fixed joints on /tf if that leaves one of these sensors loose."""
    links = [link for _, msg in _transforms(bag, "tf_static", tally) for link in static_transforms(msg)]
    if not _topics(bag, "tf"):
        return links
    joints, tree, frames = FixedJoints(config.frames, tally), FrameTree(), {config.frames.body}
    for link in links:
        joints.add_static(link)
        tree.add(link)
    for name, topic in sensors.items():
        if not getattr(config.mounts, name, None) and (frame := _frame_of(bag, topic)):
            joints.watch(frame)
            frames.add(frame)
    loose = [pair for pair in combinations(frames, 2) if not tree.path(*pair)]
    if not loose:
        return links
    fixed: list[StaticTransform] = []
    until, useful = None, False
    for received, msg in _transforms(bag, "tf", tally):
        until = until or received + _LOOK
        if received > until and not useful:
            break
        for link in joints.add(msg):
            fixed.append(link)
            tree.add(link)
            useful = useful or any(tree.path(*pair) for pair in loose)
    return [*fixed, *joints.finish(), *links]


def _topics(bag: Bag, name: str) -> list[Topic]:
    """In any namespace."""
    return [topic for topic in topics_of(bag, (TRANSFORMS,)) if topic.name.rpartition("/")[2] == name]


def _transforms(bag: Bag, name: str, tally: Tally) -> Iterator[tuple[int, Any]]:
    for raw in bag.messages(_topics(bag, name)):
        if (msg := read_message(bag, raw, None, tally)) is not None:
            yield raw.received, msg


def _frame_of(bag: Bag, topic: Topic) -> str:
    """Odometry is of its child frame, and a pose in the map is of the body."""
    msg = next(filter(None, map(bag.deserialize, islice(bag.messages([topic]), _TRIES))), None)
    if msg is None or topic.msgtype.endswith(("/PoseWithCovarianceStamped", "/PoseStamped", "/PointStamped")):
        return ""
    return str(getattr(msg, "child_frame_id", msg.header.frame_id))


@dataclass(frozen=True, slots=True, eq=False)
class TruthSample:
    """Ground truth. It is for scoring a run, and no stage takes it."""

    stamp: int
    pose: Pose  # T_world_body
    velocity: Array  # (3,) in the world's axes


def truth_sample(msg: Any) -> TruthSample | None:
    """From a nav_msgs/Odometry; None if it holds no pose."""
    pose = pose_of(msg.pose.pose.position, msg.pose.pose.orientation)
    if pose is None:
        return None
    linear = msg.twist.twist.linear
    return TruthSample(header_stamp(msg), pose, pose.R @ np.array((linear.x, linear.y, linear.z)))
