"""These need the real mavros_msgs, whose classes refuse a wrong field name or type."""

import math

import pytest
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import Parameter
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import BatteryState, NavSatFix
from vehicles.rig import steady
from vehicles.ros_rig import (
    Bridge,
    assert_flies_and_hands_over,
    assert_gives_up_without_gps,
    assert_measures_a_poor_link_and_brakes_after_a_dropout,
    assert_minds_a_new_origin,
    assert_names_the_autopilots_geofence,
)

from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.links.mavros import MavrosLink

msg = pytest.importorskip("mavros_msgs.msg", reason="mavros_msgs is not installed")
srv = pytest.importorskip("mavros_msgs.srv")
places = pytest.importorskip("geographic_msgs.msg")


class MavrosBridge(Bridge):
    def __init__(self, probe, rig):
        super().__init__(probe, rig)
        state, px4 = msg.State, rig.autopilot.kind == "px4"
        names = (
            ("PX4_POSITION", "PX4_OFFBOARD", "PX4_LOITER", "PX4_LAND", "PX4_RTL")
            if px4
            else [f"APM_COPTER_{name}" for name in ("LOITER", "GUIDED", "BRAKE", "LAND", "RTL")]
        )
        names = [getattr(state, f"MODE_{name}") for name in names]
        self.modes = dict(zip(("pilot", "external", "hold", "land", "return"), names, strict=True))
        self.silent_from = math.inf
        self.scaling, self.streams = {"thrust_scaling": 1.0}, set()
        self.listen(msg.AttitudeTarget, "/mavros/setpoint_raw/attitude", self.on_target)
        serve = self.node.create_service
        serve(srv.SetMode, "/mavros/set_mode", self.on_mode)
        serve(srv.MessageInterval, "/mavros/set_message_interval", self.on_interval)
        serve(srv.CommandLong, "/mavros/cmd/command", self.on_command)
        serve(GetParameters, "/mavros/param/get_parameters", answer(rig.autopilot.parameters))
        serve(GetParameters, "/mavros/setpoint_raw/get_parameters", answer(self.scaling))

    def on_target(self, m):
        assert m.type_mask == 7
        q = m.orientation
        self.autopilot.offer(Rotation.from_quat([q.x, q.y, q.z, q.w]).as_euler("xyz"), m.thrust)

    def on_mode(self, request, response):
        (mode,) = (mode for mode, name in self.modes.items() if name == request.custom_mode)
        response.mode_sent = self.autopilot.switch(mode)
        return response

    def on_command(self, request, response):
        assert (request.command, request.param1) == (512, 49)
        origin = places.GeoPointStamped()
        place = origin.position
        place.latitude, place.longitude, place.altitude = self.autopilot.estimator.datum
        self.send("/mavros/global_position/gp_origin", origin)
        return response

    def on_interval(self, request, response):
        self.streams.add(request.message_id)
        return response

    def publish(self, reading):
        milliseconds, autopilot = round(1000 * reading.time), self.autopilot
        if milliseconds % (1000 if autopilot.kind == "px4" else 100) == 0:
            state = msg.State(connected=True, armed=True, mode=self.modes[autopilot.mode])
            state.system_status = 5 if autopilot.failsafe else 4
            self.send("/mavros/state", state)
            self.send("/mavros/battery", BatteryState(percentage=autopilot.airframe.battery))
        if milliseconds % 100 == 0:
            self.send(
                "/mavros/extended_state", msg.ExtendedState(landed_state=2 - autopilot.landed)
            )
            fix = NavSatFix()
            fix.header.stamp.sec, fix.header.stamp.nanosec = divmod(
                min(milliseconds, self.silent_from) * 10**6, 10**9
            )
            fix.status.status = 0 if autopilot.estimator.has_fix else -1
            fix.latitude, fix.longitude, fix.altitude = autopilot.estimator.fix()
            fix.position_covariance[::4] = 0.15**2
            self.send("/mavros/global_position/raw/fix", fix)
            fence = 1 << 20
            health = msg.SysStatus(
                sensors_enabled=fence, sensors_health=fence * (not autopilot.breached)
            )
            self.send("/mavros/sys_status", health)
            round_trip = autopilot.delay + autopilot.radio.round_trip
            sync = msg.TimesyncStatus(round_trip_time_ms=1e3 * round_trip)
            sync.header.stamp.sec, sync.header.stamp.nanosec = divmod(milliseconds * 10**6, 10**9)
            self.send("/mavros/timesync_status", sync)
        if milliseconds % 100 == 20 and autopilot.kind == "px4":
            parts = "attitude", "velocity_horiz", "velocity_vert", "pos_horiz_rel", "pos_vert_abs"
            flags = {f"{part}_status_flag": autopilot.estimator.valid for part in parts}
            self.send("/mavros/estimator_status", msg.EstimatorStatus(**flags))
        if not self.streams >= {31, 32}:
            return
        m, attitude = Odometry(), Rotation.from_euler("xyz", reading.angles)
        m.header.stamp.sec, m.header.stamp.nanosec = divmod(milliseconds * 10**6, 10**9)
        for target, values in (
            (m.pose.pose.position, reading.position),
            (m.pose.pose.orientation, attitude.as_quat()),
            (m.twist.twist.linear, attitude.inv().apply(reading.velocity)),
            (m.twist.twist.angular, reading.rates),
        ):
            for axis, value in zip("xyzw", values.tolist(), strict=False):
                setattr(target, axis, value)
        self.send("/mavros/local_position/odom", m)


def answer(values):
    def respond(request, response):
        response.values = [
            Parameter(name, value=values.get(name)).get_parameter_value() for name in request.names
        ]
        return response

    return respond


@pytest.fixture
def mavros(rig, probe):
    def connect(rig):
        bridge = MavrosBridge(probe, rig)
        return MavrosLink(bridge.member), bridge

    return lambda kind="px4": rig(kind, connect=connect)


@pytest.mark.parametrize("kind", ["px4", "arducopter"])
def test_the_hummingbird_flies_through_mavross_messages(mavros, kind):
    rig = mavros(kind)
    assert_flies_and_hands_over(rig)
    assert rig.link.autopilot.boosts == (kind == "arducopter")


@pytest.mark.parametrize(("value", "effect"), [(math.nan, "drop every"), (0.5, "rescale")])
def test_a_thrust_scaling_other_than_one_is_refused(mavros, value, effect):
    rig = mavros()
    rig.server.scaling["thrust_scaling"] = value
    with pytest.raises(InputError, match=f"thrust_scaling.*{effect}.*Set it to 1.0"):
        rig.wait(5)


def test_arducopter_that_would_read_thrust_as_a_climb_rate_is_refused(mavros):
    rig = mavros("arducopter")
    rig.autopilot.parameters["GUID_OPTIONS"] = 0
    with pytest.raises(InputError, match="climb rate"):
        rig.wait(5)


@pytest.mark.parametrize("kind", ["px4", "arducopter"])
def test_the_loss_of_gps_is_heard_through_mavros(mavros, kind):
    assert_gives_up_without_gps(mavros(kind))


def test_an_airframe_whose_thrust_px4_would_drop_is_refused(mavros):
    rig = mavros()
    rig.autopilot.parameters["MAV_TYPE"] = 29
    with pytest.raises(InputError, match="MAV_TYPE 29"):
        rig.wait(5)


def test_a_fix_that_is_only_repeated_counts_as_lost(mavros):
    rig = mavros("arducopter")
    rig.policy = steady(rig.model)
    rig.begin(3)
    rig.server.silent_from = round(1000 * rig.airframe.time)
    rig.until(lambda: rig.traces, 1.3)
    assert rig.traces[0].outcome == "bad estimate"


def test_a_poor_link_is_measured_through_mavros(mavros):
    assert_measures_a_poor_link_and_brakes_after_a_dropout(mavros("arducopter"))


def test_a_new_origin_is_heard_through_mavros(mavros):
    assert_minds_a_new_origin(mavros())


def test_arducopters_geofence_is_named_through_mavros(mavros):
    assert_names_the_autopilots_geofence(mavros("arducopter"))
