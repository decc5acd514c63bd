"""The paper's drone search: find the most informative site, in wind that depends on altitude."""

from cbmpc_ros.tasks.drone.task import build

__all__ = ["FITTED_AS", "build"]

# Logs come from real vehicles, and this task is only ever simulated.
FITTED_AS = "flight"
