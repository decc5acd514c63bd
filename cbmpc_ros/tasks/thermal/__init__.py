"""The paper's cooling grid."""

from cbmpc_ros.tasks.thermal.task import build

__all__ = ["build"]
