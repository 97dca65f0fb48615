"""What the barometer and the magnetometer share. Each reads a field that its surroundings disturb."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.innovations import NoiseWindow
from trn_nav.filter.recovery import Dispute
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, gate_limit, update
from trn_nav.geometry import Array
from trn_nav.parameters import Parameters
from trn_nav.records import Update

NO_VERTICAL = "no vertical"
NO_VERTICAL_CURE = "With no IMU the world's z need not point up. Give the run an IMU, or initial.orientation."

_FIRST_WINDOW, _WINDOW = 6, 50  # readings, over which the noise is measured
_RANGE = 20.0  # the first guess of the noise, over the least that is believed
_SHARE, _CLIP = 0.15, 3.0  # of each whitened innovation in their running mean; the most that one counts for


def has_vertical(config: Parameters) -> bool:
    return not config.motion_model or config.initial.orientation is not None


@dataclass(frozen=True, slots=True, eq=False)
class Screen:
    """Gates a fast sensor's readings, and measures their noise, since drivers rarely state it truthfully.

    A disturbance that hides in the noise of one reading shows in the mean of a few, so that is gated too.
    """

    unit: float  # the least noise that is believed
    window: NoiseWindow
    dispute: Dispute
    mean: Array | float = 0.0  # of the last whitened innovations

    @staticmethod
    def first(stamp: int, sigma: float) -> Screen:
        return Screen(sigma / _RANGE, NoiseWindow((_RANGE**2,) * _FIRST_WINDOW), Dispute(stamp))

    @property
    def variance(self) -> float:
        return self.unit**2 * self.window.factor

    def renewed(self, stamp: int) -> Screen:
        return replace(self, dispute=self.dispute.renewed(stamp), mean=0.0)

    def update(
        self, estimate: Estimate, seen: Measurement, source: str, chance: float, spared: Array | None = None
    ) -> tuple[Estimate, Update, Screen]:
        after, result = update(estimate, seen, source, chance, spared)
        if not math.isfinite(result.nis):
            return estimate, result, self
        predicted = seen.jacobian @ estimate.covariance @ seen.jacobian.T
        white = np.linalg.solve(np.linalg.cholesky(predicted + seen.noise), seen.residual)
        mean = (1.0 - _SHARE) * self.mean + _SHARE * white.clip(-_CLIP, _CLIP)
        if result.fused and mean @ mean * (2.0 - _SHARE) / _SHARE > gate_limit(len(mean), chance):
            after, result = estimate, replace(result, fused=False, reason=OUTSIDE_GATE)
        dispute = self.dispute.fused(estimate.stamp) if result.fused else self.dispute.rejected(mean)
        window = self.window
        if dispute.alike < 2:  # A miss that repeats is no noise.
            window = window.after(seen.residual / self.unit, predicted / self.unit**2)
            if len(window.samples) < _WINDOW:  # It grows, so that the first guess is soon forgotten.
                window = NoiseWindow((*window.samples, window.samples[-1]))
        return after, result, Screen(self.unit, window, dispute, mean)
