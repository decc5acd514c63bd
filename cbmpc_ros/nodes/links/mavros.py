"""The link to PX4 or ArduCopter through MAVROS, which converts to ROS's frames itself."""

import math
import statistics
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import GetParameters
from sensor_msgs.msg import BatteryState, NavSatFix

from cbmpc_ros.config.vehicle import Handover
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.links.base import Owner, SteadyStamps, TopicLink, from_message, to_message
from cbmpc_ros.nodes.links.topics import import_messages, require_fields
from cbmpc_ros.plants.vehicle.autopilots import ARDUCOPTER, PX4, UNKNOWN
from cbmpc_ros.plants.vehicle.earth import Fix, Geodetic
from cbmpc_ros.plants.vehicle.rates import (
    ESTIMATOR_HZ,
    HEARTBEAT_HZ,
    ODOMETRY_HZ,
    STATUS_RATES,
    RateKeeper,
)

_MEND = "Install it: sudo apt install ros-$ROS_DISTRO-mavros"
_ODOMETRY = "local_position/odom"
_RATES = {
    "LOCAL_POSITION_NED": ODOMETRY_HZ,
    "ATTITUDE_QUATERNION": ODOMETRY_HZ,
    **STATUS_RATES,
}
# MAVROS passes on only PX4's estimator status, and PX4 keeps its heartbeat at 1 Hz.
_OWN_RATES = {
    PX4.name: {"ESTIMATOR_STATUS": ESTIMATOR_HZ},
    ARDUCOPTER.name: {"HEARTBEAT": HEARTBEAT_HZ},
}
_MESSAGE_IDS = {
    "HEARTBEAT": 0,
    "SYS_STATUS": 1,
    "GPS_RAW_INT": 24,
    "ATTITUDE_QUATERNION": 31,
    "LOCAL_POSITION_NED": 32,
    "ESTIMATOR_STATUS": 230,
    "EXTENDED_SYS_STATE": 245,
}
# MAV_STATE: critical, emergency and flight termination.
_FAILSAFES = 5, 6, 8
# Seconds by which MAVROS's time sync may move the stamp of one and the same message.
_SYNC_JITTER = 0.02
_AIRFRAME = "MAV_TYPE"
_PARAMETERS = [*PX4.parameters, *ARDUCOPTER.parameters, _AIRFRAME]
_REQUEST_MESSAGE = 512
_GPS_GLOBAL_ORIGIN = 49
_ESTIMATED = "attitude", "velocity_horiz", "velocity_vert", "pos_vert_abs"
_ESTIMATOR_FIELDS = " ".join(
    f"{part}_status_flag" for part in (*_ESTIMATED, "pos_horiz_rel", "pos_horiz_abs", "gps_glitch")
)
_RETRY_SECONDS = 1.0
_RECHECK_SECONDS = 5.0


class MavrosLink(TopicLink):
    def __init__(self, owner: Owner) -> None:
        self._msg = import_messages("mavros_msgs.msg", "mavros", _MEND)
        self._srv = import_messages("mavros_msgs.srv", "mavros", _MEND)
        places = import_messages("geographic_msgs.msg", "mavros", _MEND)
        require_fields(self._msg.EstimatorStatus, _ESTIMATOR_FIELDS, _MEND)
        require_fields(self._msg.State, "connected armed mode system_status", _MEND)
        super().__init__(owner, UNKNOWN, "/mavros", _ODOMETRY)
        self._subscribe(Odometry, _ODOMETRY, self._on_odometry)
        self._subscribe(self._msg.State, "state", self._on_state)
        self._subscribe(BatteryState, "battery", lambda m: self.charged(m.percentage, m.voltage))
        self.airborne.required = True
        self.airborne.source = self._subscribe(
            self._msg.ExtendedState,
            "extended_state",
            lambda m: self.airborne.set(m.landed_state > m.LANDED_STATE_ON_GROUND, self.now),
        )
        self.valid.source = self._subscribe(
            self._msg.EstimatorStatus, "estimator_status", self._on_estimator
        )
        self.has_fix.source = self._subscribe(NavSatFix, "global_position/raw/fix", self._on_fix)
        self._subscribe(places.GeoPointStamped, "global_position/gp_origin", self._on_origin)
        self._subscribe(self._msg.StatusText, "statustext/recv", lambda m: self.said(m.text))
        # Before 2.6 MAVROS has no such message, and the autopilot's text alone names its geofence.
        if hasattr(self._msg, "SysStatus"):
            self._subscribe(
                self._msg.SysStatus,
                "sys_status",
                lambda m: self.sensed(m.sensors_enabled, m.sensors_health),
            )
        self._syncs = self._subscribe(self._msg.TimesyncStatus, "timesync_status", self._on_sync)
        self._pinged: deque[float] = deque(maxlen=20)
        self._commands = self._client(self._srv.CommandLong, "cmd/command")
        self._rates = RateKeeper(self)
        self._steady = SteadyStamps()
        self._stops = self._advertise(self._msg.PositionTarget, "setpoint_raw/local")
        self._setpoints = self._advertise(self._msg.AttitudeTarget, "setpoint_raw/attitude")
        self._set_mode, self._interval, self._parameters, self._scaling = (
            self._client(kind, name)
            for kind, name in (
                (self._srv.SetMode, "set_mode"),
                (self._srv.MessageInterval, "set_message_interval"),
                (GetParameters, "param/get_parameters"),
                (GetParameters, "setpoint_raw/get_parameters"),
            )
        )
        self._pending: list[tuple[Any, Any]] = []
        self._connected = self._scaled = False
        self._rate_requests: list[Any] = []
        self._asked = self._fix_stamp = self._rates_expire = -math.inf

    def _poll(self) -> str:
        now = self.now
        if not self._connected:
            return f"{self._name('state')} reports no connection to an autopilot"
        lacking = ""
        if self.autopilot is UNKNOWN:
            lacking = f"{self._name('param')} lacks {', '.join(_PARAMETERS[:-1])} so far"
        elif not self._scaled:
            lacking = f"{self._name('setpoint_raw')} has not told its thrust_scaling"
        elif not self._setpoints.get_subscription_count():
            lacking = f"nothing subscribes to {self._setpoints.topic_name}"
        pause = _RETRY_SECONDS if lacking else math.inf if self.engaged else _RECHECK_SECONDS
        if now - self._asked > pause:
            self._asked = now
            self._ask()
        # One round at a time: MAVROS may block on each, and a handover must not wait behind them.
        idle = all(future.done() for future in self._rate_requests) or now > self._rates_expire
        if self.autopilot is not UNKNOWN and idle and self._rates.due():
            self._ask_rates()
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

    def release(self) -> None:
        # In GUIDED this holds the position, where a level attitude drifts. PX4 has a failsafe.
        if self.autopilot is ARDUCOPTER:
            stop = self._msg.PositionTarget
            ignored = "PX", "PY", "PZ", "AFX", "AFY", "AFZ", "YAW", "YAW_RATE"
            mask = sum(getattr(stop, f"IGNORE_{name}") for name in ignored)
            self._stops.publish(stop(coordinate_frame=stop.FRAME_LOCAL_NED, type_mask=mask))

    def _ping(self, number: int) -> None:
        """MAVROS sends its own."""
        if not self.gauge.source and self._node.count_publishers(self._syncs):
            self.gauge.source = f"{self._syncs}, which needs a `timesync_rate`"

    def _ask_datum(self) -> None:
        if self._connected and self._commands.service_is_ready():
            # As a broadcast, for which MAVROS does not block to wait for an acknowledgement.
            request = self._srv.CommandLong.Request(
                broadcast=True, command=_REQUEST_MESSAGE, param1=float(_GPS_GLOBAL_ORIGIN)
            )
            self._commands.remove_pending_request(self._commands.call_async(request))

    def _ask(self) -> None:
        for client, future in self._pending:
            client.remove_pending_request(future)
        self._pending.clear()
        self._call(self._parameters, GetParameters.Request(names=_PARAMETERS), self._on_parameters)
        self._call(self._scaling, GetParameters.Request(names=["thrust_scaling"]), self._on_scaling)

    def _ask_rates(self) -> None:
        for future in self._rate_requests:
            self._interval.remove_pending_request(future)
        kind = self._srv.MessageInterval.Request
        rates = _RATES | _OWN_RATES[self.autopilot.name]
        self._rates_expire = self.now + _RECHECK_SECONDS
        self._rate_requests = [
            self._interval.call_async(
                kind(message_id=_MESSAGE_IDS[name], message_rate=float(hertz))
            )
            for name, hertz in rates.items()
            if self._interval.service_is_ready()
        ]

    def _call(self, client: Any, request: Any, callback: Callable[[Any], None]) -> None:
        if client.service_is_ready():
            future = client.call_async(request)
            guarded = self._owner.guarded(callback)
            future.add_done_callback(lambda done: guarded(done.result()))
            self._pending.append((client, future))

    def _on_odometry(self, message: Odometry) -> None:
        self._rates.count()
        self.measured(self._steady(from_message(message, False, "body", "body")))

    def _on_state(self, state: Any) -> None:
        self._connected = state.connected
        # A lost connection is not the pilot's doing, and says nothing about the mode.
        if state.connected:
            modes = [mode.name for kind in (PX4, ARDUCOPTER) for mode in kind.obeying]
            failsafe = state.system_status in _FAILSAFES
            self.reported(
                armed=state.armed,
                selected=state.mode in modes,
                failsafe=failsafe,
                mode=state.mode * any(state.mode == mode.name for mode in self.autopilot.modes),
            )

    def _on_origin(self, m: Any) -> None:
        self.located(Geodetic(m.position.latitude, m.position.longitude, m.position.altitude))

    def _on_sync(self, m: Any) -> None:
        round_trip = m.round_trip_time_ms / 1e3
        self._pinged.append(_seconds(m.header.stamp) - round_trip)
        # Its pings are not numbered, but they go out on a timer.
        intervals = [later - earlier for earlier, later in pairwise(self._pinged)]
        period = statistics.quantiles(intervals)[0] if len(intervals) > 2 else 0.0
        lost = round(intervals[-1] / period) - 1 if period > 0 else 0
        self.gauge.note(round_trip, max(lost, 0), self.now)

    def _on_estimator(self, m: Any) -> None:
        located = m.pos_horiz_rel_status_flag or m.pos_horiz_abs_status_flag
        self.valid.set(
            located and all(getattr(m, f"{p}_status_flag") for p in _ESTIMATED), self.now
        )
        self.judged(position=not m.gps_glitch_status_flag)

    def _on_fix(self, m: NavSatFix) -> None:
        good = m.status.status >= m.status.STATUS_FIX
        east, _, up = (math.sqrt(max(variance, 0.0)) for variance in m.position_covariance[::4])
        fix = Fix(Geodetic(m.latitude, m.longitude, m.altitude), east, up)
        seconds = _seconds(m.header.stamp)
        # ArduCopter repeats the last fix of a receiver that has fallen silent.
        self.received(fix if good else None, is_new=abs(seconds - self._fix_stamp) > _SYNC_JITTER)
        self._fix_stamp = seconds
        if good and self._owner.config.vehicle.use_gps:
            self.receiver_spread(fix)

    def _on_parameters(self, response: Any) -> None:
        pairs = zip(_PARAMETERS, map(_number, response.values), strict=False)
        values = {name: value for name, value in pairs if not math.isnan(value)}
        for autopilot in (PX4, ARDUCOPTER):
            if values.keys() >= set(autopilot.parameters):
                self.autopilot = autopilot
                self.hover_thrust = autopilot.check(values)
        self.valid.required = self.autopilot is PX4
        if self.autopilot is PX4 and _AIRFRAME in values:
            PX4.check_airframe(int(values[_AIRFRAME]))

    def _on_scaling(self, response: Any) -> None:
        scaling = _number(response.values[0]) if response.values else math.nan
        if scaling != 1:
            effect = "drop every setpoint" if math.isnan(scaling) else "rescale the thrust"
            raise InputError(
                f"The parameter thrust_scaling of {self._name('setpoint_raw')} is {scaling:g}, so "
                f"MAVROS would {effect}. Set it to 1.0 in MAVROS's config."
            )
        self._scaled = True


def _seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec / 1e9)


def _number(value: Any) -> float:
    if value.type == ParameterType.PARAMETER_INTEGER:
        return float(value.integer_value)
    return float(value.double_value) if value.type == ParameterType.PARAMETER_DOUBLE else math.nan
