"""What a node does with clouds that have queued up. The node runs in this process, over DDS on loopback."""

import time
from contextlib import contextmanager

import numpy as np
import pytest
from ros_graph import PATIENCE, loopback

pytest.importorskip("trn_nav.msg")
from rclpy.duration import Duration
from sensor_msgs.msg import PointCloud2

from trn_nav.nodes.convert import write_time
from trn_nav.nodes.runtime import Runtime
from trn_nav.nodes.stage_node import StageNode
from trn_nav.nodes.views import cloud_message
from trn_nav.pipeline.stages import STAGES

QUEUED = 9


def cloud(second):
    points = np.random.default_rng(second).uniform(1.0, 5.0, (100, 3)).astype(np.float32)
    message = cloud_message(points)
    write_time(message.header.stamp, second * 10**9)
    message.header.frame_id = "base_link"
    return message


class Backlog:
    """`taken` holds the second of each cloud that reached the stage, which spends `cost(second)` on it."""

    def __init__(self, runtime, name, cost):
        self._runtime, self._cost, self.taken = runtime, cost, []
        self.node = StageNode(next(spec for spec in STAGES if spec.name == name))
        self.node.process = self._process
        runtime.add(self.node)
        self.lidar = self.node.create_publisher(PointCloud2, "lidar", QUEUED)
        self.until(self.lidar.get_subscription_count)

    def _process(self, scan):
        self.taken.append(scan.stamp // 10**9)
        time.sleep(self._cost(self.taken[-1]))

    def send(self, seconds):
        for second in seconds:
            self.lidar.publish(cloud(second))
        assert self.lidar.wait_for_all_acked(Duration(seconds=PATIENCE))

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        self._runtime.spin_until(lambda: condition() or time.monotonic() > deadline, 0.01)
        assert condition()


@contextmanager
def backlog(name, cost):
    with loopback(), Runtime(["--ros-args", "-p", "topics.points:=lidar"]) as runtime:
        yield Backlog(runtime, name, cost)


def test_one_stall_is_not_overload():
    with backlog("registration", lambda second: 0.5 * (second == 1)) as run:
        run.send(range(1, QUEUED + 1))
        run.until(lambda: QUEUED in run.taken)
    assert run.taken == list(range(1, QUEUED + 1))


def test_a_node_that_stays_slow_skips_to_the_newest_cloud_and_counts_the_rest():
    with backlog("registration", lambda _: 0.25) as run:
        run.send(range(1, QUEUED + 1))
        run.until(lambda: QUEUED in run.taken)
    assert run.taken == [1, 2, 3, QUEUED]
    assert run.node.tally.reasons["points"]["overload"] == QUEUED - 4


def test_bulk_velocity_leaves_the_queue_alone_after_a_cloud_without_doppler():
    with backlog("bulk_velocity", lambda _: 0.25) as run:
        run.send(range(1, QUEUED + 1))
        run.until(lambda: not run.lidar.get_subscription_count())
    assert run.taken == [1]
    assert not run.node.tally.reasons["points"]


def test_a_cloud_that_is_delivered_after_its_subscription_ended_is_passed_over():
    with backlog("bulk_velocity", lambda _: 0.0) as run:
        (subscription,) = (each for each in run.node.subscriptions if each.topic_name == "/lidar")
        run.send([1])
        run.until(lambda: not run.lidar.get_subscription_count())
        subscription.callback(b"as an executor does with an event that it had queued")
    assert run.taken == [1]
