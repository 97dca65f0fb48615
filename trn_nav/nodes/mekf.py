"""The node that runs the filter, and publishes odometry at the IMU's rate."""

from typing import Any

from trn_nav.nodes.odometry import OdometryPublisher
from trn_nav.nodes.stage_node import StageNode
from trn_nav.nodes.views import KeyframeView, PathView
from trn_nav.pipeline.navigator import Navigator
from trn_nav.records import ImuSample, Keyframe, NavState, Prediction, Update


class MekfNode(StageNode):
    def __init__(self) -> None:
        gives = [Prediction, NavState, Keyframe, Update]
        super().__init__("mekf", Navigator, "filter", gives, watched=[ImuSample])
        world = self.config.frames.odom
        self._odometry = OdometryPublisher(self, world)
        self.views[NavState] = [PathView(self, world).add]
        self.views[Keyframe] = [KeyframeView(self, world).add]

    def process(self, record: Any) -> None:
        super().process(record)
        if isinstance(record, ImuSample) and (state := self.stage.latest()) is not None:
            self._odometry.publish(state)


create = MekfNode
