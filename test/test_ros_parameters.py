"""Parameters through rcl's own parser: a node's dump, the presets and the manual's examples."""

import re
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import pytest
import yaml
from ros_graph import PATIENCE, loopback, probing, rclpy

from trn_nav.config.files import NODES, NODES_OWN
from trn_nav.config.loading import flatten, load_config
from trn_nav.config.resources import presets
from trn_nav.errors import InputError
from trn_nav.nodes.environment import config_file
from trn_nav.nodes.parameters import ConfiguredNode
from trn_nav.nodes.processes import NodeProcesses
from trn_nav.nodes.rig import SIMULATOR_PARAMETERS
from trn_nav.pipeline.stages import STAGES

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    f"{page.name} {n}": textwrap.dedent(text)
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    for n, text in enumerate(re.findall(r"```ya?ml\n(.*?) *```", page.read_text(), re.S))
    if "\ntrajectory:" not in text  # A scenario is no file of parameters.
}


@contextmanager
def started(*arguments):
    with loopback():
        rclpy.init(args=["--ros-args", *map(str, arguments)])
        try:
            yield
        finally:
            rclpy.shutdown()


def config_of(*arguments, name="mekf"):
    with started(*arguments):
        node = ConfiguredNode(name)
        node.destroy_node()
        return node.config


def as_ros_file(text, folder):
    if "ros__parameters" not in text:
        text = "/**:\n  ros__parameters:\n" + textwrap.indent(text, "    ")
    (folder / "parameters.yaml").write_text(text)
    return folder / "parameters.yaml"


@pytest.fixture(scope="module")
def dumped():
    """A running node's config, and the tree that `ros2 param dump` makes of its services' answers."""
    from rcl_interfaces.srv import GetParameters, ListParameters
    from rclpy.parameter import parameter_value_to_python

    config = load_config(
        "velocimeter", ["map.path=a 'b'.ply", "mounts.imu=0,0,1e-5,0,0,0,1", "frames.body=on"]
    )
    own = [
        "graph_folder:=graphs",
        "_draft:=draft",
        "use_sim_time:=true",
        "qos_overrides./tf.publisher.depth:=5",
    ]
    with loopback(), config_file(config) as path:
        arguments = [word for each in (f"config:={path}", *own) for word in ("-p", each)]
        with NodeProcesses(["pose_graph"], arguments) as nodes, probing() as probe:
            probe.check = nodes.check
            names = probe.call(ListParameters, "pose_graph/list_parameters").result.names
            values = probe.call(GetParameters, "pose_graph/get_parameters", names=names).values
    return config, dict(zip(names, map(parameter_value_to_python, values), strict=True))


@pytest.mark.parametrize("lists", [True, False], ids=["Humble's lists", "as rclpy gives them"])
@pytest.mark.parametrize(("heading", "name"), [("/pose_graph", "pose_graph"), ("/**", "mekf")])
def test_a_dump_loads_back_both_ways(dumped, tmp_path, lists, heading, name):
    (config, values), tree = dumped, {}
    for key, value in values.items():
        *sections, last = key.split(".")
        value = list(value) if lists and hasattr(value, "typecode") else value
        reduce(lambda node, section: node.setdefault(section, {}), sections, tree)[last] = value
    assert tree["topics"]["imu"] is None and {"graph_folder", "qos_overrides", "use_sim_time"} <= tree.keys()
    path = as_ros_file(yaml.dump({heading: {"ros__parameters": tree}}, default_flow_style=False), tmp_path)
    assert load_config(path) == config
    assert config_of("--params-file", path, name=name) == config


@pytest.mark.parametrize("preset", presets())
def test_ros_reads_each_preset_as_we_do(preset, tmp_path, monkeypatch):
    path = presets()[preset]
    monkeypatch.chdir(path.parent)
    through_ros = config_of("--params-file", as_ros_file(path.read_text(), tmp_path))
    assert flatten(through_ros) == flatten(load_config(preset))


@pytest.mark.parametrize("example", EXAMPLES)
def test_ros_accepts_each_example_of_the_manual(example, tmp_path):
    with started("--params-file", as_ros_file(EXAMPLES[example], tmp_path)):
        assert rclpy.ok()


def test_a_list_that_ros_refuses_gets_a_plain_message(tmp_path):
    path = as_ros_file("initial.position: [0, 0, 0.3]", tmp_path)
    command = [sys.executable, "-m", "trn_nav.nodes", "mekf", "--ros-args", "--params-file", path]
    with loopback():
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert re.search(r"parameters\.yaml.* line_num 3\. Write every number", done.stderr), done.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [("frames.body: on", "Put it in quotes"), ("mounts.imu: []", "mounts.imu"), ("map_path: a", "map.path?")],
)
def test_a_node_explains_what_ros_let_through(tmp_path, line, message):
    with pytest.raises(InputError, match=re.escape(message)):
        config_of("--params-file", as_ros_file(line, tmp_path))


def test_the_file_reader_knows_every_node_and_its_own_parameters():
    assert {*NODES, "laser"} == {spec.name for spec in STAGES}
    assert SIMULATOR_PARAMETERS.keys() <= set(NODES_OWN)
