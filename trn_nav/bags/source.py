"""A bag as the stream of records that the pipeline takes."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

from trn_nav.bags.reader import Bag, RawMessage
from trn_nav.bags.topics import find_inputs
from trn_nav.bags.truth import Truth, truth_sample
from trn_nav.config.schema import Config
from trn_nav.frontends.clouds import CloudDecoder
from trn_nav.frontends.messages import imu_reading, static_transforms
from trn_nav.records import ImuReading, Scan, StaticTransform
from trn_nav.tally import Tally


class BagSource:
    """All mounts first, wherever they lie in the bag, then everything else as it was received."""

    def __init__(self, bag: Bag, config: Config) -> None:
        self._bag, self._config = bag, config
        self.inputs = inputs = find_inputs(bag, config)
        self._streamed = [topic for topic in (inputs.imu, inputs.points, inputs.truth) if topic is not None]
        self.total = sum(topic.count for topic in self._streamed)
        self.done = 0

    def records(self, tally: Tally) -> Iterator[StaticTransform | ImuReading | Scan | Truth]:
        """Adds the seconds spent in "reading" the bag and in "decoding" clouds to the tally."""
        bag, inputs, seconds = self._bag, self.inputs, tally.seconds
        for raw in bag.messages(inputs.static):
            if (msg := self._deserialize(raw, tally)) is not None:
                yield from static_transforms(msg)
        decoder = CloudDecoder(self._config, tally)
        imu_now: int | None = None
        record: ImuReading | Scan | Truth | None
        start = perf_counter()
        for raw in bag.messages(self._streamed):
            self.done += 1
            if (msg := self._deserialize(raw, tally)) is None:
                continue
            job = "reading"
            if raw.topic is inputs.imu:
                record = imu_reading(msg)
                imu_now = record.stamp
            elif raw.topic is inputs.points:
                read = perf_counter()
                seconds[job] += read - start
                job, start = "decoding", read
                record = decoder.decode(msg, imu_now)
            else:
                record = truth_sample(msg)
            seconds[job] += perf_counter() - start
            if record is not None:
                yield record
            start = perf_counter()
        if bag.damage:
            tally.warn("bag.damaged", bag.damage)

    def _deserialize(self, raw: RawMessage, tally: Tally) -> Any | None:
        msg = self._bag.deserialize(raw)
        if msg is None:
            tally.warn(
                "bag.corrupt", f"The bag has corrupt messages, first on {raw.topic.name}. They are skipped."
            )
            for source, topic in (("imu", self.inputs.imu), ("points", self.inputs.points)):
                if raw.topic is topic:
                    tally.count(source, "read")
                    tally.count(source, "dropped", "corrupt message")
        return msg
