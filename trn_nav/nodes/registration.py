"""The node that registers clouds, and shows the scan and the map."""

from rclpy.serialization import deserialize_message
from sensor_msgs.msg import Imu, PointCloud2

from trn_nav.frontends.clouds import CloudDecoder
from trn_nav.frontends.messages import header_stamp
from trn_nav.frontends.registration.stage import ScanRegistration
from trn_nav.nodes.runtime import every
from trn_nav.nodes.sensors import SensorSubscription
from trn_nav.nodes.stage_node import StageNode
from trn_nav.nodes.topics import CLOUD_DEPTH, IMU_DEPTH, imu_topic, points_topic
from trn_nav.nodes.views import MapView, ScanView
from trn_nav.records import PredictionRequest, RegisteredScan, Registration, StartHint

RETRY_PERIOD = 0.25


class RegistrationNode(StageNode):
    def __init__(self) -> None:
        gives = [PredictionRequest, StartHint, Registration, RegisteredScan]
        super().__init__("registration", ScanRegistration, "registration", gives)
        self._decoder = CloudDecoder(self.config, self.tally)
        self._last_imu: bytes | None = None
        if not self.config.registration.enabled:
            return
        world = self.config.frames.odom
        self.views[RegisteredScan] = [ScanView(self, world).add, MapView(self, world).add]
        # Only the stamp of the last sample before each cloud is wanted, so the others are never unpacked.
        SensorSubscription(self, Imu, imu_topic(self.config), IMU_DEPTH, self._keep_imu, raw=True)
        self.listen("points", PointCloud2, points_topic(self.config), CLOUD_DEPTH, self._take_cloud)
        every(self, RETRY_PERIOD, lambda: self.survive("points", self.run, self.stage.retry))

    def _keep_imu(self, data: bytes) -> None:
        self._last_imu = data

    def _take_cloud(self, cloud: PointCloud2) -> None:
        imu_now = header_stamp(deserialize_message(self._last_imu, Imu)) if self._last_imu else None
        scan = self._decoder.decode(cloud, imu_now)
        if scan is not None:
            self.process(scan)


create = RegistrationNode
