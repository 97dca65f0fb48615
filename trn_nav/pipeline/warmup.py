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
from trn_nav.sensors.lidar.registration.stage import corner
from trn_nav.sensors.registry import INPUTS

_FLIGHTS = ("imu", "drag", "scans")  # the jobs for the filter, which has kernels all over the sensors' homes


def warm_up(config: Config | None = None, stage: str | None = None) -> None:
    """Those that this config can need; without one, all of them. `stage` names the only one that will run."""
    _run(_names(config, stage), helped=stage is None)


def compile_missing(config: Config) -> None:
    """Enough for a replay, in which a kernel that is on disk can as well be loaded when it is called."""
    _run([name for name in _names(config) if not is_done(name)], helped=True)


def help_with(names: Iterable[str]) -> None:
    """What the other cores run."""
    run_jobs(map(_jobs().__getitem__, names))


def _run(names: list[str], helped: bool) -> None:
    if not helped:
        help_with(names)
    elif names:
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


def _names(config: Config | None, stage: str | None = None) -> list[str]:
    if config is None:
        return list(_jobs())
    enabled = stages_for(config)
    specs = [spec for spec in enabled if stage in (None, spec.name)]
    flown = {
        "imu": any(spec.urgent or spec.clock for spec in specs),
        "drag": config.drag.enabled and any(spec.role == "estimator" for spec in specs),
        "scans": any(spec.predicted for spec in enabled)
        and any(spec.predicted or spec.role == "estimator" for spec in specs),
    }
    inputs = [f"input.{name}" for name, each in INPUTS.items() if each.warm_up and each.topic(config)]
    return [*filter(flown.get, _FLIGHTS), *inputs, *(f"stage.{spec.name}" for spec in specs if spec.warm_up)]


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
