"""An emulated autopilot's flight modes, by the documented rules of PX4 and ArduCopter."""

import math
from collections import deque
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.vehicle import Rotorpy
from cbmpc_ros.vehicles.emulation.airframe import STEP, Airframe, Reading

Mode = Literal["pilot", "external", "hold", "land"]

_STEPS_A_READING = 2
_LANDING_SPEED, _CLIMB_SPEED = 0.7, 2.5
_PARAMETERS: dict[str, dict[str, float]] = {
    "px4": {"MPC_THR_HOVER": 0.5, "MAV_FWDEXTSP": 1, "COM_OF_LOSS_T": 1.0},
    # GUID_OPTIONS is 0 out of the box. This is a vehicle that has been set up.
    "arducopter": {"MOT_THST_HOVER": 0.35, "GUID_OPTIONS": 8, "GUID_TIMEOUT": 3.0},
}


class Autopilot:
    """It starts armed and hovering under the pilot, who holds the position.

    `origin` is where the airframe's zero lies in the reported frame. Changing it, with or without
    `resets`, is an estimator's reset. Without `has_fix` it cannot hold a position.
    """

    def __init__(self, kind: str, config: Rotorpy, airframe: Airframe, origin: Array) -> None:
        self.kind, self.airframe, self.origin = kind, airframe, np.array(origin, dtype=float)
        self.parameters = dict(_PARAMETERS[kind])
        self.mode: Mode = "pilot"
        self.armed, self.has_fix, self.resets = True, True, 0
        steps = round(config.delay / STEP)
        self._sensing, self._acting = steps // 2, steps - steps // 2
        self._readings: deque[tuple[int, Reading]] = deque()
        self._commands: deque[tuple[int, Array, float]] = deque()
        self._setpoint: tuple[Array, float] | None = None
        self._heard = self._streaming_since = -math.inf
        self._anchor, self._trim = airframe.state["x"].copy(), np.zeros(3)
        self._yaw = math.radians(config.yaw_degrees)

    def switch(self, mode: Mode) -> bool:
        """Change the mode, if the rules allow it."""
        time = self.airframe.time
        streaming = time - self._heard < 0.5 and time - self._streaming_since > 1.0
        if mode == "external" and self.kind == "px4" and not streaming:
            return False
        if mode == "hold" and not self.has_fix:
            return False
        if mode != self.mode:
            self.mode, self._anchor = mode, self.airframe.state["x"].copy()
            if self.kind != "px4":
                self._setpoint = None
        return True

    def offer(self, angles: Array, thrust: float) -> None:
        """Take a setpoint: roll, pitch and yaw as in a Reading, and the message's thrust."""
        quaternion = Rotation.from_euler("xyz", angles).as_quat()
        self._commands.append((self.airframe.steps + self._acting, quaternion, thrust))

    def reject(self) -> None:
        """Stop and hold, as ArduCopter does in GUIDED on a malformed setpoint."""
        if self._setpoint and self.mode == "external":
            self._setpoint, self._anchor = None, self.airframe.state["x"].copy()

    def step(self) -> Reading | None:
        """Advance by one step of the physics. Return a reading if one is due."""
        airframe = self.airframe
        while self._commands and self._commands[0][0] <= airframe.steps:
            _, quaternion, thrust = self._commands.popleft()
            if self.kind == "px4" or self.mode == "external":
                if airframe.time - self._heard >= 0.5:
                    self._streaming_since = airframe.time
                self._setpoint, self._heard = (quaternion, thrust), airframe.time
        quaternion, throttle = self._control()
        airframe.step(quaternion, throttle if self.armed else 0.0)
        if self.mode == "land" and airframe.state["x"][2] < 0.02:
            self.armed = False
        if airframe.steps % _STEPS_A_READING == 0:
            reading = airframe.read()
            reading = replace(reading, position=reading.position + self.origin)
            self._readings.append((airframe.steps + self._sensing, reading))
        if self._readings and self._readings[0][0] <= airframe.steps:
            return self._readings.popleft()[1]
        return None

    def _control(self) -> tuple[Array, float]:
        airframe, silence = self.airframe, self.airframe.time - self._heard
        px4 = self.kind == "px4"
        if px4 and self.mode == "external" and silence > self.parameters["COM_OF_LOSS_T"]:
            self.switch("hold" if self.has_fix else "land")
        if self.mode != "external" or self._setpoint is None:
            return self._hold()
        quaternion, thrust = self._setpoint
        if px4:
            return quaternion, thrust
        if silence > self.parameters["GUID_TIMEOUT"]:
            return Rotation.from_euler("z", self._yaw).as_quat(), self._climb(0.0)
        if not int(self.parameters["GUID_OPTIONS"]) & 8:
            return quaternion, self._climb((2 * thrust - 1) * _CLIMB_SPEED)
        return quaternion, thrust / max(airframe.upright, 0.1)

    def _climb(self, speed: float) -> float:
        """Return the throttle that tends to a climb rate."""
        airframe = self.airframe
        lift = 1 + min(max(0.5 * (speed - airframe.state["v"][2]), -0.6), 0.6)
        return lift * airframe.weight / airframe.full_thrust / max(airframe.upright, 0.5)

    def _hold(self) -> tuple[Array, float]:
        state = self.airframe.state
        wanted = np.clip(self._anchor - state["x"], -1.0, 1.0)
        self._trim = np.clip(self._trim + STEP * (wanted - state["v"]), -2.0, 2.0)
        east, north, _ = np.clip(3 * (wanted - state["v"]) + self._trim, -4.0, 4.0) / 9.81
        cos, sin = math.cos(self._yaw), math.sin(self._yaw)
        angles = east * sin - north * cos, east * cos + north * sin, self._yaw
        climb = -_LANDING_SPEED if self.mode == "land" else wanted[2]
        return Rotation.from_euler("xyz", angles).as_quat(), self._climb(climb)
