"""Measured velocities: a cloud's bulk velocity, and each beacon's own Doppler."""

from dataclasses import replace

import numpy as np

from trn_nav.estimators.variational.state import VariationalState
from trn_nav.filter.innovations import agreeing
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, skew
from trn_nav.records import BulkVelocity

FASTEST = 1e5  # m/s
_LEAST_INFORMATION = 1.0  # (m/s)^-2, along a direction that Doppler counts as showing
_TRACKED = 0.02  # m/s: how well the beacons' motion gives the velocity at best,
_LAGGING = 1.0  # and how far behind it may be while the vehicle manoeuvres
_FINEST, _CHANCE = 1e-3, 1e-5  # m/s


def take_bulk(state: VariationalState, bulk: BulkVelocity, mount: Pose) -> tuple[VariationalState, str]:
    information, axes = np.linalg.eigh(bulk.information)
    shown = mount.R @ axes[:, information > _LEAST_INFORMATION]
    if not shown.size:
        return state, "too uncertain"
    projector, (rate, velocity) = shown @ shown.T, state.twist
    measured = mount.R @ bulk.velocity - skew(rate) @ mount.p
    twist = np.array([rate, velocity + projector @ (measured - velocity)])
    return replace(state, twist=twist, doppler=(state.stamp, projector)), ""


def along_rays(seen: Array, place: Array) -> Array:
    """(n, 6) from the twist to each beacon's range rate: G(a) = [a x, -I] of eq. 46, along the ray.

    `seen` and the sensor's `place` are in the body. A turn about the sensor itself shows in none of them.
    """
    rays = seen - place
    rays /= np.linalg.norm(rays, axis=1, keepdims=True).clip(1e-9)
    return np.hstack((rays @ skew(place), -rays))


def take_rates(state: VariationalState, rows: Array, rates: Array, sigmas: Array) -> VariationalState:
    """Mend the velocity along the rays, by least squares about what the beacons' motion gave.

    One or two beacons so give what they can. What bulk velocity shows stays, as it rests on more returns.
    """
    given = ~np.isnan(rates)
    sound = (np.abs(rates) < FASTEST) & (sigmas > 0.0) & (sigmas < FASTEST)
    rows, noise = rows[sound], np.diag(sigmas[sound].clip(_FINEST) ** 2)
    misses, by_velocity = rates[sound] - rows @ state.twist.ravel(), rows[:, 3:]
    shape = by_velocity @ by_velocity.T
    kept = agreeing(misses, _LAGGING**2 * shape + noise, _CHANCE)
    # The lag shows in the misses. Without one, the rates would only add their noise.
    lag = max((misses**2 - noise.diagonal())[kept].sum() / max(kept.sum(), 1), _TRACKED**2)
    weighed = np.linalg.solve((shape + noise / lag)[np.ix_(kept, kept)], misses[kept])
    change = weighed @ by_velocity[kept]
    twist = np.array([state.twist[0], state.twist[1] + change - state.shown_by_doppler() @ change])
    return replace(state, twist=twist, rates=(int(kept.sum()), int(given.sum() - kept.sum())))
