"""Scans wait in time order for the filter's prediction of their motion, one request at a time."""

from bisect import insort
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar

from trn_nav.records import Prediction, PredictionRequest
from trn_nav.tally import Tally

OVERLOAD = "overload"
_MOST_WAITING = 64


class Swept(Protocol):
    """A scan whose pose will be measured at `stamp`, and whose points are timed from `start` to `end`."""

    @property
    def stamp(self) -> int: ...
    @property
    def start(self) -> int: ...
    @property
    def end(self) -> int: ...
    @property
    def frame(self) -> str: ...


S = TypeVar("S", bound=Swept)


class PredictionQueue(Generic[S]):
    """A front end's side of `contract.Tracking`. It counts what it drops under `source`."""

    def __init__(
        self, source: str, tally: Tally, request: type[PredictionRequest] = PredictionRequest
    ) -> None:
        self._source, self._tally, self._request = source, tally, request
        self.waiting: list[S] = []
        self.said = 0  # the stamp of the last word to the filter, which the next prediction must allow for
        self._open: tuple[PredictionRequest, S] | None = None
        self._calls = 0  # of `retry`, since the request or the last scan

    @property
    def ready(self) -> bool:
        """Whether `ask` would give a request."""
        return self._open is None and bool(self.waiting)

    def add(self, sweep: S, overtake: bool = False) -> None:
        """With `overtake`, an open request for a later scan is withdrawn, so a wild stamp holds none up."""
        if overtake and self._open and sweep.stamp < self._open[0].stamp:
            later, self._open = self._open[1], None
            self.add(later)
        self._calls %= 2
        insort(self.waiting, sweep, key=lambda waiting: waiting.stamp)
        if len(self.waiting) > _MOST_WAITING:
            del self.waiting[0]
            self._tally.count(self._source, "dropped", "the filter did not answer")

    def ask(self, map_id: int, inertial_until: int | None = None) -> list[Any]:
        """The request for the oldest scan: its path in a map, or dead reckoning up to `inertial_until`."""
        if not self.ready:
            return []
        sweep, inertial = self.waiting.pop(0), inertial_until is not None
        end = sweep.end if inertial_until is None else inertial_until
        request = self._request(sweep.stamp, sweep.frame, sweep.start, end, map_id, self.said, inertial)
        self._open, self._calls = (request, sweep), 0
        return [request]

    def take(self, prediction: Prediction) -> S | None:
        """The scan that this is for. None if it is a refusal, or a second answer to a repeated request."""
        if self._open is None:
            return None
        request, sweep = self._open
        if (prediction.stamp, prediction.inertial) != (request.stamp, request.inertial):
            return None
        self._open = None
        if prediction.refusal:
            self._tally.count(self._source, "dropped", prediction.refusal)
            return None
        return sweep

    def retry(self) -> list[Any]:
        """Call at a slow, steady rate. A request that stays open from one call to the next is repeated.

        Once scans stop coming the pauses double, so that the nodes fall quiet and a run can be seen to end.
        """
        if self._open is None:
            return []
        self._calls += 1
        return [replace(self._open[0], after=0)] if self._calls > 1 and self._calls.bit_count() == 1 else []

    def shed(self, lag: int, since: int = 0) -> None:
        """Once the scans that wait span more than `lag`, up to `since` or later, keep only the newest."""
        waiting = self.waiting  # Judged by the last but one, since one stamp may be wild.
        if len(waiting) >= 3 and waiting[-2].stamp >= max(waiting[0].stamp + lag, since):
            for _ in waiting[:-1]:
                self._tally.count(self._source, "dropped", OVERLOAD)
            del waiting[:-1]
