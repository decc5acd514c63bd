"""Any linear task, stated in YAML."""

from cbmpc_ros.tasks.linear.task import build

__all__ = ["build"]
