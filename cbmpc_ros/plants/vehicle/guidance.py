"""The plain position controller that flies between episodes. It relies on nothing learnt."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.prediction import Motion

# In 1/s, 1/s and 1/s²: slow enough for an attitude loop that lags by a quarter of a second.
_POSITION_GAIN = 1.2
_VELOCITY_GAIN = 2.5
_INTEGRAL_GAIN = 1.5
# In m/s²: a lean of 25°, within the limit of both autopilots' own position control.
_MOST_WIND = 4.3
# The wind is averaged over this time, below this speed, at which drag is not taken for wind.
_WIND_SECONDS = 1.5
_HOVER_SPEED = 0.5
# A gust is the same, at any speed and averaged only briefly.
_GUST_SECONDS = 0.4
# In 1/s: above that of PX4's simulated vehicle, which has the most that was seen.
MOST_DRAG = 1.2


class Guidance:
    """Position to velocity to acceleration, with an integral against wind.

    `wind` is the acceleration, east and north, by which the vehicle is seen to lean in a hover,
    whoever flies it. `trim` is the integral, which starts from that. Height needs none, because
    the hover thrust's estimate does that work.
    """

    def __init__(self) -> None:
        self.wind = np.zeros(2)
        self.trim = np.zeros(2)
        self._velocity: Array | None = None
        self._drift = np.zeros(2)
        self._gust = np.zeros(2)
        self._watched = 0.0

    def observe(self, motion: Motion, dt: float | None) -> None:
        """Take a measurement, with the seconds since the last unless there was a gap."""
        velocity = motion.velocity[:2]
        lean = motion.lean
        last = self._velocity
        self._velocity = velocity
        if last is None:
            self._gust = self.trim.copy()
        if last is None or dt is None:
            return
        self._drift += (velocity - self._drift) * min(dt / _HOVER_SPEED, 1.0)
        change = velocity - last
        self._gust += ((lean - self._gust) * dt - change) / max(_GUST_SECONDS, dt)
        if np.linalg.norm(self._drift) < _HOVER_SPEED:
            self._watched = min(self._watched + dt, _WIND_SECONDS)
            self.wind += ((lean - self.wind) * dt - change) / max(self._watched, _GUST_SECONDS)

    def push(self, motion: Motion) -> Array:
        """Return the acceleration, along x and y, with which a gust speeds the vehicle up."""
        return np.maximum(-self._gust * np.sign(motion.velocity[:2]), 0.0)

    def drag(self, motion: Motion) -> float:
        """Return the rate (1/s) at which the air has just been slowing the vehicle."""
        velocity = motion.velocity[:2]
        slowing = (self._gust - self.trim) @ velocity / max(float(velocity @ velocity), 1.0)
        return float(np.clip(slowing, 0.0, MOST_DRAG))

    def lean_into_gust(self, motion: Motion, least_speed: float) -> None:
        """Move the trim at once to meet a gust that is carrying the vehicle off.

        Drag is left alone, since it helps a stop.
        """
        velocity = motion.velocity[:2]
        carried = (np.abs(velocity) > least_speed) & ((self._gust - self.trim) * velocity < 0)
        self.trim = np.where(carried, self._gust, self.trim)

    def velocity_towards(self, motion: Motion, goal: Array, speed: float) -> Array:
        wanted = _POSITION_GAIN * (goal - motion.position)
        return wanted * speed / max(float(np.linalg.norm(wanted)), speed)

    def steer(self, motion: Motion, velocity: Array, dt: float) -> Array:
        """Return the acceleration, with the trim, towards a velocity. The trim learns for `dt`."""
        error = velocity - motion.velocity
        # Clipped, so that getting up to speed does not wind it up.
        trim = self.trim + _INTEGRAL_GAIN * dt * np.clip(error[:2], -0.5, 0.5)
        self.trim = np.clip(trim, -_MOST_WIND, _MOST_WIND)
        return _VELOCITY_GAIN * error + np.append(self.trim, 0.0)
