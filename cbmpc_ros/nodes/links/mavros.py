"""The link to PX4 or ArduCopter through MAVROS, which converts to ROS's frames itself."""

import math
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import GetParameters
from sensor_msgs.msg import BatteryState

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.vehicle import Handover
from cbmpc_ros.nodes.links.ros import TopicLink, from_message, to_message
from cbmpc_ros.nodes.links.topics import import_messages
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.vehicles.autopilots import ARDUCOPTER, PX4, UNKNOWN

_MEND = "Install it: sudo apt install ros-$ROS_DISTRO-mavros"
_ODOMETRY = "local_position/odom"
# Hertz by MAVLink message id: HEARTBEAT, SYS_STATUS, ATTITUDE_QUATERNION, LOCAL_POSITION_NED.
# PX4 keeps its heartbeat at 1 Hz whatever is asked.
_RATES = {0: 10.0, 1: 1.0, 31: 50.0, 32: 50.0}
_PARAMETERS = [*PX4.parameters, *ARDUCOPTER.parameters]
_RETRY_SECONDS, _RECHECK_SECONDS = 1.0, 5.0


class MavrosLink(TopicLink):
    def __init__(self, owner: GraphNode) -> None:
        self._msg = import_messages("mavros_msgs.msg", "mavros", _MEND)
        self._srv = import_messages("mavros_msgs.srv", "mavros", _MEND)
        super().__init__(owner, UNKNOWN, "/mavros", _ODOMETRY)
        self._subscribe(Odometry, _ODOMETRY, self._on_odometry)
        self._subscribe(self._msg.State, "state", self._on_state)
        self._subscribe(BatteryState, "battery", lambda m: self.charged(m.percentage))
        self._setpoints = self._advertise(self._msg.AttitudeTarget, "setpoint_raw/attitude")
        self._set_mode, self._interval, self._parameters, self._scaling = (
            self._node.create_client(kind, f"{self._prefix}/{name}")
            for kind, name in (
                (self._srv.SetMode, "set_mode"),
                (self._srv.MessageInterval, "set_message_interval"),
                (GetParameters, "param/get_parameters"),
                (GetParameters, "setpoint_raw/get_parameters"),
            )
        )
        self._pending: list[tuple[Any, Any]] = []
        self._connected = self._scaled = self._streaming = self._rates_set = False
        self._asked = -math.inf

    def poll(self, now: float) -> str:
        if not self._connected:
            return f"{self._name('state')} reports no connection to an autopilot"
        lacking = ""
        if self.autopilot is UNKNOWN:
            lacking = f"{self._name('param')} lacks {', '.join(_PARAMETERS)} so far"
        elif not self._scaled:
            lacking = f"{self._name('setpoint_raw')} has not told its thrust_scaling"
        elif not self._setpoints.get_subscription_count():
            lacking = f"nothing subscribes to {self._setpoints.topic_name}"
        pause = _RETRY_SECONDS if lacking else math.inf if self.engaged else _RECHECK_SECONDS
        if now - self._asked > pause:
            self._asked = now
            self._ask()
        return lacking

    def send(self, attitude: Array, thrust: float) -> None:
        target = self._msg.AttitudeTarget(orientation=to_message(attitude, False), thrust=thrust)
        target.header.stamp = self._node.get_clock().now().to_msg()
        target.type_mask = (
            target.IGNORE_ROLL_RATE | target.IGNORE_PITCH_RATE | target.IGNORE_YAW_RATE
        )
        self._setpoints.publish(target)

    def request(self, action: Handover) -> None:
        mode = self.autopilot.handovers[action].name
        self._set_mode.call_async(self._srv.SetMode.Request(custom_mode=mode))

    def _ask(self) -> None:
        for client, future in self._pending:
            client.remove_pending_request(future)
        self._pending.clear()
        self._call(self._parameters, GetParameters.Request(names=_PARAMETERS), self._on_parameters)
        self._call(self._scaling, GetParameters.Request(names=["thrust_scaling"]), self._on_scaling)
        streaming, self._streaming = self._streaming, False
        # Sparingly: MAVROS may block on each of these, and a handover must not wait behind them.
        if self.engaged or (streaming and self._rates_set):
            return
        self._rates_set = self._interval.service_is_ready()
        for number, hertz in _RATES.items():
            request = self._srv.MessageInterval.Request(message_id=number, message_rate=hertz)
            self._call(self._interval, request, lambda _: None)

    def _call(self, client: Any, request: Any, callback: Callable[[Any], None]) -> None:
        if client.service_is_ready():
            future, guarded = client.call_async(request), self._owner.guarded(callback)
            future.add_done_callback(lambda done: guarded(done.result()))
            self._pending.append((client, future))

    def _on_odometry(self, message: Odometry) -> None:
        self._streaming = True
        self.measured(from_message(message, False, "body", "body"))

    def _on_state(self, state: Any) -> None:
        self._connected = state.connected
        # A lost connection is not the pilot's doing, and says nothing about the mode.
        if state.connected:
            modes = [mode.name for kind in (PX4, ARDUCOPTER) for mode in kind.obeying]
            self.reported(state.armed and state.mode in modes)

    def _on_parameters(self, response: Any) -> None:
        pairs = zip(_PARAMETERS, map(_number, response.values), strict=False)
        values = {name: value for name, value in pairs if not math.isnan(value)}
        for autopilot in (PX4, ARDUCOPTER):
            if values.keys() >= set(autopilot.parameters):
                self.autopilot, self.hover_thrust = autopilot, autopilot.check(values)

    def _on_scaling(self, response: Any) -> None:
        scaling = _number(response.values[0]) if response.values else math.nan
        if scaling != 1:
            effect = "drop every setpoint" if math.isnan(scaling) else "rescale the thrust"
            raise InputError(
                f"The parameter thrust_scaling of {self._name('setpoint_raw')} is {scaling:g}, so "
                f"MAVROS would {effect}. Set it to 1.0 in MAVROS's config."
            )
        self._scaled = True


def _number(value: Any) -> float:
    if value.type == ParameterType.PARAMETER_INTEGER:
        return float(value.integer_value)
    return float(value.double_value) if value.type == ParameterType.PARAMETER_DOUBLE else math.nan
