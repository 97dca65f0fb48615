"""The node that checks the IMU's readings and turns them into the body's axes."""

from sensor_msgs.msg import Imu

from trn_nav.frontends.imu import ImuIngest
from trn_nav.frontends.messages import imu_reading
from trn_nav.nodes.stage_node import StageNode
from trn_nav.nodes.topics import IMU_DEPTH, imu_topic
from trn_nav.records import ImuSample


def create() -> StageNode:
    node = StageNode("imu_ingest", ImuIngest, "imu", gives=[ImuSample])
    node.listen("imu", Imu, imu_topic(node.config), IMU_DEPTH, lambda data: node.process(imu_reading(data)))
    return node
