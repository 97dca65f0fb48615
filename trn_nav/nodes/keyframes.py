"""Keyframes from the estimator to the pose graph, with none missing, however long that one was away."""

from bisect import bisect_right
from collections.abc import Callable

from rclpy.node import Node
from std_msgs.msg import Int64

from trn_nav.nodes.links import Links
from trn_nav.nodes.runtime import every
from trn_nav.nodes.topics import KEYFRAMES_AGAIN, KEYFRAMES_WANTED
from trn_nav.records import Keyframe, Restart

BATCH = 20  # keyframes for one request: a few milliseconds of the estimator's time
ASK_AGAIN = 0.5  # seconds


class KeyframeStore:
    """The estimator's end. It keeps this run's keyframes, and sends them again from the index asked for."""

    def __init__(self, node: Node, links: Links) -> None:
        self._keyframes: list[Keyframe] = []
        self._send = links.record_sender(Keyframe, KEYFRAMES_AGAIN)
        topic = KEYFRAMES_WANTED
        node.create_subscription(
            topic.message, topic.name, links.counted(topic.name, self._answer), topic.qos
        )

    @property
    def first_stamp(self) -> int | None:
        return self._keyframes[0].stamp if self._keyframes else None

    def as_of(self, stamp: int) -> Keyframe | None:
        count = bisect_right(self._keyframes, stamp, key=lambda keyframe: keyframe.stamp)
        return self._keyframes[count - 1] if count else None

    def add(self, keyframe: Keyframe) -> None:
        self._keyframes.append(keyframe)

    def clear(self) -> None:
        self._keyframes = []

    def _answer(self, wanted: Int64) -> None:
        for keyframe in self._keyframes[wanted.data : wanted.data + BATCH]:
            self._send(keyframe)


class KeyframeOrder:
    """The pose graph's end. `take` gets each keyframe of a run once, in order, from the first on.

    Where keyframes show that a Restart was missed or is late, `take` gets one. Call `clear` at each new run.
    """

    def __init__(self, node: Node, links: Links, take: Callable[[Keyframe | Restart], None]) -> None:
        self._take, self._send = take, links.sender(*KEYFRAMES_WANTED)
        self.clear()
        links.receive_records(Keyframe, self._fill, topic=KEYFRAMES_AGAIN)
        every(node, ASK_AGAIN, self._ask_if_stuck)

    def clear(self) -> None:
        self._stamps: list[int] = []  # of those taken
        self._known = 0  # how many the estimator has
        self._asked_until = 0
        self._seen = -1  # how many had been taken at the last look

    def add(self, keyframe: Keyframe) -> None:
        """One that the estimator has just published."""
        stamps, index, stamp = self._stamps, keyframe.index, keyframe.stamp
        if stamps and (stamp != stamps[index] if 0 <= index < len(stamps) else stamp < stamps[-1]):
            self._take(Restart(stamp, stamps[-1]))
        self._known = keyframe.index + 1
        self._fill(keyframe)

    def _fill(self, keyframe: Keyframe) -> None:
        if keyframe.index == len(self._stamps):
            self._stamps.append(keyframe.stamp)
            self._take(keyframe)
        if len(self._stamps) >= self._asked_until:
            self._ask()

    def _ask_if_stuck(self) -> None:
        if self._seen == len(self._stamps):
            self._ask()
        self._seen = len(self._stamps)

    def _ask(self) -> None:
        if len(self._stamps) < self._known:
            self._asked_until = min(len(self._stamps) + BATCH, self._known)
            self._send(Int64(data=len(self._stamps)))
