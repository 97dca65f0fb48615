"""The named scenarios. The seed sets the scene and the sensors' errors, and never the path."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from trn_nav.errors import InputError
from trn_nav.simulation import paths, structures, terrain
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.imu import MEMS, TACTICAL, Imu
from trn_nav.simulation.lidar import Lidar, raster, spinning
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.world import World

EARTH_GRAVITY = 9.80665
MOON_GRAVITY = 1.625


def descent(seed: int) -> Flight:
    path = paths.descent()
    flight = Flight(
        world=World(MOON_GRAVITY, lambda: terrain.craters(random_stream(seed, "scene"))),
        trajectory=path,
        duration=path.span,
        seed=seed,
        imu=Imu(mount((0.3, -0.2, 0.4), (2.0, -3.0, 120.0)), TACTICAL),
        lidar=Lidar(mount((0.8, 0.1, -0.6), (4.0, 84.0, 10.0)), raster(), max_range=1000.0),
    )
    known = {f"imu.{name}": value for name, value in asdict(TACTICAL).items()}
    return _with_known_start(flight, known | {"initial.orientation_sigma": 0.0005})


def plain(seed: int) -> Flight:
    return replace(descent(seed), world=World(MOON_GRAVITY, terrain.plain))


def tunnel(seed: int, section: structures.Section = "box") -> Flight:
    lidar = Lidar(mount((0.6, 0.05, 0.8), (1.0, 3.0, 20.0)), spinning())
    world = World(EARTH_GRAVITY, partial(structures.tunnel, section))
    return _with_known_start(_on_earth(seed, world, paths.tunnel(), lidar), {})


def handheld(seed: int, rest: float | None = 2.0) -> Flight:
    path = paths.handheld(rest)
    world = World(EARTH_GRAVITY, lambda: structures.yard(path.track(), random_stream(seed, "scene")))
    return _on_earth(seed, world, path, Lidar(mount((0.05, 0.02, 0.15), (3.0, 10.0, -30.0)), spinning()))


def drive(seed: int) -> Flight:
    path = paths.drive()
    world = World(EARTH_GRAVITY, lambda: structures.street(path.track(), random_stream(seed, "scene")))
    lidar = Lidar(mount((0.9, -0.1, 1.4), (0.5, -1.0, 90.0)), spinning(elevations=(-25.0, 10.0)))
    return _on_earth(seed, world, path, lidar)


SCENARIOS: dict[str, Callable[..., Flight]] = {
    "descent": descent,
    "plain": plain,
    "tunnel": tunnel,
    "handheld": handheld,
    "handheld_moving": partial(handheld, rest=None),
    "drive": drive,
}


def build(name: str, seed: int = 0, **options: Any) -> Flight:
    """The scenario of this name. Options go to its builder, as in build("tunnel", 0, section="round")."""
    if name not in SCENARIOS:
        raise InputError(f"There is no scenario {name!r}. Choose one of: {', '.join(SCENARIOS)}.")
    if seed < 0:
        raise InputError(f"The seed is {seed}. Choose one that is 0 or more.")
    return SCENARIOS[name](seed, **options)


def _on_earth(seed: int, world: World, path: Trajectory, lidar: Lidar) -> Flight:
    imu = Imu(mount((-0.08, 0.04, 0.05), (-2.0, 4.0, 90.0)), MEMS)
    return Flight(world=world, trajectory=path, duration=path.span, seed=seed, imu=imu, lidar=lidar)


def _with_known_start(flight: Flight, known: dict[str, Any]) -> Flight:
    start = flight.truth(np.array([flight.start]))._asdict()
    initial = {f"initial.{name}": (rows[0].round(6) + 0.0).tolist() for name, rows in start.items()}
    return replace(flight, settings={"world.gravity": flight.world.gravity} | initial | known)
