"""The link to PX4 over uXRCE-DDS."""

from typing import Any

from cbmpc_ros.config.vehicle import Handover
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.links.base import Owner, SteadyStamps, TopicLink
from cbmpc_ros.nodes.links.topics import import_messages, px4_topic
from cbmpc_ros.plants.vehicle.autopilots import PX4
from cbmpc_ros.plants.vehicle.frames import read_odometry, write_quaternion

_MEND = "Build the branch of github.com/PX4/px4_msgs that matches the firmware, and source it."
_ONBOARD_COMPUTER = 191
_FIX_3D = 3
# PX4 puts its own time in place of this stamp, and drops a setpoint older than the last.
_ON_ARRIVAL = 0


class Px4Link(TopicLink):
    """Topic names follow the installed px4_msgs, and the firmware must be heard to use the same."""

    # The client passes a setpoint on in any mode, where it would fight the pilot's.
    gated = False
    # PX4 sends its status twice a second, and at once when it changes. Two in a row may be lost.
    report_lifetime = 0.6
    report_timeout = 1.7

    def __init__(self, owner: Owner) -> None:
        msg = self._msg = import_messages("px4_msgs.msg", "px4", _MEND)
        odometry = _topic(msg.VehicleOdometry, "out/vehicle_odometry")
        super().__init__(owner, PX4, "/fmu", odometry)
        self._status_topic = _topic(msg.VehicleStatus, "out/vehicle_status")
        self._subscribe(msg.VehicleOdometry, odometry, self._on_odometry)
        self._subscribe(msg.VehicleStatus, self._status_topic, self._on_status)
        self._subscribe(
            msg.BatteryStatus, _topic(msg.BatteryStatus, "out/battery_status"), self._on_battery
        )
        self.valid.required = True
        for flag, kind, name, read in (
            (self.valid, msg.FailsafeFlags, "failsafe_flags", _is_valid),
            (self.fix, msg.SensorGps, "vehicle_gps_position", lambda m: m.fix_type >= _FIX_3D),
            (self.airborne, msg.VehicleLandDetected, "vehicle_land_detected", self._is_airborne),
            (self.consistent, msg.EstimatorStatusFlags, "estimator_status_flags", _is_aided),
        ):
            flag.source = self._subscribe(
                kind,
                _topic(kind, f"out/{name}"),
                lambda m, flag=flag, read=read: flag.set(read(m), self.now),
            )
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
        self.offer(attitude, thrust)
        self._setpoints.publish(
            self._msg.VehicleAttitudeSetpoint(
                timestamp=_ON_ARRIVAL,
                q_d=write_quaternion(attitude, ned=True),
                thrust_body=[0.0, 0.0, -thrust],
            )
        )

    def request(self, action: Handover) -> None:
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
        self.reported(
            armed=armed, selected=m.nav_state == m.NAVIGATION_STATE_OFFBOARD, failsafe=m.failsafe
        )
        # Firmware before 1.16 does not send the land detector's own message.
        if not self._detects_landing:
            self.airborne.set(m.takeoff_time > 0, self.now)

    def _is_airborne(self, m: Any) -> bool:
        self._detects_landing = True
        return not (m.landed or m.maybe_landed)

    def _on_battery(self, m: Any) -> None:
        if m.connected:
            self.charged(m.remaining, m.voltage_v)


def _is_valid(m: Any) -> bool:
    parts = "attitude", "local_position", "local_velocity", "local_altitude"
    return not any(getattr(m, f"{part}_invalid") for part in parts)


def _is_aided(m: Any) -> bool:
    return not (m.cs_inertial_dead_reckoning or getattr(m, "reject_hor_pos", False))


def _topic(kind: Any, name: str) -> str:
    return px4_topic(name, getattr(kind, "MESSAGE_VERSION", 0))
