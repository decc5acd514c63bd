"""From readings to the state that a controller plans from."""

from cbmpc_ros.learning.observer.filtered import FilteredState
from cbmpc_ros.learning.observer.observer import Move, Observer

__all__ = ["FilteredState", "Move", "Observer"]
