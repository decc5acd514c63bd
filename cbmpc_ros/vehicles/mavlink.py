"""The direct link to PX4 or ArduCopter, through pymavlink."""

import math
import socket
import struct
from dataclasses import replace
from typing import Any

from scipy.spatial.transform import Rotation

from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.vehicle import Handover, Vehicle
from cbmpc_ros.vehicles.autopilots import ARDUCOPTER, PX4, UNKNOWN
from cbmpc_ros.vehicles.frames import read_odometry, write_quaternion
from cbmpc_ros.vehicles.link import Link

try:
    from pymavlink import mavutil
    from pymavlink.dialects.v20 import common as mav
except ImportError as error:
    raise InputError(
        "`vehicle.stack: mavlink` needs pymavlink. Install it: pip install pymavlink"
    ) from error

_KINDS = {mav.MAV_AUTOPILOT_PX4: PX4, mav.MAV_AUTOPILOT_ARDUPILOTMEGA: ARDUCOPTER}
_MULTIROTORS = {
    getattr(mav, f"MAV_TYPE_{name}")
    for name in ("QUADROTOR", "HEXAROTOR", "OCTOROTOR", "TRICOPTER", "DODECAROTOR", "DECAROTOR")
}
_WORLD_FRAMES = mav.MAV_FRAME_LOCAL_NED, mav.MAV_FRAME_LOCAL_FRD
_IGNORE_RATES = 7
_MODE_HZ = 10
# Only ODOMETRY tells of estimator resets, and only PX4 sends it.
_PX4_RATES = {"ODOMETRY": 50, "SYS_STATUS": 1}
_ARDUCOPTER_RATES = {
    "ATTITUDE_QUATERNION": 50,
    "LOCAL_POSITION_NED": 50,
    "SYS_STATUS": 1,
    "HEARTBEAT": _MODE_HZ,
}
_CHORE_SECONDS, _RECHECK_SECONDS = 0.5, 5.0
# How far apart ArduCopter's attitude and position may be, in seconds, to make one state.
_PAIRING = 0.1
# So that a flood of messages cannot hold up the setpoints.
_READS_A_POLL = 500


class MavlinkLink(Link):
    def __init__(self, config: Vehicle) -> None:
        super().__init__(UNKNOWN, config.url)
        self._target = config.system_id, mav.MAV_COMP_ID_AUTOPILOT1
        self._port = _open(config.url)
        self._mav = mav.MAVLink(self._port, config.system_id, mav.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._mav.robust_parsing = True
        self._parameters: dict[str, float] = {}
        self._attitude: Any = None
        self._began: float | None = None
        self._now, self._streaming = 0.0, False
        self._chores = self._checked = self._polled = -math.inf

    def poll(self, now: float) -> str:
        self._now, self._began = now, now if self._began is None else self._began
        for _ in range(_READS_A_POLL):
            try:
                data = self._port.recv(4096)
            except OSError as error:
                raise CbmpcError(f"The connection {self.source} broke: {error}.") from error
            if not data:
                break
            for message in self._mav.parse_buffer(data) or ():
                if (message.get_srcSystem(), message.get_srcComponent()) == self._target:
                    self._receive(message)
        missing = [name for name in self.autopilot.parameters if name not in self._parameters]
        if now - self._chores >= _CHORE_SECONDS:
            self._do_chores(bool(missing))
        # PX4 refuses to send heartbeats faster than once a second, but sends one on request.
        if self.autopilot is PX4 and now - self._polled >= 1 / _MODE_HZ:
            self._polled = now
            self._command(mav.MAV_CMD_REQUEST_MESSAGE, mav.MAVLINK_MSG_ID_HEARTBEAT)
        if self.autopilot is UNKNOWN:
            return f"no heartbeat from system {self._target[0]} on {self.source}"
        return f"{self.autopilot.name} has not sent {' and '.join(missing)}" if missing else ""

    def send(self, attitude: Array, thrust: float) -> None:
        milliseconds = int(1000 * (self._now - (self._began or 0.0))) % 2**32
        quaternion = write_quaternion(attitude, ned=True)
        self._mav.set_attitude_target_send(
            milliseconds, *self._target, _IGNORE_RATES, quaternion, 0, 0, 0, thrust
        )

    def request(self, action: Handover) -> None:
        mode = self.autopilot.handovers[action]
        custom = mav.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        self._command(mav.MAV_CMD_DO_SET_MODE, custom, mode.main, mode.sub)

    def close(self) -> None:
        self._port.close()

    def _command(self, command: int, *values: float) -> None:
        self._mav.command_long_send(*self._target, command, 0, *values, *[0] * (7 - len(values)))

    def _do_chores(self, incomplete: bool) -> None:
        self._chores = self._now
        self._mav.heartbeat_send(
            mav.MAV_TYPE_ONBOARD_CONTROLLER, mav.MAV_AUTOPILOT_INVALID, 0, 0, mav.MAV_STATE_ACTIVE
        )
        streaming, self._streaming = self._streaming, False
        # Again now and then, since a reboot or a ground station may have changed either.
        due = not self.engaged and self._now - self._checked > _RECHECK_SECONDS
        if self.autopilot is UNKNOWN or (streaming and not incomplete and not due):
            return
        self._checked = self._now
        for name in self.autopilot.parameters:
            self._mav.param_request_read_send(*self._target, name.encode(), -1)
        rates = _PX4_RATES if self.autopilot is PX4 else _ARDUCOPTER_RATES
        for name, hertz in rates.items():
            number = getattr(mav, f"MAVLINK_MSG_ID_{name}")
            self._command(mav.MAV_CMD_SET_MESSAGE_INTERVAL, number, 1e6 / hertz)

    def _receive(self, message: Any) -> None:
        kind = message.get_type()
        if kind == "HEARTBEAT":
            self._on_heartbeat(message)
        elif kind == "PARAM_VALUE" and message.param_id in self.autopilot.parameters:
            self._on_parameter(message)
        elif kind == "SYS_STATUS":
            self.charged(message.battery_remaining / 100)
        elif kind == "ODOMETRY" and self.autopilot is PX4:
            self._on_odometry(message)
        elif kind == "ATTITUDE_QUATERNION":
            self._attitude = message
        elif kind == "LOCAL_POSITION_NED" and self.autopilot is ARDUCOPTER and self._attitude:
            self._on_position(message, self._attitude)

    def _on_heartbeat(self, beat: Any) -> None:
        if beat.autopilot not in _KINDS or beat.type not in _MULTIROTORS:
            raise InputError(
                f"System {self._target[0]} on {self.source} is not a multirotor with PX4 or "
                f"ArduCopter (MAV_AUTOPILOT {beat.autopilot}, MAV_TYPE {beat.type}). Check "
                "`vehicle.system_id`, or use `vehicle.stack: ros`."
            )
        self.autopilot = _KINDS[beat.autopilot]
        main = beat.custom_mode >> 16 & 0xFF if self.autopilot is PX4 else beat.custom_mode
        armed = bool(beat.base_mode & mav.MAV_MODE_FLAG_SAFETY_ARMED)
        self.reported(armed and any(main == mode.main for mode in self.autopilot.obeying))

    def _on_parameter(self, message: Any) -> None:
        value = message.param_value
        # PX4 puts an integer's bytes into the float, where ArduPilot converts its value.
        if self.autopilot is PX4 and message.param_type == mav.MAV_PARAM_TYPE_INT32:
            (value,) = struct.unpack("<i", struct.pack("<f", value))
        self._parameters[message.param_id] = value
        if self._parameters.keys() >= set(self.autopilot.parameters):
            self.hover_thrust = self.autopilot.check(self._parameters)

    def _on_odometry(self, m: Any) -> None:
        in_body = m.child_frame_id == mav.MAV_FRAME_BODY_FRD
        if m.frame_id not in _WORLD_FRAMES or not (in_body or m.child_frame_id == m.frame_id):
            return
        self._streaming = True
        self.measured(
            read_odometry(
                m.time_usec / 1e6,
                (m.x, m.y, m.z),
                m.q,
                (m.vx, m.vy, m.vz),
                (m.rollspeed, m.pitchspeed, m.yawspeed),
                ned=True,
                linear_twist="body" if in_body else "world",
                resets=m.reset_counter,
            )
        )

    def _on_position(self, m: Any, a: Any) -> None:
        age = (m.time_boot_ms - a.time_boot_ms) / 1e3
        odometry = read_odometry(
            m.time_boot_ms / 1e3,
            (m.x, m.y, m.z),
            (a.q1, a.q2, a.q3, a.q4),
            (m.vx, m.vy, m.vz),
            (a.rollspeed, a.pitchspeed, a.yawspeed),
            ned=True,
            linear_twist="world",
        )
        if odometry and abs(age) <= _PAIRING:
            self._streaming = True
            turn = Rotation.from_rotvec(odometry.rates * age).as_matrix()
            self.measured(replace(odometry, attitude=odometry.attitude @ turn))


def _hung_up() -> None:
    raise ConnectionError("the other side has closed it")


def _open(url: str) -> Any:
    try:
        if url.startswith("udpin:"):
            # pymavlink would share the port, and two listeners would each get part of the data.
            _, host, port = url.split(":")
            with socket.socket(type=socket.SOCK_DGRAM) as trial:
                trial.bind((host, int(port)))
        if url.startswith("/dev/"):
            device, _, baud = url.partition(",")
            return mavutil.mavserial(device, baud=int(baud))
        connection = mavutil.mavlink_connection(url, retries=0)
        if url.startswith("udpout:127.0.0.1:"):
            # Left unbound, the socket would listen on every interface.
            connection.port.bind(("127.0.0.1", 0))
        # pymavlink would print a line at each read of a closed TCP connection, and go on.
        connection.handle_eof = _hung_up
        return connection
    except ImportError as error:
        raise InputError(f"{url} needs pyserial. Install it: pip install pyserial") from error
    except OSError as error:
        raise InputError(
            f"'vehicle.url' is {url}, which cannot be opened: {error}. Check the address, and "
            "that no other program is using it."
        ) from error
