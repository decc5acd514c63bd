"""From what is wanted of the vehicle to the setpoints that the link sends."""

from collections.abc import Callable

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.frames import Odometry, attitude_for
from cbmpc_ros.plants.vehicle.guidance import Guidance
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.thrust import ThrustMap
from cbmpc_ros.tasks.drone.hover import GRAVITY

DEFAULT_HOVER = 0.5
# A stop may use this much of the task's limits, since the plan may have needed all of them.
_URGENCY = 1.5
# In radians: ArduCopter's default limit on the lean, unless the task itself allows more.
_STEEPEST = 0.52
# The share of the task's tilt that the wind may take, steadily and in a gust. The rest must stop
# the vehicle.
_WIND_SHARE = 0.6
_GUST_SHARE = 0.85
# Above this hover thrust, the autopilot has too little left to hold the attitude and to climb.
_MOST_HOVER = 0.85


class Steering:
    """`limits` are the task's largest roll, pitch and vertical acceleration.

    `acting` is the last input sent, and `setpoint` the last roll, pitch, yaw and thrust.
    """

    def __init__(self, config: Vehicle, link: Link, limits: Array) -> None:
        self._link = link
        self.limits = limits
        self.guidance = Guidance(config.transit_speed)
        self.thrust = ThrustMap(config.hover_thrust or DEFAULT_HOVER)
        self.yaw = 0.0
        self.acting = np.zeros(3)
        self.setpoint = (0.0, 0.0, 0.0, 0.0)
        self._wanted = np.zeros(3)

    @property
    def braking(self) -> Array:
        """The decelerations along x, y and z that the limits allow."""
        return self.limits[[1, 0, 2]] * (GRAVITY, GRAVITY, 1.0)

    def steer(
        self, odometry: Odometry, goal: Array | None, dt: float = 0.0, urgent: bool = False
    ) -> None:
        """Head for a goal, or with none come to rest. The wind's trim is learnt over `dt`."""
        most = self.braking * (_URGENCY if urgent else 1.0)
        self._wanted = np.clip(self.guidance.steer(odometry, goal, dt), -most, most)

    def send_steered(self, odometry: Odometry, send: Callable[[Array, float], None]) -> None:
        self._send_acceleration(self._wanted, float(odometry.attitude[2, 2]), send)

    def send_blind(self, send: Callable[[Array, float], None]) -> None:
        """Send what would hover, for when the odometry is not to be steered by."""
        self._send_acceleration(np.zeros(3), 1.0, send)

    def send_input(
        self, wanted: Array, upright: float, send: Callable[[Array, float], None]
    ) -> None:
        """Send a roll, pitch and vertical acceleration. `upright` is the cosine of the tilt."""
        roll, pitch, climb = wanted.tolist()
        thrust, climb = self.thrust.command(climb, upright, self._link.autopilot.boosts)
        self.acting = np.array([roll, pitch, climb])
        self.setpoint = (roll, pitch, self.yaw, thrust)
        send(attitude_for(roll, pitch, self.yaw), thrust)

    def too_windy(self) -> Fault | None:
        lean = np.abs(self.guidance.wind[::-1]) / GRAVITY
        if (lean <= _WIND_SHARE * self.limits[:2]).all():
            return None
        return Fault(
            faults.WIND,
            f"hovering takes a lean of {np.degrees(lean.max()):.0f}°, and the task may tilt by "
            f"{np.degrees(self.limits[:2].min()):.0f}°; wait for less wind, or raise "
            "`settings.max_tilt_command` and `settings.max_tilt_degrees`",
        )

    def blown_away(self, odometry: Odometry) -> Fault | None:
        if (self.guidance.push(odometry) <= _GUST_SHARE * self.braking[:2]).all():
            return None
        return Fault(faults.WIND, "a gust takes nearly all of the task's tilt")

    def too_weak(self) -> Fault | None:
        if self.thrust.hover <= _MOST_HOVER or not self.thrust.known:
            return None
        return Fault(faults.THRUST, f"hovering takes {self.thrust.hover:.0%} of the thrust")

    def _send_acceleration(
        self, wanted: Array, upright: float, send: Callable[[Array, float], None]
    ) -> None:
        east, north = np.arctan((wanted[:2] + self.guidance.trim) / GRAVITY)
        steepest = np.maximum(self.limits[:2], _STEEPEST)
        tilt = np.clip([-north, east], -steepest, steepest)
        self.send_input(np.append(tilt, wanted[2]), upright, send)
