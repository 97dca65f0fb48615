"""A rig's simulator: ros2 launch trn_nav simulator.launch.py scenario:=descent"""

import os

import yaml
from launch.actions import DeclareLaunchArgument, OpaqueFunction, SetEnvironmentVariable
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from trn_nav.nodes.rig import SIMULATOR, SIMULATOR_PARAMETERS, link_settings


def simulator(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    own = {name: yaml.safe_load(given[name]) for name in SIMULATOR_PARAMETERS}
    return [
        Node(
            package="trn_nav",
            executable="node",
            arguments=[SIMULATOR],
            name=SIMULATOR,
            namespace=given["namespace"],
            parameters=[own | {"config": given["config"]}],
            output="screen",
        )
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=str(default), description=meaning)
                for name, (default, meaning) in SIMULATOR_PARAMETERS.items()
            ),
            DeclareLaunchArgument(
                "config", default_value="", description="The flight computer's, if not the scenario's preset."
            ),
            DeclareLaunchArgument("namespace", default_value="", description="The flight computer's."),
            *(SetEnvironmentVariable(name, value) for name, value in link_settings(os.environ).items()),
            OpaqueFunction(function=simulator),
        ]
    )
