"""The emulated autopilot's MAVLink side, over loopback UDP."""

import math
import socket
import struct
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cbmpc_ros.errors import InputError
from cbmpc_ros.vehicles.emulation.airframe import Reading
from cbmpc_ros.vehicles.emulation.autopilot import Autopilot, Mode

try:
    from pymavlink.dialects.v20 import common as mav
except ImportError as error:
    raise InputError(
        "`vehicle.stack: mavlink` needs pymavlink. Install it: pip install pymavlink"
    ) from error

_LOOPBACK = "127.0.0.1"
_MODES: dict[str, dict[Mode, int]] = {
    "px4": {"pilot": 0x30000, "external": 0x60000, "hold": 0x3040000, "land": 0x6040000},
    "arducopter": {"pilot": 5, "external": 4, "hold": 17, "land": 9},
}
_STREAMS = {
    "px4": ("HEARTBEAT", "SYS_STATUS", "ODOMETRY", "ATTITUDE_QUATERNION", "LOCAL_POSITION_NED"),
    "arducopter": ("HEARTBEAT", "SYS_STATUS", "LOCAL_POSITION_NED", "ATTITUDE_QUATERNION"),
}


class MavlinkServer:
    """It sends heartbeats once a second, and other messages only once they are asked for.

    `received` counts messages by type, and commands by number. Streams named in `muted` are not
    sent. With `body_velocity`, ODOMETRY's velocity is in the body frame, as older PX4 has it.
    """

    def __init__(self, autopilot: Autopilot, url: str, system_id: int = 1) -> None:
        self._autopilot, self._px4 = autopilot, autopilot.kind == "px4"
        self._peer = _LOOPBACK, int(url.rpartition(":")[2])
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((_LOOPBACK, 0))
        self._socket.setblocking(False)
        self._id = system_id
        self.mav = mav.MAVLink(self, system_id, 1)
        self.mav.robust_parsing = True
        self._intervals = {"HEARTBEAT": 1.0}
        self._sent: dict[str, float] = {}
        self.received: Counter[str | int] = Counter()
        self.muted: set[str] = set()
        self.body_velocity = False

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            self._socket.sendto(data, self._peer)

    def close(self) -> None:
        self._socket.close()

    def receive(self) -> None:
        with suppress(BlockingIOError):
            while True:
                for message in self.mav.parse_buffer(self._socket.recv(4096)) or ():
                    self.received[message.get_type()] += 1
                    if getattr(message, "target_system", None) in (0, self._id):
                        self._handle(message)

    def publish(self, reading: Reading) -> None:
        for name in _STREAMS[self._autopilot.kind]:
            due = self._sent.get(name, -math.inf) + self._intervals.get(name, math.inf)
            if reading.time >= due - 1e-6 and name not in self.muted:
                self._sent[name] = reading.time
                self._send(name, reading)

    def _handle(self, message: Any) -> None:
        kind, autopilot = message.get_type(), self._autopilot
        if kind == "SET_ATTITUDE_TARGET":
            self._on_target(message)
        elif kind == "COMMAND_LONG":
            self.received[message.command] += 1
            result = mav.MAV_RESULT_ACCEPTED if self._obey(message) else mav.MAV_RESULT_DENIED
            self.mav.command_ack_send(message.command, result)
        elif kind == "PARAM_REQUEST_READ" and message.param_id in autopilot.parameters:
            value = autopilot.parameters[message.param_id]
            whole = isinstance(value, int)
            if whole and self._px4:
                (value,) = struct.unpack("<f", struct.pack("<i", value))
            type_ = mav.MAV_PARAM_TYPE_INT32 if whole else mav.MAV_PARAM_TYPE_REAL32
            count = len(autopilot.parameters)
            self.mav.param_value_send(message.param_id.encode(), value, type_, count, 65535)

    def _obey(self, message: Any) -> bool:
        autopilot = self._autopilot
        if message.command == mav.MAV_CMD_SET_MESSAGE_INTERVAL:
            name = mav.mavlink_map[int(message.param1)].msgname
            if name not in _STREAMS[autopilot.kind] or (self._px4 and name == "HEARTBEAT"):
                return False
            self._intervals[name] = message.param2 / 1e6
            return True
        if message.command == mav.MAV_CMD_REQUEST_MESSAGE and message.param1 == 0:
            self._sent.pop("HEARTBEAT", None)
            return True
        if message.command == mav.MAV_CMD_DO_SET_MODE and int(message.param1) & 1:
            main, sub = int(message.param2), int(message.param3)
            number = main * 2**16 + sub * 2**24 if self._px4 else main
            modes = _MODES[autopilot.kind].items()
            return any(autopilot.switch(mode) for mode, known in modes if known == number)
        return False

    def _on_target(self, message: Any) -> None:
        autopilot, (w, x, y, z) = self._autopilot, message.q
        if self._px4 and not autopilot.parameters["MAV_FWDEXTSP"]:
            return
        # Only attitude with thrust is emulated.
        usable = message.type_mask == 7 and abs(math.hypot(w, x, y, z) - 1) < 1e-3
        if usable and math.isfinite(message.thrust):
            angles = _mirrored(Rotation.from_quat([x, y, z, w]).as_euler("xyz"))
            autopilot.offer(angles, message.thrust)
        elif not self._px4:
            autopilot.reject()

    def _send(self, name: str, reading: Reading) -> None:
        autopilot, send = self._autopilot, self.mav
        if name == "HEARTBEAT":
            send.heartbeat_send(
                mav.MAV_TYPE_QUADROTOR,
                mav.MAV_AUTOPILOT_PX4 if self._px4 else mav.MAV_AUTOPILOT_ARDUPILOTMEGA,
                1 + 128 * autopilot.armed,
                _MODES[autopilot.kind][autopilot.mode],
                mav.MAV_STATE_ACTIVE,
            )
            return
        if name == "SYS_STATUS":
            percent = round(100 * autopilot.airframe.battery)
            send.sys_status_send(0, 0, 0, 0, 12000, -1, percent, 0, 0, 0, 0, 0, 0)
            return
        milliseconds = round(reading.time * 1e3)
        position, velocity = ((v[1], v[0], -v[2]) for v in (reading.position, reading.velocity))
        if name == "LOCAL_POSITION_NED":
            send.local_position_ned_send(milliseconds, *position, *velocity)
            return
        attitude = Rotation.from_euler("xyz", _mirrored(reading.angles))
        q, rates = np.roll(attitude.as_quat(), 1), reading.rates * (1, -1, -1)
        if name == "ATTITUDE_QUATERNION":
            send.attitude_quaternion_send(milliseconds, *q, *rates)
            return
        child, unknown = mav.MAV_FRAME_LOCAL_NED, [math.nan] * 21
        if self.body_velocity:
            child, velocity = mav.MAV_FRAME_BODY_FRD, attitude.inv().apply(velocity)
        send.odometry_send(
            *(1000 * milliseconds, mav.MAV_FRAME_LOCAL_NED, child, *position, q, *velocity, *rates),
            *(unknown, unknown, autopilot.resets % 256),
        )


def _mirrored(angles: Any) -> Any:
    """Swap between aviation's angles (nose up, heading from north) and ROS's."""
    roll, pitch, yaw = angles
    return np.array([roll, -pitch, math.pi / 2 - yaw])
