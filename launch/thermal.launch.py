"""The cooling grid, in simulation."""

from launch import LaunchDescription

from cbmpc_ros.nodes.launching import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description("thermal")
