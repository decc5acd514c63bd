"""Where the vehicle will be when a command that is sent now reaches it."""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.constraints import leaning
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.tasks.drone.hover import GRAVITY

# The attitude loop as one time constant: between PX4's and ArduCopter's with their stock gains.
LEAN_SECONDS = 0.18
_STEP_SECONDS = 0.04
# Longer than any stop, which is all that is flown without odometry.
_LONGEST_SECONDS = 4.0
# Setpoints come ten times a second at least, so after this long none is being sent.
_HELD_SECONDS = 0.25


class Motion(NamedTuple):
    """A point mass. `lean` is the acceleration, east and north, that its tilt gives."""

    position: Array
    velocity: Array
    lean: Array

    @classmethod
    def of(cls, odometry: Odometry) -> "Motion":
        up = odometry.attitude[:, 2]
        return cls(odometry.position, odometry.velocity, GRAVITY * up[:2] / max(up[2], 0.5))

    def as_state(self) -> Array:
        """Return the task's state, for a lean that has been held for a while."""
        inputs = as_inputs(np.append(self.lean, 0.0)[None])
        return leaning(self.position[None], self.velocity[None], inputs).ravel()


class SentSetpoint(NamedTuple):
    """A setpoint: the task's input, and the thrust's vertical part."""

    input: Array
    lift: float


def as_inputs(accelerations: Array) -> Array:
    """Return the roll, pitch and vertical acceleration for each row of east, north and up."""
    east, north, up = accelerations.T
    return np.array([-np.arctan(north / GRAVITY), np.arctan(east / GRAVITY), up]).T


def as_acceleration(inputs: Array) -> Array:
    roll, pitch, up = inputs
    return np.array([GRAVITY * math.tan(pitch), -GRAVITY * math.tan(roll), up])


class SentLog:
    """The recent setpoints, by the time at which they were sent."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._sent: list[SentSetpoint] = []

    def add(self, now: float, sent: SentSetpoint) -> None:
        self._times.append(now)
        self._sent.append(sent)
        old = bisect_right(self._times, now - 2 * _LONGEST_SECONDS)
        del self._times[:old], self._sent[:old]

    def at(self, time: float) -> SentSetpoint | None:
        index = bisect_right(self._times, time) - 1
        is_held = index >= 0 and time - self._times[index] < _HELD_SECONDS
        return self._sent[index] if is_held else None


def predict(
    motion: Motion, log: SentLog, since: float, now: float, wind: Array, drag: float
) -> Motion:
    """Carry a motion through the setpoints that were sent between two times.

    They are taken to have arrived. If they have not, the vehicle is as fast as it was, which the
    next sample will tell; the opposite mistake would brake it into flying backwards.

    Args:
        motion: as it was measured when the setpoint of `since` began to act.
        log: the setpoints. Where it has none, the vehicle is taken to go on as it is.
        since: a time on the log's clock.
        now: another.
        wind: the lean that holds the vehicle still.
        drag: in 1/s.
    """
    seconds = min(now - since, _LONGEST_SECONDS)
    count = math.ceil(seconds / _STEP_SECONDS)
    position, velocity, lean = motion
    for index in range(count):
        dt = seconds / count
        sent = log.at(since + (index + 0.5) * dt)
        wanted = as_acceleration(sent.input) if sent else np.append(lean, 0.0)
        following = wanted[:2] + (lean - wanted[:2]) * math.exp(-dt / LEAN_SECONDS)
        wanted[:2] = (lean + following) / 2 - wind - drag * velocity[:2]
        position = position + dt * velocity + dt**2 / 2 * wanted
        velocity = velocity + dt * wanted
        lean = following
    return Motion(position, velocity, lean)
