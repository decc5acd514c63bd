"""Any robot, as the `robot` section of `config:=FILE` ties it to its topics."""

from launch import LaunchDescription

from cbmpc_ros.nodes.launching import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(
        None,
        {
            "plant": ("plant", "robot", "robot, or simulation for the task's own model"),
            "dry_run": ("robot.dry_run", "", "true: compute everything, and command nothing"),
        },
    )
