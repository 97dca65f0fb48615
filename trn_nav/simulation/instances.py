"""A further simulated sensor of a kind that the flight already has."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trn_nav.geometry import Pose
from trn_nav.sensors.instances import numbered
from trn_nav.simulation.sensor import Ride


@dataclass(frozen=True, eq=False)
class Further:
    """For a flight's `aids`. Give `sensor` a frame and a topic of its own, and so errors of its own."""

    sensor: Any
    number: int = 2
    mount: Pose = None  # type: ignore[assignment]  # the sensor's, until a flight's flaws move it

    def __post_init__(self) -> None:
        object.__setattr__(self, "mount", self.mount or self.sensor.mount)

    @property
    def frame(self) -> str:
        return self.sensor.frame

    @property
    def topic(self) -> str:
        return self.sensor.topic

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, Any]]:
        for arrival, record in replace(self.sensor, mount=self.mount).records(ride, rng):
            yield arrival, numbered(record, self.number)
