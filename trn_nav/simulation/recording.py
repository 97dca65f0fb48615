"""A flight as a recorder on the vehicle would have seen it, with the truth beside it."""

import heapq
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from trn_nav.bags.writer import Odometry
from trn_nav.records import StaticTransform
from trn_nav.simulation.flight import BODY_FRAME, Flight

WORLD_FRAME = "world"
TRUTH_RATE = 100.0  # Hz


def bag_rows(flight: Flight) -> Iterator[tuple[int, str, Any]]:
    """(arrival, topic, record) in order of arrival, for `bags.writer.write_bag`."""
    # All mounts go in one message, because a late subscriber gets only the last on a latched topic.
    yield flight.start, "/tf_static", flight.mounts
    topics = {sensor.frame: sensor.topic for sensor in flight.sensors}
    sensed = (
        (arrival, topics[record.frame], record)
        for arrival, record in flight.records()
        if not isinstance(record, StaticTransform)
    )
    yield from heapq.merge(sensed, _truth(flight), key=itemgetter(0))


def _truth(flight: Flight) -> Iterator[tuple[int, str, Odometry]]:
    stamps = flight.ticks(TRUTH_RATE)
    truth, motion = flight.truth(stamps), flight.motion(stamps)
    poses = np.hstack((truth.position, truth.orientation))
    twists = np.hstack((motion.in_own_axes(motion.velocity), motion.in_own_axes(motion.angular_rate)))
    for stamp, pose, twist in zip(stamps.tolist(), poses, twists, strict=True):
        yield stamp, "/ground_truth", Odometry(stamp, WORLD_FRAME, BODY_FRAME, pose, twist)
