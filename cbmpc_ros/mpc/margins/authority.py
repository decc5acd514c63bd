"""How much of each input is free for anything but holding the plant where it is.

A tank that can only be filled has no room to correct a level that is too high, however wide its
valve's range. Holding back a part of that range would only force the valve open.
"""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

# Rest comes first and comfort second: this is the weight of the one over the other.
_STILLNESS = 1e5


class Authority:
    """Finds the input of the most comfortable rest near a state, on the linearised plant.

    That is the rest, or the nearest thing to one, with the least sum of squares of the constraints'
    changes, in their scales, and of the inputs' distances from their middle, in half ranges.

    Args:
        model: The task's.
        sizes: How far each state typically moves.
    """

    def __init__(self, model: Model, sizes: Array) -> None:
        self._model = model
        self._middle = (model.input_upper + model.input_lower) / 2
        self._half = (model.input_upper - model.input_lower) / 2
        self._sizes = np.r_[sizes, self._half]

    def room(
        self, context: Array, state: Array, theta: Array, jacobian: Array, normals: Array
    ) -> Array:
        """Return how far that input is from its lower and from its upper bound.

        Args:
            context: That of the state.
            state: The one near which a rest is sought.
            theta: The parameters.
            jacobian: [A B] near there.
            normals: ∇g near there.
        """
        model = self._model
        nx = model.nx
        drift = model.step(context, state, self._middle, theta)[0] - state
        slopes = (jacobian - np.eye(*jacobian.shape)) * self._sizes
        lengths = np.linalg.norm(slopes, axis=1)
        weights = _STILLNESS / np.where(lengths > 0, lengths, np.inf)
        comfort = np.zeros((len(normals) + model.nu, nx + model.nu))
        comfort[: len(normals), :nx] = normals * self._sizes[:nx]
        comfort[len(normals) :, nx:] = np.eye(model.nu)
        matrix = np.vstack([weights[:, None] * slopes, comfort])
        target = np.r_[-weights * np.nan_to_num(drift), np.zeros(len(comfort))]
        holding = self._middle
        if np.isfinite(matrix).all() and np.isfinite(target).all():
            move = np.linalg.lstsq(matrix, target, rcond=None)[0]
            holding = model.clip(self._middle + self._half * move[nx:])
        return np.array([holding - model.input_lower, model.input_upper - holding])
