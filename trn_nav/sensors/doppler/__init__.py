"""Per-point Doppler in the clouds of a lidar or a radar, as the sensor's own velocity."""

from typing import Literal

from trn_nav.parameters import Section, parameter
from trn_nav.records import BulkVelocity
from trn_nav.sensors.contract import Channel, Model, Sensor, StageSpec
from trn_nav.sensors.doppler import bulk_velocity, velocity


class BulkVelocityParameters(Section):
    enabled: bool = parameter(True, "Whether a cloud's Doppler is fused, where it has any.")
    frames: int = parameter(3, "How many clouds the sliding window holds.", ge=1, le=50)
    positive: Literal["receding", "closing"] = parameter(
        "receding", "What a positive Doppler value means in the clouds."
    )
    floor: float = parameter(
        0.002, "The error of a cloud's velocity that no number of returns averages out, in m/s.", ge=0, le=10
    )
    scale_sigma: float = parameter(
        0.001, "The sigma of the Doppler's scale error, as a share of the reading.", ge=0, le=0.5
    )
    bias_sigma: float = parameter(
        0.01, "The sigma of a lasting offset in a cloud's velocity, on each axis, in m/s.", ge=0, le=10
    )
    angle_sigma: float | None = parameter(
        None,
        "The sigma of the lasting error in the returns' directions, in rad. Unset: 0.05 for a radar's clouds "
        "of up to 100 returns, and less in proportion for denser ones.",
        ge=0,
        le=0.5,
    )


SENSOR = Sensor(
    "doppler",
    parameters={"bulk_velocity": BulkVelocityParameters},
    frontends=(
        StageSpec(
            "bulk_velocity",
            bulk_velocity.BulkVelocityStage,
            (BulkVelocity,),
            lambda config: config.bulk_velocity.enabled and config.estimator != "planar",
            bulk_velocity.warm_up,
        ),
    ),
    channels=(Channel(BulkVelocity, "trn_nav/bulk_velocity", "trn_nav/msg/BulkVelocity"),),
    # A radar's clouds serve by their Doppler alone.
    models=(
        Model(
            velocity.SOURCE,
            BulkVelocity,
            "points",
            velocity.fuse,
            velocity.ADVICE,
            gives_speed=True,
            stands_for="points",
        ),
    ),
)
