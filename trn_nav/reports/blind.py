"""Which motions the scans could not see, in the world's axes and in words."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from trn_nav.filter.anchor import degenerate_translations
from trn_nav.filter.update import whitening
from trn_nav.geometry.rotations import Array
from trn_nav.records import RegisteredScan, Registration

_ALIGNED = 0.93  # the squared cosine of 15 deg


class Blindness(NamedTuple):
    shares: Array  # (6,) how much of a shift along, and of a turn about, each axis is unseen
    names: list[str]


def blindness(information: Array, R_world_map: Array) -> Blindness:
    """A turn counts as unseen if some shift can hide it, as for one about the axis of a round tunnel."""
    root = whitening(information)
    if len(root) in (0, 6):
        return Blindness(np.full(6, float(not len(root))), [] if len(root) else ["every motion"])
    unseen = np.linalg.svd(root)[2][len(root) :]
    shifts = degenerate_translations(root)[:, : len(unseen)]
    turns = np.linalg.svd(unseen[:, 3:])[2][: len(unseen) - shifts.shape[1]].T
    shares = np.array([np.sum((R_world_map @ axes) ** 2, axis=1) for axes in (shifts, turns)])
    kinds = zip(("translation along", "rotation about"), shares, strict=True)
    return Blindness(shares.ravel(), [f"{kind} {_axes(part)}" for kind, part in kinds if part.sum() > 0.5])


def _axes(shares: Array) -> str:
    """From a fixed set of words, for a line, a plane or all of space."""
    count = round(shares.sum())
    whole = [axis for axis, share in zip("xyz", shares, strict=True) if share > _ALIGNED]
    if len(whole) == count:
        return " and ".join(whole) if count < 3 else "any axis"
    if count == 1:
        return "a level line" if shares[2] < 1 - _ALIGNED else "a sloping line"
    return "an upright plane's axes" if "z" in whole else "a sloping plane's axes"


class BlindDirections:
    """Pairs each Registration with its RegisteredScan, which says how the map lies in the world."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[int, str], Registration | RegisteredScan] = {}
        self._names: Counter[str] = Counter()
        self._scans = 0

    def add(self, record: Registration | RegisteredScan) -> Array | None:
        """The shares, once both have come. A map's first scan is fitted to nothing, and does not count."""
        other = self._waiting.pop(key := (record.stamp, record.frame), record)
        fit, scan = (record, other) if isinstance(record, Registration) else (other, record)
        if not (isinstance(fit, Registration) and isinstance(scan, RegisteredScan)):
            self._waiting[key] = record
            if len(self._waiting) > 8:
                del self._waiting[next(iter(self._waiting))]
            return None
        if fit.stamp == fit.map_id:
            return None
        shares, names = blindness(fit.information, scan.pose.R @ fit.inserted_pose.R.T)
        self._names.update(names)
        self._scans += 1
        return shares

    def shares(self) -> dict[str, float]:
        """Of the scans, by the name of what they could not see. The commonest is first."""
        return {name: count / self._scans for name, count in self._names.most_common()}
