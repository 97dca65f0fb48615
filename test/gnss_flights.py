"""Drives on an IMU and a GNSS receiver alone."""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from trn_nav.simulation import paths, terrain
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.gnss import Receiver, ReceiverVelocity
from trn_nav.simulation.imu import MEMS, Imu
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.world import Scenery, World

ANTENNA = mount((-0.6, 0.3, 1.2), (0.0, 0.0, 0.0))
FLAWS = replace(ORDINARY, gnss_multipath=0.0)


def road(span, bearing, rest, speed=10.0, start=(0.0, 0.0, 0.0)):
    """It waits for `rest` seconds, or with None is under way, and then weaves and changes its speed."""

    def sketch(t):
        moving = 1.0 if rest is None else paths.ease(t, rest, rest + 6.0, smooth=2)
        yaw = bearing + moving * paths.wave(t, 0.6, 19.0)
        pace = moving * (speed + paths.wave(t, 2.5, 11.0))
        way = start[0] + 1j * start[1] + cumulative_trapezoid(pace * np.exp(1j * yaw), t, initial=0.0)
        rocking = moving * paths.wave(t, 0.02, 3.1)
        return [way.real, way.imag, start[2] + moving * paths.wave(t, 0.5, 23.0), rocking, -rocking, yaw]

    return Trajectory(sketch, span, 0.1)


def drive(seed, path, velocity=False, grade=MEMS, flaws=FLAWS, **options):
    receiver = Receiver(ANTENNA, **options)
    aids = (receiver, ReceiverVelocity(receiver, ANTENNA))[: 1 + velocity]
    imu = Imu(mount((0.2, 0.1, 0.3), (170.0, 40.0, 70.0)), grade, rate=50.0)
    settings = {key: value for aid in aids for key, value in aid.settings().items()}
    world = World(receiver.earth, Scenery(terrain.plain))
    return Flight.along(path, world, seed, imu, aids=aids, flaws=flaws, settings=settings)
