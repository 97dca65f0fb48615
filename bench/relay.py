"""One bare rclpy hop, for latency.py to time beside the nodes: each IMU message in, an empty odometry out.

It has the nodes' executor and transport, and the priority of any ordinary process.
"""

from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import Imu

from trn_nav.nodes.processes import freeze_heap, stop_with_parent
from trn_nav.nodes.runtime import Runtime

TOPIC = "relay/odometry"


def main() -> None:
    stop_with_parent()
    with Runtime() as runtime:
        node, answer = Node("relay"), Odometry()
        publisher = node.create_publisher(Odometry, TOPIC, 100)

        def relay(message: Imu) -> None:
            answer.header.stamp = message.header.stamp
            publisher.publish(answer)

        node.create_subscription(Imu, "imu/data", relay, 2000)
        runtime.add(node)
        freeze_heap()
        runtime.spin_until(lambda: runtime.interrupted)


if __name__ == "__main__":
    main()
