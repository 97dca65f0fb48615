"""What became of each measurement, counted, and the cure where the same keeps going wrong."""

from typing import Any

from trn_nav.estimators.mekf.calibration import is_calibrated
from trn_nav.estimators.mekf.run import Run
from trn_nav.filter.timeline import TOO_OLD
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, Consulted, Notice, Update
from trn_nav.sensors.contract import Model
from trn_nav.sensors.registry import MODELS
from trn_nav.tally import Tally

FURTHEST_AHEAD = 3 * SECOND  # data further ahead of the IMU is on another clock
_OFTEN, _OFTEN_SHARE = 8, 0.1  # rejections for one reason, and their share of the fused, that earn advice


class Advice:
    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config, tally
        # The sensor whose stamps are the run's clock, and one message of it, as reasons name them.
        _, self.clock, self.tick = config.timekeeper
        self._texts = {
            (model.source, reason): text
            for model in MODELS.values()
            for reason, text in {
                **model.advice,
                **(model.advice_without_imu if config.motion_model else {}),
            }.items()
        }

    def count(self, records: list[Any]) -> list[Any]:
        """Take note of settled records, and return them."""
        tally = self._tally
        for record in records:
            if isinstance(record, Update):
                source, reason = record.source, record.reason
                tally.count(source, "fused" if record.fused else "rejected", reason)
                often = max(_OFTEN, _OFTEN_SHARE * tally.counts[source]["fused"])
                if (text := self._texts.get((source, reason))) and tally.reasons[source][reason] >= often:
                    tally.warn(f"{source} {reason}", text)
            elif isinstance(record, Notice):
                tally.warn(record.key, record.text)
            elif isinstance(record, Consulted):
                tally.count(record.source, "read")
        return [record for record in records if not isinstance(record, Notice | Consulted)]

    def untimely(self, run: Run, model: Model, stamp: int, latest: int) -> str:
        """Why data with this stamp cannot be fused; empty if it can. `latest` is its sensor's newest."""
        newest, sensor = run.timeline.newest, model.extrinsic
        if run.timeline.base.stamp <= stamp <= newest + FURTHEST_AHEAD:
            return ""
        is_clock = self._config.motion_model and (
            is_calibrated(model) or model.source == self._config.timekeeper.source
        )
        apart = max(FURTHEST_AHEAD, 2 * self._config.filter.buffer * SECOND)
        # A sensor that was merely switched on before the IMU has left a backlog at the start.
        backlog = not is_calibrated(model) and stamp < run.first.stamp and newest - run.first.stamp < SECOND
        if not is_clock and not backlog and abs(stamp - newest) > apart:
            cure = f"stamp them on the {self.clock}'s"
            if is_calibrated(model):
                offset = self._config.clock.points_offset + (newest - latest) * 1e-9
                cure = f"set clock.points_offset={offset:.2f} (roughly) or clock.points=arrival"
            self._tally.warn(
                f"{sensor} clock",
                f"The {sensor} input is stamped {latest * 1e-9:.3f} s while the {self.clock} is at "
                f"{newest * 1e-9:.3f} s. "
                f"If their clocks differ, {cure}; if it is only late, raise filter.buffer.",
            )
        if stamp > newest:
            return "ahead of the clock" if is_clock else f"ahead of the {self.clock}"
        return f"before the first {self.tick}" if stamp < run.first.stamp else TOO_OLD
