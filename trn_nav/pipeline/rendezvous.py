"""The MEKF stage in orbit: the same filter, with the orbit's process model and the target's lever arm."""

from dataclasses import replace
from typing import Any

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.filter.orbit import CENTRE, Orbit, OrbitPropagator
from trn_nav.filter.process import PLANETS
from trn_nav.frontends.imu import ImuIngest
from trn_nav.measurements.lever_arm import lidar_in_world
from trn_nav.measurements.scan_pose import SOURCE
from trn_nav.pipeline.navigator import Navigator
from trn_nav.pipeline.run import Run
from trn_nav.tally import Tally


def _check(config: Config) -> None:
    if not config.map.path:
        raise InputError("A rendezvous needs the target's model. Set map.path, or unset rendezvous.altitude.")
    if config.initial.orientation is None:
        raise InputError(
            "In orbit an IMU shows no vertical, so the first attitude must be given. "
            "Set initial.orientation, in the model's frame, and initial.orientation_sigma."
        )
    if config.world.planet or config.world.gravity or config.drag.enabled:
        raise InputError(
            "world.planet, world.gravity and drag.enabled are for flight near the ground, and "
            "rendezvous.altitude is for an orbit. Unset one or the other; an orbit has rendezvous.planet."
        )


def _weightless(config: Config) -> Config:
    return config.model_copy(update={"world": config.world.model_copy(update={"gravity": 0.0})})


def orbit_imu(config: Config, tally: Tally) -> ImuIngest:
    """A thrust of about 1 m/s^2 must not be taken for gravity in units of g."""
    return ImuIngest(_weightless(config), tally)


class OrbitNavigator(Navigator):
    def __init__(self, config: Config, tally: Tally) -> None:
        _check(config)
        super().__init__(_weightless(config), tally)

    def _start(self) -> None:
        super()._start()
        given, run = self._config.rendezvous, self._run
        assert run is not None and given.altitude is not None
        orbit = Orbit(PLANETS[given.planet], given.altitude, given.spin, run.first.stamp)
        run.timeline.propagator = propagator = OrbitPropagator(orbit, run.timeline.propagator)
        run.timeline.rebase(propagator.begin(run.timeline.base, np.array(given.centre), given.centre_sigma))

    def _answer(self, run: Run, wait: bool) -> list[Any]:
        """The lidar's place is known far better than its lever arm or the IMU's, and seeds ICP as such."""
        request, answers = self._request, super()._answer(run, wait)
        if request is None or not answers or answers[0].refusal:
            return answers
        estimate = run.timeline.at(max(request.stamp + run.shift, run.timeline.base.stamp))
        span, P = estimate.span(CENTRE), estimate.covariance
        self._tally.calibration["rendezvous.centre"] = {
            "value": estimate.constants(CENTRE).tolist(),
            "sigma": np.sqrt(P.diagonal()[span].clip(0.0)).tolist(),
        }
        _, jacobian = lidar_in_world(estimate, self._mounts.sensor(SOURCE, request.frame, run.first))
        return [replace(answers[0], world_covariance=jacobian @ P @ jacobian.T)]
