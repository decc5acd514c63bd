"""A real quadrotor or, with `plant:=rotorpy`, a simulated one behind the same link."""

from launch import LaunchDescription

from cbmpc_ros.nodes.launching import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(
        "flight",
        {
            "plant": ("plant", "vehicle", "vehicle, or rotorpy for a simulated one"),
            "stack": ("vehicle.stack", "", "mavlink, mavros, px4 or ros"),
            "url": ("vehicle.url", "", "mavlink: the connection, as udpin:127.0.0.1:14540"),
            "dry_run": ("vehicle.dry_run", "", "true: compute everything, and command nothing"),
        },
    )
