"""The link to PX4 over uXRCE-DDS."""

from collections.abc import Callable
from typing import Any

from cbmpc_ros.config.vehicle import Handover
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.links.base import Owner, SteadyStamps, TopicLink
from cbmpc_ros.nodes.links.topics import import_messages, px4_topic, require_fields
from cbmpc_ros.plants.vehicle.autopilots import PX4
from cbmpc_ros.plants.vehicle.earth import Fix, Geodetic
from cbmpc_ros.plants.vehicle.frames import read_odometry, write_quaternion

_MEND = "Build the branch of github.com/PX4/px4_msgs that matches the firmware, and source it."
_ONBOARD_COMPUTER = 191
_FIX_3D = 3
# PX4 puts its own time in place of this stamp, and drops a setpoint older than the last.
_ON_ARRIVAL = 0
_NAME_BYTES = 50
# By sensor, the flags that say that the estimator rejects it: up to PX4 1.17, and from 1.18 on.
_REJECTIONS = {
    "position": "reject_hor_pos|cs_gnss_fault",
    "velocity": "reject_hor_vel|cs_gnss_fault",
    "height": "reject_ver_pos|cs_gnss_hgt_fault",
    "compass": "reject_yaw|cs_mag_fault",
}
# All that is read or written, by message.
_FIELDS = {
    "VehicleOdometry": "timestamp_sample pose_frame position q velocity_frame velocity "
    "angular_velocity position_variance velocity_variance reset_counter",
    "VehicleStatus": "timestamp arming_state nav_state vehicle_type system_id component_id "
    "failsafe takeoff_time",
    "VehicleControlMode": "timestamp flag_control_offboard_enabled",
    "VehicleLocalPosition": "xy_global z_global ref_lat ref_lon ref_alt",
    "VehicleLandDetected": "landed maybe_landed",
    "BatteryStatus": "connected remaining voltage_v",
    "SensorGps": "fix_type eph epv latitude_deg|lat longitude_deg|lon altitude_msl_m|alt",
    "FailsafeFlags": "attitude_invalid local_position_invalid local_velocity_invalid "
    "local_altitude_invalid geofence_breached|primary_geofence_breached",
    "EstimatorStatusFlags": " ".join(["cs_inertial_dead_reckoning", *_REJECTIONS.values()]),
    "OffboardControlMode": "attitude",
    "VehicleAttitudeSetpoint": "q_d thrust_body",
}
# By the end of the name of `nav_state`'s constant.
_MODES = {
    "AUTO_LOITER": "AUTO.LOITER",
    "AUTO_RTL": "AUTO.RTL",
    "AUTO_LAND": "AUTO.LAND",
    "DESCEND": "AUTO.LAND",
    "AUTO_PRECLAND": "AUTO.PRECLAND",
}


class Px4Link(TopicLink):
    """Topic names follow the installed px4_msgs, and the firmware must be heard to use the same."""

    # The client passes a setpoint on in any mode, where it would fight the pilot's.
    gated = False
    # PX4 sends its status twice a second. Two in a row may be lost.
    report_timeout = 1.7

    def __init__(self, owner: Owner) -> None:
        msg = self._msg = import_messages("px4_msgs.msg", "px4", _MEND)
        for name, fields in _FIELDS.items():
            if not hasattr(msg, name):
                raise InputError(f"The installed px4_msgs has no message {name}. {_MEND}")
            require_fields(getattr(msg, name), fields, _MEND)
        odometry = _topic(msg.VehicleOdometry, "out/vehicle_odometry")
        super().__init__(owner, PX4, "/fmu", odometry)
        self._status_topic = _topic(msg.VehicleStatus, "out/vehicle_status")
        self._subscribe(msg.VehicleOdometry, odometry, self._on_odometry)
        self._subscribe(msg.VehicleStatus, self._status_topic, self._on_status)
        self._listen(msg.VehicleControlMode, "vehicle_control_mode", self._on_control_mode)
        self._listen(msg.VehicleLocalPosition, "vehicle_local_position", self._on_local_position)
        self._listen(msg.BatteryStatus, "battery_status", self._on_battery)
        self._listen(msg.EstimatorStatusFlags, "estimator_status_flags", self._on_estimator)
        self.valid.required = True
        self.valid.source = self._listen(msg.FailsafeFlags, "failsafe_flags", self._on_flags)
        self.has_fix.source = self._listen(msg.SensorGps, "vehicle_gps_position", self._on_fix)
        landing = msg.VehicleLandDetected, "vehicle_land_detected", self._on_landing
        self.airborne.source = self._listen(*landing)
        self._pings = None
        # Firmware before 1.15 answers no such question.
        if kind := getattr(msg, "MessageFormatRequest", None):
            self._pings = self._advertise(kind, _topic(kind, "in/message_format_request"))
            pongs = msg.MessageFormatResponse, "message_format_response", self._on_pong
            self._pongs = self._listen(*pongs)
        states = msg.VehicleStatus
        self._mode_names = {getattr(states, f"NAVIGATION_STATE_{k}"): v for k, v in _MODES.items()}
        self._status_stamp = 0
        self._overridden = False
        self._detects_landing = False
        self._publishers = self._modes, self._setpoints, self._commands = tuple(
            self._advertise(kind, _topic(kind, name))
            for kind, name in (
                (msg.OffboardControlMode, "in/offboard_control_mode"),
                (msg.VehicleAttitudeSetpoint, "in/vehicle_attitude_setpoint"),
                (msg.VehicleCommand, "in/vehicle_command"),
            )
        )
        self._address = (1, 1)
        self._steady = SteadyStamps()

    def _listen(self, kind: Any, name: str, callback: Callable[[Any], None]) -> str:
        return self._subscribe(kind, _topic(kind, f"out/{name}"), callback)

    def _poll(self) -> str:
        # With the mode's topic heard and the setpoints' not, PX4 would sink without a failsafe.
        unheard = [p.topic_name for p in self._publishers if not p.get_subscription_count()]
        if not self.reports:
            unheard.append(self._name(self._status_topic))
        if not unheard:
            return ""
        return f"PX4 is not on {unheard[0]}; check the agent, and that px4_msgs fits the firmware"

    def offer(self, attitude: Array, thrust: float) -> None:
        """PX4 allows the switch on this message alone, which acts in no mode."""
        if self._setpoints.get_subscription_count():
            self._modes.publish(self._msg.OffboardControlMode(timestamp=_ON_ARRIVAL, attitude=True))

    def send(self, attitude: Array, thrust: float) -> None:
        if self._overridden:
            return
        self.offer(attitude, thrust)
        self._setpoints.publish(
            self._msg.VehicleAttitudeSetpoint(
                timestamp=_ON_ARRIVAL,
                q_d=write_quaternion(attitude, ned=True),
                thrust_body=[0.0, 0.0, -thrust],
            )
        )

    def request(self, action: Handover) -> None:
        if self._overridden:
            return
        mode = PX4.handovers[action]
        kind = self._msg.VehicleCommand
        self._commands.publish(
            kind(
                timestamp=_ON_ARRIVAL,
                command=kind.VEHICLE_CMD_DO_SET_MODE,
                param1=1.0,
                param2=float(mode.main),
                param3=float(mode.sub),
                target_system=self._address[0],
                target_component=self._address[1],
                source_system=self._address[0],
                source_component=_ONBOARD_COMPUTER,
                from_external=True,
            )
        )

    def _ping(self, number: int) -> None:
        """PX4's client answers a question about a message's format, and repeats the name asked."""
        if self._pings and self._pings.get_subscription_count():
            self.gauge.source = self._pongs
            kind = self._msg.MessageFormatRequest
            name = list(str(number).encode().ljust(_NAME_BYTES, b"\0"))
            self._pings.publish(
                kind(protocol_version=kind.LATEST_PROTOCOL_VERSION, topic_name=name)
            )

    def _on_pong(self, m: Any) -> None:
        name = bytes(m.topic_name).rstrip(b"\0")
        if name.isdigit():
            self.gauge.echo(int(name), self.now)

    def _on_odometry(self, m: Any) -> None:
        self.spread(list(m.position_variance), list(m.velocity_variance))
        world = {m.POSE_FRAME_NED: m.VELOCITY_FRAME_NED, m.POSE_FRAME_FRD: m.VELOCITY_FRAME_FRD}
        in_body = m.velocity_frame == m.VELOCITY_FRAME_BODY_FRD
        if m.pose_frame in world and (in_body or m.velocity_frame == world[m.pose_frame]):
            odometry = read_odometry(
                m.timestamp_sample / 1e6,
                m.position,
                m.q,
                m.velocity,
                m.angular_velocity,
                ned=True,
                linear_twist="body" if in_body else "world",
                resets=m.reset_counter,
            )
            self.measured(self._steady(odometry))

    def _on_status(self, m: Any) -> None:
        armed = m.arming_state == m.ARMING_STATE_ARMED
        if armed and m.vehicle_type != m.VEHICLE_TYPE_ROTARY_WING:
            raise InputError("PX4 says that the vehicle is no multirotor. Check its airframe.")
        self._address = m.system_id, m.component_id
        self._status_stamp = m.timestamp
        self._overridden = False
        self.reported(
            armed=armed,
            selected=m.nav_state == m.NAVIGATION_STATE_OFFBOARD,
            failsafe=m.failsafe,
            mode=self._mode_names.get(m.nav_state, ""),
        )
        # Firmware before 1.16 does not send the land detector's own message.
        if not self._detects_landing:
            self.airborne.set(m.takeoff_time > 0, self.now)

    def _on_control_mode(self, m: Any) -> None:
        """Newer PX4 holds a change of its status back for up to 0.2 s, and this for 0.02 s.

        Setpoints fight the pilot meanwhile, so they and any request stop on this.
        """
        self._overridden = m.timestamp >= self._status_stamp and not m.flag_control_offboard_enabled

    def _on_local_position(self, m: Any) -> None:
        if m.xy_global and m.z_global:
            self.located(Geodetic(m.ref_lat, m.ref_lon, m.ref_alt))

    def _on_landing(self, m: Any) -> None:
        self._detects_landing = True
        self.airborne.set(not (m.landed or m.maybe_landed), self.now)

    def _on_flags(self, m: Any) -> None:
        parts = "attitude", "local_position", "local_velocity", "local_altitude"
        self.valid.set(not any(getattr(m, f"{part}_invalid") for part in parts), self.now)
        if _any_of(m, "geofence_breached|primary_geofence_breached"):
            self.breached = self.now

    def _on_estimator(self, m: Any) -> None:
        accepted = {sensor: not _any_of(m, flags) for sensor, flags in _REJECTIONS.items()}
        accepted["position"] &= not m.cs_inertial_dead_reckoning
        self.judged(**accepted)

    def _on_fix(self, m: Any) -> None:
        if hasattr(m, "latitude_deg"):
            place = Geodetic(m.latitude_deg, m.longitude_deg, m.altitude_msl_m)
        else:
            # Before 1.15 they are whole numbers, as in MAVLink.
            place = Geodetic(m.lat / 1e7, m.lon / 1e7, m.alt / 1e3)
        self.received(Fix(place, m.eph, m.epv) if m.fix_type >= _FIX_3D else None)

    def _on_battery(self, m: Any) -> None:
        if m.connected:
            self.charged(m.remaining, m.voltage_v)


def _any_of(message: Any, names: str) -> bool:
    """Say whether one of these flags is set. `require_fields` has seen to it that one is there."""
    return any(getattr(message, name) for name in names.split("|") if hasattr(message, name))


def _topic(kind: Any, name: str) -> str:
    return px4_topic(name, getattr(kind, "MESSAGE_VERSION", 0))
