"""Who is wrong when a sensor that measures from a reference of its own keeps failing the gate.

One miss is an outlier. Two alike mean that the reference has moved: odometry has restarted, or the ground
has a step. If each new reference fails as well, it is the filter's velocity that is wrong.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from trn_nav.geometry.rotations import Array

_ALIKE = 0.6  # of a miss, the most by which it differs from the one before; a steady slide gives up to a half
_PROVEN = 10  # measurements fused, after which a reference is sound
_LOST = 3  # references in a row that were not


@dataclass(frozen=True, slots=True, eq=False)
class Dispute:
    agreed: int  # the stamp of the last measurement that was fused, or of the reference
    support: int = 0  # how many were fused against this reference
    failures: int = 0  # references given up since the last sound one
    miss: Array | None = None  # the last measurement's, if it was rejected

    def fused(self, stamp: int) -> Dispute:
        return Dispute(stamp, self.support + 1, self.failures if self.support < _PROVEN else 0)

    def rejected(self, miss: Array) -> Dispute:
        return replace(self, miss=miss)

    def confirms(self, miss: Array) -> bool:
        """Whether this miss repeats the last, so that the reference must be given up."""
        if self.miss is None or len(self.miss) != len(miss):
            return False
        return bool(np.linalg.norm(miss - self.miss) < _ALIKE * np.linalg.norm(miss))

    def renewed(self, stamp: int) -> Dispute:
        return Dispute(stamp, 0, self.failures + 1)

    @property
    def blames_filter(self) -> bool:
        """Whether giving up this reference makes one too many."""
        return self.failures + 1 >= _LOST
