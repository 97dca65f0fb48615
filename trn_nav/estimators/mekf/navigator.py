"""The MEKF stage: samples and measurements in, states and keyframes out."""

from functools import partial
from typing import Any

from trn_nav.estimators.mekf.advice import FURTHEST_AHEAD, Advice
from trn_nav.estimators.mekf.fusion import Fusion
from trn_nav.estimators.mekf.prediction import PredictionServer
from trn_nav.estimators.mekf.rendezvous import InOrbit
from trn_nav.estimators.mekf.run import Run
from trn_nav.estimators.mekf.startup import Startup
from trn_nav.imu_blocks import ImuBlock, RecordBlock
from trn_nav.parameters import Parameters
from trn_nav.records import ImuSample, NavState, StaticTransform
from trn_nav.sensors.contract import Coast, Estimator, Model
from trn_nav.sensors.extrinsics import Extrinsics
from trn_nav.sensors.registry import MODELS
from trn_nav.tally import Tally


class Navigator(Estimator):
    """States, keyframes and updates come out once late data can no longer change them."""

    takes = (ImuSample, StaticTransform, *PredictionServer.takes, *MODELS)

    def __init__(self, config: Parameters, tally: Tally, orbit: InOrbit | None = None) -> None:
        self._config, self._tally, self._orbit = config, tally, orbit
        self._extrinsics, self._advice = Extrinsics(config, tally), Advice(config, tally)
        self._startup = Startup(config, tally, self._extrinsics, self._advice.clock)
        self._server = PredictionServer(
            config, tally, self._extrinsics, self._advice, orbit.refine if orbit else None
        )
        self._from_imu = [model.from_imu(config, tally) for model in MODELS.values() if model.from_imu]
        self._has_imu, self._fusion = not config.motion_model, Fusion(config)
        self._run: Run | None = None

    def process(self, record: Any) -> list[Any]:
        kind = type(record)
        if kind is StaticTransform:
            self._extrinsics.add(record)
        elif kind in PredictionServer.takes:
            self._server.add(record, self._run)
        elif self._run is not None:
            self._add(record, self._run)
        elif self._startup.add(record):
            self._begin()
        if (run := self._run) is None:
            return []
        answers, settled = self._server.answer(run, wait=True), run.settle()
        return answers + self._advice.count(settled) if settled else answers

    def admits(self, block: RecordBlock) -> bool:
        """A request that is open is answered at the first sample that covers it."""
        if self._run is None or not self._server.idle or block.stamps.item(0) <= self._run.timeline.newest:
            return False
        return all(stage.admits(block) for stage in self._from_imu)

    def finish(self) -> list[Any]:
        """Answer open requests from the samples there are; with none open, settle everything."""
        if self._run is None and self._startup.samples:
            self._begin()
        if self._run is None:
            self._startup.drop()
            return self._server.refuse_all(f"no {self._advice.clock}")
        answers = self._server.answer(self._run, wait=False)
        return answers or self._advice.count(self._run.settle_all(FURTHEST_AHEAD))

    def latest(self, relative: bool = True) -> NavState | None:
        return self._run.latest(self._server.registered, relative) if self._run else None

    def starting(self) -> bool:
        return self._run is None or self._run.starting(self._server.registered)

    def coast(self) -> Coast | None:
        return self._run.coast() if self._run else None

    def preview(self) -> list[Any]:
        return self._run.preview() if self._run else []

    def _begin(self) -> None:
        self._run, held = self._startup.begin()
        if self._orbit:
            self._orbit.begin(self._run.timeline)
        for record in held:
            self._add(record, self._run)

    def _add(self, record: Any, run: Run) -> None:
        if isinstance(record, ImuBlock):
            run.add_block(record)
            self._tally.counts["imu"]["fused"] += len(record.stamps)
        elif isinstance(record, ImuSample):
            fault = run.add_imu(record)
            if self._has_imu:
                self._tally.count("imu", "dropped" if fault else "fused", fault)
        else:
            self._add_measurement(MODELS[type(record)], record, run)
            return
        for stage in self._from_imu:
            for measurement in stage.process(record):
                self._add(measurement, run)

    def _add_measurement(self, model: Model, record: Any, run: Run) -> None:
        self._server.heard[model.source] = record.stamp
        mount = self._extrinsics.from_imu(model.extrinsic, record.frame, run.first)
        apply = partial(self._fusion.fuse, model, record, mount, self._server.sweeps[model.source])
        if self._config.calibration.mount:
            self._tally.calibration |= run.findings(model.extrinsic, mount)
        event = run.calibration.event(model, record.stamp, apply)
        if fault := self._advice.untimely(run, model, event.stamp, event.stamp) or run.timeline.add(event):
            self._tally.count(model.source, "dropped", fault)
