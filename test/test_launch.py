"""The launch files under the real `ros2 launch`, on loopback."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from ros_graph import PATIENCE, loopback, probing, short_bag

pytest.importorskip("ros2launch", reason="`ros2 launch` has no wheel; these tests need a ROS installation")
pytest.importorskip("trn_nav.msg")
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from trn_nav.nodes.convert import read_pose, read_time
from trn_nav.pipeline.warmup import warm_up
from trn_nav.simulation.scenarios import build

ROOT = Path(__file__).parents[1]
ROS2 = [sys.executable, "-c", "import sys; from ros2cli.cli import main; sys.exit(main())"]
# In RViz's place, which needs a screen: a node that says what it was given. tf2 names its topics absolutely.
VIEWER = """
import os, sys, rclpy
rclpy.init()
node = rclpy.create_node("rviz")
clock, tf = node.get_parameter("use_sim_time").value, node.resolve_topic_name("/tf")
print("viewer:", os.path.isfile(sys.argv[2]), clock, tf, os.environ["ROS_DOMAIN_ID"], file=sys.stderr)
try:
    rclpy.spin(node)
except (KeyboardInterrupt, rclpy.executors.ExternalShutdownException):
    pass
"""
# A robot's own launch file, with ours in a group beside a driver.
OUTER = """
from launch import LaunchDescription
from launch.actions import ExecuteProcess, GroupAction, IncludeLaunchDescription
from launch_ros.actions import PushRosNamespace

def generate_launch_description():
    ours = IncludeLaunchDescription({path!r})
    driver = ExecuteProcess(cmd=["sleep", "600"], name="driver")
    return LaunchDescription([driver, GroupAction([PushRosNamespace("rover"), ours])])
"""


def install(prefix, package, program, text):
    """As colcon lays a package out."""
    index, script = prefix / "share/ament_index/resource_index/packages", prefix / "lib" / package / program
    for folder in (index, script.parent, prefix / "share" / package):
        folder.mkdir(parents=True, exist_ok=True)
    (index / package).touch()
    script.write_text(f"#!{sys.executable}\n{text}")
    script.chmod(0o755)


@pytest.fixture(autouse=True)
def prefix(tmp_path, monkeypatch):
    """This checkout as the only installed package, on a private network."""
    prefix, entry = tmp_path / "install", (ROOT / "cmake" / "entry_point.py.in").read_text()
    install(prefix, "trn_nav", "node", entry.replace("@module@", "trn_nav.nodes.__main__"))
    for folder in ("launch", "rviz"):
        shutil.copytree(ROOT / folder, prefix / "share" / "trn_nav" / folder)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(prefix), prepend=os.pathsep)
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "log"))
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    monkeypatch.setenv("OVERRIDE_LAUNCH_PROCESS_OUTPUT", "screen")
    monkeypatch.chdir(tmp_path)
    warm_up()
    with loopback():
        yield prefix


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


class Launch:
    def __init__(self, process, log):
        self.process, self.text = process, log.read_text

    def said(self, pattern):
        return until(lambda: re.search(pattern, self.text()))

    def pids(self, name=r"\w+"):
        return [int(pid) for pid in re.findall(rf"\[{name}-\d+\]: process started .*?(\d+)", self.text())]

    def pid(self, name, start=0):
        return until(lambda: self.pids(name)[start:])[0]

    def end(self, interrupt=False):
        """The exit status, once nothing is left running."""
        if interrupt:
            self.process.send_signal(signal.SIGINT)
        status = self.process.wait(PATIENCE)
        assert not any(map(alive, self.pids()))
        return status


@contextmanager
def launch(file, *arguments):
    target = [str(file)] if isinstance(file, Path) else ["trn_nav", f"{file}.launch.py"]
    command, log = [*ROS2, "launch", "--noninteractive", *target, *arguments], Path(f"{file}.log")
    with (
        log.open("w") as out,
        subprocess.Popen(command, stdout=out, stderr=out, start_new_session=True) as process,
    ):
        try:
            yield Launch(process, log)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
            print(log.read_text())


def test_a_front_end_comes_back_and_the_estimators_death_stops_our_nodes_alone(tmp_path):
    outer = tmp_path / "outer.launch.py"
    outer.write_text(OUTER.format(path=str(ROOT / "launch" / "robot.launch.py")))
    with launch(outer) as run:
        os.kill(run.pid("registration"), signal.SIGKILL)
        run.said("The node registration was ended by signal 9, and is being started again")
        assert "__ns:=/rover" in psutil.Process(run.pid("registration", 1)).cmdline()
        os.kill(run.pid("mekf"), signal.SIGKILL)
        run.said(r"\[ERROR\] .* The node mekf was ended by signal 9, so the others were stopped")
        until(lambda: list(filter(alive, run.pids())) == run.pids("driver"))
        assert run.process.poll() is None
        assert run.end(interrupt=True) == 1


def test_a_node_that_refuses_its_config_ends_the_launch(tmp_path):
    (tmp_path / "robot.yaml").write_text("topics.fix: no such topic")
    with launch("robot", "config:=robot.yaml") as run:
        assert run.end() == 1
        assert "which is no ROS 2 topic name" in run.text()
        assert "The node pose_graph exited with status 2, so the others were stopped" in run.text()
        assert len(run.pids("pose_graph")) == 1 and "Traceback" not in run.text()


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        (("robot", "rviz:=true"), "Install the package rviz2"),
        (("robot", "use_sim_time:=ture"), "must be true or false"),
        (("robot", "config:=absent"), "neither a file nor a preset"),
        (("bag", "bag:=absent"), "There is no bag at"),
    ],
)
def test_a_refused_argument_starts_nothing(words, cure, prefix, monkeypatch):
    others = os.environ["AMENT_PREFIX_PATH"].split(os.pathsep)
    without = [each for each in others if not Path(each, "share", "rviz2").exists()]
    monkeypatch.setenv("AMENT_PREFIX_PATH", os.pathsep.join(without))
    with launch(*words) as run:
        assert (run.end(), run.pids()) == (1, [])
        assert cure in run.text() and "Traceback" not in run.text()


def test_a_namespace_can_share_the_global_transforms_and_no_node_outlives_the_launch(prefix):
    install(prefix, "rviz2", "rviz2", VIEWER)
    with launch("robot", "namespace:=rover", "global_tf:=true", "rviz:=True") as run, probing() as probe:
        run.said("viewer: True False /tf ")
        listeners, sources = (
            probe.node.get_subscriptions_info_by_topic,
            probe.node.get_publishers_info_by_topic,
        )
        for find, topic in ((listeners, "/tf_static"), (sources, "/tf")):
            until(lambda: ("/rover", "mekf") in {(e.node_namespace, e.node_name) for e in find(topic)})  # noqa: B023
            assert not find(f"/rover{topic}")
        run.process.kill()
        until(lambda: list(filter(alive, run.pids())) == run.pids("rviz2"))


def test_a_bag_plays_on_a_domain_of_its_own(prefix, tmp_path, monkeypatch):
    install(prefix, "rviz2", "rviz2", VIEWER)
    short_bag(tmp_path / "walk.mcap", 1.5, "mcap")
    held = os.environ.pop("ROS_DOMAIN_ID")
    with launch("bag", "bag:=walk.mcap", "rviz:=true") as run:
        domain = os.environ["ROS_DOMAIN_ID"] = run.said(r"on ROS domain (\d+)")[1]
        assert domain not in ("0", held)
        with probing() as probe:
            odometry = probe.collect(Odometry, "trn_nav/odometry")
            end = build("handheld_moving").start + 15 * 10**8
            probe.until(lambda: odometry and read_time(odometry[-1].header.stamp) == end)
        run.said(f"viewer: True False /tf {domain}")
        run.said(r"\[player-\d+\]: process has finished cleanly")
        assert alive(run.pid("mekf"))
        assert run.end(interrupt=True) == 0
        assert "The bag has ended" in run.text() and "The node" not in run.text()


def test_the_flight_computer_follows_the_simulator(prefix):
    install(prefix, "rviz2", "rviz2", VIEWER)
    flight = build("descent", 1)
    with (
        probing("rig") as probe,
        launch("simulator", "seed:=1", "duration:=2", "namespace:=rig") as simulator,
        launch("flight_computer", "config:=descent", "namespace:=rig", "rviz:=true") as computer,
    ):
        odometry, transforms = probe.collect(Odometry, "trn_nav/odometry"), probe.collect(TFMessage, "tf")
        end = flight.start + 2 * 10**9
        probe.until(lambda: transforms and odometry and read_time(odometry[-1].header.stamp) == end)
        computer.said("viewer: True True /rig/tf ")
        assert (simulator.end(), computer.end(interrupt=True)) == (0, 0)
    true_position = flight.truth(np.array([end])).position[0]
    np.testing.assert_allclose(read_pose(odometry[-1].pose.pose).p, true_position, atol=0.3)


def test_a_simulator_that_refuses_fails_its_launch():
    with launch("simulator", "duration:=1000") as run:
        assert run.end() == 1
        assert "at most 45 s" in run.text()
