"""What became of each input: the source of diagnostics and of summary.json."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import local
from time import perf_counter
from typing import Any, Literal, TypeVar, get_args

Result = TypeVar("Result")
Outcome = Literal["read", "fused", "rejected", "dropped"]

# The reasons that one module puts in a tally and another looks for there.
THINNED = "thinned to 50 Hz"
TOO_SOON = "within a second of the last"
ENOUGH_FIXES = "enough at this keyframe"
NO_MARKER = "no marker in view"
SPARE = (THINNED, TOO_SOON, ENOUGH_FIXES, NO_MARKER)  # such data was not needed, or had nothing to tell

CORRUPT = "corrupt message"
TOO_FEW_POINTS = "too few points"
BEFORE_IMU = "arrived before the IMU"
UNUSABLE_TIMES = "point times unusable"
INFLATED = "covariance inflated"

# The keys of warnings.
NO_TIMES, BAD_TIMES, FOREIGN_TIMES = "points.no_times", "points.bad_times", "points.foreign_times"
DOPPLER_NOT_RIGID = "doppler not rigid"

_CLOUD_USERS = ("doppler", "landmarks", "map")  # the inputs that are made from clouds


class _Untimed(local):
    seconds = 0.0


_untimed = _Untimed()


def work_clock() -> float:
    """Seconds, by a clock that stands still while this thread loads or compiles a kernel."""
    return perf_counter() - _untimed.seconds


@contextmanager
def untimed_work() -> Iterator[None]:
    began = work_clock()
    try:
        yield
    finally:
        _untimed.seconds = perf_counter() - began


class Tally:
    """Counts, warnings, alarms and time spent.

    `rejected` data reached the filter and failed its gate; `dropped` data never reached it.
    Reasons and warning keys come from fixed sets, so a tally stays small however long the run.
    """

    def __init__(self) -> None:
        self.counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.reasons: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.warnings: dict[str, str] = {}
        self.alarms: dict[str, dict[str, Any]] = {}  # the monitor's, by kind, as summary.json has them
        # By parameter: the `value` that the filter has found, and its `sigma`.
        self.calibration: dict[str, Any] = {}
        self.seconds: defaultdict[str, float] = defaultdict(float)

    def count(self, source: str, outcome: Outcome, reason: str = "") -> None:
        self.counts[source][outcome] += 1
        if reason:
            self.note(source, reason)

    def discard(self, source: str, reason: str) -> None:
        """Count an input that is dropped before whatever would have counted it as read."""
        self.count(source, "read")
        self.count(source, "dropped", reason)

    def note(self, source: str, reason: str) -> None:
        """Count something that happened to an input, apart from its outcome."""
        self.reasons[source][reason] += 1

    def warn(self, key: str, text: str) -> None:
        """Keep the first warning of each kind."""
        self.warnings.setdefault(key, text)

    def timed(self, job: str, step: Callable[..., Result], *arguments: Any) -> Result:
        began = work_clock()
        result = step(*arguments)
        self.seconds[job] += work_clock() - began
        return result

    def add(self, other: "Tally") -> None:
        """Take in the counts, warnings and times of a later piece of work."""
        for mine, theirs in ((self.counts, other.counts), (self.reasons, other.reasons)):
            for source, counts in theirs.items():
                mine[source].update(counts)
        for key, text in other.warnings.items():
            self.warn(key, text)
        for job, seconds in other.seconds.items():
            self.seconds[job] += seconds

    def emptied(self) -> "Tally":
        """Those three, moved to a new tally."""
        moved = Tally()
        moved.add(self)
        for table in (self.counts, self.reasons, self.warnings, self.seconds):
            table.clear()
        return moved

    def inputs(self) -> dict[str, dict[str, Any]]:
        """Per input: the count of each outcome, and `reasons`."""
        return {
            source: {outcome: self.counts[source][outcome] for outcome in get_args(Outcome)}
            | {"reasons": dict(self.reasons[source])}
            for source in sorted({*self.counts, *self.reasons})
        }


def passed_on(name: str, inputs: dict[str, Any]) -> str:
    """If this input is clouds that are not registered: the inputs under which their fusing is counted."""
    counts = inputs[name]
    if name != "points" or counts["fused"] or counts["rejected"] or counts["read"] == counts["dropped"]:
        return ""
    return " and ".join(user for user in _CLOUD_USERS if user in inputs)
