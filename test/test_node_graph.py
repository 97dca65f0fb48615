"""The pose-graph node, with this process for the estimator's end of the keyframes' link."""

import signal

import numpy as np
import pytest
from ros_graph import loopback, probing

pytest.importorskip("trn_nav.msg")
from geometry_msgs.msg import PoseWithCovarianceStamped
from std_srvs.srv import Trigger

from trn_nav.geometry.pose import Pose
from trn_nav.nodes.keyframes import KeyframeStore
from trn_nav.nodes.links import Links
from trn_nav.nodes.processes import NodeProcesses
from trn_nav.nodes.topics import MAP_CORRECTION, record_topic
from trn_nav.records import SECOND, Keyframe, NavState

MANY = record_topic(Keyframe).qos.depth + 200  # more than the topic keeps


def test_no_edge_is_lost_however_long_the_node_is_away_and_a_fix_moves_odom(tmp_path):
    arguments = ["-p", f"graph_folder:={tmp_path}", "-p", "topics.fix:=fix"]
    with loopback(), NodeProcesses(["pose_graph"], arguments) as nodes, probing() as probe:
        links, probe.check = Links(probe.node, "odom"), nodes.check
        store, send = KeyframeStore(probe.node, links), links.record_sender(Keyframe)

        def fly(indices, start=0):
            for index in indices:
                pose, edge = (Pose(np.eye(3), np.array([x, 0.0, 0.0])) for x in (index, 1))
                keyframe = Keyframe(
                    start + index * SECOND, index, pose, index * 1e-4 * np.eye(6), edge, 1e-4 * np.eye(6)
                )
                store.add(keyframe)
                send(keyframe)

        def assert_whole(count, earlier=0):
            def tally():
                return probe.report("pose_graph")["tally"]

            probe.until(lambda: tally()["counts"].get("keyframes", {}).get("fused") == earlier + count)
            assert not tally()["reasons"].get("keyframes")
            assert probe.call(Trigger, "trn_nav/save_graph").success
            lines = [line.split() for line in (tmp_path / "graph.g2o").read_text().splitlines()]
            edges = [(int(line[1]), int(line[2])) for line in lines if line[0].startswith("EDGE")]
            assert edges == [(index, index + 1) for index in range(count - 1)]

        assert "no keyframe yet" in probe.call(Trigger, "trn_nav/save_graph").message
        fly(range(10))
        assert_whole(10)
        nodes.children["pose_graph"].send_signal(signal.SIGSTOP)
        fly(range(10, MANY))
        nodes.children["pose_graph"].send_signal(signal.SIGCONT)
        assert_whole(MANY)
        segment, _ = nodes.segments["pose_graph"]
        assert segment.exists()
        nodes.children["pose_graph"].kill()
        fly([MANY])
        assert_whole(MANY + 1)
        assert not segment.exists()

        corrections = probe.collect(MAP_CORRECTION.message, MAP_CORRECTION.name)
        send_state = links.record_sender(NavState)
        fixes, fix = (
            probe.node.create_publisher(PoseWithCovarianceStamped, "fix", 1),
            PoseWithCovarianceStamped(),
        )
        fix.header.stamp.sec, fix.pose.covariance[::7] = MANY, 1e-4
        fix.pose.pose.position.x, fix.pose.pose.position.y = float(MANY), 25.0
        probe.until(fixes.get_subscription_count)
        fixes.publish(fix)
        pose = Pose(np.eye(3), np.array([MANY, 0.0, 0.0]))
        state = NavState(MANY * SECOND, "base_link", pose, *np.zeros((4, 3)), np.eye(9), np.eye(3))

        def moved():
            send_state(state)
            return corrections and abs(corrections[-1].pose.pose.position.y - 25.0) < 0.5

        probe.until(moved)

        store.clear()  # A new run, of which no Restart tells.
        fly(range(3), start=2 * MANY * SECOND)
        assert_whole(3, earlier=MANY + 1)
