"""The multiplicative EKF as a stage. `navigator` joins its parts."""

from trn_nav.estimators.mekf.navigator import Navigator
from trn_nav.estimators.mekf.rendezvous import InOrbit
from trn_nav.estimators.variational.integrator import warm_up
from trn_nav.parameters import Parameters
from trn_nav.records import Inflation, Keyframe, NavState, Origin, Update
from trn_nav.sensors.contract import estimator_spec
from trn_nav.sensors.registry import MODELS
from trn_nav.tally import Tally

_ANSWERS = [model.tracking.answer for model in MODELS.values() if model.tracking]


def _build(config: Parameters, tally: Tally) -> Navigator:
    if not config.rendezvous.altitude:
        return Navigator(config, tally)
    return Navigator(config.changed("world", gravity=0.0), tally, InOrbit(config, tally))


STAGE = estimator_spec("mekf", _build, (*_ANSWERS, NavState, Keyframe, Update, Inflation, Origin), warm_up)
