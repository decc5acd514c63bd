"""The drone search, made fit for a real vehicle."""

from cbmpc_ros.tasks.flight.task import build

__all__ = ["build"]
