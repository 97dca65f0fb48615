"""The node that wraps any stage: convert, call the stage, publish."""

import json
import time
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

from rclpy.serialization import deserialize_message
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.frontends import clouds
from trn_nav.frontends.messages import static_transforms
from trn_nav.nodes.diagnostics import Diagnostics
from trn_nav.nodes.links import FINISH, REPORT, Links
from trn_nav.nodes.parameters import ConfiguredNode
from trn_nav.nodes.sensors import SensorSubscription
from trn_nav.nodes.topics import RECORDS, STATIC_TRANSFORMS, latched
from trn_nav.pipeline.warmup import warm_up
from trn_nav.records import Stage, StaticTransform
from trn_nav.tally import Tally

Take = Callable[[Any], None]


def warm_up_kernels() -> None:
    """Compile or load them all, so that no callback has to."""
    warm_up()
    clouds.warm_up()


class StageNode(ConfiguredNode):
    """Subscribes to the records that its stage takes, and publishes those that it `gives`.

    `job` is what the stage's time is tallied under. `watched` are the records that should never stop coming.
    """

    def __init__(
        self,
        name: str,
        build: Callable[[Config, Tally], Stage],
        job: str,
        gives: Iterable[type],
        watched: Collection[type] = (),
    ) -> None:
        super().__init__(name)
        warm_up_kernels()
        self.tally = Tally()
        self.stage: Any = build(self.config, self.tally)
        self.views: dict[type, list[Take]] = {}  # what else is done with each record given
        self._job = job
        self._finished = False
        self._links = Links(self, self.config.frames.odom)
        self._diagnostics = Diagnostics(self, self.tally)
        self._senders = {kind: self._links.record_sender(kind) for kind in gives}
        for kind in self.stage.takes:
            if kind in RECORDS:
                topic = RECORDS[kind].name
                guard = partial(self._guarded, topic, topic, kind in watched)
                self._links.receive_records(kind, self.process, guard)
        if StaticTransform in self.stage.takes:
            take = self._guarded(STATIC_TRANSFORMS, STATIC_TRANSFORMS, False, self._take_transforms)
            receive = self._links.counted(STATIC_TRANSFORMS, take)
            self.create_subscription(TFMessage, STATIC_TRANSFORMS, receive, latched(100))
        self.create_service(Trigger, f"~/{REPORT}", lambda _, response: self._answer(response))
        self.create_service(Trigger, f"~/{FINISH}", lambda _, response: self._finish(response))

    def process(self, record: Any) -> None:
        self.run(self.stage.process, record)

    def run(self, step: Callable[..., list[Any]], *arguments: Any) -> int:
        """Call one of the stage's methods, publish the records that it returns, and say how many."""
        began = time.perf_counter()
        records = step(*arguments)
        self.tally.seconds[self._job] += time.perf_counter() - began
        for record in records:
            self._senders[type(record)](record)
            for view in self.views.get(type(record), ()):
                view(record)
        return len(records)

    def listen(self, source: str, message: type, topic: str, depth: int, take: Take) -> None:
        """Subscribe to a sensor, whose messages are tallied under `source`."""

        def unpack(data: bytes) -> None:
            if self._finished:
                return
            try:
                unpacked: Any = deserialize_message(data, message)
            except Exception:  # The middleware, the allocator and the text decoder each have their own.
                self.tally.count(source, "read")
                self.tally.count(source, "dropped", "corrupt message")
            else:
                take(unpacked)

        receive = self._links.counted(topic, self._guarded(source, topic, True, unpack))
        SensorSubscription(self, message, topic, depth, receive)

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

    def _guarded(self, source: str, topic: str, watch: bool, take: Take) -> Take:
        name = self.resolve_topic_name(topic)
        if watch:
            self._diagnostics.heard(name)

        def receive(message: Any) -> None:
            if watch:
                self._diagnostics.heard(name)
            self.survive(source, take, message)

        return receive

    def _take_transforms(self, message: TFMessage) -> None:
        for transform in static_transforms(message):
            self.process(transform)

    def _finish(self, response: Any) -> Any:
        self._finished = True
        return self._answer(response, gave=self.survive(self._job, self.run, self.stage.finish))

    def _answer(self, response: Any, **extra: Any) -> Any:
        response.success = True
        response.message = json.dumps(self._links.report() | {"tally": vars(self.tally)} | extra)
        return response
