"""Which topic, message and quality of service carries what. All names are relative."""

from typing import NamedTuple

from rclpy.qos import DurabilityPolicy, QoSProfile

from trn_nav import records
from trn_nav.config.schema import Config

import trn_nav.msg as msg  # isort: skip


def queued(depth: int) -> QoSProfile:
    """Reliable, with room for `depth` messages that wait."""
    return QoSProfile(depth=depth)


def latched(depth: int) -> QoSProfile:
    """Reliable, and the last `depth` messages reach those who subscribe later."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Topic(NamedTuple):
    name: str
    message: type
    qos: QoSProfile


IMU_DEPTH = 2000  # five seconds at 400 Hz
CLOUD_DEPTH = 30

RECORDS: dict[type, Topic] = {
    records.ImuSample: Topic("trn_nav/internal/imu", msg.ImuSample, queued(IMU_DEPTH)),
    records.PredictionRequest: Topic("trn_nav/internal/request", msg.PredictionRequest, queued(100)),
    records.Prediction: Topic("trn_nav/internal/prediction", msg.Prediction, queued(100)),
    records.StartHint: Topic("trn_nav/internal/start_hint", msg.StartHint, queued(100)),
    records.Registration: Topic("trn_nav/internal/registration", msg.Registration, queued(100)),
    records.RegisteredScan: Topic("trn_nav/internal/scan", msg.RegisteredScan, queued(100)),
    # A whole buffer of these comes at once when the input ends.
    records.NavState: Topic("trn_nav/state", msg.NavState, queued(2000)),
    records.Update: Topic("trn_nav/update", msg.Update, queued(2000)),
    records.Keyframe: Topic("trn_nav/keyframe", msg.Keyframe, latched(1000)),
}

STATIC_TRANSFORMS = "tf_static"


def imu_topic(config: Config) -> str:
    return config.topics.imu or "imu/data"


def points_topic(config: Config) -> str:
    return config.topics.points or "points"
