"""Where the world lies on its planet: at `world.origin`, or else at a place that a fix has since given."""

import numpy as np

from trn_nav.filter.process import PLANETS, at_site, site_gravity
from trn_nav.filter.propagation import FIELD
from trn_nav.filter.state import ACCEL_BIAS, GYRO_BIAS, VELOCITY, Estimate
from trn_nav.geometry.geodesy import Site
from trn_nav.parameters import Parameters

_SITE = "world site"  # a note
_STANDARD_GRAVITY = 9.80665  # m/s^2
_AIDED = 1.0  # m^2/s^2: with a velocity known so well, the biases may have been learnt


def site_of(estimate: Estimate, config: Parameters) -> Site | None:
    return estimate.notes.get(_SITE) or config.site


def tied(estimate: Estimate, site: Site, config: Parameters) -> Estimate:
    """From now on gravity and the planet's turning are this site's.

    Until now their difference from what was assumed has passed for the IMU's biases, which must let it go.
    """
    given, up = config.world, estimate.pose.R[2]
    estimate = estimate.noted(_SITE, site).noted(FIELD, at_site(site, given.gravity))
    if config.motion_model or estimate.covariance[VELOCITY, VELOCITY].trace() > _AIDED:
        return estimate
    assumed = PLANETS[given.planet].gravity if given.planet else _STANDARD_GRAVITY
    change = 0.0 if given.gravity is not None else site_gravity(site) - assumed
    estimate = estimate.inflated(ACCEL_BIAS, change**2 * np.outer(up, up))
    return estimate.inflated(GYRO_BIAS, PLANETS[site.planet].rate ** 2 * np.eye(3))
