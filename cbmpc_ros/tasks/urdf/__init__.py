"""A fixed-base robot from its URDF: `Mechanism` in Python, and `task: urdf` in YAML."""

from cbmpc_ros.tasks.urdf.task import build

__all__ = ["build"]
