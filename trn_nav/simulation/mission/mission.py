"""A checked scenario: its flight for each seed, its maps, and what the filter is told."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.maps.parameters import MapParameters
from trn_nav.records import SECOND
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.mission import payload
from trn_nav.simulation.mission.charting import grid_of, write_survey
from trn_nav.simulation.mission.course import Course
from trn_nav.simulation.mission.datum import Datum
from trn_nav.simulation.mission.landscape import Heights, Landscape, unlike_the_map
from trn_nav.simulation.mission.relief import Craters
from trn_nav.simulation.mission.schema import MissionSpec
from trn_nav.simulation.world import World

_STEP = 0.1  # s, at which the path is compared with the ground
_SUNK = 0.05  # m under it, to which a path may end


@dataclass(frozen=True, eq=False)
class Mission:
    """It holds its path, so of the user's files only an elevation model is opened where it is flown."""

    name: str
    spec: MissionSpec
    datum: Datum
    course: Course
    parameters: dict[str, Any]  # those under `filter`, by dotted key
    reading: MapParameters  # the unit and the band of an elevation model's heights

    @property
    def has_map(self) -> bool:
        return bool(self.spec.ground.model or self.spec.ground.maps or self.parameters.get("map.path"))

    def flight(self, seed: int = 0, flaws: float | None = None) -> Flight:
        """`flaws` is a scale in place of the scenario's. The settings lack the maps that `survey` writes."""
        spec, scale = self.spec, self.spec.flaws.scale if flaws is None else flaws
        if spec.ground.seed == "each":
            self._altitudes(seed)
        heights = unlike_the_map(*self._mapped(seed), spec.ground, random_stream(seed, "ground"))
        ground = Landscape(datum=self.datum, heights=heights)
        aids = tuple(payload.aid_of(*each, ground.altitude) for each in payload.listed(spec.sensors))
        world, imu = World(self.datum.planet, ground), payload.imu_of(spec.sensors.imu)
        flight = Flight.along(self.course, world, seed, imu, aids=aids)
        flight = replace(flight, flaws=payload.flaws_of(spec).scaled(scale))
        known = {} if scale else flight.quality()
        known |= payload.data_sheets(spec, flight.start / SECOND, self.datum.longitude, bool(scale))
        return flight.with_known_start(known | self._setting() | self.parameters)

    def ground_seed(self, seed: int) -> int:
        return seed if self.spec.ground.seed == "each" else self.spec.ground.seed

    def survey(self, seed: int, paths: list[Path]) -> None:
        """Write the maps of this run's generated ground, one to each path."""
        for k, (path, spec) in enumerate(zip(paths, self.spec.ground.maps, strict=True)):
            rng = random_stream(self.ground_seed(seed), f"survey {k}")
            write_survey(path, spec, self._craters(seed), self.datum, self._track, rng)

    def check(self) -> None:
        """Refuse what cannot be flown as it is meant."""
        ground, (mapped, _) = self.spec.ground, self._mapped(0)
        for k, spec in enumerate(ground.maps):
            grid_of(spec, self._track, f"ground.maps[{k}]")
        if np.isnan(mapped(self._track)).all():
            raise InputError(
                "ground.model lies nowhere under the trajectory. Check `planet` and `origin`, "
                "or leave `origin` out to put it at the model's centre."
            )
        altitude = self._altitudes(0)
        for kind, _, keys in payload.listed(self.spec.sensors):
            if keys.altitude and not ((keys.altitude[0] <= altitude) & (altitude <= keys.altitude[1])).any():
                raise InputError(
                    f"sensors.{kind}.altitude is never met: the trajectory stays from {altitude.min():,.0f} "
                    f"to {altitude.max():,.0f} m above the ground. Widen the range, or remove the sensor."
                )

    @cached_property
    def _positions(self) -> Array:
        return self.course.position(np.r_[np.arange(0.0, self.course.span, _STEP), self.course.span])

    @property
    def _track(self) -> Array:
        return self.datum.below(self._positions)[0]

    def _altitudes(self, seed: int) -> Array:
        """Of the path above the ground as it is mapped, into which it must not run."""
        places, heights, _ = self.datum.below(self._positions)
        ground = self._mapped(seed)[0](places)
        if (depth := np.nan_to_num(ground - heights)).max() > _SUNK:
            cure = (
                "change origin's height" if self.spec.ground.model else "change ground.seed or ground.relief"
            )
            raise InputError(
                f"trajectory is {depth.max():,.1f} m under the ground after {depth.argmax() * _STEP:.1f} s. "
                f"Raise it there, or {cure}."
            )
        return heights - np.nan_to_num(ground)

    def _craters(self, seed: int) -> Craters:
        return Craters(self.ground_seed(seed), self.spec.ground.relief)

    def _mapped(self, seed: int) -> tuple[Heights, float]:
        """The ground as the maps have it, and their finest spacing."""
        if self.spec.ground.model:
            from trn_nav.simulation.mission.real_ground import RealGround  # GDAL is slow to import

            model = RealGround(self.spec.ground.model, self.datum, self.spec.planet, self.reading)
            return model, model.spacing
        return self._craters(seed), min((each.spacing for each in self.spec.ground.maps), default=1.0)

    def _setting(self) -> dict[str, Any]:
        """The parameters of the planet, the start and the map."""
        planet, ground, start = self.datum.planet, self.spec.ground, self.spec.start
        known: dict[str, Any] = {
            "world.planet": self.spec.planet,
            "world.origin": [planet.latitude, self.datum.longitude, planet.height],
            "initial.position_sigma": float(np.linalg.norm(start.offset or 0.0) / np.sqrt(2.0)) or 0.001,
        }
        known |= {
            f"initial.{k}": v for k, v in start.model_dump(exclude={"offset"}, exclude_none=True).items()
        }
        if ground.model:
            known["map.path"] = map_path(list(ground.model))
        if self.has_map and ground.shift is not None:
            known["map.sigma"] = float(np.hypot(np.abs(ground.shift).max(), ground.warp))
        return known


def map_path(paths: list[str]) -> str | list[str]:
    """As the parameter `map.path` takes them."""
    return paths[0] if len(paths) == 1 else paths
