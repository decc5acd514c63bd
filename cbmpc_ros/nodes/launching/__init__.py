"""Starting a run's graph. `launch_description` is public, since launch files import it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from launch import LaunchDescription


def launch_description(
    config: str | None, more: Mapping[str, tuple[str, str, str]] | None = None
) -> "LaunchDescription":
    """Return what a launch file's `generate_launch_description` returns to start a run.

    Args:
        config: The default of the launch argument `config`: a shipped config's name, or the path
            of a YAML file. With None, that argument must be given.
        more: Further launch arguments by name, each as (config key, default, help). An empty
            default leaves the config's value as it is.
    """
    # Imported here, because `cbmpc run` uses this package where `launch` is not installed.
    from cbmpc_ros.nodes.launching.description import RunDescription

    return RunDescription(config, more or {})
