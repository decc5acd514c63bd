"""An emulated autopilot's flight modes, as PX4 and ArduCopter behave in their simulators."""

import math
from collections import deque
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from cbmpc_ros.config.vehicle import Rotorpy
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.emulation.airframe import STEP, Airframe, Reading
from cbmpc_ros.plants.vehicle.emulation.estimator import EmulatedEstimator
from cbmpc_ros.plants.vehicle.emulation.radio import Radio

Mode = Literal["pilot", "external", "hold", "land", "return"]

_STEPS_A_READING = 2
_LANDING_SPEED = 0.7
_CLIMB_SPEED = 2.5
# ArduCopter's BRAKE lets the velocity that it is given die away with this time constant.
_BRAKE_SECONDS = 1.5
_MOST_ACCELERATION = 6.0
_GROUND = 0.02
_BOOT_SECONDS = 4.0
_PARAMETERS: dict[str, dict[str, float]] = {
    "px4": {"MPC_THR_HOVER": 0.5, "MAV_FWDEXTSP": 1, "COM_OF_LOSS_T": 1.0, "MAV_TYPE": 2},
    # GUID_OPTIONS is 0 out of the box. This is a vehicle that has been set up.
    "arducopter": {"MOT_THST_HOVER": 0.35, "GUID_OPTIONS": 8, "GUID_TIMEOUT": 3.0},
}


class EmulatedAutopilot:
    """It starts armed and hovering under the pilot, who holds the position.

    PX4 remembers the `intended` mode through a failsafe and returns to it. Unless `gated`, it also
    obeys setpoints in any mode, as it does over DDS. Above its own `ceiling` it returns to launch,
    which here is a hover.
    """

    def __init__(
        self, kind: str, config: Rotorpy, airframe: Airframe, origin: Array, datum: Array
    ) -> None:
        self.kind = kind
        self.airframe = airframe
        self.estimator = EmulatedEstimator(kind, airframe, origin, datum)
        self.radio = Radio(airframe, config.loss)
        self.delay = config.delay
        self.ceiling = math.inf
        self.parameters = dict(_PARAMETERS[kind])
        self.mode: Mode = "pilot"
        self.intended: Mode = "pilot"
        self._after_disarming: Mode = "pilot"
        self.armed = True
        self.gated = True
        steps = round(config.delay / STEP)
        self._sensing = steps // 2
        self._acting = steps - steps // 2
        self._readings: deque[tuple[int, Reading]] = deque()
        self._commands: deque[tuple[int, Array, float]] = deque()
        self._setpoint: tuple[Array, float] | None = None
        self._heard = self._alive = -math.inf
        self._anchor = airframe.state["x"].copy()
        self._trim = np.zeros(3)
        self._coasting: Array = np.zeros(3)
        self._yaw = math.radians(config.yaw_degrees)

    @property
    def landed(self) -> bool:
        return bool(self.airframe.state["x"][2] < _GROUND)

    @property
    def failsafe(self) -> bool:
        return self.armed and self.mode != self.intended

    @property
    def breached(self) -> bool:
        return bool(self.airframe.state["x"][2] > self.ceiling)

    def reboot(self) -> None:
        """Start again, with the origin where the vehicle stands."""
        estimator = self.estimator
        estimator.move_origin(estimator.origin + self.airframe.state["x"])
        estimator.resets = 0
        estimator.booted = self.airframe.time
        self.radio.drop_out(_BOOT_SECONDS)
        self.armed = False
        self.switch("pilot")

    def lift_off(self, height: float) -> None:
        """Do as a pilot would from the ground, at once."""
        self.switch("pilot")
        self.armed = True
        self.airframe.state["x"][2] = height
        self._anchor = self.airframe.state["x"].copy()

    def switch(self, mode: Mode) -> bool:
        """Change the mode as the pilot or a command does, if the rules allow it."""
        if self.armed and not self._can_run(mode):
            return False
        self.intended = mode
        self._after_disarming = self._after_disarming if mode == "land" else mode
        self._run(mode)
        return True

    def arm(self) -> bool:
        self.armed = self.armed or (self.mode != "land" and self._can_run(self.mode))
        return self.armed

    def keep_alive(self) -> None:
        """Take PX4's sign that an offboard controller is there."""
        self._alive = self.airframe.time

    def offer(self, angles: Array, thrust: float) -> None:
        """Take a setpoint: roll, pitch and yaw as in a Reading, and the message's thrust."""
        # It turns the vehicle until its estimate has that heading.
        true = angles - np.array([0.0, 0.0, self.estimator.heading])
        quaternion = Rotation.from_euler("xyz", true).as_quat()
        self._commands.append((self.airframe.steps + self._acting, quaternion, thrust))

    def reject(self) -> None:
        """Stop and hold, as ArduCopter does in GUIDED on a malformed setpoint or no velocity."""
        if self.mode == "external":
            # Setpoints that came before this message must not act after it.
            self._commands.clear()
            self._setpoint = None
            self._anchor = self.airframe.state["x"].copy()

    def step(self) -> Reading | None:
        """Advance by one step of the physics. Return a reading if one is due."""
        airframe = self.airframe
        self.radio.flush()
        while self._commands and self._commands[0][0] <= airframe.steps:
            _, quaternion, thrust = self._commands.popleft()
            self.keep_alive()
            if self.mode == "external" or not self.gated:
                self._setpoint = (quaternion, thrust)
                self._heard = airframe.time
        self._run_failsafes()
        quaternion, throttle = self._control()
        airframe.step(quaternion, throttle if self.armed else 0.0)
        if self.armed and self.mode == "land" and self.landed:
            self.armed = False
            self.switch(self._after_disarming if self.kind == "px4" else "land")
        if airframe.steps % _STEPS_A_READING == 0:
            self._readings.append((airframe.steps + self._sensing, self.estimator.read()))
        if self._readings and self._readings[0][0] <= airframe.steps:
            return self._readings.popleft()[1]
        return None

    def _can_run(self, mode: Mode) -> bool:
        if mode == "external" and self.kind == "px4":
            # Attitude control needs no position, so PX4 never leaves it for a bad estimate.
            return self.airframe.time - self._alive <= self.parameters["COM_OF_LOSS_T"]
        return mode in ("pilot", "land") or self.estimator.valid

    def _run_failsafes(self) -> None:
        if not self.armed:
            return
        if self.breached and self.mode == "external":
            # PX4 counts that as a failsafe, and ArduCopter as a change of mode like any other.
            self._run("return")
            self.intended = self.intended if self.kind == "px4" else "return"
        elif self.mode == "return" and self.failsafe:
            return
        elif not self._can_run(self.intended):
            self._run("hold" if self.estimator.valid else "land")
        elif self.kind == "px4":
            self._run(self.intended)

    def _run(self, mode: Mode) -> None:
        if mode == self.mode:
            return
        state = self.airframe.state
        self.mode = mode
        self._anchor = state["x"].copy()
        self._setpoint = None
        # Both position controllers begin from the lean that they find.
        self._trim[:2] = 9.81 * Rotation.from_quat(state["q"]).as_matrix()[:2, 2]
        self._coasting = state["v"] * (mode == "hold" and self.kind == "arducopter")

    def _control(self) -> tuple[Array, float]:
        airframe = self.airframe
        silence = self.airframe.time - self._heard
        px4 = self.kind == "px4"
        # Outside the mode, a setpoint lasts until the position controller writes its next.
        if self._setpoint is None or (self.mode != "external" and silence > STEP / 2):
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
        if self.landed:
            return Rotation.from_euler("z", self._yaw).as_quat(), 0.0
        self._coasting = self._coasting * math.exp(-STEP / _BRAKE_SECONDS)
        self._anchor = self._anchor + STEP * self._coasting
        wanted = np.clip(self._anchor - state["x"], -1.0, 1.0) + self._coasting
        limits = -_MOST_ACCELERATION, _MOST_ACCELERATION
        self._trim = np.clip(self._trim + STEP * (wanted - state["v"]), *limits)
        east, north, _ = np.clip(3 * (wanted - state["v"]) + self._trim, *limits) / 9.81
        cos = math.cos(self._yaw)
        sin = math.sin(self._yaw)
        angles = east * sin - north * cos, east * cos + north * sin, self._yaw
        climb = -_LANDING_SPEED if self.mode == "land" else wanted[2]
        return Rotation.from_euler("xyz", angles).as_quat(), self._climb(climb)
