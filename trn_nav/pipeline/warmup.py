"""Compile or load kernels before real data arrives, so that no callback has to."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from trn_nav.compiled.sharing import Job, helpers, is_done, note_done, run_jobs
from trn_nav.config.schema import Config, default_config
from trn_nav.geometry.pose import Pose
from trn_nav.pipeline.stages import STAGES, stages_for
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, ImuReading
from trn_nav.sensors.contract import StageSpec
from trn_nav.sensors.lidar.registration.stage import corner
from trn_nav.sensors.registry import INPUTS


def warm_up(config: Config | None = None, stage: str | None = None) -> None:
    """Those that this config can need; without one, all of them. `stage` names the only one that will run."""
    if config is None:
        _share(list(_jobs()))
        return
    specs = [spec for spec in stages_for(config) if stage in (None, spec.name)]
    names = [*_flights(config, specs), *_inputs(config), *_stages(specs)]
    (help_with if stage else _share)(names)  # Nodes start together, and help each other.


def compile_missing(config: Config) -> None:
    """The long jobs that a replay is sure to need. Other kernels wait for their first call."""
    specs = [spec for spec in stages_for(config) if spec.predicted]
    flights = _flights(config, stages_for(config))
    if not any(spec.name == "registration" for spec in specs):
        flights = [name for name in flights if name != "scans"]
    _share([name for name in (*flights, *_inputs(config), *_stages(specs)) if not is_done(name)])


def help_with(names: Iterable[str]) -> None:
    """What the other cores run."""
    run_jobs(map(_jobs().__getitem__, names))


def _share(names: list[str]) -> None:
    if names:
        with helpers(f"from {__name__} import help_with; help_with({names[::-1]})"):
            help_with(names)
        for name in names:
            note_done(name)


def _jobs() -> dict[str, Job]:
    defaults = default_config()
    steps = {f"input.{name}": each.warm_up for name, each in INPUTS.items()}
    steps |= {f"stage.{spec.name}": spec.warm_up for spec in STAGES}
    return {
        "imu": partial(_stand_in_a_corner, defaults, scans=False),
        "drag": partial(_stand_in_a_corner, defaults.changed("drag", enabled=True), scans=False),
        "scans": partial(_stand_in_a_corner, defaults, scans=True),
    } | {name: partial(step, defaults) for name, step in steps.items() if step}


def _flights(config: Config, specs: list[StageSpec]) -> list[str]:
    """The filter has kernels all over the sensors' homes, so it is flown."""
    names = {spec.name for spec in specs}
    needed = {
        "imu": any(spec.urgent for spec in specs),
        "drag": "mekf" in names and config.drag.enabled,
        "scans": "mekf" in names or any(spec.predicted for spec in specs),
    }
    return [name for name in needed if needed[name]]


def _inputs(config: Config) -> list[str]:
    return [f"input.{name}" for name, each in INPUTS.items() if each.warm_up and each.topic(config)]


def _stages(specs: list[StageSpec]) -> list[str]:
    return [f"stage.{spec.name}" for spec in specs if spec.warm_up]


def _stand_in_a_corner(config: Config, scans: bool) -> None:
    """Half a second at rest."""
    config = config.changed("initial", orientation=(0.0, 0.0, 0.0, 1.0), velocity=(0.0, 0.0, 0.0))
    pipeline = Pipeline(config.changed("registration", points=500))
    for step in range(1, 6):
        pipeline.push(ImuReading(step * SECOND // 10, "base_link", np.zeros(3), np.array([0.0, 0.0, 9.8])))
        if scans and step % 2:
            pipeline.push(corner(step * SECOND // 10))
    pipeline.finish()
    Pose.identity().to_vector()
