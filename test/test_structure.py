"""What holds the code's shape: imports run one way, and kernels are ready before data comes."""

import ast
import json
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from flights import NO_DOPPLER, UNKNOWN_START

from trn_nav.config.schema import KEYS, SECTIONS

PACKAGE = Path(__file__).parents[1] / "trn_nav"
LAYERS = [
    {"errors", "tally", "pauses"},
    {"compiled"},
    {"geometry", "text"},
    {"parameters", "records"},
    {"imu_blocks"},
    {"filter", "maps"},
    {"sensors"},
    {"backend", "estimators", "config", "frontends"},
    {"pipeline", "outputs"},
    {"bags"},
    {"simulation", "reports", "doctor"},
    {"campaign", "replay", "evalio"},
    {"nodes"},
    {"cli"},
    {"__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
ROS = ("rclpy", "rcl_interfaces", "builtin_interfaces", "launch", "launch_ros", "std_srvs")


def imports():
    """(file, its part of the package, a dotted name that it imports), also from inside functions."""
    for path in sorted(PACKAGE.rglob("*.py")):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, part, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_run_one_way():
    found = [
        (path, part, name.split(".")[1]) for path, part, name in imports() if name.startswith("trn_nav.")
    ]
    assert len(found) > 500
    wrong = {
        f"{path.name}: {part} -> {to}"
        for path, part, to in found
        if to != part and RANK.get(to, -1) >= RANK[part]
    }
    assert not wrong


@pytest.mark.parametrize("part", ["filter", "pipeline", "nodes", "bags", "config"])
def test_the_frame_names_no_sensor_that_has_a_home(part):
    files = list((PACKAGE / part).glob("*.py"))
    assert files and not [
        path.name for path in files if re.search("laser|beam|altimeter", path.read_text(), re.I)
    ]


def test_every_parameter_that_the_source_reads_exists():
    """The type checker cannot know the groups that sensors add."""
    text = "".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    read = set(re.findall(rf"(?<!trn_nav\.)config\.((?:{'|'.join(SECTIONS)})\.[a-z_]+)", text))
    assert len(read) > 50 and not {key for key in read - KEYS.keys() if ".model_" not in key}


def test_no_module_is_in_an_import_cycle():
    """A package's `__init__` may import its own modules, though Python runs it before them."""
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {path: set() for path in modules.values()}
    for path, _, name in imports():
        if found := modules.get(name) or modules.get(name.rpartition(".")[0]):
            graph[path].add(found)
    assert sum(map(len, graph.values())) > 500
    TopologicalSorter(graph).prepare()


def classes():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    return [node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]


def test_no_class_name_is_defined_twice():
    names = Counter(node.name for node in classes())
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_no_subclass_overrides_a_private_method():
    known = {node.name: node for node in classes()}

    def private(node):
        return {f.name for f in node.body if isinstance(f, ast.FunctionDef) and re.match("_[^_]", f.name)}

    def inherited(node):
        bases = [known[name] for base in node.bases if (name := ast.unparse(base).split(".")[-1]) in known]
        return {name for base in bases for name in private(base) | inherited(base)}

    assert any(map(inherited, known.values()))
    assert not {f"{node.name}.{name}" for node in known.values() for name in private(node) & inherited(node)}


def test_only_the_nodes_import_ros():
    parts = {
        part for _, part, name in imports() if (top := name.split(".")[0]) in ROS or top.endswith("_msgs")
    }
    assert parts == {"nodes"}


FLY = """
import gc, json, sys
from dataclasses import replace
from trn_nav.config.loading import config_from_flat
from trn_nav.pipeline.warmup import warm_up
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import ImuReading
from trn_nav.simulation.scenarios import build

def signatures():
    kernels = [k for k in gc.get_objects() if type(k).__name__ == "Kernel"]
    return {(k.__name__, s) for k in kernels if k.__module__.startswith("trn_nav") for s in k.signatures}

warm_up()
before = signatures()
names, seconds, changes = json.loads(sys.argv[1])
for name in names:
    flight = replace(build(name), duration=seconds)
    config = config_from_flat({k: v for k, v in (flight.settings | changes).items() if v is not None})
    pipeline = Pipeline(config, graph=True)
    for _, record in flight.records():
        if config.imu.enabled or not isinstance(record, ImuReading):
            pipeline.push(record)
    pipeline.finish()
assert len(before) > 20 and signatures() == before, signatures() - before
"""


@pytest.mark.parametrize(
    "flights",
    [
        (("drive", "plain", "velocimeter", "lander", "multirotor", "beacons"), 1.5, {}),
        (("highway",), 2.5, UNKNOWN_START),
        (("highway",), 2.5, UNKNOWN_START | NO_DOPPLER | {"imu.enabled": False}),
    ],
    ids=["each sensor", "unknown start", "no IMU"],
)
def test_warming_up_leaves_no_kernel_to_compile_in_flight(flights):
    done = subprocess.run([sys.executable, "-c", FLY, json.dumps(flights)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
