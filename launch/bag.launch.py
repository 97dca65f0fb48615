"""The nodes, with a bag played into them: ros2 launch trn_nav bag.launch.py bag:=BAG rviz:=true"""

import atexit
import os
from contextlib import ExitStack

from launch.actions import (
    DeclareLaunchArgument,
    IncludeLaunchDescription,
    OpaqueFunction,
    SetEnvironmentVariable,
)
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from trn_nav.bags.reader import Bag
from trn_nav.bags.topics import find_inputs
from trn_nav.config.loading import load_config
from trn_nav.nodes.environment import transport_settings
from trn_nav.nodes.graph import PLAYER, config_file


def suit_config(context: LaunchContext) -> None:
    """As in `replay`, the stages are those that this bag can feed."""
    given, files = context.launch_configurations, ExitStack()
    with Bag(given["bag"]) as bag:
        config = find_inputs(bag, load_config(given.get("config") or None, ())).config
    given["config"] = files.enter_context(config_file(config))
    atexit.register(files.close)


def player(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    return [
        Node(
            package="trn_nav",
            executable="node",
            arguments=[PLAYER],
            name=PLAYER,
            namespace=given["namespace"],
            parameters=[{"config": given["config"], "bag": os.path.abspath(given["bag"])}],
            output="screen",
        )
    ]


def generate_launch_description() -> LaunchDescription:
    robot = os.path.join(os.path.dirname(__file__), "robot.launch.py")
    settings = transport_settings(os.environ, loopback=True)
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "bag", description="A rosbag2 folder, or a .mcap, .db3 or ROS 1 .bag file."
            ),
            *(SetEnvironmentVariable(name, value) for name, value in settings.items()),
            OpaqueFunction(function=suit_config),
            IncludeLaunchDescription(PythonLaunchDescriptionSource(robot)),
            OpaqueFunction(function=player),
        ]
    )
