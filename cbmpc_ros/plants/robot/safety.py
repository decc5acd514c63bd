"""What a robot's node works out from the readings alone: the safe input, and an episode's end."""

import casadi as ca
import numpy as np

from cbmpc_ros.config.robot import Robot
from cbmpc_ros.model.arrays import Array, Indices, Mask
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model


def read_directly(model: Model) -> Indices:
    """Return, for each state, the reading that is that state and nothing else, or −1."""
    rows, columns = pattern(ca.jacobian(model.reading, model.x))
    found = np.full(model.nx, -1)
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if ca.is_equal(model.reading[row], model.x[column]):
            found[column] = row
    return found


class EndCondition:
    """The task's `end_when`, judged on the readings.

    Attributes:
        unread: The states that it needs, and that no reading is.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._readings = read_directly(model)
        end = model.end
        self._needs = np.array(
            [end is not None and depends(end, own) for own in ca.vertsplit(model.x)]
        )
        self.unread = np.flatnonzero(self._needs & (self._readings < 0))

    def state(self, reading: Array) -> Array | None:
        """Return a state to judge it at, unless there is no condition or a reading is missing."""
        state = np.where(self._needs, reading[self._readings], 0.0)
        return None if self._model.end is None or np.isnan(state).any() else state


class SafeInput:
    """The task's safe input while the states that it needs are known, and else the config's.

    `blind` needs no state. A robot keeps its last command, so this is the one to leave it with.
    """

    def __init__(self, model: Model, robot: Robot) -> None:
        self._model = model
        self._readings = read_directly(model)
        self._needs = np.zeros((model.nu, model.nx), bool)
        jacobian = ca.jacobian(model.safe, model.x)
        self._needs[pattern(jacobian)] = True
        self.is_feedback = np.asarray(self._needs.any(axis=1))
        self.is_known = ~np.asarray(self._needs[:, self._readings < 0].any(axis=1))
        slopes = np.zeros(self._needs.shape)
        at_start = model.timeline()[0], model.draw_start(np.random.default_rng(0)), 0, 0
        slopes[pattern(jacobian)] = model.kernel(jacobian)(*at_start)[0]
        # A target that follows its state holds it. A brake or a spring works against its state.
        self.is_hold = np.asarray((slopes >= 0).all(axis=1))
        stated = [robot.inputs[name].safe for name in model.input_names]
        self._follows = np.array([value in (None, "last") for value in stated])
        self._last = np.array([0.0 if value in (None, "last") else value for value in stated])
        self._last = np.where(self._follows, model.safe_input(np.zeros(model.nx)), self._last)

    @property
    def blind(self) -> Array:
        return self._last

    def track(self, reading: Array, context: Array) -> None:
        """Take this as the place to hold. A hold that followed its own droop would sink."""
        value, known = self._feedback(reading, context)
        self._last = np.where(self._follows & known, value, self._last)

    def at(self, reading: Array, context: Array) -> Array:
        """Return the safe input at a reading, in which NaN is unknown."""
        value, known = self._feedback(reading, context)
        return np.where(self.is_feedback & known & ~self._follows, value, self._last)

    def _feedback(self, reading: Array, context: Array) -> tuple[Array, Mask]:
        state = np.where(self._readings < 0, np.nan, reading[self._readings])
        known = ~self._needs[:, np.isnan(state)].any(axis=1)
        return self._model.safe_input(state, context), np.asarray(known)
