"""The link to PX4 over uXRCE-DDS."""

import time
from typing import Any

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.vehicle import Handover
from cbmpc_ros.nodes.links.ros import TopicLink
from cbmpc_ros.nodes.links.topics import import_messages, px4_topic
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.vehicles.autopilots import PX4
from cbmpc_ros.vehicles.frames import read_odometry, write_quaternion

_MEND = "Build the branch of github.com/PX4/px4_msgs that matches the firmware, and source it."
_ONBOARD_COMPUTER = 191


class Px4Link(TopicLink):
    """Topic names follow the installed px4_msgs, and the firmware must be heard to use the same."""

    def __init__(self, owner: GraphNode) -> None:
        msg = self._msg = import_messages("px4_msgs.msg", "px4", _MEND)
        odometry = _topic(msg.VehicleOdometry, "out/vehicle_odometry")
        super().__init__(owner, PX4, "/fmu", odometry)
        self._status_topic = _topic(msg.VehicleStatus, "out/vehicle_status")
        self._subscribe(msg.VehicleOdometry, odometry, self._on_odometry)
        self._subscribe(msg.VehicleStatus, self._status_topic, self._on_status)
        self._subscribe(
            msg.BatteryStatus, _topic(msg.BatteryStatus, "out/battery_status"), self._on_battery
        )
        self._publishers = self._modes, self._setpoints, self._commands = tuple(
            self._advertise(kind, _topic(kind, name))
            for kind, name in (
                (msg.OffboardControlMode, "in/offboard_control_mode"),
                (msg.VehicleAttitudeSetpoint, "in/vehicle_attitude_setpoint"),
                (msg.VehicleCommand, "in/vehicle_command"),
            )
        )
        self._address = 1, 1
        self._clock_offset = 0.0

    def poll(self, now: float) -> str:
        # With the mode's topic heard and the setpoints' not, PX4 would sink without a failsafe.
        unheard = [p.topic_name for p in self._publishers if not p.get_subscription_count()]
        if not self.reports:
            unheard.append(self._name(self._status_topic))
        if not unheard:
            return ""
        return f"PX4 is not on {unheard[0]}; check the agent, and that px4_msgs fits the firmware"

    def send(self, attitude: Array, thrust: float) -> None:
        if not self._setpoints.get_subscription_count():
            return
        msg, timestamp = self._msg, self._timestamp()
        self._modes.publish(msg.OffboardControlMode(timestamp=timestamp, attitude=True))
        self._setpoints.publish(
            msg.VehicleAttitudeSetpoint(
                timestamp=timestamp,
                q_d=write_quaternion(attitude, ned=True),
                thrust_body=[0.0, 0.0, -thrust],
            )
        )

    def request(self, action: Handover) -> None:
        mode, kind = PX4.handovers[action], self._msg.VehicleCommand
        self._commands.publish(
            kind(
                timestamp=self._timestamp(),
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

    def _timestamp(self) -> int:
        """Return the time on the clock that PX4 stamps with, synchronised to ours or not."""
        return round(1e6 * (time.monotonic() + self._clock_offset))

    def _on_odometry(self, m: Any) -> None:
        self._clock_offset = m.timestamp / 1e6 - time.monotonic()
        world = {m.POSE_FRAME_NED: m.VELOCITY_FRAME_NED, m.POSE_FRAME_FRD: m.VELOCITY_FRAME_FRD}
        in_body = m.velocity_frame == m.VELOCITY_FRAME_BODY_FRD
        if m.pose_frame in world and (in_body or m.velocity_frame == world[m.pose_frame]):
            self.measured(
                read_odometry(
                    m.timestamp_sample / 1e6,
                    m.position,
                    m.q,
                    m.velocity,
                    m.angular_velocity,
                    ned=True,
                    linear_twist="body" if in_body else "world",
                    resets=m.reset_counter,
                )
            )

    def _on_status(self, m: Any) -> None:
        armed = m.arming_state == m.ARMING_STATE_ARMED
        if armed and m.vehicle_type != m.VEHICLE_TYPE_ROTARY_WING:
            raise InputError("PX4 says that the vehicle is no multirotor. Check its airframe.")
        self._address = m.system_id, m.component_id
        self.reported(armed and m.nav_state == m.NAVIGATION_STATE_OFFBOARD)

    def _on_battery(self, m: Any) -> None:
        if m.connected:
            self.charged(m.remaining)


def _topic(kind: Any, name: str) -> str:
    return px4_topic(name, getattr(kind, "MESSAGE_VERSION", 0))
