"""Which landmarks are not where the survey has them. Both estimators leave those out, and name them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from trn_nav.filter.recovery import Blame, Dispute, Patience
from trn_nav.filter.update import gate_limit
from trn_nav.geometry.rotations import Array, best_rotation, skews
from trn_nav.sensors.landmarks.landmark_map import LandmarkMap

_CLEARLY_WORSE = 9.0  # in NIS: odds of about a hundred to one
_CHANCE = 1e-5  # that a landmark in its place fails the test of shape
_FEWEST, _MOST = 4, 64  # in view. Three fix a pose, and one is tested.
_PATIENCE = Patience(misses=10, references=1)
_ACQUITTAL = 25  # sweeps in a row in which a misplaced landmark fits again
_MOST_SUSPECTS, _MOST_NAMED = 256, 10


def surprises(misses: Array, weight: Array) -> Array:
    """Each marker's NIS against what the others predict for it. `weight` is S^-1 of the (n, 3) misses."""
    each = np.arange(len(misses))
    own = weight.reshape(len(each), 3, len(each), 3)[each, :, each]
    pulls = (weight @ misses.ravel()).reshape(-1, 3, 1)
    return np.sum(pulls * np.linalg.solve(own + 1e-9 * own.max() * np.eye(3), pulls), axis=(1, 2))


def screened(count: int, nis: Callable[[Array], Array], chance: float, fewest: int = 1) -> Array:
    """A mask of the markers to keep. The worst goes first, with any that are about as bad.

    `nis` gives the surprises within a mask. Fewer than `fewest` markers are not tested.
    """
    kept = np.ones(count, bool)
    while kept.sum() >= fewest and (found := nis(kept)).max() > gate_limit(3, chance):
        kept[kept] = found < found.max() - _CLEARLY_WORSE
    return kept


class Testimony(NamedTuple):
    """What one sweep says of the landmarks in it."""

    rows: Array  # (n,) in the map
    fits: Array  # (n,) bool
    misses: Array  # (n, 3) where each was seen less where it was surveyed, in the world


def _placed(seen: Array, mapped: Array, kept: Array) -> Array:
    """The sightings in the world, by the pose that best fits the kept ones."""
    arms, middle = seen - seen[kept].mean(axis=0), mapped[kept].mean(axis=0)
    return arms @ best_rotation((mapped[kept] - middle).T @ arms[kept]).T + middle


def by_shape(rows: Array, seen: Array, landmarks: LandmarkMap, sigma: float) -> Testimony | None:
    """From a sweep alone, whatever the pose. None if it cannot tell which are wrong, as with too few."""
    if not _FEWEST <= len(rows) <= _MOST:
        return None
    mapped = landmarks.positions[rows]

    def nis(kept: Array) -> Array:
        turns = skews(mapped[kept] - mapped[kept].mean(axis=0))
        by_pose = np.concatenate((np.broadcast_to(np.eye(3), turns.shape), turns), axis=2).reshape(-1, 6)
        weight = np.eye(len(by_pose)) - by_pose @ np.linalg.pinv(by_pose)
        return surprises((_placed(seen, mapped, kept) - mapped)[kept] / sigma, weight)

    kept = screened(len(rows), nis, _CHANCE, fewest=_FEWEST - 1)
    if kept.sum() < max(_FEWEST - 1, 2 * len(rows) / 3):
        return None
    return Testimony(rows, kept, _placed(seen, mapped, kept) - mapped)


class _Suspect(NamedTuple):
    dispute: Dispute
    witnesses: int  # how many were in view at its last miss. Fewer may be unable to show it.
    offset: Array | None  # set once it counts as misplaced


@dataclass(frozen=True, slots=True, eq=False)
class Audit:
    """A landmark that keeps missing in the same way is misplaced. It never changes, and can be rewound."""

    suspects: Mapping[int, _Suspect] = field(default_factory=dict)  # by row in the map, the newest last

    @property
    def misplaced(self) -> dict[int, Array]:
        """Each one's offset from its surveyed place, by row."""
        return {row: each.offset for row, each in self.suspects.items() if each.offset is not None}

    def trusts(self, rows: Array) -> Array:
        misplaced = self.misplaced
        return np.array([row not in misplaced for row in rows.tolist()], bool)

    def after(self, stamp: int, testimony: Testimony | None) -> Audit:
        if testimony is None or (testimony.fits.all() and not self.suspects):
            return self
        suspects, witnesses = dict(self.suspects), len(testimony.rows)
        for row, fits, miss in zip(testimony.rows.tolist(), testimony.fits, testimony.misses, strict=True):
            if not fits:
                dispute, _, offset = suspects.pop(row, (Dispute(stamp), 0, None))
                dispute = replace(dispute, support=0).rejected(miss)
                if offset is None and dispute.blame(_PATIENCE) is Blame.REFERENCE:
                    offset = miss
                suspects[row] = _Suspect(dispute, witnesses, offset)
            elif (suspect := suspects.get(row)) and witnesses >= suspect.witnesses:
                suspects[row] = suspect._replace(dispute=suspect.dispute.fused(stamp))
                if suspect.offset is None or suspect.dispute.support >= _ACQUITTAL:
                    del suspects[row]
        return Audit(dict(list(suspects.items())[-_MOST_SUSPECTS:]))

    def warnings(self, landmarks: LandmarkMap) -> dict[str, str]:
        """By key. A few are named, however many there are."""
        texts = {}
        for row, offset in list(self.misplaced.items())[:_MOST_NAMED]:
            name, place = (
                landmarks.name(row),
                ", ".join(f"{x:.2f}" for x in landmarks.positions[row] + offset),
            )
            texts[f"landmark {name} misplaced"] = (
                f"The landmark {name} is seen near ({place}), about {np.linalg.norm(offset):.2f} m from "
                "where landmarks.path has it, so it is left out. Survey it again, or remove its line."
            )
        return texts
