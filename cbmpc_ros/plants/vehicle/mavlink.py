"""The direct link to PX4 or ArduCopter, through pymavlink."""

import math
import secrets
import struct
from dataclasses import replace
from typing import Any

from scipy.spatial.transform import Rotation

from cbmpc_ros.config.vehicle import Handover, Vehicle
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.autopilots import ARDUCOPTER, PX4, UNKNOWN
from cbmpc_ros.plants.vehicle.earth import Fix, Geodetic
from cbmpc_ros.plants.vehicle.frames import read_odometry, write_quaternion
from cbmpc_ros.plants.vehicle.link import Flag, Link
from cbmpc_ros.plants.vehicle.rates import (
    ESTIMATOR_HZ,
    HEARTBEAT_HZ,
    ODOMETRY_HZ,
    STATUS_RATES,
    RateKeeper,
)

try:
    from pymavlink.dialects.v20 import ardupilotmega as mav

    from cbmpc_ros.plants.vehicle.ports import SharedPort, open_port
except ImportError as error:
    raise InputError(
        "`vehicle.stack: mavlink` needs pymavlink. Install it: pip install pymavlink"
    ) from error

_KINDS = {mav.MAV_AUTOPILOT_PX4: PX4, mav.MAV_AUTOPILOT_ARDUPILOTMEGA: ARDUCOPTER}
_WORLD_FRAMES = mav.MAV_FRAME_LOCAL_NED, mav.MAV_FRAME_LOCAL_FRD
_IGNORE_RATES = 7
_ONLY_VELOCITY = 0b110111000111
# Only ODOMETRY tells of estimator resets and accuracy, and only PX4 sends it.
_PX4_RATES = {"ODOMETRY": ODOMETRY_HZ, "ESTIMATOR_STATUS": ESTIMATOR_HZ, **STATUS_RATES}
_ARDUCOPTER_RATES = {
    "LOCAL_POSITION_NED": ODOMETRY_HZ,
    "ATTITUDE_QUATERNION": ODOMETRY_HZ,
    "EKF_STATUS_REPORT": ESTIMATOR_HZ,
    "HEARTBEAT": HEARTBEAT_HZ,
    **STATUS_RATES,
}
# The two estimators' flags agree in the attitude, both velocities, the height and the position.
_ESTIMATED = (
    mav.EKF_ATTITUDE | mav.EKF_VELOCITY_HORIZ | mav.EKF_VELOCITY_VERT | mav.EKF_POS_VERT_ABS
)
_LOCATED = mav.EKF_POS_HORIZ_REL | mav.EKF_POS_HORIZ_ABS
_GLITCH = {"ESTIMATOR_STATUS": mav.ESTIMATOR_GPS_GLITCH, "EKF_STATUS_REPORT": 1 << 15}
_RATIOS = {
    "ESTIMATOR_STATUS": ("vel_ratio", "pos_horiz_ratio", "pos_vert_ratio", "mag_ratio"),
    "EKF_STATUS_REPORT": (
        "velocity_variance",
        "pos_horiz_variance",
        "pos_vert_variance",
        "compass_variance",
    ),
}
_FAILSAFES = mav.MAV_STATE_CRITICAL, mav.MAV_STATE_EMERGENCY, mav.MAV_STATE_FLIGHT_TERMINATION
_UNKNOWN_VOLTAGE = 0xFFFF
# The diagonal of x, y and z in the upper triangle of a 6 by 6 matrix.
_DIAGONAL = 0, 6, 11
_CHORE_SECONDS = 0.5
_RECHECK_SECONDS = 5.0
# How far apart ArduCopter's attitude and position may be, in seconds, to make one state.
_PAIRING = 0.1
# So that a flood of messages cannot hold up the setpoints.
_READS_A_POLL = 500


class MavlinkLink(Link):
    """With a `descriptor`, it shares the connection that another process opened."""

    def __init__(self, config: Vehicle, descriptor: int | None = None) -> None:
        super().__init__(config, UNKNOWN, config.url)
        self.gauge.source = "TIMESYNC"
        self._target = config.system_id, mav.MAV_COMP_ID_AUTOPILOT1
        self._port = open_port(config.url) if descriptor is None else SharedPort(descriptor)
        self._mav = mav.MAVLink(self._port, config.system_id, mav.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._mav.robust_parsing = True
        self.airborne = Flag("EXTENDED_SYS_STATE", required=True)
        self.valid = Flag("the estimator's status", required=True)
        self.has_fix = Flag("GPS_RAW_INT")
        self._rates = RateKeeper(self)
        self._parameters: dict[str, float] = {}
        self._attitude: Any = None
        self._began: float | None = None
        self._fix_stamp = -1
        # Others on the link send TIMESYNC too, and all hear the answers.
        self._first_ping = secrets.randbits(62)
        self._use_gps = config.use_gps
        self._chores = self._checked = self._polled = -math.inf

    @property
    def descriptor(self) -> int:
        return int(self._port.fd if self._port.fd is not None else self._port.port.fileno())

    def _poll(self) -> str:
        now = self.now
        self._began = now if self._began is None else self._began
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
        if self.autopilot is not UNKNOWN and self._rates.due():
            self._ask_rates()
        # PX4 refuses to send heartbeats faster than once a second, but sends one on request.
        if self.autopilot is PX4 and now - self._polled >= 1 / HEARTBEAT_HZ:
            self._polled = now
            self._command(mav.MAV_CMD_REQUEST_MESSAGE, mav.MAVLINK_MSG_ID_HEARTBEAT)
        if self.autopilot is UNKNOWN:
            return f"no heartbeat from system {self._target[0]} on {self.source}"
        return f"{self.autopilot.name} has not sent {' and '.join(missing)}" if missing else ""

    def send(self, attitude: Array, thrust: float) -> None:
        milliseconds = int(1000 * (self.now - (self._began or 0.0))) % 2**32
        quaternion = write_quaternion(attitude, ned=True)
        self._mav.set_attitude_target_send(
            milliseconds, *self._target, _IGNORE_RATES, quaternion, 0, 0, 0, thrust
        )

    def request(self, action: Handover) -> None:
        mode = self.autopilot.handovers[action]
        custom = mav.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        self._command(mav.MAV_CMD_DO_SET_MODE, custom, mode.main, mode.sub)

    def release(self) -> None:
        # In GUIDED this holds the position, where a level attitude drifts. PX4 has a failsafe.
        if self.autopilot is ARDUCOPTER:
            frame = mav.MAV_FRAME_LOCAL_NED
            self._mav.set_position_target_local_ned_send(
                0, *self._target, frame, _ONLY_VELOCITY, *[0.0] * 11
            )

    def close(self) -> None:
        self._port.close()

    def _ping(self, number: int) -> None:
        self._mav.timesync_send(0, self._first_ping + number)

    def _ask_datum(self) -> None:
        if self.autopilot is not UNKNOWN:
            self._command(mav.MAV_CMD_REQUEST_MESSAGE, mav.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN)

    def _command(self, command: int, *values: float) -> None:
        self._mav.command_long_send(*self._target, command, 0, *values, *[0] * (7 - len(values)))

    def _do_chores(self, incomplete: bool) -> None:
        self._chores = self.now
        self._mav.heartbeat_send(
            mav.MAV_TYPE_ONBOARD_CONTROLLER, mav.MAV_AUTOPILOT_INVALID, 0, 0, mav.MAV_STATE_ACTIVE
        )
        # Again now and then, since a ground station may have changed them.
        due = not self.engaged and self.now - self._checked > _RECHECK_SECONDS
        if self.autopilot is UNKNOWN or not (incomplete or due):
            return
        self._checked = self.now
        for name in self.autopilot.parameters:
            self._mav.param_request_read_send(*self._target, name.encode(), -1)

    def _ask_rates(self) -> None:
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
            millivolts = message.voltage_battery % _UNKNOWN_VOLTAGE
            self.charged(message.battery_remaining / 100, millivolts / 1e3)
            enabled = message.onboard_control_sensors_enabled
            self.sensed(enabled, message.onboard_control_sensors_health)
        elif kind == "STATUSTEXT":
            self.said(message.text)
        elif kind == "TIMESYNC" and message.tc1:
            self.gauge.echo(message.ts1 - self._first_ping, self.now)
        elif kind == "GPS_GLOBAL_ORIGIN":
            self.located(_place(message.latitude, message.longitude, message.altitude))
        elif kind == "EXTENDED_SYS_STATE":
            self.airborne.set(message.landed_state > mav.MAV_LANDED_STATE_ON_GROUND, self.now)
        elif kind in _GLITCH:
            self._on_estimator(message, kind)
        elif kind == "GPS_RAW_INT":
            self._on_fix(message)
        elif kind == "ODOMETRY" and self.autopilot is PX4:
            self._on_odometry(message)
        elif kind == "ATTITUDE_QUATERNION":
            self._attitude = message
        elif kind == "LOCAL_POSITION_NED" and self.autopilot is ARDUCOPTER and self._attitude:
            self._on_position(message, self._attitude)

    def _on_heartbeat(self, beat: Any) -> None:
        if beat.autopilot not in _KINDS:
            raise InputError(
                f"System {self._target[0]} on {self.source} is not a multirotor with PX4 or "
                f"ArduCopter (MAV_AUTOPILOT {beat.autopilot}, MAV_TYPE {beat.type}). Check "
                "`vehicle.system_id`, or use `vehicle.stack: ros`."
            )
        self.autopilot = _KINDS[beat.autopilot]
        self.autopilot.check_airframe(beat.type)
        number = beat.custom_mode
        main, sub = (number >> 16 & 0xFF, number >> 24) if self.autopilot is PX4 else (number, 0)
        self.reported(
            armed=bool(beat.base_mode & mav.MAV_MODE_FLAG_SAFETY_ARMED),
            selected=any(main == mode.main for mode in self.autopilot.obeying),
            failsafe=beat.system_status in _FAILSAFES,
            mode=next((mode.name for mode in self.autopilot.modes if mode[1:] == (main, sub)), ""),
        )

    def _on_estimator(self, m: Any, kind: str) -> None:
        self.valid.set(m.flags & _ESTIMATED == _ESTIMATED and m.flags & _LOCATED, self.now)
        # A ratio above 1 is a rejection. That of a sensor which is not in use may be NaN.
        velocity, position, height, compass = (getattr(m, name) > 1 for name in _RATIOS[kind])
        self.judged(
            position=not (position or m.flags & _GLITCH[kind]),
            velocity=not velocity,
            height=not height,
            compass=not compass,
        )

    def _on_fix(self, m: Any) -> None:
        good = m.fix_type >= mav.GPS_FIX_TYPE_3D_FIX
        fix = Fix(_place(m.lat, m.lon, m.alt), m.h_acc / 1e3, m.v_acc / 1e3)
        # ArduCopter repeats the last fix of a receiver that has fallen silent.
        self.received(fix if good else None, is_new=m.time_usec != self._fix_stamp)
        self._fix_stamp = m.time_usec
        if good and self.autopilot is ARDUCOPTER and self._use_gps:
            self.receiver_spread(fix)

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
        self._rates.count()
        covariances = m.pose_covariance, m.velocity_covariance
        self.spread(*([matrix[i] for i in _DIAGONAL] for matrix in covariances))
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
            self._rates.count()
            turn = Rotation.from_rotvec(odometry.rates * age).as_matrix()
            self.measured(replace(odometry, attitude=odometry.attitude @ turn))


def _place(latitude: int, longitude: int, millimetres: int) -> Geodetic:
    return Geodetic(latitude / 1e7, longitude / 1e7, millimetres / 1e3)
