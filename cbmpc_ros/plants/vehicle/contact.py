"""Whether the ground is carrying the vehicle, which no autopilot reports while it has thrust."""

import math

import numpy as np

from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.guidance import MOST_DRAG
from cbmpc_ros.tasks.drone.hover import GRAVITY

# The share of the weight that something other than the thrust must carry, averaged over so long.
_CARRIED = 0.25
_AVERAGING_SECONDS = 0.4
# In the air the hover thrust falls only as slowly as this, unless the vehicle is seen to rise.
_FALLING_SECONDS = 5.0
# In m/s, beyond two of the velocity's standard deviations.
_RISING = 0.2


class GroundContact:
    """A vehicle that is told to sink and does not is given ever less thrust, and still stays.

    One that has dropped a load needs less thrust too, but it rises first.
    """

    def __init__(self) -> None:
        self._hover = math.nan
        self._climb = math.nan
        # The share of the weight that the thrust leaves over, and the acceleration in g.
        self._averages = np.zeros(2)

    @property
    def touches(self) -> bool:
        spare, acceleration = self._averages
        return bool(spare + min(acceleration, 0.0) > _CARRIED)

    def pause(self) -> None:
        self._climb = math.nan

    def see(self, odometry: Odometry, dt: float, lift: float, hover: float, noise: float) -> None:
        """Take a sample, with the lift that acted and the hover thrust as it is now estimated."""
        before = self._climb
        self._climb = float(odometry.velocity[2])
        if math.isnan(self._hover) or self._climb > _RISING + 2 * noise:
            self._hover = hover
            self._averages[:] = 0.0
        self._hover = max(hover, self._hover + (hover - self._hover) * dt / _FALLING_SECONDS)
        if math.isnan(before):
            return
        # The air carries a vehicle that moves, too.
        air = MOST_DRAG * float(np.linalg.norm(odometry.velocity))
        shares = 1 - lift / self._hover - air / GRAVITY, (self._climb - before) / dt / GRAVITY
        self._averages += (shares - self._averages) * min(dt / _AVERAGING_SECONDS, 1.0)
