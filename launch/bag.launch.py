"""The nodes, with a bag played into them: ros2 launch trn_nav bag.launch.py bag:=BAG rviz:=true"""

import os

from launch.actions import (
    DeclareLaunchArgument,
    IncludeLaunchDescription,
    OpaqueFunction,
    SetEnvironmentVariable,
)
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from trn_nav.nodes.environment import transport_settings
from trn_nav.nodes.graph import PLAYER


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
            IncludeLaunchDescription(PythonLaunchDescriptionSource(robot)),
            OpaqueFunction(function=player),
        ]
    )
