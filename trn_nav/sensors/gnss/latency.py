"""A receiver's latency: how long before its stamp, on the IMU's clock, a fix was taken."""

from collections.abc import Callable

import numpy as np

from trn_nav.filter.lateness import PACE, Pace, carried
from trn_nav.filter.state import ATTITUDE, VELOCITY, Constants, Estimate
from trn_nav.filter.unaligned import TURN
from trn_nav.parameters import Parameters
from trn_nav.records import Update

LATENCY = "gnss latency"  # the block, in s, and a note of when it last drifted
_WALK = 0.01  # of gnss.latency_sigma in a root second, as two free clocks drift apart
_JERK, _GRAVITY = 2.0, 10.0  # m/s^3, m/s^2
_SHAKING = 0.15  # m/s^2, the error of the acceleration at the instant itself
_TELLING = 0.4  # m/s^2. A weaker acceleration may be the IMU's own error, and would teach a latency at rest.


def drifted(estimate: Estimate, config: Parameters) -> Estimate:
    """With the latency's block, as of now. With no IMU there is nothing to measure it against."""
    sigma = 0.0 if config.motion_model else config.gnss.latency_sigma
    if LATENCY not in estimate.blocks:
        estimate = estimate.with_constants(LATENCY, np.array([sigma]), considered=True)
        estimate = estimate if PACE in estimate.notes else estimate.noted(PACE, Pace(LATENCY, np.zeros(3)))
    elif seconds := (estimate.stamp - estimate.notes[LATENCY]) * 1e-9:
        estimate = estimate.inflated(estimate.span(LATENCY), np.array([[(_WALK * sigma) ** 2 * seconds]]))
    return estimate.noted(LATENCY, estimate.stamp)


def in_its_time(
    estimate: Estimate, fuse: Callable[[Estimate], tuple[Estimate, Update]]
) -> tuple[Estimate, Update]:
    """An update at the receiver's instant. No other moves the latency."""
    shown = np.linalg.norm(estimate.notes[PACE].acceleration) > _TELLING and TURN not in estimate.blocks
    after, record = fuse(carried(_considering(estimate, not shown), LATENCY, -1.0))
    return _considering(carried(after, LATENCY, 1.0), True), record


def blur(estimate: Estimate) -> tuple[float, float]:
    """The variances of position and velocity that the acceleration's error leaves over the latency."""
    at = estimate.span(LATENCY).start
    square = estimate.constants(LATENCY)[0] ** 2 + estimate.covariance[at, at]
    tilt = estimate.covariance[ATTITUDE, ATTITUDE].diagonal()[:2].max()
    of_velocity = (_SHAKING**2 + _GRAVITY**2 * tilt + 0.25 * _JERK**2 * square) * square
    # The position takes up the leading receiver's way, even while the velocity is unknown; not another's.
    leading = next(name for name in estimate.blocks if name.startswith(LATENCY)) == LATENCY
    of_way = 0.0 if leading else estimate.covariance[VELOCITY, VELOCITY].trace()
    return (0.25 * of_velocity + of_way) * square, of_velocity


def _considering(estimate: Estimate, considered: bool) -> Estimate:
    """Every receiver's. Fixes tie them to each other, so one could not move while the others stayed."""
    names = [name for name in estimate.blocks if name.startswith(LATENCY)]
    blocks = {name: Constants(estimate.constants(name), considered) for name in names}
    return estimate.changed(blocks={**estimate.blocks, **blocks})
