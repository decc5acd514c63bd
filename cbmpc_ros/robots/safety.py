"""What a robot is sent when the controller has no say."""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.robot import Robot


def read_directly(model: Model) -> Indices:
    """Return, for each state, the reading that is that state and nothing else, or −1."""
    rows, columns = pattern(ca.jacobian(model.reading, model.x))
    found = np.full(model.nx, -1)
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if ca.is_equal(model.reading[row], model.x[column]):
            found[column] = row
    return found


class SafeInput:
    """The task's safe input while the states that it needs are known, and else the config's.

    `blind` needs no state. A robot keeps its last command, so this is the one to leave it with.
    """

    def __init__(self, model: Model, robot: Robot) -> None:
        self._model, self._readings = model, read_directly(model)
        self._needs = np.zeros((model.nu, model.nx), bool)
        self._needs[pattern(ca.jacobian(model.safe, model.x))] = True
        self.is_feedback = np.asarray(self._needs.any(axis=1))
        self.is_known = ~np.asarray(self._needs[:, self._readings < 0].any(axis=1))
        stated = [robot.inputs[name].safe for name in model.input_names]
        self._follows = np.array([value in (None, "last") for value in stated])
        self._last = np.array([0.0 if value in (None, "last") else value for value in stated])
        self._last = np.where(self._follows, model.safe_input(np.zeros(model.nx)), self._last)

    @property
    def blind(self) -> Array:
        return self._last

    def at(self, reading: Array, context: Array) -> Array:
        """Return the safe input at a reading, in which NaN is unknown."""
        state = np.where(self._readings < 0, np.nan, reading[self._readings])
        known = ~self._needs[:, np.isnan(state)].any(axis=1)
        value = self._model.safe_input(state, context)
        self._last = np.where(self._follows & known, value, self._last)
        return np.where(self.is_feedback & known, value, self._last)
