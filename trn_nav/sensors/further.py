"""The description of a further sensor of one kind, made from the first's. `instances` has the views."""

from dataclasses import replace
from typing import Any

from trn_nav.filter.state import Estimate
from trn_nav.geometry import Pose
from trn_nav.parameters import Parameters
from trn_nav.sensors.contract import Decode, Input, Model, Sensor, Stage, StageSpec, Tracking
from trn_nav.sensors.instances import Instance, plain
from trn_nav.tally import Tally


def described(it: Instance) -> Sensor:
    first = it.sensor
    return Sensor(
        it.name(first.name),
        parameters={it.name(group): section for group, section in first.parameters.items()},
        extrinsics={it.name(name): meaning for name, meaning in first.extrinsics.items()},
        inputs=tuple(_input(it, each) for each in first.inputs),
        frontends=tuple(_frontend(it, each) for each in first.further),
        channels=tuple(c._replace(record=it.kind(c.record), topic=it.name(c.topic)) for c in first.channels),
        models=tuple(_model(it, each) for each in first.models),
        number=it.number,
    )


def _input(it: Instance, first: Input) -> Input:
    """It is read only if its topic is named, and a bag's choice of stages does not go by it."""

    def decoder(config: Parameters, tally: Tally) -> Decode:
        decode = first.decoder(it.config(config), it.tally(tally))
        return lambda msg, arrival: it.given(decode(msg, arrival))

    encode, reader = first.encode, next((it.name(spec.name) for spec in it.sensor.further), "")
    return Input(
        it.name(first.name),
        first.meaning,
        first.msgtypes,
        it.kind(first.record),
        decoder,
        it.name(first.source),
        enabled=lambda config: first.enabled(it.config(config)),
        sound=lambda record: first.sound(plain(record)),
        depth=first.depth,
        counter=(lambda _: reader) if first.counter else None,
        encode=(lambda record, make: encode(plain(record), make)) if encode else None,
        number=it.number,
    )


def _frontend(it: Instance, first: StageSpec) -> StageSpec:
    return replace(
        first,
        name=it.name(first.name),
        job=it.name(first.job),
        build=lambda config, tally: _InView(it, first.build(it.config(config), it.tally(tally))),
        gives=tuple(map(it.kind, first.gives)),
        enabled=lambda config: it.is_named(config) and first.enabled(it.config(config)),
        number=it.number,
    )


def _model(it: Instance, first: Model) -> Model:
    source, expected, load, tracking = it.name(first.source), first.expected, first.load, first.tracking

    def fuse(record: Any, mount: Pose, config: Parameters, estimate: Estimate) -> tuple[Estimate, list[Any]]:
        view = it.swapped(estimate)
        if load and first.source not in view.notes:
            view = view.noted(first.source, estimate.notes[source])
        after, records = first.fuse(plain(record), mount, it.config(config), view)
        return (estimate if after is view else it.swapped(after)), [it.given(each) for each in records]

    return replace(
        first,
        source=source,
        record=it.kind(first.record),
        extrinsic=it.name(first.extrinsic) if first.extrinsic in it.sensor.extrinsics else first.extrinsic,
        fuse=fuse,
        advice={reason: it.warning(text) for reason, text in first.advice.items()},
        advice_without_imu={reason: it.warning(text) for reason, text in first.advice_without_imu.items()},
        load=(lambda config: load(it.config(config)) if it.is_named(config) else None) if load else None,
        expected=(lambda config: it.is_named(config) and expected(it.config(config))) if expected else None,
        stands_for=first.stands_for and it.name(first.stands_for),
        tracking=tracking and _tracking(it, tracking),
        number=it.number,
    )


def _tracking(it: Instance, first: Tracking) -> Tracking:
    return Tracking(
        it.kind(first.request),
        it.kind(first.answer),
        lambda estimate, map_id, mount: first.locate(it.swapped(estimate), map_id, mount),
        first.hint and it.kind(first.hint),
    )


class _InView(Stage):
    """The first's front end, which takes and gives this instance's records."""

    def __init__(self, it: Instance, stage: Stage) -> None:
        self._given, self._stage = it.given, stage
        self._kinds = {it.kind(kind): kind for kind in stage.takes}

    @property
    def takes(self) -> tuple[type, ...]:
        return tuple(self._kinds)

    def process(self, record: Any) -> list[Any]:
        return [*map(self._given, self._stage.process(plain(record)))]

    def finish(self) -> list[Any]:
        return [*map(self._given, self._stage.finish())]

    def retry(self) -> list[Any]:
        return [*map(self._given, self._stage.retry())]

    def shed(self, lag: int) -> None:
        self._stage.shed(lag)

    def wants(self, kind: type) -> bool:
        return self._stage.wants(self._kinds[kind])
