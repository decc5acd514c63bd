"""Starting a run's graph. `launch_description` is public, since launch files import it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from launch import LaunchDescription


def launch_description(
    config: str | None, more: Mapping[str, tuple[str, str, str]] | None = None
) -> "LaunchDescription":
    """Describe a launch of a config. `more` maps further arguments to (key, default, help)."""
    # Imported here, because `cbmpc run` uses this package where `launch` is not installed.
    from cbmpc_ros.nodes.launching.description import RunDescription

    return RunDescription(config, more or {})
