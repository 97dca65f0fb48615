"""A start for the MEKF from landmarks, whatever the attitude."""

from collections.abc import Sequence

from trn_nav.config.schema import Config, Initial
from trn_nav.geometry.pose import Pose
from trn_nav.measurements.landmark_map import LandmarkMap
from trn_nav.records import ImuSample, Sightings
from trn_nav.variational.estimator import Estimator, Input
from trn_nav.variational.history import order
from trn_nav.variational.naming import usable


def find_start(
    config: Config,
    landmarks: LandmarkMap,
    samples: Sequence[ImuSample],
    sightings: Sequence[tuple[Sightings, Pose]],
) -> Pose | None:
    """T_world_body at the first sample, or None if the sightings never fix a whole pose.

    Each sighting comes with its mount in the body. The estimator runs until its potential has
    one lowest pose, which dead reckoning then takes back to the first sample.
    """
    first = min(samples, key=order)
    inputs: list[tuple[Input, Pose]] = [(sample, first.mount) for sample in samples]
    inputs += [(seen, mount) for seen, mount in sightings if usable(seen)]
    estimator = Estimator(config.model_copy(update={"initial": Initial()}), landmarks)
    state = estimator.first(first.stamp)
    for record, mount in sorted(inputs, key=lambda pair: order(pair[0])):
        if first.stamp <= record.stamp and state.start is None:
            state, _ = estimator.step(state, record, mount)
    return state.start
