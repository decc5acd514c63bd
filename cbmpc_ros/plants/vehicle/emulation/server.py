"""The emulated autopilot's MAVLink side, over loopback UDP."""

import math
import socket
import struct
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cbmpc_ros.errors import InputError
from cbmpc_ros.plants.vehicle.emulation.airframe import Reading
from cbmpc_ros.plants.vehicle.emulation.autopilot import EmulatedAutopilot, Mode

try:
    from pymavlink.dialects.v20 import ardupilotmega as mav
except ImportError as error:
    raise InputError(
        "`vehicle.stack: mavlink` needs pymavlink. Install it: pip install pymavlink"
    ) from error

_LOOPBACK = "127.0.0.1"
_MODES: dict[str, dict[Mode, int]] = {
    "px4": {
        "pilot": 0x30000,
        "external": 0x60000,
        "hold": 0x3040000,
        "land": 0x6040000,
        "return": 0x5040000,
    },
    "arducopter": {"pilot": 5, "external": 4, "hold": 17, "land": 9, "return": 6},
}
_BOTH = ("HEARTBEAT", "SYS_STATUS", "EXTENDED_SYS_STATE", "GPS_RAW_INT", "ATTITUDE_QUATERNION")
_STREAMS = {
    "px4": (*_BOTH, "LOCAL_POSITION_NED", "ESTIMATOR_STATUS", "ODOMETRY"),
    "arducopter": (*_BOTH, "LOCAL_POSITION_NED", "EKF_STATUS_REPORT"),
}
# What ArduCopter's REQUEST_DATA_STREAM sets the rate of, whatever interval was asked for before.
_GROUPED = ("SYS_STATUS", "GPS_RAW_INT", "LOCAL_POSITION_NED", "EKF_STATUS_REPORT")
# The multirotors for which PX4 fills in the thrust of a MAVLink setpoint.
_PX4_THRUSTS = 2, 13, 14, 15
# The estimator's flags with a position, and with attitude and height alone.
_LOCATED = 0b111111
_LOST = 0b10100101
# In the order of both estimators' innovation ratios.
_SENSORS = "velocity", "position", "height", "compass"
# What the receiver of PX4's simulator says of its accuracy (m).
_PX4_RECEIVER = 0.9, 1.78


class MavlinkServer:
    """It sends heartbeats once a second, and other messages only once they are asked for.

    `received` counts messages by type, and commands by number. Streams named in `muted` are not
    sent. With `body_velocity`, ODOMETRY's velocity is in the body frame, as older PX4 has it.
    It grants the position no interval below `shortest`, as on a slow link.
    """

    def __init__(self, autopilot: EmulatedAutopilot, url: str, system_id: int = 1) -> None:
        self._autopilot = autopilot
        self._px4 = autopilot.kind == "px4"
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
        self.shortest = 0.0
        self._booted = 0.0

    def write(self, data: bytes) -> None:
        self._autopilot.radio.carry(partial(self._transmit, data))

    def _transmit(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            self._socket.sendto(data, self._peer)

    def close(self) -> None:
        self._socket.close()

    def receive(self) -> None:
        with suppress(BlockingIOError):
            while True:
                self._autopilot.radio.carry_up(partial(self._read, self._socket.recv(4096)))

    def _read(self, data: bytes) -> None:
        for message in self.mav.parse_buffer(data) or ():
            self.received[message.get_type()] += 1
            if getattr(message, "target_system", 0) in (0, self._id):
                self._handle(message)

    def publish(self, reading: Reading) -> None:
        if self._autopilot.estimator.booted != self._booted and reading.time < 1:
            self._booted = self._autopilot.estimator.booted
            self._intervals = {"HEARTBEAT": 1.0}
            self._sent = {}
        for name in _STREAMS[self._autopilot.kind]:
            due = self._sent.get(name, -math.inf) + self._intervals.get(name, math.inf)
            if reading.time >= due - 1e-6 and name not in self.muted:
                self._sent[name] = reading.time
                self._send(name, reading)

    def _handle(self, message: Any) -> None:
        kind = message.get_type()
        autopilot = self._autopilot
        if kind == "SET_ATTITUDE_TARGET":
            self._on_target(message)
        elif kind == "SET_POSITION_TARGET_LOCAL_NED" and not self._px4:
            autopilot.reject()
        elif kind == "TIMESYNC" and kind not in self.muted:
            answer = self.mav.timesync_encode(1, message.ts1).pack(self.mav)
            autopilot.radio.carry(partial(self._transmit, answer), autopilot.delay)
        elif kind == "REQUEST_DATA_STREAM" and not self._px4:
            self._intervals |= dict.fromkeys(_GROUPED, 1 / message.req_message_rate)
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
            least = self.shortest * (name == "LOCAL_POSITION_NED")
            self._intervals[name] = max(message.param2 / 1e6, least)
            return True
        if message.command == mav.MAV_CMD_REQUEST_MESSAGE and message.param1 == 0:
            self._sent.pop("HEARTBEAT", None)
            return True
        if message.command == mav.MAV_CMD_REQUEST_MESSAGE:
            if (
                message.param1 != mav.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN
                or not autopilot.estimator.valid
            ):
                return False
            if "GPS_GLOBAL_ORIGIN" not in self.muted:
                self.mav.gps_global_origin_send(*_whole(autopilot.estimator.datum))
            return True
        if message.command == mav.MAV_CMD_DO_SET_MODE and int(message.param1) & 1:
            main = int(message.param2)
            sub = int(message.param3)
            number = main * 2**16 + sub * 2**24 if self._px4 else main
            modes = _MODES[autopilot.kind].items()
            return any(autopilot.switch(mode) for mode, known in modes if known == number)
        return False

    def _on_target(self, message: Any) -> None:
        autopilot = self._autopilot
        (w, x, y, z) = message.q
        if self._px4 and not autopilot.parameters["MAV_FWDEXTSP"]:
            return
        # Only attitude with thrust is emulated.
        usable = message.type_mask == 7 and abs(math.hypot(w, x, y, z) - 1) < 1e-3
        if usable and math.isfinite(message.thrust):
            angles = _mirrored(Rotation.from_quat([x, y, z, w]).as_euler("xyz"))
            filled = not self._px4 or autopilot.parameters["MAV_TYPE"] in _PX4_THRUSTS
            autopilot.offer(angles, message.thrust * filled)
        elif not self._px4:
            autopilot.reject()

    def _send(self, name: str, reading: Reading) -> None:
        autopilot = self._autopilot
        send = self.mav
        estimator = self._autopilot.estimator
        flags = _LOCATED if estimator.valid else _LOST
        (metres, _) = estimator.accuracy
        ratios = [2.0 * (sensor in estimator.rejected) for sensor in _SENSORS]
        if name == "HEARTBEAT":
            send.heartbeat_send(
                int(autopilot.parameters.get("MAV_TYPE", mav.MAV_TYPE_QUADROTOR)),
                mav.MAV_AUTOPILOT_PX4 if self._px4 else mav.MAV_AUTOPILOT_ARDUPILOTMEGA,
                1 + 128 * autopilot.armed,
                _MODES[autopilot.kind][autopilot.mode],
                mav.MAV_STATE_CRITICAL if autopilot.failsafe else mav.MAV_STATE_ACTIVE,
            )
        elif name == "SYS_STATUS":
            volts = autopilot.airframe.volts
            charge = autopilot.airframe.battery
            fence = 0 if self._px4 else mav.MAV_SYS_STATUS_GEOFENCE
            health = fence, fence, fence * (not autopilot.breached)
            send.sys_status_send(*health, 0, round(1e3 * volts), -1, round(100 * charge), *[0] * 6)
            if autopilot.breached and self._px4:
                send.statustext_send(mav.MAV_SEVERITY_CRITICAL, b"Geofence violation")
        elif name == "EXTENDED_SYS_STATE":
            send.extended_sys_state_send(0, 1 if autopilot.landed else 2)
        elif name == "GPS_RAW_INT":
            fix = 3 if estimator.has_fix else 1
            errors = (round(1e3 * std) for std in (_PX4_RECEIVER if self._px4 else [metres] * 2))
            place = _whole(estimator.fix())
            send.gps_raw_int_send(round(1e6 * reading.time), fix, *place, *[0] * 6, *errors)
        elif name == "ESTIMATOR_STATUS":
            send.estimator_status_send(
                round(1e6 * reading.time), flags, *ratios, 0, 0, metres, metres
            )
        elif name == "EKF_STATUS_REPORT":
            send.ekf_status_report_send(flags, *ratios, 0)
        else:
            self._send_motion(name, reading)

    def _send_motion(self, name: str, reading: Reading) -> None:
        send = self.mav
        estimator = self._autopilot.estimator
        milliseconds = round(reading.time * 1e3)
        position, velocity = ((v[1], v[0], -v[2]) for v in (reading.position, reading.velocity))
        if name == "LOCAL_POSITION_NED":
            send.local_position_ned_send(milliseconds, *position, *velocity)
            return
        attitude = Rotation.from_euler("xyz", _mirrored(reading.angles))
        q = np.roll(attitude.as_quat(), 1)
        rates = reading.rates * (1, -1, -1)
        if name == "ATTITUDE_QUATERNION":
            send.attitude_quaternion_send(milliseconds, *q, *rates)
            return
        child = mav.MAV_FRAME_LOCAL_NED
        covariances = np.full((2, 21), math.nan)
        covariances[:, [0, 6, 11]] = np.square(estimator.accuracy)[:, None]
        if self.body_velocity:
            child = mav.MAV_FRAME_BODY_FRD
            velocity = attitude.inv().apply(velocity)
        send.odometry_send(
            *(1000 * milliseconds, mav.MAV_FRAME_LOCAL_NED, child, *position, q, *velocity, *rates),
            *(*covariances, estimator.resets % 256),
        )


def _whole(place: Any) -> list[int]:
    """Return a latitude, a longitude and an altitude in MAVLink's units."""
    return [round(value) for value in place * (1e7, 1e7, 1e3)]


def _mirrored(angles: Any) -> Any:
    """Swap between aviation's angles (nose up, heading from north) and ROS's."""
    roll, pitch, yaw = angles
    return np.array([roll, -pitch, math.pi / 2 - yaw])
