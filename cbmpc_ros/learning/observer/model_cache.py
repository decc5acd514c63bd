"""What the observers derive from a model once, and keep from episode to episode."""

from functools import cache, partial

from cbmpc_ros.learning.angles import is_periodic, turned_by
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.model import Model


class ModelCache:
    """A model with its state space, and with the functions of `angles` remembered."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.turned_by = cache(partial(turned_by, model))
        self.is_periodic = cache(partial(is_periodic, model))
        # A filter needs it for its first reading, and states that are read only for a fault.
        self._space = StateSpace(model) if model.sensors else None

    @property
    def space(self) -> StateSpace:
        """The model's state-space form, which is built on first use."""
        if self._space is None:
            self._space = StateSpace(self.model)
        return self._space
