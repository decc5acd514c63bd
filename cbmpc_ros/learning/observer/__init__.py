"""From readings to the state that a controller plans from."""

from cbmpc_ros.learning.observer.observer import Observer

__all__ = ["Observer"]
