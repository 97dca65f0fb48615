"""The pose-graph node, with this process for the estimator's end of the keyframes' link."""

import signal

import numpy as np
import pytest
from ros_graph import loopback, probing

pytest.importorskip("trn_nav.msg")
from std_srvs.srv import Trigger

from trn_nav.geometry.pose import Pose
from trn_nav.nodes.keyframes import KeyframeStore
from trn_nav.nodes.links import Links
from trn_nav.nodes.processes import NodeProcesses
from trn_nav.nodes.topics import RECORDS
from trn_nav.records import SECOND, Keyframe

MANY = RECORDS[Keyframe].qos.depth + 200  # more than the topic keeps


def test_no_edge_is_lost_however_long_the_node_stalls_or_is_dead(tmp_path):
    arguments = ["-p", f"graph_folder:={tmp_path}"]
    with loopback(), NodeProcesses(["pose_graph"], arguments) as nodes, probing() as probe:
        links, probe.check = Links(probe.node, "odom"), nodes.check
        store, send = KeyframeStore(probe.node, links), links.record_sender(Keyframe)

        def fly(indices):
            for index in indices:
                pose, edge = (Pose(np.eye(3), np.array([x, 0.0, 0.0])) for x in (index, 1))
                keyframe = Keyframe(
                    index * SECOND, index, pose, index * 1e-4 * np.eye(6), edge, 1e-4 * np.eye(6)
                )
                store.add(keyframe)
                send(keyframe)

        def assert_whole(count):
            def tally():
                return probe.report("pose_graph")["tally"]

            probe.until(lambda: tally()["counts"].get("keyframes", {}).get("fused") == count)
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
        nodes.children["pose_graph"].kill()
        fly([MANY])
        assert_whole(MANY + 1)
