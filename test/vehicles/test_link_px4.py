"""These need the real px4_msgs, whose classes refuse a wrong field name or type."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from vehicles.rig import steady
from vehicles.ros_rig import Bridge, assert_flies_and_hands_over, assert_gives_up_without_gps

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
        if time % 200_000 == 0:
            status = msg.VehicleStatus(
                arming_state=2,
                nav_state=14 if autopilot.mode == "external" else 4,
                vehicle_type=msg.VehicleStatus.VEHICLE_TYPE_ROTARY_WING,
                system_id=7,
                component_id=1,
                takeoff_time=1,
                failsafe=autopilot.failsafe,
            )
            self.send(topic("out/vehicle_status", msg.VehicleStatus), status)
            flags = msg.FailsafeFlags(local_position_invalid=not autopilot.estimator.valid)
            self.send(topic("out/failsafe_flags", msg.FailsafeFlags), flags)
            fix = msg.SensorGps(fix_type=3 * autopilot.estimator.has_fix)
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
    rig.until(lambda: rig.autopilot.mode == "hold", 1)
    assert rig.traces[0].outcome == "position jump"


def test_before_the_switch_px4_gets_its_signal_and_no_setpoint(px4):
    rig = px4()
    rig.prepare()
    rig.wait(2)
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
