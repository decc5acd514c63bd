"""A velocity that agrees with the change of position, and a height that agrees with the sensors."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.frames import Odometry

# On PX4's simulated GPS this halves the velocity's true error, and a shorter time gains little.
_SECONDS = 0.5
# PX4 closes a gap between its height and its sensors' with this time constant. Its corrections are
# averaged over the second. Both are fitted to its simulator's true height.
_CLOSING_SECONDS = 2.5
_AVERAGING_SECONDS = 1.5
# A finer estimate, as from motion capture, agrees with itself, and would only be made noisier.
_COARSE_METRES = 0.1


class Reconciler:
    """Adds to the velocity the slow part of what the position does beyond it.

    An estimator on GPS keeps correcting its position, so that its velocity can be off by 1 m/s for
    seconds. A controller would then hover beside its goal, and the model would learn nonsense.

    A height that is steadily corrected one way has not yet reached what the sensors say, and can be
    off by 2 m. The gap that is still to be closed is added to it. That is so only for a height
    that rests on GPS. A barometer's pull is as likely a gust or a fault, and is not amplified.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._offset = np.zeros(3)
        self._pull = 0.0

    def correct(
        self, odometry: Odometry, unexplained: Array, dt: float, accuracy: float, on_barometer: bool
    ) -> Odometry:
        """`unexplained` is the last `dt` seconds' change of position, less the velocity's part."""
        # Fading, since an accuracy near the threshold must not make the height jump.
        unexplained = unexplained * (accuracy >= _COARSE_METRES) * (1, 1, not on_barometer)
        self._offset += (unexplained - dt * self._offset) / max(_SECONDS, dt)
        self._pull += (unexplained[2] - dt * self._pull) / max(_AVERAGING_SECONDS, dt)
        return replace(
            odometry,
            position=odometry.position + np.array([0.0, 0.0, _CLOSING_SECONDS * self._pull]),
            velocity=odometry.velocity + self._offset,
            added_velocity=self._offset.copy(),
        )
