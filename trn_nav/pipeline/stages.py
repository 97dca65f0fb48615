"""Every stage, in the order in which records flow: the sensors' front ends, an estimator, the pose graph."""

from trn_nav.backend import sight
from trn_nav.backend.stage import PoseGraphStage
from trn_nav.config.schema import Config
from trn_nav.estimators import mekf, planar, variational
from trn_nav.records import (
    Inflation,
    Keyframe,
    MapCorrection,
    NavState,
    Origin,
    RegisteredScan,
    Restart,
    Update,
)
from trn_nav.sensors import registry
from trn_nav.sensors.contract import Channel, StageSpec

STAGES = (
    *sorted(registry.FRONTENDS.values(), key=lambda spec: spec.predicted),
    mekf.STAGE,
    variational.STAGE,
    planar.STAGE,
    StageSpec(
        "pose_graph",
        PoseGraphStage,
        (MapCorrection,),
        lambda c: c.estimator != "variational",
        sight.warm_up,
        role="backend",
    ),
)
CHANNELS = registry.CHANNELS | {
    channel.record: channel
    for channel in (
        Channel(RegisteredScan, "trn_nav/internal/scan", "trn_nav/msg/RegisteredScan"),
        Channel(Restart, "trn_nav/internal/restart", "trn_nav/msg/Restart", 10),
        # A whole buffer of these comes at once when the input ends.
        Channel(NavState, "trn_nav/state", "trn_nav/msg/NavState", 2000),
        Channel(Update, "trn_nav/update", "trn_nav/msg/Update", 2000),
        Channel(Inflation, "trn_nav/inflation", "trn_nav/msg/Inflation", 1000),
        Channel(Keyframe, "trn_nav/keyframe", "trn_nav/msg/Keyframe", 1000, latched=True),
        Channel(Origin, "trn_nav/origin", "sensor_msgs/msg/NavSatFix", 1, latched=True),
    )
}


def stages_for(config: Config) -> list[StageSpec]:
    return [spec for spec in STAGES if spec.enabled(config)]
