"""The node that registers clouds, and shows the scan and the map."""

import struct
import time

from sensor_msgs.msg import Imu, PointCloud2

from trn_nav.frontends.clouds import CloudDecoder
from trn_nav.frontends.registration.stage import ScanRegistration
from trn_nav.nodes.runtime import every
from trn_nav.nodes.sensors import SensorSubscription
from trn_nav.nodes.stage_node import StageNode
from trn_nav.nodes.topics import CLOUD_DEPTH, IMU_DEPTH, imu_topic, points_topic
from trn_nav.nodes.views import MapView, ScanView
from trn_nav.records import SECOND, PredictionRequest, RegisteredScan, Registration, StartHint

RETRY_PERIOD = 0.25


class RegistrationNode(StageNode):
    def __init__(self) -> None:
        gives = [PredictionRequest, StartHint, Registration, RegisteredScan]
        super().__init__("registration", ScanRegistration, "registration", gives)
        self._decoder = CloudDecoder(self.config, self.tally)
        self._imu_now: int | None = None
        if not self.config.registration.enabled:
            return
        world = self.config.frames.odom
        self.views[RegisteredScan] = [ScanView(self, world).add, MapView(self, world).add]
        SensorSubscription(self, Imu, imu_topic(self.config), IMU_DEPTH, self._take_imu_stamp)
        self.listen("points", PointCloud2, points_topic(self.config), CLOUD_DEPTH, self._take_cloud)
        every(self, RETRY_PERIOD, lambda: self.survive("points", self.run, self.stage.retry))

    def _take_imu_stamp(self, data: bytes) -> None:
        """The stamp follows CDR's four-byte preamble, so the rest need not be unpacked."""
        if len(data) >= 12:
            seconds, nanoseconds = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
            self._imu_now = seconds * SECOND + nanoseconds

    def _take_cloud(self, cloud: PointCloud2) -> None:
        began = time.perf_counter()
        scan = self._decoder.decode(cloud, self._imu_now)
        self.tally.seconds["decoding"] += time.perf_counter() - began
        if scan is not None:
            self.process(scan)


create = RegistrationNode
