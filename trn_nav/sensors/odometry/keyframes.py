"""Odometry that is given relative to its own keyframes, as in Koch's section 6.2.3.

No message says when the keyframe changes. Either the new keyframe is reported as the exact identity, or the
next pose simply refers to the frame before it. So each pose is weighed against both the keyframe and that
frame, and the likelier stands. Both are cloned poses, and the filter's own motion tells them apart.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.state import Clone, Estimate
from trn_nav.filter.update import Measurement, gate, gate_limit
from trn_nav.geometry import Pose
from trn_nav.records import Notice
from trn_nav.sensors.odometry.noise import OdometryParameters

CLONE, PREVIOUS = "odometry keyframe", "odometry previous frame"
_NOTICE = (
    "The odometry keeps returning to the identity, so it is taken to be relative to its own keyframes. Set "
    "odometry.relative_to=keyframe to have that from the start, or =origin if it only restarts."
)

_EXACT = 1e-6  # m and rad
_HABIT = 3  # returns to the identity, after which they are no restarts
# In NIS, by how much the frame before must fit better: if keyframes are unknown, and if none is due.
_UNHEARD_OF, _EARLY = 25.0, 12.0
_TYPICAL = 1e-5  # the chance of a NIS too large to pass for a fit
_WINDOW, _LEAST_SCATTER = 20, 0.01  # messages
_GAP = 1.6  # of the usual period: a message has been lost


def is_identity(pose: Pose) -> bool:
    return bool(np.abs(pose.p).max() < _EXACT and np.abs(pose.R - np.eye(3)).max() < _EXACT)


@dataclass(frozen=True, slots=True)
class Keyframing:
    """What a stream has shown of its keyframes."""

    returns: int = 0  # to the identity
    messages: int = 1
    period: float = 0.0  # s
    scatter: float = 1.0  # the mean NIS of a row, which is low until the white noise has been learnt

    def is_relative(self, settings: OdometryParameters) -> bool:
        return self.returns >= _HABIT if settings.relative_to is None else settings.relative_to != "origin"

    def is_gap(self, seconds: float) -> bool:
        return 0.0 < _GAP * self.period < seconds

    def heard(self, seconds: float) -> Keyframing:
        period = self.period + (min(seconds, 2.0 * self.period) - self.period) / min(self.messages, _WINDOW)
        return replace(self, messages=self.messages + 1, period=period or seconds)

    def fitted(self, nis_per_row: float) -> Keyframing:
        scatter = self.scatter + (min(nis_per_row, 3.0) - self.scatter) / min(self.messages, _WINDOW)
        return replace(self, scatter=max(scatter, _LEAST_SCATTER))

    def returned(self, stamp: int, settings: OdometryParameters) -> tuple[Keyframing, list[Notice]]:
        noticed = settings.relative_to is None and self.returns + 1 == _HABIT
        notices = [Notice(stamp, "odometry keyframes", _NOTICE)] if noticed else []
        return replace(self, returns=self.returns + 1), notices


def with_frame(estimate: Estimate, name: str, mount: Pose) -> Estimate:
    """Clone the sensor's pose as a keyframe. It is the identity by definition, and so has no noise."""
    sensor, jacobian = estimate.mounted(mount)
    return estimate.with_block(name, Clone(sensor, Pose.identity()), jacobian)


def from_previous(estimate: Estimate, last: Pose) -> Estimate:
    """With the frame before as the keyframe. Until that is cloned, it lies where it was `last` reported."""
    if (previous := estimate.clone(PREVIOUS)) is not None:
        return estimate.with_block(CLONE, previous, estimate.select(estimate.span(PREVIOUS)))
    clone = estimate.clone(CLONE)
    assert clone is not None
    return replace(
        estimate, blocks={**estimate.blocks, CLONE: Clone(clone.pose, last.inverse() @ clone.note)}
    )


def has_changed(
    history: Keyframing,
    settings: OdometryParameters,
    due: bool,
    kept: Estimate,
    changed: Estimate,
    measure: Callable[[Estimate], Measurement],
) -> tuple[bool, Keyframing]:
    """Whether the keyframe has changed. `due` is whether the last pose was far enough out for a new one."""
    if settings.relative_to == "previous":
        return True, history
    (old, rows), (new, _) = (_nis(each, measure(each)) for each in (kept, changed))
    scatter = history.scatter
    if history.is_relative(settings):
        verdict = old - new > (0.0 if due else _EARLY * scatter)
    else:
        verdict = old - new > _UNHEARD_OF * scatter and new < gate_limit(rows, _TYPICAL) * scatter
    return verdict, history.fitted(min(old, new) / rows)


def _nis(estimate: Estimate, measurement: Measurement) -> tuple[float, int]:
    spread = measurement.jacobian @ estimate.covariance @ measurement.jacobian.T + measurement.noise
    return float(np.nan_to_num(gate(measurement.residual, spread, 0.5)[1], nan=np.inf)), len(spread)
