"""The plain position controller that flies between episodes. It relies on nothing learnt."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.tasks.drone.hover import GRAVITY
from cbmpc_ros.vehicles.frames import Odometry

# In 1/s, 1/s and 1/s²: slow enough for an attitude loop that lags by a quarter of a second.
_POSITION_GAIN, _VELOCITY_GAIN, _INTEGRAL_GAIN = 1.2, 2.5, 1.5
_MOST_WIND = 2.5  # m/s²


class Guidance:
    """Position to velocity to acceleration, with an integral against wind.

    Height needs none, because the hover thrust's estimate does that work.
    """

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._wind = np.zeros(3)

    def steer(self, odometry: Odometry, goal: Array | None, dt: float) -> Array:
        """Return roll, pitch and vertical acceleration towards a goal, or with none, to rest."""
        wanted = np.zeros(3) if goal is None else _POSITION_GAIN * (goal - odometry.position)
        wanted *= self._speed / max(float(np.linalg.norm(wanted)), self._speed)
        error = wanted - odometry.velocity
        if goal is not None:
            # Clipped, so that getting up to speed does not wind it up.
            self._wind[:2] += _INTEGRAL_GAIN * dt * np.clip(error[:2], -0.5, 0.5)
            self._wind = np.clip(self._wind, -_MOST_WIND, _MOST_WIND)
        east, north, up = _VELOCITY_GAIN * error + self._wind
        return np.array([-north / GRAVITY, east / GRAVITY, up])
