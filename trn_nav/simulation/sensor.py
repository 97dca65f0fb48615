"""What a simulated sensor is, and what it is given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from trn_nav.geometry import Array, Pose
from trn_nav.records import SECOND
from trn_nav.simulation.flaws import Flaws
from trn_nav.simulation.motion import Motion, Trajectory
from trn_nav.simulation.world import World


@dataclass(frozen=True, eq=False, kw_only=True)
class Ride:
    """A body that moves through a world for a while."""

    world: World
    trajectory: Trajectory
    duration: float  # s
    start: int = 1_700_000_000 * SECOND  # the first stamp
    flaws: Flaws = field(default_factory=Flaws)
    clock_error: float = 0.0  # s: how long after its stamp an instant really is
    awake: Callable[[Array], Array] | None = None  # at which positions of the body the sensor works

    def __post_init__(self) -> None:
        if not 0 < self.duration <= self.trajectory.span:
            raise ValueError(f"a duration of {self.duration} s does not fit a {self.trajectory.span} s path")

    @property
    def end(self) -> int:
        return self.start + round(self.duration * SECOND)

    def ticks(self, rate: float) -> Array:
        """Stamps at this rate, from the start up to and including the end, while the sensor is awake."""
        stamps = self.start + np.round(np.arange(self.duration * rate + 1) * SECOND / rate).astype(np.int64)
        stamps = stamps[stamps <= self.end]
        return stamps[self.awake(self.trajectory.position(self.seconds(stamps)))] if self.awake else stamps

    def seconds(self, stamps: Array) -> Array:
        """Since the start."""
        return (np.atleast_1d(stamps) - self.start) / SECOND + self.clock_error

    def motion(self, stamps: Array) -> Motion:
        """The body's motion at these stamps."""
        return self.trajectory.at(self.seconds(stamps))


class SimulatedSensor(Protocol):
    @property
    def mount(self) -> Pose:
        """T_body_sensor."""

    @property
    def frame(self) -> str: ...

    @property
    def topic(self) -> str: ...

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, Any]]:
        """Each record with the stamp of its arrival, in that order."""


Sensor = SimulatedSensor  # its released name
