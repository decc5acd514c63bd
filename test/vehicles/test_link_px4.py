"""These need the real px4_msgs, whose classes refuse a wrong field name or type."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from vehicles.rig import steady
from vehicles.ros_rig import (
    Bridge,
    assert_flies_and_hands_over,
    assert_gives_up_without_gps,
    assert_measures_a_poor_link_and_brakes_after_a_dropout,
    assert_minds_a_new_origin,
    assert_names_the_autopilots_geofence,
    member,
)

from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.links.px4 import Px4Link
from cbmpc_ros.plants.vehicle.supervisor import Stage

msg = pytest.importorskip("px4_msgs.msg", reason="px4_msgs is not installed")


def topic(name, kind, ahead=0):
    version = getattr(kind, "MESSAGE_VERSION", 0) + ahead
    return f"/fmu/{name}" + f"_v{version}" * (version > 0)


def mirrored(angles):
    return np.array([angles[0], -angles[1], math.pi / 2 - angles[2]])


class Px4Bridge(Bridge):
    def __init__(self, probe, rig, ahead):
        super().__init__(probe, rig)
        self.modes, self.commanded, self.epoch, kind = [], 0, 0, msg.VehicleAttitudeSetpoint
        rig.autopilot.gated = False
        self.setpoints = self.listen(
            kind, topic("in/vehicle_attitude_setpoint", kind, ahead), self.on_setpoint
        )
        self.listen(msg.OffboardControlMode, "/fmu/in/offboard_control_mode", self.on_mode)
        kind = msg.VehicleCommand
        self.listen(kind, topic("in/vehicle_command", kind), self.on_command)
        self.listen(msg.MessageFormatRequest, "/fmu/in/message_format_request", self.on_question)
        self.holds_status_back, self.rejection = False, {}

    def on_question(self, m):
        answer = msg.MessageFormatResponse(topic_name=m.topic_name)
        self.send("/fmu/out/message_format_response", answer, self.autopilot.delay)

    def on_mode(self, m):
        self.modes.append(m)
        self.autopilot.keep_alive()

    def on_setpoint(self, m):
        self.commanded += 1
        if self.modes and self.modes[-1].attitude and not self.modes[-1].position:
            angles = Rotation.from_quat(np.roll(m.q_d, -1)).as_euler("xyz")
            self.autopilot.offer(mirrored(angles), -float(m.thrust_body[2]))

    def on_command(self, m):
        assert (m.command, m.param1, m.param2, m.target_system) == (176, 1, 4, 7)
        self.autopilot.switch({3: "hold", 6: "land"}[m.param3])

    def publish(self, reading):
        time, autopilot = round(1e6 * reading.time), self.autopilot
        q = Rotation.from_euler("xyz", mirrored(reading.angles)).as_quat()
        position, velocity = ([v[1], v[0], -v[2]] for v in (reading.position, reading.velocity))
        odometry = msg.VehicleOdometry(
            timestamp=time,
            timestamp_sample=time + self.epoch,
            pose_frame=1,
            velocity_frame=1,
            position=position,
            velocity=velocity,
            q=np.roll(q, 1).tolist(),
            angular_velocity=(reading.rates * (1, -1, -1)).tolist(),
            reset_counter=autopilot.estimator.resets,
        )
        self.send(topic("out/vehicle_odometry", msg.VehicleOdometry), odometry)
        external = autopilot.mode == "external"
        if time % 40_000 == 0:
            mode = msg.VehicleControlMode(timestamp=time, flag_control_offboard_enabled=external)
            self.send("/fmu/out/vehicle_control_mode", mode)
        if time % 200_000 == 100_000:
            origin = dict(
                zip(("ref_lat", "ref_lon", "ref_alt"), autopilot.estimator.datum, strict=True)
            )
            local = msg.VehicleLocalPosition(xy_global=True, z_global=True, **origin)
            self.send(topic("out/vehicle_local_position", msg.VehicleLocalPosition), local)
            self.send("/fmu/out/estimator_status_flags", msg.EstimatorStatusFlags(**self.rejection))
        if time % 200_000 == 0 and not self.holds_status_back:
            status = msg.VehicleStatus(
                timestamp=time,
                arming_state=2,
                nav_state={"external": 14, "return": 5}.get(autopilot.mode, 4),
                vehicle_type=msg.VehicleStatus.VEHICLE_TYPE_ROTARY_WING,
                system_id=7,
                component_id=1,
                takeoff_time=1,
                failsafe=autopilot.failsafe,
            )
            self.send(topic("out/vehicle_status", msg.VehicleStatus), status)
            flags = msg.FailsafeFlags(
                local_position_invalid=not autopilot.estimator.valid,
                geofence_breached=autopilot.breached,
            )
            self.send(topic("out/failsafe_flags", msg.FailsafeFlags), flags)
            names = "latitude_deg", "longitude_deg", "altitude_msl_m"
            place = dict(zip(names, autopilot.estimator.fix(), strict=True))
            fix = msg.SensorGps(fix_type=3 * autopilot.estimator.has_fix, eph=0.9, epv=1.8, **place)
            self.send(topic("out/vehicle_gps_position", msg.SensorGps), fix)
            battery = msg.BatteryStatus(connected=True, remaining=autopilot.airframe.battery)
            self.send(topic("out/battery_status", msg.BatteryStatus), battery)


@pytest.fixture
def px4(rig, probe):
    def make(ahead=0, **overrides):
        def connect(rig):
            bridge = Px4Bridge(probe, rig, ahead)
            return Px4Link(bridge.member), bridge

        return rig(connect=connect, **overrides)

    return make


def test_the_hummingbird_flies_through_px4s_messages(px4):
    assert_flies_and_hands_over(px4(vehicle__origin=[5, 6, 7]))


def test_firmware_on_another_version_of_the_setpoint_topic_gets_no_offboard_signal(px4):
    rig = px4(ahead=1)
    rig.prepare()
    rig.wait(2)
    assert rig.supervisor.stage is Stage.WAITING and not rig.server.modes
    assert "PX4 is not on /fmu/in/vehicle_attitude_setpoint" in rig.supervisor.advice


def test_an_estimator_reset_makes_px4_hold(px4):
    rig = px4(vehicle__start_tolerance=2)
    rig.begin(1)
    rig.autopilot.estimator.resets += 1
    rig.autopilot.estimator.origin[0] += 0.1
    rig.until(lambda: rig.autopilot.mode == "hold" and rig.traces, 1.5)
    assert rig.traces[0].outcome == "position jump"


def test_before_the_switch_px4_gets_its_signal_and_no_setpoint(px4):
    rig = px4()
    rig.prepare()
    rig.wait(2.5)
    assert rig.supervisor.stage is Stage.STANDBY
    assert len(rig.server.modes) > 50 and not rig.server.commanded


def test_the_loss_of_gps_is_heard_over_dds(px4):
    assert_gives_up_without_gps(px4())


def test_a_restart_of_px4s_time_sync_aborts_nothing(px4):
    rig = px4()
    rig.policy = steady(rig.model)
    rig.begin(1)
    for rig.server.epoch in (1_800_000_000 * 10**6, 0):
        rig.wait(0.5)
    assert rig.supervisor.stage is Stage.FLYING and rig.step == 11


def test_a_poor_link_is_measured_over_dds(px4):
    assert_measures_a_poor_link_and_brakes_after_a_dropout(px4())


def test_a_new_origin_is_heard_over_dds(px4):
    assert_minds_a_new_origin(px4())


def test_px4s_geofence_is_named_over_dds(px4):
    assert_names_the_autopilots_geofence(px4())


def test_a_rejected_position_is_heard_in_this_versions_own_flag(px4):
    rig = px4()
    rig.begin(1)
    fields = msg.EstimatorStatusFlags.get_fields_and_field_types()
    rig.policy = steady(rig.model)
    rig.server.rejection = {
        "reject_hor_pos" if "reject_hor_pos" in fields else "cs_gnss_fault": True
    }
    rig.until(lambda: rig.traces, 1.3)
    assert "rejecting its position" in rig.warnings[0]


def test_setpoints_stop_for_a_pilot_whom_the_status_has_not_yet_told_of(px4):
    rig = px4()
    rig.policy = steady(rig.model)
    rig.begin(1)
    rig.server.holds_status_back = True
    rig.autopilot.switch("pilot")
    rig.wait(0.1)
    commanded = rig.server.commanded
    rig.supervisor.stop()
    rig.wait(1)
    assert (rig.server.commanded, rig.autopilot.mode) == (commanded, "pilot")


def test_a_px4_msgs_without_any_flag_for_a_rejected_position_is_refused(probe, monkeypatch):
    kind = msg.EstimatorStatusFlags
    fields = kind.get_fields_and_field_types()
    left = {name: fields[name] for name in fields.keys() - {"reject_hor_pos", "cs_gnss_fault"}}
    monkeypatch.setattr(kind, "_fields_and_field_types", left)
    with pytest.raises(InputError, match="no field reject_hor_pos or cs_gnss_fault"):
        Px4Link(member(probe))
