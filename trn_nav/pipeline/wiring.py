"""All stages in one process, joined by record type as the nodes are by topic."""

from collections import defaultdict, deque
from collections.abc import Callable
from time import perf_counter
from typing import Any

from trn_nav.config.schema import Config
from trn_nav.frontends.doppler.bulk_velocity import BulkVelocityStage
from trn_nav.frontends.imu import ImuIngest
from trn_nav.frontends.landmarks import LandmarkDetector
from trn_nav.frontends.registration.stage import ScanRegistration
from trn_nav.pipeline.navigator import Navigator
from trn_nav.records import Keyframe, NavState, RegisteredScan, Stage, Update
from trn_nav.tally import Tally

OUTPUTS = (NavState, Keyframe, Update, RegisteredScan)


class Pipeline:
    """Deterministic: the same records in the same order give the same bits."""

    def __init__(self, config: Config) -> None:
        self.tally = Tally()
        self._stages: dict[str, Stage] = {"imu": ImuIngest(config, self.tally)}
        if config.bulk_velocity.enabled:
            self._stages["bulk_velocity"] = BulkVelocityStage(config, self.tally)
        if config.landmarks.path:
            self._stages["landmarks"] = LandmarkDetector(config, self.tally)
        if config.registration.enabled:
            self._stages["registration"] = ScanRegistration(config, self.tally)
        self._stages["filter"] = Navigator(config, self.tally)
        self._routes: defaultdict[type, list[tuple[str, Stage]]] = defaultdict(list)
        for name, stage in self._stages.items():
            for kind in stage.takes:
                self._routes[kind].append((name, stage))

    def push(self, record: Any) -> list[Any]:
        """Take one sensor record, and return the outputs that follow from it."""
        return self._deliver([record])

    def finish(self) -> list[Any]:
        """Drain the stages in order. Each may wake another, so start again until all are quiet."""
        outputs: list[Any] = []
        while records := next(
            filter(None, (self._timed(n, s.finish) for n, s in self._stages.items())), None
        ):
            outputs += self._deliver(records)
        return outputs

    def _deliver(self, records: list[Any]) -> list[Any]:
        queue, outputs = deque(records), []
        while queue:
            record = queue.popleft()
            if isinstance(record, OUTPUTS):
                outputs.append(record)
            for name, stage in self._routes[type(record)]:
                queue += self._timed(name, stage.process, record)
        return outputs

    def _timed(self, name: str, call: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
        began = perf_counter()
        records = call(*arguments)
        self.tally.seconds[name] += perf_counter() - began
        return records
