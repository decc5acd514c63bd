"""A velocity that agrees with the change of position."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.vehicles.frames import Odometry

# On PX4's simulated GPS this halves the velocity's true error, and a shorter time gains little.
_SECONDS = 0.5
# A finer estimate, as from motion capture, agrees with itself, and would only be made noisier.
_COARSE_METRES = 0.1


class Reconciler:
    """Adds to the velocity the slow part of what the position does beyond it.

    An estimator on GPS keeps correcting its position, so that its velocity can be off by 1 m/s for
    seconds. A controller would then hover beside its goal, and the model would learn nonsense.
    """

    def __init__(self) -> None:
        self._offset = np.zeros(3)

    def reset(self) -> None:
        self._offset = np.zeros(3)

    def correct(
        self, odometry: Odometry, unexplained: Array, dt: float, accuracy: float
    ) -> Odometry:
        """`unexplained` is the last `dt` seconds' change of position, less the velocity's part."""
        if accuracy < _COARSE_METRES:
            return odometry
        self._offset += (unexplained - dt * self._offset) / max(_SECONDS, dt)
        return replace(odometry, velocity=odometry.velocity + self._offset)
