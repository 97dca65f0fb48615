"""Out-of-sequence measurements, by rewind and replay: any order of arrival gives time order's estimate."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import Any, NamedTuple

from trn_nav.filter.propagation import Propagator
from trn_nav.filter.state import ErrorStep, Estimate
from trn_nav.imu_blocks import ImuBlock
from trn_nav.records import SECOND, ImuSample

TOO_OLD = "older than the buffer"
# A scan's sweep reaches back before the instant at which it is fused.
_IMU_MARGIN = SECOND

Apply = Callable[[Estimate], tuple[Estimate, list[Any]]]


class Event(NamedTuple):
    """Something that happens to the estimate. `apply` may be run many times, so it keeps no state."""

    stamp: int
    source: str  # orders events that share a stamp
    apply: Apply
    lookahead: int = 0  # how far past its stamp it reads the IMU


class Checkpoint(NamedTuple):
    """The estimate after an event, and the records that the event left."""

    source: str
    estimate: Estimate
    records: list[Any]
    steps: tuple[ErrorStep, ...] = ()  # since the checkpoint before, if the run is to be smoothed


class Timeline:
    """Events in time order since `base`, the last estimate that can no longer change.

    Late data only throws away the checkpoints after it. They are made again when someone asks, so a burst
    of late data costs one replay. Keyframe resets are events too, and are replayed like the rest.
    """

    def __init__(self, propagator: Propagator, start: Estimate) -> None:
        self.propagator = propagator
        self.base = start
        self._settled = (start.stamp, "")
        self._keys: list[tuple[int, str]] = []
        self._events: list[Event] = []
        self._lookahead = 0  # the longest of any event
        self._checkpoints: list[Checkpoint] = []  # of the first events
        self._head = start  # the estimate last given at an IMU sample, if still valid; else the base
        # The ends of the last propagation that `at` made. A scan is fused where it was predicted.
        self._leg: tuple[Estimate, Estimate] | None = None

    @property
    def newest(self) -> int:
        return self.propagator.imu.newest

    def add_imu(self, sample: ImuSample) -> str:
        """Returns why the sample was not taken; empty if it was."""
        imu = self.propagator.imu
        if sample.stamp < self.base.stamp:
            return TOO_OLD
        changed = imu.newest if sample.stamp > imu.newest else imu.before(sample.stamp)
        if not imu.add(sample):
            return "repeated stamp"
        self._resampled(changed)
        return ""

    def add_block(self, block: ImuBlock) -> None:
        """Of samples that are all newer than `newest`."""
        changed = self.newest
        self.propagator.imu.extend(block)
        self._resampled(changed)

    def add(self, event: Event) -> str:
        """Returns why the event was not taken; empty if it was."""
        key = (event.stamp, event.source)
        if key <= self._settled:
            return TOO_OLD
        at = bisect_right(self._keys, key)
        if at and self._keys[at - 1] == key:
            return "repeated stamp"
        self._keys.insert(at, key)
        self._events.insert(at, event)
        self._lookahead = max(self._lookahead, event.lookahead)
        self._rewind(at, event.stamp)
        return ""

    def rebase(self, base: Estimate) -> None:
        """Change the oldest estimate, and so all that follow."""
        self.base = self._head = base
        self._checkpoints.clear()

    def at(self, stamp: int) -> Estimate:
        """The estimate at any instant from the base on, given all events until then."""
        count = self._replay(stamp)
        estimate = self._checkpoints[count - 1].estimate if count else self.base
        if estimate.stamp < self._head.stamp <= stamp:
            estimate = self._head
        if estimate.stamp < stamp:
            self._leg = estimate, self._propagate(estimate, stamp)
            estimate = self._leg[1]
        if stamp == self.newest:
            self._head = estimate
        return estimate

    def settle(self, stamp: int) -> list[Checkpoint]:
        """Close the past up to this stamp, and hand out its checkpoints."""
        if not self._keys or self._keys[0][0] > stamp:
            return []
        count = self._replay(stamp)
        settled = self._checkpoints[:count]
        self.base, self._settled = settled[-1].estimate, self._keys[count - 1]
        del self._keys[:count], self._events[:count], self._checkpoints[:count]
        self.propagator.imu.forget(self.base.stamp - _IMU_MARGIN)
        return settled

    def _propagate(self, estimate: Estimate, stamp: int) -> Estimate:
        if self._leg and self._leg[0] is estimate and self._leg[1].stamp == stamp:
            return self._leg[1]
        return self.propagator.propagate(estimate, stamp)

    def _resampled(self, changed: int) -> None:
        """Throw away what rests on the IMU's readings after this stamp."""
        if self._leg and self._leg[1].stamp > changed:
            self._leg = None
        reach = self._checkpoints[-1].estimate.stamp + self._lookahead if self._checkpoints else changed
        if reach <= changed and self._head.stamp <= changed:
            return
        count, stamp = bisect_left(self._keys, (changed + 1, "")), changed + 1
        for n in reversed(range(bisect_left(self._keys, (stamp - self._lookahead, "")), count)):
            if self._events[n].stamp + self._events[n].lookahead > changed:
                count, stamp = n, self._events[n].stamp
        self._rewind(count, stamp)

    def _rewind(self, count: int, stamp: int) -> None:
        del self._checkpoints[count:]
        if self._head.stamp >= stamp:
            self._head = self.base

    def _replay(self, stamp: int) -> int:
        """Make sure of the checkpoints up to this stamp, and say how many they are."""
        count = bisect_left(self._keys, (stamp + 1, ""))
        for event in self._events[len(self._checkpoints) : count]:
            last = self._checkpoints[-1].estimate if self._checkpoints else self.base
            estimate, records = event.apply(self._propagate(last, event.stamp))
            if steps := estimate.steps or ():
                estimate = estimate.changed(steps=())
            self._checkpoints.append(Checkpoint(event.source, estimate, records, steps))
        return count
