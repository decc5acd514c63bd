"""From readings to the state that a controller plans from."""

from cbmpc_ros.learning.observer.filtered import FilteredState
from cbmpc_ros.learning.observer.model_cache import ModelCache
from cbmpc_ros.learning.observer.observer import Move, Observer

__all__ = ["FilteredState", "ModelCache", "Move", "Observer"]
