"""What an observer derives from a model once, and keeps from episode to episode."""

from functools import cache, partial

from cbmpc_ros.learning.angles import is_periodic, turned_by
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior


class ModelCache:
    """A model with its state space, its regressions, and the functions of `angles` remembered."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.space = StateSpace(model)
        self.turned_by = cache(partial(turned_by, model))
        self.is_periodic = cache(partial(is_periodic, model))
        self._regressions: dict[bytes, Regression] = {}

    def regression(self, prior: Prior) -> Regression:
        """Return the model's regression about a prior."""
        key = (prior.std > 0).tobytes()
        if key not in self._regressions:
            self._regressions[key] = Regression(
                self.model, prior, states_known=not self.model.sensors
            )
        return self._regressions[key].about(prior)
