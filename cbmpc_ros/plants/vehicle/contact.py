"""Whether the ground is carrying the vehicle, which no autopilot reports while it has thrust."""

import math
from collections import deque

import numpy as np

from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.prediction import Motion
from cbmpc_ros.tasks.drone.hover import GRAVITY

# The share of the weight that something other than the thrust must carry, averaged over so long.
# It is more than a load that is dropped, or than the air's lift at speed.
_CARRIED = 0.5
_AVERAGING_SECONDS = 0.3
# The hover thrust's estimate collapses on the ground, so its falls are followed only this slowly.
_FALLING_SECONDS = 5.0
# A blow changes the climb rate by so many m/s more in this time than in as long on either side.
_BLOW = 0.15
_BLOW_SECONDS = 0.1
# It must also stand out by so many times the usual change, which is averaged over this time.
_DEVIATIONS = 5.0
_USUAL_SECONDS = 2.0
# How well it is known when a change of thrust or of lean begins to act.
_TIMING_SECONDS = 0.06


class GroundContact:
    """Either a descent ends with a blow, or the thrust falls away and the vehicle still stays.

    One that has dropped a load is pushed up too, but goes on being pushed.
    """

    def __init__(self) -> None:
        self._hover = 0.0
        # Rows of the time, the climb rate, the same less the thrust's part, and the acceleration
        # that the thrust gives: up, east and north.
        self._recent: deque[list[float]] = deque()
        # In g: the weight that the thrust leaves over, and the acceleration.
        self._averages = np.zeros(2)
        self._changes: deque[float] = deque()
        self._usual = self._watched = 0.0
        self.touches = False

    def pause(self) -> None:
        self._recent.clear()
        self.touches = False

    def see(self, odometry: Odometry, lift: float, hover: float, noise: float) -> None:
        """Take a sample, with the lift that acted, the hover thrust and the velocity's std."""
        now = odometry.stamp
        # A blow is in the accelerometer, and what is added for the position's sake only blurs it.
        climb = float(odometry.velocity[2]) - odometry.added_climb
        then, before, unexplained = self._recent[-1][:3] if self._recent else (now, climb, 0.0)
        dt = now - then
        self._hover = max(hover, self._hover + (hover - self._hover) * dt / _FALLING_SECONDS)
        pushed = GRAVITY * (lift / self._hover - 1)
        unexplained += climb - before - pushed * dt
        self._recent.append([now, climb, unexplained, pushed, *Motion.of(odometry).lean])
        if not dt:
            return
        shares = np.array([-pushed, (climb - before) / dt]) / GRAVITY
        self._averages += (shares - self._averages) * min(dt / _AVERAGING_SECONDS, 1.0)
        spare, acceleration = self._averages
        self.touches = self._was_struck(dt, noise) or bool(spare + min(acceleration, 0) > _CARRIED)

    def _was_struck(self, dt: float, noise: float) -> bool:
        recent = self._recent
        now = recent[-1][0]
        began = now - 3 * _BLOW_SECONDS
        while recent[1][0] <= began:
            recent.popleft()
        if recent[0][0] > began:
            return False
        rows = np.array(recent)
        before, during, after = np.diff(np.interp(np.linspace(began, now, 4), *rows[:, [0, 2]].T))
        blow = during - before
        least = max(_BLOW, _DEVIATIONS * math.sqrt(self._usual))
        least += _TIMING_SECONDS * np.ptp(rows[:, 3:], axis=0).max()
        # Counted late, or a blow would raise its own threshold as it comes into the window.
        self._changes.append(blow)
        if len(self._changes) > _BLOW_SECONDS / dt:
            self._watched = min(self._watched + dt, _USUAL_SECONDS)
            self._usual += (self._changes.popleft() ** 2 - self._usual) * dt / self._watched
        may_have_sunk = rows[0, 1] < 2 * noise
        # A spike of noise is taken back afterwards, and a dropped load's push goes on.
        is_over = abs(after - before) < blow / 2
        is_blow = blow > least and self._watched > _AVERAGING_SECONDS
        return bool(is_blow and may_have_sunk and is_over)
