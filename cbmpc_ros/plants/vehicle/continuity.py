"""Whether each sample of odometry follows from the one before."""

import math

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault, Sight
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.tasks.drone.hover import GRAVITY

# Position less integrated velocity is summed, and fades with this time constant.
_MISMATCH_SECONDS = 1.0
# That sum may also reach so many of the position's standard deviations. PX4's reaches five.
_DEVIATIONS = 8.0
# What a reset may change and still be routine, as the alignment of the heading after take-off is.
_ROUTINE_METRES = 0.03
_ROUTINE_SPEED = 0.3
_ROUTINE_RADIANS = 0.35
# The count of a reset may come a few samples before its effect.
_RESET_SECONDS = 0.1
# In rad/s²: twice ArduCopter's default limit.
_MOST_YAW_ACCELERATION = 10.0


def unexplained(last: Odometry, new: Odometry, dt: float) -> Array:
    """Return the change of position, less the velocity's part."""
    return new.position - last.position - dt * (new.velocity + last.velocity) / 2


class Continuity:
    """`advice` is the likeliest reason, on this link, for a velocity that does not fit."""

    def __init__(self, config: Vehicle, advice: str) -> None:
        self._config = config
        self._advice = advice
        self._reset = -math.inf
        self._mismatch = np.zeros(3)

    def is_coherent(self, accuracy: float) -> bool:
        """Say whether the velocity agrees well enough with the position to judge the wind by."""
        allowed = (self._config.max_jump + _DEVIATIONS * accuracy) / 2
        return bool(np.linalg.norm(self._mismatch) < allowed)

    def compare(self, last: Odometry, new: Odometry, dt: float, accuracy: float) -> Fault | None:
        """Judge two samples that are `dt` seconds apart. `accuracy` is the position's."""
        step = unexplained(last, new, dt)
        fault = _turned(last, new, dt) or self._jumped(last, new, dt, float(np.linalg.norm(step)))
        self._mismatch *= math.exp(-dt / _MISMATCH_SECONDS)
        if dt <= self._config.odometry_timeout:
            self._mismatch += step
        allowed = 2 * self._config.max_jump + _DEVIATIONS * accuracy
        if not fault and np.linalg.norm(self._mismatch) > allowed:
            detail = f"the velocity does not match the change of position; {self._advice}"
            fault = Fault(faults.MISMATCH, detail, Sight.BLIND)
        if fault:
            self._mismatch = np.zeros(3)
        return fault

    def _jumped(self, last: Odometry, new: Odometry, dt: float, size: float) -> Fault | None:
        # The most that speeding up and slowing down again, unseen, can add to the way.
        size -= GRAVITY * dt**2 / 4
        self._reset = new.stamp if new.resets != last.resets else self._reset
        steady = np.linalg.norm(new.velocity - last.velocity) < _ROUTINE_SPEED + GRAVITY * dt
        if 0 <= new.stamp - self._reset < _RESET_SECONDS and (size > _ROUTINE_METRES or not steady):
            return Fault(faults.JUMP, "the autopilot's estimator was reset", Sight.RECKONED)
        if size > self._config.max_jump:
            return Fault(faults.JUMP, f"the position jumped by {size:.2f} m", Sight.RECKONED)
        return None


def _turned(last: Odometry, new: Odometry, dt: float) -> Fault | None:
    """Find a change of heading that the gyroscopes know nothing of."""
    change = new.attitude @ last.attitude.T
    turn = math.atan2(change[1, 0] - change[0, 1], change[0, 0] + change[1, 1])
    turn -= dt * float(new.attitude[2] @ new.rates + last.attitude[2] @ last.rates) / 2
    turn = math.remainder(turn, math.tau)
    if abs(turn) <= _ROUTINE_RADIANS + _MOST_YAW_ACCELERATION * dt**2 / 4:
        return None
    # The vehicle has flown well on the old heading, so that one is the likelier to be right.
    detail = f"the heading was reset by {abs(math.degrees(turn)):.0f}°"
    return Fault(faults.HEADING, detail, Sight.RECKONED, turn)
