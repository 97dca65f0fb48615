"""Beginning again: when the clock jumps for good, as in a looped bag, when a mount changes, or when asked.

Whatever the cause, it becomes a Restart. `Restartable` builds its stage anew on that, and marks the place
among its outputs with a NewRun, on which all that follows the stage forgets the old run.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, cast

from trn_nav.config.schema import Config
from trn_nav.imu_blocks import RecordBlock
from trn_nav.parameters import Initial
from trn_nav.pipeline.monitor import Monitor
from trn_nav.pipeline.mounts import MountWatch
from trn_nav.records import (
    SECOND,
    NavState,
    Prediction,
    PredictionRequest,
    Restart,
    Scan,
    StartHint,
    StaticTransform,
)
from trn_nav.sensors.contract import Estimator, StageSpec
from trn_nav.sensors.instances import kind_of
from trn_nav.sensors.registry import MODELS
from trn_nav.tally import Tally

JUMP = SECOND  # a stamp this far from those before it is in doubt until the next ones show what it was
_LASTING, _FEWEST = SECOND // 4, 3  # the span and the number of stamps that prove a new clock
LONGEST_GAP = 600 * SECOND  # a longer one is taken for a clock that has been set
_OWN_CLOCK = 2 * SECOND  # after which a sensor has gone back alone, and no Restart will come
_MOST_HELD, _MOST_UNSETTLED = 2000, 20_000
_FITS = [model.record for model in MODELS.values() if model.tracking]
_AWAITED = (PredictionRequest, Prediction, StartHint, *_FITS)  # never held: no next one would come


@dataclass(frozen=True, slots=True)
class NewRun:
    """What a stage of this `role` gives between its old run's last record and its new run's first."""

    restart: Restart
    role: str


def _jumped(before: int, now: int) -> bool:
    return not 0 <= now - before < LONGEST_GAP


class JumpDetector:
    """Watches the sensor whose clock counts. A record that leaves that clock is held, not lost."""

    def __init__(self, tally: Tally, source: str) -> None:
        self._tally, self._source = tally, source
        self._newest: int | None = None
        self._held: list[Any] = []

    def add(self, record: Any) -> list[Any]:
        """The records that may go on, with a Restart before the first of a new clock."""
        if self._newest is not None and abs(record.stamp - self._newest) <= JUMP:
            self._newest = max(self._newest, record.stamp)
            return [*self._dismiss(), record] if self._held else [record]
        apart = self._held and not -JUMP <= record.stamp - self._held[-1].stamp < LONGEST_GAP
        late = self._dismiss() if apart or len(self._held) == _MOST_HELD else []
        self._held.append(record)
        return late + self._confirm()

    def admits(self, block: RecordBlock) -> bool:
        return self._newest is not None and not self._held and 0 < block.stamps.item(0) - self._newest <= JUMP

    def let_pass(self, block: RecordBlock) -> None:
        self._newest = block.stamps.item(-1)

    def finish(self) -> list[Any]:
        if self._newest is not None:
            return self._dismiss()
        held, self._held = self._held, []
        return held

    def _confirm(self) -> list[Any]:
        held, before = self._held, self._newest
        first, last = held[0].stamp, held[-1].stamp
        anew = before is not None and _jumped(before, first)
        if len(held) < _FEWEST or last - first < (_LASTING if anew else 1):
            return []
        self._held, self._newest = [], last
        if before is None or not anew:
            return held
        self._tally.note(self._source, "clock jumped")
        self._tally.warn(
            "clock jump",
            f"The {self._source} clock jumped from {before * 1e-9:.3f} s to {first * 1e-9:.3f} s, as in a "
            "bag that is played again, so the estimate began again.",
        )
        return [Restart(first, before), *held]

    def _dismiss(self) -> list[Any]:
        """The clock has not jumped. What is late goes on, to be used if it can be; the rest is wild."""
        held, self._held, late = self._held, [], []
        for record in held:
            if self._newest is not None and 0 < self._newest - record.stamp < LONGEST_GAP:
                late.append(record)
            elif isinstance(record, Scan):  # Other stages take the clouds too, and count them.
                self._tally.note(self._source, "wild stamp")
            else:
                self._tally.discard(self._source, "wild stamp")
        return late


class _Stream:
    """Records of one type, which may reach a stage before or after the Restart that parts them."""

    def __init__(self) -> None:
        self._last: list[int] = []  # two stamps, so that one wild one is not believed
        self._held: list[Any] = []
        self._stale = range(0)  # the stamps of the old run's records that may still come

    def add(self, record: Any) -> list[Any]:
        if self._follows(record.stamp):
            self._last = [self._last[-1], record.stamp]
            return [record]
        if record.stamp in self._stale:
            return []
        self._stale = range(0)
        self._held.append(record)
        waited = record.stamp - self._held[0].stamp >= _OWN_CLOCK or len(self._held) == _MOST_HELD
        behind = self._last and record.stamp < min(self._last) - JUMP
        if behind and not waited and not issubclass(kind_of(type(record)), _AWAITED):
            return []
        self._last = [*self._last[-1:], record.stamp]
        return self.release()

    def admits(self, block: RecordBlock) -> bool:
        return self._follows(block.stamps.item(0))

    def let_pass(self, block: RecordBlock) -> None:
        self._last = [self._last[-1], *block.stamps[-2:].tolist()][-2:]

    def _follows(self, stamp: int) -> bool:
        return bool(self._last) and stamp > self._last[-1] and not (self._held or self._stale)

    def release(self) -> list[Any]:
        held, self._held = self._held, []
        return held

    def restart(self, restart: Restart) -> list[Any]:
        """Returns the new run's records that have come early."""
        if restart.stamp == restart.until:  # A user's reset leaves the clock alone.
            return []
        if self._last and not self._held and 2 * min(self._last) > restart.stamp + restart.until:
            self._stale = range(max(*self._last, restart.stamp + JUMP) + 1, restart.until + JUMP)
        self._last = []
        return self.release()


class Restartable:
    """Any stage, finished and built again at each Restart. Mounts are kept.

    The one stage of a run that has a `clock` gives the Restart, for the others to take. An estimator gives it
    for a new mount. A back end takes the estimator's NewRun, and so has all of the old run by then.
    """

    def __init__(self, spec: StageSpec, config: Config, tally: Tally) -> None:
        self._spec, self._config, self._tally, clock = spec, config, tally, spec.clock
        self.stage = spec.build(config, tally)
        self.takes = (*self.stage.takes, NewRun if spec.role == "backend" else Restart)
        self._clock = clock[0] if clock else None
        self._detector = JumpDetector(tally, clock[1]) if clock else None
        self._given: Restart | None = None  # and not yet heard back
        self._streams: defaultdict[type, _Stream] = defaultdict(_Stream)
        self._mounts: dict[tuple[str, str], StaticTransform] = {}
        self.watch = MountWatch(config, tally) if spec.role == "estimator" else None
        self.monitor = Monitor(config, tally) if spec.role == "estimator" else None
        self._initial = ""  # as in the Restart that began this run

    def process(self, record: Any) -> list[Any]:
        kind = type(record)
        if kind is StaticTransform:
            self._mounts[record.parent, record.child] = record
            return self._feed([record])
        if kind is Restart:
            given, self._given = self._given, None
            return [] if record == given else self._restart(record, [])
        if kind is NewRun:
            return self._restart(record.restart, []) if record.role == "estimator" else []
        return self._feed(self._timekeeper(kind).add(record))

    def admits(self, block: RecordBlock) -> bool:
        """Whether no record of this block can restart the stage, be held back or be answered."""
        steady = self._timekeeper(block.kind).admits(block) and (self.watch is None or self.watch.steady)
        return steady and self.stage.admits(block)

    def process_block(self, block: RecordBlock) -> list[Any]:
        """One that it admits."""
        self._timekeeper(block.kind).let_pass(block)
        return self._monitored([block], self.stage.process(block))

    def _timekeeper(self, kind: type) -> JumpDetector | _Stream:
        return self._detector if self._detector and kind is self._clock else self._streams[kind]

    def finish(self) -> list[Any]:
        held = self._detector.finish() if self._detector else []
        held += [record for stream in self._streams.values() for record in stream.release()]
        return self._feed(held) + self.last_words()

    def _feed(self, records: list[Any]) -> list[Any]:
        results: list[Any] = []
        for record in records:
            if type(record) is Restart:
                self._given = record
                results += self._restart(record, [record])
            elif self.watch:
                results += self._watch_mounts(record)
                results += self._monitored([record], self.stage.process(record))
            else:
                results += self.stage.process(record)
        return results

    def _monitored(self, taken: list[Any], given: list[Any]) -> list[Any]:
        """The monitor does not wait for records that are held back to be levelled."""
        if self.monitor:
            for record in (*taken, *given, *cast(Estimator, self.stage).preview()):
                self.monitor.add(record)
        return given

    def last_words(self) -> list[Any]:
        records = self._monitored([], self.stage.finish())
        if self.monitor and not records:
            self.monitor.finish()
        return records

    def _watch_mounts(self, record: Any) -> list[Any]:
        """Begin again before this record, if the run rests on a mount that has proved wrong."""
        if self.watch and type(record) is StaticTransform:
            self.watch.add(record, begun=cast(Estimator, self.stage).latest() is not None)
        elif self.watch and (sensor := self.watch.changed(record)):
            self._tally.note(sensor, "mount changed")
            self._tally.warn(
                f"{sensor} mount changed",
                f"The transform that places the {sensor} input came late or changed, so the estimate began "
                f"again with it at {record.stamp * 1e-9:.3f} s. To avoid that, publish it before the "
                f"sensor's data, or set mounts.{sensor}.",
            )
            return self._feed([Restart(record.stamp, record.stamp, self._initial)]) + self._watch_mounts(
                record
            )
        return []

    def _restart(self, restart: Restart, between: list[Any]) -> list[Any]:
        config = self._config
        if restart.initial:
            config = config.model_copy(update={"initial": Initial.model_validate_json(restart.initial)})
        last_words: list[Any] = []
        while records := self.last_words():
            last_words += records
        self.stage = self._spec.build(config, self._tally)
        self.monitor = self.monitor and Monitor(config, self._tally)
        self._initial, self.watch = restart.initial, self.watch and MountWatch(config, self._tally)
        early = [record for stream in self._streams.values() for record in stream.restart(restart)]
        last_words += [*between, NewRun(restart, self._spec.role)]
        return last_words + self._feed([*self._mounts.values(), *early])


class InStep:
    """Puts the outputs of all stages in step with the states, for a recorder.

    Scans come as they are registered, and states only once they have settled. So a new run's first scans come
    before its first state, and live no Restart keeps its place among them. This holds each record until a
    state has reached its stamp, and parts the runs by a Restart where the states' clock has jumped.
    """

    def __init__(self) -> None:
        self._held: list[Any] = []
        self._newest: int | None = None

    def add(self, record: Any) -> list[Any]:
        if not isinstance(record, NavState):
            self._held.append(record)
            return [self._held.pop(0)] if len(self._held) > _MOST_UNSETTLED else []
        before, now, ready = self._newest, record.stamp, []
        if before is not None and _jumped(before, now):
            ready = list(takewhile(lambda held: abs(held.stamp - before) <= JUMP, self._held))
            del self._held[: len(ready)]
            ready.append(Restart(now, before))
        self._newest, waiting, self._held = now, self._held, []
        ready.append(record)
        for held in waiting:
            (self._held if 0 < held.stamp - now < LONGEST_GAP else ready).append(held)
        return ready

    def finish(self) -> list[Any]:
        held, self._held = self._held, []
        return held
