"""The errors of the survey, as states for the landmarks that were seen last.

However often a landmark is seen, its surveyed place is as wrong as it was. So each gets three states. A fixed
number of seats holds them, and a landmark that comes into view takes the seat of the one longest out of it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.state import Constants, Estimate
from trn_nav.filter.update import Measurement, update
from trn_nav.geometry.rotations import Array

SURVEY = "survey errors"  # true less surveyed places in the world, three for each seat
SEATS = 40
_MOST_VISITS, _MOST_REMEMBERED = 16, 4096


@dataclass(frozen=True, slots=True, eq=False)
class Seats:
    rows: Array  # (k,) the row in the map of each seat's landmark; -1 if it is free
    stamps: Array  # (k,) when that was last seen
    visits: Mapping[int, int]  # how often each landmark has taken a seat, the newest last

    @staticmethod
    def free(count: int) -> Seats:
        return Seats(np.full(count, -1), np.full(count, np.iinfo(np.int64).min), {})

    def of(self, rows: Array) -> Array:
        """Each landmark's seat, or -1."""
        same = rows[:, None] == self.rows
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)


def seated(estimate: Estimate, seats: Seats, rows: Array, sigma: float) -> tuple[Estimate, Seats]:
    """With states for these landmarks, as far as there are seats.

    One that comes back has told the filter of its surveyed place before. Its variance is multiplied by the
    number of its visits, so that laps past the same landmarks do not pass for new surveys.
    """
    size = 3 * len(seats.rows)
    if SURVEY not in estimate.blocks:
        unrelated = np.zeros((size, estimate.size))
        estimate = estimate.with_block(SURVEY, Constants(np.zeros(size)), unrelated, sigma**2 * np.eye(size))
    held, found = seats.rows.copy(), seats.of(rows)
    stamps, spare = seats.stamps.copy(), np.ones(len(held), bool)
    stamps[found[found >= 0]], spare[found[found >= 0]] = estimate.stamp, False
    taken = np.flatnonzero(spare)[np.argsort(stamps[spare], kind="stable")][: (found < 0).sum()]
    if not len(taken):
        return estimate, replace(seats, stamps=stamps)
    held[taken], stamps[taken] = rows[found < 0][: len(taken)], estimate.stamp
    visits, kept, variances = dict(seats.visits), np.ones(len(held)), np.zeros(len(held))
    for seat, row in zip(taken, held[taken].tolist(), strict=True):
        visits[row] = min(visits.pop(row, 0) + 1, _MOST_VISITS)
        kept[seat], variances[seat] = 0.0, visits[row] * sigma**2
    while len(visits) > _MOST_REMEMBERED:
        del visits[next(iter(visits))]
    return estimate.faded(SURVEY, kept.repeat(3), variances.repeat(3)), Seats(held, stamps, visits)


def errors_of(estimate: Estimate, seats: Array) -> tuple[Array, Array]:
    """(n, 3) what to add to the surveyed places, and where that lies in the error state."""
    within = 3 * seats[:, None] + np.arange(3)
    return estimate.constants(SURVEY)[within], estimate.span(SURVEY).start + within


def withdrawn(
    estimate: Estimate, seats: Seats, row: int, sigma: float, distance: float
) -> tuple[Estimate, Seats]:
    """As if this landmark's survey had been doubted by `distance` from the first, and without its seat.

    A survey is a measurement that its error is zero. Fusing that with a negative variance takes it back.
    """
    if not (seat := seats.rows == row).any():
        return estimate, seats
    errors, columns = errors_of(estimate, np.flatnonzero(seat))
    stated = seats.visits.get(row, 1) * sigma**2
    noise = -stated * (1.0 + stated / distance**2) * np.eye(3)
    estimate, _ = update(estimate, Measurement(-errors[0], np.eye(estimate.size)[columns[0]], noise), "", 0.0)
    free = Seats.free(len(seat))
    rows, stamps = np.where(seat, free.rows, seats.rows), np.where(seat, free.stamps, seats.stamps)
    return estimate, replace(seats, rows=rows, stamps=stamps)
