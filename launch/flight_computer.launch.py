"""A rig's nodes, on the simulator's clock: ros2 launch trn_nav flight_computer.launch.py config:=descent"""

import os

from launch.actions import IncludeLaunchDescription, SetEnvironmentVariable
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription
from trn_nav.nodes.rig import link_settings


def generate_launch_description() -> LaunchDescription:
    robot = PythonLaunchDescriptionSource(os.path.join(os.path.dirname(__file__), "robot.launch.py"))
    return LaunchDescription(
        [
            *(SetEnvironmentVariable(name, value) for name, value in link_settings(os.environ).items()),
            IncludeLaunchDescription(robot, launch_arguments=[("use_sim_time", "true")]),
        ]
    )
