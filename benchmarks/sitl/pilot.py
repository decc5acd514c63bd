"""The pilot's own MAVLink channel: sticks, switches, and eyes on the true vehicle."""

import math
import socket
import struct
import threading
import time
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
from pymavlink.dialects.v20 import common as mav

from sitl.simulator import (
    LOGGED_STREAMS,
    LOOPBACK,
    METRES_A_DEGREE,
    PILOT_PORT,
    Simulator,
    Sticks,
    Truth,
)

# The system whose sticks ArduCopter obeys by default.
GROUND_STATION = 255
_STICK_SECONDS = 0.05
_RETRY_SECONDS = 0.25
# The pilot steers by where the vehicle will be, gently, and lets go of a stick when it is close.
_FORESIGHT_SECONDS = 0.9
_CLOSE = Sticks(0.6, 0.6, 0.2)
_GAINS = Sticks(0.15, 0.15, 0.4)
_REACH = Sticks(0.25, 0.25, 0.45)


class Pilot:
    """`position` and `velocity` are true, and `estimate` is the autopilot's of both.

    All are east, north, up in the task's frame, where the ground is at `ground` and which begins at
    the autopilot's `origin`. While there is a `goal` the pilot flies to it, by the estimate, since
    that is what the autopilot will hold.
    """

    def __init__(self, simulator: Simulator, note: Callable[[str], None]) -> None:
        self._simulator = simulator
        self._note = note
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((LOOPBACK, PILOT_PORT))
        self.socket.setblocking(False)
        self._mav = mav.MAVLink(self, GROUND_STATION, mav.MAV_COMP_ID_MISSIONPLANNER)
        self._mav.robust_parsing = True
        self._peer: Any = None
        # The true vehicle: where it stood before its first flight, and where it is.
        self.spot: Truth | None = None
        self.place: Truth | None = None
        self._names = {number: name for name, number in simulator.MODES.items()}
        self._flown = False
        self._retried = -math.inf
        self._heading = 0.0
        # Of the estimate, in degrees, where the autopilot sends ODOMETRY.
        self.heading_error = math.nan
        self.position = np.full(3, np.nan)
        self.velocity = np.full(3, np.nan)
        self.estimate = np.full(6, np.nan)
        self.origin = np.zeros(3)
        self.mode = ""
        self.armed = False
        self.landed = True
        self.can_arm = False
        self.ground = 0.0
        self.resets = 0
        self.clock = 0.0
        self.sticks = Sticks(up=-1.0)
        self.goal = None
        self.unconfirmed: dict[str, float] = {}
        # Where to record what arrives, as a ground station does.
        self.telemetry: BinaryIO | None = None
        threading.Thread(target=self._transmit, daemon=True).start()

    def write(self, data: bytes) -> None:
        """Send for pymavlink."""
        if self._peer:
            self.socket.sendto(data, self._peer)

    def select(self, mode: str) -> None:
        """Flick the mode switch, once."""
        self._note(f"pilot selects {mode}")
        custom = mav.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        self._command(mav.MAV_CMD_DO_SET_MODE, custom, *self._simulator.select(mode))

    def arm(self) -> None:
        self._note("pilot arms")
        self._command(mav.MAV_CMD_COMPONENT_ARM_DISARM, 1)

    def disarm(self) -> None:
        self._note("pilot disarms")
        self._command(mav.MAV_CMD_COMPONENT_ARM_DISARM, 0)

    def move_origin(self, north: float) -> None:
        """Give the autopilot a new origin, so many metres from the spot."""
        assert self.spot
        self._note("a ground station moves the origin")
        degrees = self.spot.latitude + north / METRES_A_DEGREE, self.spot.longitude
        place = [round(1e7 * angle) for angle in degrees]
        self._mav.set_gps_global_origin_send(1, *place, round(1e3 * self.spot.altitude))

    def forget_autopilot(self) -> None:
        """Wait for its next boot to tell all anew."""
        self.mode = ""
        self.can_arm = False
        self.estimate = np.full(6, np.nan)

    def hold(self, sticks: Sticks) -> None:
        self.sticks = sticks
        self.goal = None

    def set(self, parameters: dict[str, float]) -> None:
        """Set parameters. They are `unconfirmed`, and sent again, until the autopilot has them."""
        self.unconfirmed |= parameters
        for name, value in parameters.items():
            kind = mav.MAV_PARAM_TYPE_REAL32
            if self._simulator.BYTEWISE and isinstance(value, int):
                kind = mav.MAV_PARAM_TYPE_INT32
                (value,) = struct.unpack("<f", struct.pack("<i", value))
            self._mav.param_set_send(1, 1, name.encode(), value, kind)

    def tick(self, now: float) -> None:
        if self.goal is not None:
            self.sticks = self._towards(self.goal)
        if now - self._retried >= _RETRY_SECONDS:
            self._retried = now
            self._mav.heartbeat_send(mav.MAV_TYPE_GCS, mav.MAV_AUTOPILOT_INVALID, 0, 0, 0)
            self.set(dict(self.unconfirmed))

    def ask_for_streams(self, speedup: float = 1.0) -> None:
        logged = LOGGED_STREAMS if self._simulator.logging else {}
        for name, hertz in (self._simulator.STREAMS | logged).items():
            number = getattr(mav, f"MAVLINK_MSG_ID_{name}")
            self._command(mav.MAV_CMD_SET_MESSAGE_INTERVAL, number, 1e6 * speedup / hertz)

    def read(self) -> None:
        while True:
            try:
                data, self._peer = self.socket.recvfrom(65536)
            except BlockingIOError:
                return
            for message in self._mav.parse_buffer(data) or ():
                if self.telemetry and message.get_type() != "BAD_DATA":
                    self.telemetry.write(struct.pack(">Q", time.time_ns() // 1000))
                    self.telemetry.write(message.get_msgbuf())
                # ArduCopter passes on what the package broadcasts.
                if (message.get_srcSystem(), message.get_srcComponent()) == (1, 1):
                    self._receive(message)

    def _transmit(self) -> None:
        """Send the sticks even while a trial is busy, as PX4 takes 0.5 s for a lost radio."""
        radio = mav.MAVLink(self, GROUND_STATION, mav.MAV_COMP_ID_MISSIONPLANNER)
        while True:
            self._simulator.send_sticks(radio, self.sticks)
            time.sleep(_STICK_SECONDS)

    def _receive(self, m: Any) -> None:
        kind = m.get_type()
        if truth := self._simulator.truth(m):
            self._see(truth)
        elif kind == "HEARTBEAT":
            mode = self._names.get(m.custom_mode, f"mode {m.custom_mode:#x}")
            armed = bool(m.base_mode & mav.MAV_MODE_FLAG_SAFETY_ARMED)
            if (mode, armed) != (self.mode, self.armed):
                self._note(f"autopilot is in {mode}, {'armed' if armed else 'disarmed'}")
            self.mode = mode
            self.armed = armed
        elif kind in ("LOCAL_POSITION_NED", "ODOMETRY"):
            self.estimate = np.r_[(m.y, m.x, -m.z) - self.origin, m.vy, m.vx, -m.vz]
            self.clock = m.time_usec / 1e6 if kind == "ODOMETRY" else m.time_boot_ms / 1e3
            if kind == "ODOMETRY":
                self.heading_error = math.remainder(math.degrees(_yaw(m.q) - self._heading), 360)
            if kind == "ODOMETRY" and m.reset_counter != self.resets:
                self.resets = m.reset_counter
                self._note("estimator reset")
        elif kind == "SYS_STATUS":
            self.can_arm = bool(m.onboard_control_sensors_health & mav.MAV_SYS_STATUS_PREARM_CHECK)
        elif kind == "EXTENDED_SYS_STATE":
            self.landed = m.landed_state == mav.MAV_LANDED_STATE_ON_GROUND
        elif kind == "PARAM_VALUE" and m.param_id in self.unconfirmed:
            self._note(f"{m.param_id} is {self.unconfirmed.pop(m.param_id):g}")
        elif kind == "STATUSTEXT":
            self._note(f"autopilot says: {m.text.strip()}")
            # ArduCopter has no counter on the wire.
            if "in-flight yaw alignment" in m.text:
                self.resets += 1
                self._note("estimator reset")

    def _see(self, truth: Truth) -> None:
        # Until the first flight the vehicle stands on the spot, whatever the simulator's start-up.
        self._flown |= self.armed
        if self.spot is None or not self._flown:
            self.spot = truth
        self.place = truth
        spot = self.spot
        east = (truth.longitude - spot.longitude) * math.cos(math.radians(spot.latitude))
        north = truth.latitude - spot.latitude
        up = truth.altitude - spot.altitude + self.ground
        self.position = np.array([east * METRES_A_DEGREE, north * METRES_A_DEGREE, up])
        self.velocity = np.array(truth.velocity)
        self._heading = _yaw(truth.quaternion)

    def _towards(self, goal: tuple[float, float, float]) -> Sticks:
        east, north, up = goal - self.estimate[:3] - _FORESIGHT_SECONDS * self.velocity
        cos = math.cos(self._heading)
        sin = math.sin(self._heading)
        errors = north * cos + east * sin, east * cos - north * sin, up
        axes = zip(errors, self._simulator.DEAD_ZONE, _GAINS, _REACH, _CLOSE, strict=True)
        return Sticks(
            *(
                math.copysign(dead + min(gain * abs(error), reach), error) * (abs(error) > close)
                for error, dead, gain, reach, close in axes
            )
        )

    def _command(self, command: int, *values: float) -> None:
        self._mav.command_long_send(1, 1, command, 0, *values, *[0] * (7 - len(values)))


def _yaw(quaternion: tuple[float, ...]) -> float:
    w, x, y, z = quaternion
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
