"""What the launch files do. Their nodes are started again, or stopped, by the rules of `trn-nav up`."""

import atexit
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch.actions import DeclareLaunchArgument, EmitEvent, LogInfo, SetEnvironmentVariable
from launch.events.process import ProcessExited, ShutdownProcess
from launch.launch_context import LaunchContext
from launch.logging import get_logger
from launch_ros.actions import Node

from trn_nav.bags.reader import Bag
from trn_nav.bags.topics import find_inputs
from trn_nav.config.loading import load_config
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.nodes import environment
from trn_nav.nodes.processes import Deaths, commands, tie_to_parent
from trn_nav.nodes.rig import SIMULATOR, SIMULATOR_PARAMETERS

# Each with its default and its meaning.
ARGUMENTS = SIMULATOR_PARAMETERS | {
    "config": ("", "A parameter file, or a preset's name."),
    "namespace": ("", "Of the nodes and all their topics."),
    "global_tf": ("false", "Whether to use /tf and /tf_static, and not those of the namespace."),
    "rviz": ("false", "Whether to open RViz."),
    "use_sim_time": ("false", "Whether to follow /clock."),
}
_SOURCES = (environment.PLAYER, SIMULATOR)  # they end by themselves, and cannot take up where they died
_TRUE, _FALSE = ("true", "1", "yes", "on"), ("false", "0", "no", "off", "")
_RESPAWN_DELAY = 1.0  # seconds, in which a death is judged and the new start can still be called off


def declare(*names: str) -> list[DeclareLaunchArgument]:
    return [
        DeclareLaunchArgument(name, default_value=str(ARGUMENTS[name][0]), description=ARGUMENTS[name][1])
        for name in names
    ]


def robot(context: LaunchContext) -> list[Any]:
    return [*_environment(environment.transport_settings(os.environ, loopback=False)), *_nodes(context)]


def flight_computer(context: LaunchContext) -> list[Any]:
    context.launch_configurations["use_sim_time"] = "true"
    return [*_environment(environment.link_settings(os.environ)), *_nodes(context)]


def simulator(context: LaunchContext) -> list[Any]:
    given = context.launch_configurations
    own = {name: yaml.safe_load(given[name]) for name in SIMULATOR_PARAMETERS}
    node = _Group(context).node(SIMULATOR, own | {"config": given["config"]})
    return [*_environment(environment.link_settings(os.environ)), node]


def bag(context: LaunchContext) -> list[Any]:
    """As in `trn-nav up`, the nodes are those that the bag can feed, and a live robot does not hear it."""
    given, held = context.launch_configurations, ExitStack()
    atexit.register(held.close)
    path = os.path.abspath(os.path.expanduser(given["bag"]))
    with Bag(path) as recording:
        config = find_inputs(recording, load_config(given["config"] or None)).config
    source = held.enter_context(environment.config_file(config))
    domain = os.environ.get("ROS_DOMAIN_ID") or held.enter_context(environment.private_domain())
    group = _Group(context)
    return [
        *_environment(environment.transport_settings(os.environ, loopback=True) | {"ROS_DOMAIN_ID": domain}),
        LogInfo(msg=f"Playing {path} on ROS domain {domain}."),
        *group.stages(config, source),
        group.node(environment.PLAYER, {"config": source, "bag": path}),
    ]


def _nodes(context: LaunchContext) -> list[Node]:
    source = context.launch_configurations["config"]
    return _Group(context).stages(load_config(source or None), source)


def _environment(settings: Mapping[str, str]) -> list[SetEnvironmentVariable]:
    return [SetEnvironmentVariable(name, value) for name, value in settings.items()]


class _Group:
    """Our processes. They stop together, and leave the rest of a launch file that includes ours running.

    All are built before the first is started, so that a refused argument leaves none behind.
    """

    def __init__(self, context: LaunchContext) -> None:
        self._given = context.launch_configurations
        self._deaths = Deaths((*environment.ESTIMATORS, *_SOURCES))
        self._members: list[Node] = []
        self._stopping = False

    def stages(self, config: Config, source: str) -> list[Node]:
        clock = {"use_sim_time": self._flag("use_sim_time")}
        processes = commands(environment.node_names(config), environment.guests_of(config))
        nodes = [self.node(name, clock | {"config": source}, guests) for name, *guests in processes.values()]
        return [*nodes, self._rviz(clock)] if self._flag("rviz") else nodes

    def node(self, name: str, parameters: Mapping[str, Any], guests: Sequence[str] = ()) -> Node:
        return self._add(
            package="trn_nav",
            executable="node",
            arguments=[name, *guests],
            name=None if guests else name,  # It would rename them all.
            exec_name=name,
            parameters=[parameters],
            remappings=[("tf", "/tf"), ("tf_static", "/tf_static")] if self._flag("global_tf") else [],
            # Under a prefix such as gdb, the node's parent is not this process.
            additional_env={} if self._given.get("launch-prefix") else tie_to_parent(),
            output="screen",
            respawn=name not in self._deaths.vital,
            respawn_delay=_RESPAWN_DELAY,
            on_exit=partial(self._exited, name),
        )

    def _rviz(self, parameters: Mapping[str, Any]) -> Node:
        try:
            get_package_prefix("rviz2")
        except PackageNotFoundError:
            raise InputError(
                "RViz is not installed. Install the package rviz2, or set rviz:=false."
            ) from None
        return self._add(
            package="rviz2",
            executable="rviz2",
            arguments=["-d", os.path.join(get_package_share_directory("trn_nav"), "rviz", "trn_nav.rviz")],
            parameters=[parameters],
            remappings=[] if self._flag("global_tf") else [("/tf", "tf"), ("/tf_static", "tf_static")],
        )

    def _add(self, **options: Any) -> Node:
        self._members.append(Node(namespace=self._given["namespace"], **options))
        return self._members[-1]

    def _flag(self, name: str) -> bool:
        value = self._given[name]
        if value.lower() not in (*_TRUE, *_FALSE):
            raise InputError(f"{name} is '{value}', and must be true or false.")
        return value.lower() in _TRUE

    def _exited(self, name: str, event: ProcessExited, context: LaunchContext) -> list[EmitEvent]:
        if self._stopping or context.is_shutdown or (name in _SOURCES and event.returncode == 0):
            return []
        try:
            get_logger("trn_nav").warning(self._deaths.add(name, event.returncode))
        except InputError as error:
            self._stopping = True
            get_logger("trn_nav").error(str(error))
            # This has `ros2 launch` exit with 1. Raising would do so too, and stop the robot's drivers.
            context.asyncio_loop.call_exception_handler({"message": "trn_nav has failed."})
            return [EmitEvent(event=ShutdownProcess(process_matcher=self._members.__contains__))]
        return []
