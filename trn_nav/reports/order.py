"""Puts a pipeline's outputs in step with its states, and finds where the estimate began again."""

from typing import Any

from trn_nav.pipeline.restart import JUMP, Restart
from trn_nav.records import SECOND, NavState

_LONGEST_GAP = 600 * SECOND  # as for the pipeline, a longer one is a clock that has been set
_MOST_HELD = 20_000


class InStep:
    """Scans come as they are registered, and states only `buffer` seconds later. So where the clock jumps,
    two runs overlap. This holds each record until a state has reached its stamp, and parts runs by a Restart.
    """

    def __init__(self, buffer: float) -> None:
        self._lead = round(buffer * SECOND) + JUMP
        self._held: list[Any] = []
        self._newest: int | None = None

    def add(self, record: Any) -> list[Any]:
        if not isinstance(record, NavState):
            self._held.append(record)
            return [self._held.pop(0)] if len(self._held) > _MOST_HELD else []
        before, now, ready = self._newest, record.stamp, []
        if before is not None and not 0 <= now - before < _LONGEST_GAP:
            ready = [*self._release(now - JUMP, now + self._lead), Restart(now, before)]
        self._newest = now
        return [*ready, record, *self._release(now, now + _LONGEST_GAP)]

    def finish(self) -> list[Any]:
        return self._release(0, 0)

    def _release(self, after: int, until: int) -> list[Any]:
        """All but those between these stamps."""
        held, self._held, ready = self._held, [], []
        for record in held:
            (self._held if after < record.stamp <= until else ready).append(record)
        return ready
