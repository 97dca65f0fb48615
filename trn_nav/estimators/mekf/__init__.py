"""The multiplicative EKF as a stage. `navigator` joins its parts."""

import numpy as np

from trn_nav.estimators.mekf.navigator import Navigator
from trn_nav.estimators.mekf.rendezvous import InOrbit
from trn_nav.estimators.mekf.start import first_estimate
from trn_nav.estimators.variational import integrator
from trn_nav.filter.update import gate
from trn_nav.filter.world import sensor_velocity, world_velocity
from trn_nav.geometry.eigen import eigen
from trn_nav.geometry.rotations import left_jacobian, log, skew
from trn_nav.parameters import Parameters
from trn_nav.records import Inflation, Keyframe, NavState, Origin, Update
from trn_nav.sensors.contract import estimator_spec
from trn_nav.sensors.extrinsics import at_body
from trn_nav.sensors.registry import MODELS
from trn_nav.tally import Tally

_ANSWERS = [model.tracking.answer for model in MODELS.values() if model.tracking]


def _build(config: Parameters, tally: Tally) -> Navigator:
    if not config.rendezvous.altitude:
        return Navigator(config, tally)
    return Navigator(config.changed("world", gravity=0.0), tally, InOrbit(config, tally))


def _warm_up(config: Parameters) -> None:
    """The kernels that models call, and that a flight at rest does not."""
    integrator.warm_up(config)
    vector, unit = np.zeros(3), np.eye(3)
    estimate = first_estimate(config.changed("initial", orientation=(0.0, 0.0, 0.0, 1.0)), [at_body(config)])
    world_velocity(estimate, vector)
    sensor_velocity(estimate, estimate.body)
    gate(vector, unit, 0.0)
    estimate.pose.plus(np.zeros(6))
    for of_vector in (skew, left_jacobian):
        of_vector(vector)
    for of_matrix in (log, eigen):
        of_matrix(unit)


STAGE = estimator_spec("mekf", _build, (*_ANSWERS, NavState, Keyframe, Update, Inflation, Origin), _warm_up)
