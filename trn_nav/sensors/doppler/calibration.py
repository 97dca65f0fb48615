"""The errors of a Doppler sensor that last, as filter states: if it reads r, its velocity is r - G r - b.

G holds the scale of the range rates, and what wrong angles of the returns do: they turn a share of the speed
into another axis, as when a radar's poor elevation angles make a level walk sink. b is the velocity that an
offset of the range rates passes for. Neither leaves a residual within a cloud. G multiplies the reading,
which is well known, so that a correction of the velocity does not pass for a manoeuvre that shows G.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from trn_nav.filter.state import FIXED_SIZE, VELOCITY, Constants, Estimate
from trn_nav.filter.update import Measurement
from trn_nav.geometry import Array
from trn_nav.parameters import Parameters

ERRORS = "doppler errors"  # G by rows, then b

_IDENTITY = np.concatenate((np.eye(3).ravel(), np.zeros(3)))
_RADAR_ANGLE, _RADAR_RETURNS = 0.05, 100  # rad, for a cloud of up to so many returns
# Of that, for each entry of G. An antenna array is wider than it is high, and so knows azimuth better.
_SHARES = np.array([[1 / 3, 1 / 3, 1.0], [1 / 3, 1 / 3, 1.0], [1.0, 1.0, 1.0]]).ravel()
_FAR = 5.0  # sigmas of the noise. A smaller step would only put that noise into the Jacobian.
_MEMORY = 100.0  # s. Both depend on where the returns lie, so what was learnt of them fades.


def angle_sigma(config: Parameters, returns: int) -> float:
    """A sensor that resolves few returns also knows their directions poorly."""
    given: float | None = config.bulk_velocity.angle_sigma
    return _RADAR_ANGLE * _RADAR_RETURNS / max(returns, _RADAR_RETURNS) if given is None else given


def with_errors(estimate: Estimate, config: Parameters, returns: int, seconds: float = 0.0) -> Estimate:
    """Add the states, or let their variances return towards the prior's for this many seconds."""
    settings = config.bulk_velocity
    prior = np.diag([*angle_sigma(config, returns) * _SHARES, *[settings.bias_sigma] * 3]) ** 2
    if ERRORS not in estimate.blocks:
        prior += settings.scale_sigma**2 * np.outer(_IDENTITY, _IDENTITY)
        return estimate.with_block(ERRORS, Constants(np.zeros(12)), np.zeros((12, estimate.size)), prior)
    span = estimate.span(ERRORS)
    learnt = (prior.diagonal() - estimate.covariance.diagonal()[span]).clip(0.0)
    return estimate.inflated(span, np.diag(learnt * min(seconds / _MEMORY, 1.0)))


def as_read(estimate: Estimate, velocity: Array, jacobian: Array, offset: bool) -> tuple[Array, Array]:
    """What the sensor would read for its true velocity, and the Jacobian. Without `offset`, b is left out."""
    errors, at = estimate.constants(ERRORS), estimate.span(ERRORS).start
    gain = np.linalg.inv((_IDENTITY - errors)[:9].reshape(3, 3))
    read, jacobian = gain @ (velocity + offset * errors[9:]), jacobian.copy()
    for axis in range(3):
        jacobian[axis, at + 3 * axis : at + 3 * axis + 3] = read
        jacobian[axis, at + 9 + axis] = offset
    return read, gain @ jacobian


def relinearised(model: Callable[[Estimate], Measurement], estimate: Estimate) -> Measurement:
    """The model's measurement, with its blocks' columns taken at the velocity that it will lead to.

    A wrong scale or mount acts in proportion to the velocity. Linearised at a first guess of zero, the first
    reading would seem free of them, and the second would seem to prove that there are none.
    """
    first = model(estimate)
    if (first.residual**2 < _FAR**2 * first.noise.diagonal()).all():
        return first
    cross = estimate.covariance @ first.jacobian.T
    step = cross[VELOCITY] @ np.linalg.solve(first.jacobian @ cross + first.noise, first.residual)
    blocks = model(estimate.changed(velocity=estimate.velocity + step)).jacobian[:, FIXED_SIZE:]
    return replace(first, jacobian=np.hstack((first.jacobian[:, :FIXED_SIZE], blocks)))
