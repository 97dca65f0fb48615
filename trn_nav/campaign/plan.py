"""What a campaign flies, and what the filter is told."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.campaign.surveys import surveyed
from trn_nav.config.loading import config_from_flat, flatten, load_config, named_files, parse_override
from trn_nav.config.resources import presets
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.mission.mission import Mission
from trn_nav.simulation.scenarios import build, mission_named

# Each variant has one aid more than the one before.
_AIDS = {
    "landmarks": None,
    "plus Doppler": "landmarks.doppler",
    "plus bulk velocity": "bulk_velocity.enabled",
    "plus registration": "registration.enabled",
}
_LANDINGS = ("descent", "plain", "lander", "lander_aided")
VARIANTS = {
    "velocimeter": {
        name: [f"{key}={k <= n}" for k, key in enumerate(_AIDS.values()) if key]
        for n, name in enumerate(_AIDS)
    },
    "multirotor": {form: [f"relative.form={form}"] for form in ("inertial", "body", "global")},
}


@dataclass(frozen=True)
class Plan:
    """All that a worker needs besides a seed. Every config holds the true start, for `with_drawn_start`."""

    scenario: str
    duration: float | None  # s; None for the whole flight
    config: Config  # the scenario's own, with the user's changes
    variants: dict[str, Config]
    flaws: float | None = None  # the scale of the sensors' flaws; None for the scenario's own
    mission: Mission | None = None  # of a scenario file
    scratch: str = ""  # the folder for its surveyed maps. With none, each run surveys its own.

    @property
    def configs(self) -> list[Config]:
        """Each different one once, the scenario's own first."""
        return list(dict.fromkeys((self.config, *self.variants.values())))

    @property
    def lands(self) -> bool:
        """Whether the flight's end is reported as a touchdown."""
        return self.mission is not None or self.scenario in _LANDINGS

    @property
    def has_map(self) -> bool:
        return bool(self.config.map.path or (self.mission and self.mission.has_map))

    @property
    def files(self) -> list[str]:
        """Those that a worker opens."""
        return [*named_files(self.config), *(self.mission.spec.ground.model if self.mission else ())]

    def flight(self, seed: int) -> Flight:
        flight = build(self.mission or self.scenario, seed, flaws=self.flaws)
        return flight if self.duration is None else replace(flight, duration=self.duration)

    def started(self, config: Config, seed: int) -> Config:
        return with_drawn_start(config, seed, self.mission.spec.start.offset if self.mission else None)

    @contextmanager
    def run_configs(self, seed: int) -> Iterator[list[Config]]:
        """The `configs` as a run has them: with its start, and with maps that last as long as this block."""
        configs = [self.started(config, seed) for config in self.configs]
        if not (self.mission and self.mission.spec.ground.maps) or self.config.map.path:
            yield configs
            return
        with surveyed(self.mission, seed, self.scratch) as paths:
            yield [each.changed("map", path=tuple(paths) if paths[1:] else paths[0]) for each in configs]


def make_plan(
    scenario: str, overrides: Sequence[str] = (), duration: float | None = None, flaws: float | None = None
) -> Plan:
    """The scenario's preset, then the simulated IMU's grade and the true start, then each KEY=VALUE.

    A scenario file has no preset: it states all that the filter is told.
    """
    mission = mission_named(str(scenario))
    flight = build(mission or scenario, flaws=flaws)
    start, preset = flight.true_start(), presets().get(scenario)
    known = [
        f"{key}={value}" for key, value in (flight.imu.grade.parameters() | flight.quality() | start).items()
    ]
    if mission:
        config = config_from_flat({**flight.settings, **dict(map(parse_override, overrides))})
    else:
        config = load_config(preset, [*known, *overrides])
    for key, value in flatten(config).items():
        if key in start and value != start[key] and (key, value) != ("initial.velocity", None):
            raise InputError(f"{key} cannot be set here: each run draws it. Set {key}_sigma instead.")
    variants = {
        name: load_config(preset, [*known, *overrides, *switches])
        for name, switches in VARIANTS.get(scenario, {}).items()
    }
    return Plan(mission.name if mission else scenario, duration, config, variants, flaws, mission)


def with_drawn_start(config: Config, seed: int, offset: float | tuple[float, ...] | None = None) -> Config:
    """Move the start by an error drawn from the prior that this config states.

    An `offset` is the position's error instead: a vector, or a level distance in a drawn direction.
    """
    initial = config.initial
    position, turn, velocity = random_stream(seed, "start").normal(size=(3, 3))
    tilt = initial.orientation_sigma
    turn *= (tilt, tilt, tilt if initial.heading_sigma is None else initial.heading_sigma)
    if offset is None:
        position *= initial.position_sigma
    elif isinstance(offset, tuple):
        position = np.array(offset)
    else:
        position *= np.array([offset, offset, 0.0]) / np.hypot(*position[:2])
    drawn = {
        "position": np.array(initial.position) + position,
        "orientation": (Rotation.from_rotvec(turn) * Rotation.from_quat(initial.orientation)).as_quat(),
    }
    if initial.velocity is not None:
        drawn["velocity"] = np.array(initial.velocity) + initial.velocity_sigma * velocity
    moved = initial.model_copy(update={name: tuple(values.tolist()) for name, values in drawn.items()})
    return config.model_copy(update={"initial": moved})
