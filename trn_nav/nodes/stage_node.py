"""The node that wraps any stage: convert, call the stage, publish."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from trn_nav.errors import InputError
from trn_nav.nodes.convert import read_pose
from trn_nav.nodes.diagnostics import MonitoredNode
from trn_nav.nodes.environment import node_names
from trn_nav.nodes.intake import CloudIntake, SensorIntake
from trn_nav.nodes.links import END_INPUT, FINISH, REPORT
from trn_nav.nodes.runtime import every
from trn_nav.nodes.topics import JOINTS, STATIC_TRANSFORMS, latched, queued, record_topic
from trn_nav.nodes.views import MOST_MAP_POINTS, PictureTopic
from trn_nav.outputs.pictures import MapPicture, Picture, ScanPicture, Viewpoint
from trn_nav.outputs.thinned_map import ThinnedMap
from trn_nav.pipeline.restart import NewRun, Restartable
from trn_nav.pipeline.stages import CHANNELS, stages_for
from trn_nav.pipeline.warmup import warm_up
from trn_nav.records import SECOND, ImuSample, NavState, RegisteredScan, Restart, StaticTransform
from trn_nav.sensors.contract import Stage, StageSpec
from trn_nav.sensors.messages import static_transforms
from trn_nav.sensors.registry import INPUTS, MODELS
from trn_nav.tally import Tally

Take = Callable[[Any], Any]
_RETRY_PERIOD = 0.25  # seconds
_MOST_LAG = 0.35  # of filter.buffer. The rest is for registering a scan while it can still be fused.


class StageNode(MonitoredNode):
    """Subscribes to the sensors and records that its stage takes, and publishes those that it gives.

    `own` names the parameters that the node has beside the schema's.
    """

    def __init__(self, spec: StageSpec, own: tuple[str, ...] = ()) -> None:
        super().__init__(spec.name, own)
        config, self.spec = self.config, spec
        if not spec.enabled(config):
            raise InputError(
                f"These parameters have no use for it. They need {', '.join(node_names(config))}."
            )
        # What is done with each record given. Only a back end's stay in their node.
        self.outlets: dict[type, list[Take]] = {kind: [] for kind in (*spec.gives, Restart)}
        for kind in (Restart,) if spec.role == "backend" else self.outlets:
            self.outlets[kind].append(self.links.record_sender(kind))
        if config.filter.smooth:
            self.tally.warn("smooth", "filter.smooth has no effect live. Record a bag, and replay it.")
            config = config.changed("filter", smooth=False)
        warm_up(config, spec.name)
        self.runs = Restartable(spec, config, self.tally)
        self._most_lag = round(_MOST_LAG * config.filter.buffer * SECOND)
        self.outlets[NewRun] = []
        self.viewpoint = Viewpoint.of_world(config)
        if RegisteredScan in spec.gives:
            self.show(ScanPicture())
            own_map = MapPicture(ThinnedMap(MOST_MAP_POINTS))
            own_map.name += f"_{spec.number}" * (spec.number > 1)
            self.show(own_map, period=2.0)
        if NavState in spec.gives:
            self.outlets[NavState].append(lambda state: self.viewpoint.follow(state.odom))
        elif RegisteredScan in spec.gives:
            name, message, _ = record_topic(NavState)
            self.create_subscription(message, name, self._follow, queued(1))
        self._listen_to_sensors()
        self._listen_to_nodes()
        every(self, _RETRY_PERIOD, lambda: self.survive(spec.name, self.run, self.stage.retry))
        self.serve(f"~/{REPORT}", self._report)
        self.serve(f"~/{END_INPUT}", self._end_input)
        self.serve(f"~/{FINISH}", self._finish)

    @property
    def stage(self) -> Stage:
        """The present run's."""
        return self.runs.stage

    def receive(self, record: Any) -> None:
        """Take a record from another node."""
        self.process(record)

    def process(self, record: Any) -> None:
        self.give(self.feed(record))

    def feed(self, record: Any) -> list[Any]:
        """What the stage makes of a record, still unpublished."""
        return self.tally.timed(self.spec.job, self.runs.process, record)

    def run(self, step: Callable[[], list[Any]]) -> int:
        """Call one of the stage's methods, publish the records that it returns, and say how many."""
        self.give(records := self.tally.timed(self.spec.job, step))
        return len(records)

    def give(self, records: list[Any]) -> None:
        for record in records:
            if type(record) not in self.outlets:
                self._undeclared(type(record).__name__)
            for outlet in self.outlets.get(type(record), ()):
                outlet(record)

    def hand_to(self, host: "StageNode") -> None:
        """Give this node's records to one in the same process, and not through DDS."""
        for kind in self.outlets.keys() - {NewRun}:
            self.links.hand_to(host.links, kind)

    def each_run(self, clear: Callable[[], None]) -> None:
        """Have this called once an old run's last record has gone out."""
        self.outlets[NewRun].append(lambda _: clear())

    def show(self, picture: Picture, period: float = 0.0, viewpoint: Viewpoint | None = None) -> None:
        topic = PictureTopic(self, picture, viewpoint or self.viewpoint, period)
        self.outlets[picture.shows].append(topic.add)
        self.each_run(topic.clear)

    def serve(self, name: str, action: Callable[[], str]) -> None:
        """A std_srvs/Trigger service, whose message is what `action` returns or why it failed."""

        def answer(_: Any, response: Any) -> Any:
            try:
                response.message, response.success = action(), True
            except Exception as error:
                response.message = str(error) if isinstance(error, InputError) else repr(error)
            return response

        self.create_service(Trigger, name, answer)

    def take_transform(self, link: StaticTransform, static: bool) -> None:
        """One of `tf_static`, or a fixed joint of `tf`."""
        self.process(link)

    def _undeclared(self, kind: str) -> None:
        self.tally.count(self.spec.name, "dropped", f"undeclared {kind}")
        self.tally.warn(
            f"undeclared {kind}",
            f"The stage {self.spec.name} gives a {kind}, which reaches no other node. Add it to the `gives` "
            "of its StageSpec, with a Channel.",
        )

    def _follow(self, message: Any) -> None:
        self.viewpoint.follow(read_pose(message.odom))

    def _listen_to_sensors(self) -> None:
        for sensor in INPUTS.values():
            if sensor.record not in self.stage.takes or not sensor.topic(self.config):
                continue
            if sensor.counter:
                CloudIntake(self, sensor, self._take_bulky, sensor.counter(self.config) == self.spec.name)
            else:
                # What a clock reads only for its stamps, the estimator counts.
                stamps_only = self.spec.role == "frontend" and self.spec.clock and sensor.record in MODELS
                SensorIntake(self, sensor, self._take_input, Tally() if stamps_only else self.tally)

    def _take_input(self, record: Any) -> None:
        self.process(record)
        self.runs.stage.shed(self._most_lag)

    def _take_bulky(self, record: Any) -> bool:
        self._take_input(record)
        for kind in self.stage.takes:
            self.links.want(kind, self.stage.wants(kind))
        return self.stage.wants(type(record))

    def _listen_to_nodes(self) -> None:
        given = {kind for spec in stages_for(self.config) for kind in spec.gives}
        rests_on_imu = self.spec.role == "estimator" and INPUTS["imu"].required(self.config)
        for kind in {Restart, *(CHANNELS.keys() & given & set(self.stage.takes))}:
            guard = partial(self._guarded, CHANNELS[kind].topic, kind is ImuSample and rests_on_imu)
            self.links.receive_records(kind, self.receive, guard)
        if StaticTransform in self.stage.takes:
            for topic, qos in ((STATIC_TRANSFORMS, latched(100)), (JOINTS.name, JOINTS.qos)):
                take = self._guarded(topic, False, partial(self._take_transforms, topic == STATIC_TRANSFORMS))
                self.create_subscription(TFMessage, topic, self.links.counted(topic, take), qos)

    def _guarded(self, topic: str, watch: bool, take: Take) -> Take:
        name = self.resolve_topic_name(topic)
        if watch:
            self.diagnostics.heard(name)

        def receive(message: Any) -> None:
            if watch:
                self.diagnostics.heard(name)
            self.survive(topic, take, message)

        return receive

    def _take_transforms(self, static: bool, message: TFMessage) -> None:
        for transform in static_transforms(message):
            self.take_transform(transform, static)

    def _end_input(self) -> str:
        self.finished = True
        return self._report()

    def _finish(self) -> str:
        self.finished = True
        return self._report(gave=self.survive(self.spec.job, self.run, self.runs.finish))

    def _report(self, **extra: Any) -> str:
        return json.dumps(self.links.report() | {"tally": vars(self.tally)} | extra)
