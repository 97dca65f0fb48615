"""A descent over craters with fixed beams, a surveyed map and no lidar."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

from trn_nav.geometry.rotations import Array
from trn_nav.simulation import terrain
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.lidar import BeamLidar, cone
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.scenarios import descent
from trn_nav.simulation.survey import survey, write_geotiff
from trn_nav.simulation.world import Scenery

_SPAN = 30.0  # s


def surveyed_craters(seed: int, path: Path, spacing: float = 2.0, noise: float = 0.15) -> Scenery:
    """Writes its map to `path`."""
    ground = Scenery(lambda: terrain.craters(random_stream(seed, "scene")))
    heights = survey(ground, 700.0, spacing)
    write_geotiff(path, heights + random_stream(seed, "survey").normal(0.0, noise, heights.shape), spacing)
    return ground


def beamed_descent(
    seed: int, ground: Scenery, path: Path, off: float = 160.0, sigma: float = 100.0
) -> Flight:
    """From 300 m up on a random bearing, with four flawed beams. The start is given `off` metres off."""
    bearing, wrong = random_stream(seed, "start").uniform(0.0, 2 * np.pi, 2)
    places, velocities = [[-250.0, -25.0, 300.0], [0.0, 0.0, 4.0]], [[17.0, 1.0, -17.0], [0.0, 0.0, -0.7]]
    curve = CubicHermiteSpline(
        [0.0, _SPAN], *(np.array([places, velocities]) @ Rotation.from_euler("z", bearing).as_matrix().T)
    )

    def sketch(t: Array) -> list[Array]:
        return [*curve(t).T, 0.04 * np.sin(0.9 * t), 0.03 * np.sin(1.2 * t), bearing + 0.3 * np.sin(0.1 * t)]

    like = descent(seed)
    beams = BeamLidar(mount((0.6, -0.2, -0.8), (0.0, 0.0, 30.0)), cone(4), rate=5.0)
    world, imu = replace(like.world, ground=ground), replace(like.imu, rate=50.0)
    flight = Flight.along(Trajectory(sketch, _SPAN), world, seed, imu, beams=beams, flaws=ORDINARY)
    start = flight.true_start()
    given = start["initial.position"] + off * np.array([np.cos(wrong), np.sin(wrong), 0.0])
    known = {"initial.position": given.tolist(), "initial.position_sigma": sigma, "map.path": str(path)}
    settings = {**like.settings, **start, **known, **flight.quality()}
    return replace(flight, settings=settings)
