"""All stages in one process, joined by record type as the nodes are by topic."""

from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

from trn_nav.config.schema import Config
from trn_nav.filter.smoother import Segment
from trn_nav.imu_blocks import ImuBlock, ReadingBlock, RecordBlock
from trn_nav.pipeline.restart import Restartable
from trn_nav.pipeline.stages import stages_for
from trn_nav.pipeline.unused import warn_unused
from trn_nav.records import (
    Inflation,
    Keyframe,
    MapCorrection,
    NavState,
    Origin,
    RegisteredScan,
    Registration,
    Restart,
    Update,
)
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import Tally

OUTPUTS = frozenset((NavState, Keyframe, Update, Inflation, Origin, RegisteredScan, Registration))
_GIVEN = OUTPUTS | {MapCorrection, Segment}
_INPUTS = {each.record: each for each in INPUTS.values()}


class Pipeline:
    """Deterministic: the same records in the same order give the same bits.

    `graph` adds the pose graph, which takes AbsoluteFix records and gives MapCorrections.
    """

    def __init__(self, config: Config, graph: bool = False) -> None:
        self.tally = Tally()
        warn_unused(config, self.tally)
        specs = [spec for spec in stages_for(config) if graph or spec.role != "backend"]
        self._stages = {spec.job: Restartable(spec, config, self.tally) for spec in specs}
        # When the clock jumps, the last scan may be waiting for IMU samples that will never come.
        asking = [spec for spec in specs if spec.predicted or (spec.role == "estimator" and not spec.clock)]
        self._unanswered = {spec.job: self._stages[spec.job].last_words for spec in asking}
        self._routes: defaultdict[type, list[tuple[str, Restartable]]] = defaultdict(list)
        for name, stage in self._stages.items():
            for kind in stage.takes:
                self._routes[kind].append((name, stage))

    @property
    def graph(self) -> Any:
        """The pose-graph stage, or None."""
        return self._stages["pose_graph"].stage if "pose_graph" in self._stages else None

    def push(self, record: Any) -> list[Any]:
        """Take one sensor record, or a block of IMU readings, and return the outputs that follow from it."""
        if (sensor := _INPUTS.get(type(record))) and not sensor.sound(record):
            self.tally.discard(sensor.source, "not finite, or out of range")
            return []
        return self._deliver([record])

    def finish(self) -> list[Any]:
        return self._drain({name: stage.finish for name, stage in self._stages.items()})

    def _drain(self, ends: dict[str, Callable[[], list[Any]]]) -> list[Any]:
        """The stages in order. Each may wake another, so start again until all are quiet."""
        outputs: list[Any] = []
        while records := next(filter(None, (self.tally.timed(*end) for end in ends.items())), None):
            outputs += self._deliver(records)
        return outputs

    def _deliver(self, records: list[Any]) -> list[Any]:
        queue, outputs = deque(records), []
        while queue:
            kind = type(record := queue.popleft())
            if kind in _GIVEN:
                outputs.append(record)
            elif kind is ImuBlock or kind is ReadingBlock:
                outputs += self._deliver_block(record)
            elif kind is Restart and record.stamp != record.until:
                outputs += self._drain(self._unanswered)
            for name, stage in self._routes[kind]:
                queue += self.tally.timed(name, stage.process, record)
        return outputs

    def _deliver_block(self, block: RecordBlock) -> list[Any]:
        """Its records go singly, each with all that follows from it, until every stage admits the rest."""
        takers, timed = self._routes[block.kind], self.tally.timed
        outputs: list[Any] = []
        for record in block:
            if all(timed(name, stage.admits, block) for name, stage in takers):
                given = [each for name, stage in takers for each in timed(name, stage.process_block, block)]
                return outputs + self._deliver(given)
            outputs += self._deliver([record])
            block = block.rest()
        return outputs
