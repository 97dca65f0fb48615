"""The nodes, beside running drivers: ros2 launch trn_nav robot.launch.py config:=FILE_OR_PRESET"""

import os

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction, SetEnvironmentVariable
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from trn_nav.config.loading import load_config
from trn_nav.nodes.environment import transport_settings
from trn_nav.nodes.graph import ESTIMATORS, node_names


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    parameters = {"config": given["config"], "use_sim_time": given["use_sim_time"].lower() == "true"}
    actions = [
        Node(
            package="trn_nav",
            executable="node",
            arguments=[name],
            name=name,
            namespace=given["namespace"],
            parameters=[parameters],
            output="screen",
            respawn=name not in ESTIMATORS,
            respawn_delay=1.0,
        )
        for name in node_names(load_config(given["config"] or None, ()))
    ]
    if given["rviz"].lower() == "true":
        view = os.path.join(get_package_share_directory("trn_nav"), "rviz", "trn_nav.rviz")
        actions.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=["-d", view],
                namespace=given["namespace"],
                remappings=[("/tf", "tf"), ("/tf_static", "tf_static")],
            )
        )
    return actions


def generate_launch_description() -> LaunchDescription:
    settings = transport_settings(os.environ, loopback=False)
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "config", default_value="", description="A parameter file, or a preset's name."
            ),
            DeclareLaunchArgument(
                "namespace", default_value="", description="Of the nodes and all their topics."
            ),
            DeclareLaunchArgument("rviz", default_value="false", description="Whether to open RViz."),
            DeclareLaunchArgument(
                "use_sim_time", default_value="false", description="Whether to follow /clock."
            ),
            *(SetEnvironmentVariable(name, value) for name, value in settings.items()),
            OpaqueFunction(function=nodes),
        ]
    )
