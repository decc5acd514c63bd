import math
import sys
from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import Point, Quaternion, QuaternionStamped, Vector3, Vector3Stamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Bool
from vehicles.rig import DRY_STEPS
from vehicles.ros_rig import (
    Bridge,
    assert_flies_and_hands_over,
    assert_gives_up_without_gps,
    assert_measures_a_poor_link_and_brakes_after_a_dropout,
    assert_minds_a_new_origin,
    member,
)

from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.links.base import SteadyStamps
from cbmpc_ros.nodes.links.emulator import TopicServer
from cbmpc_ros.nodes.links.mavros import MavrosLink
from cbmpc_ros.nodes.links.px4 import Px4Link
from cbmpc_ros.nodes.links.ros import RosLink
from cbmpc_ros.nodes.links.topics import require_fields
from cbmpc_ros.plants.vehicle.frames import read_odometry
from cbmpc_ros.plants.vehicle.status import flight_status
from cbmpc_ros.plants.vehicle.supervisor import Stage

HALF = math.sqrt(0.5)


class RosBridge(Bridge):
    def __init__(self, probe, rig):
        super().__init__(probe, rig)
        self.server = TopicServer(self.member, rig.autopilot)
        self.publish = self.server.publish

    def receive(self):
        super().receive()
        self.server.receive()


def connect(probe, **wrong):
    def both(rig):
        bridge = RosBridge(probe, rig)
        return RosLink(member(probe, **wrong) if wrong else bridge.member), bridge

    return both


def test_the_crazyflie_flies_through_the_ros_link(rig, probe):
    flat = {"vehicle__origin": [5, 6, 7], "vehicle__rotorpy__airframe": "crazyflie"}
    assert_flies_and_hands_over(rig(connect=connect(probe), **flat))


def test_an_adapter_that_reports_ill_health_ends_the_episode(rig, probe):
    assert_gives_up_without_gps(rig(connect=connect(probe)))


def test_an_adapter_with_only_odometry_and_enabled_is_flown(rig, probe):
    rig = rig(connect=connect(probe))
    server = rig.server.server
    server._airborne = server._healthy = probe.node.create_publisher(Bool, "elsewhere", 1)
    assert_flies_and_hands_over(rig)


def test_without_standby_setpoints_nothing_is_sent_before_the_switch(rig, probe):
    rig = rig(connect=connect(probe, standby_setpoints=False))
    rig.prepare()
    rig.wait(2)
    assert rig.supervisor.stage is Stage.STANDBY and rig.server.server._thrust is None


def test_the_odometrys_covariances_are_the_accuracy(probe):
    link, message = RosLink(member(probe)), Odometry()
    message.pose.covariance[[0, 7, 14, 21]] = 0.04, 0.09, 0.25, 99
    message.twist.covariance[[0, 7, 14]] = -1, 0.01, 0
    publisher = probe.node.create_publisher(Odometry, "vehicle/odometry", 10)
    probe.spin_until(lambda: publisher.publish(message) or link.take())
    assert link.accuracy == pytest.approx((0.3, 0.5, 0.1))


def test_stamps_that_fall_to_boot_time_and_back_are_made_steady_and_a_gap_stays():
    sample = read_odometry(
        0, [0] * 3, [1, 0, 0, 0], [0] * 3, [0] * 3, ned=False, linear_twist="body"
    )
    stamps = [1.8e9, 1.8e9 + 0.02, 30.04, 30.06, 1.8e9 + 0.08, 1.8e9 + 0.44, 1.8e9 + 1.44]
    steady = SteadyStamps(iter([0, 0.02, 0.04, 0.06, 0.08, 0.1, 1.1]).__next__)
    made = [steady(replace(sample, stamp=stamp)).stamp for stamp in stamps]
    np.testing.assert_allclose(np.diff(made), [0.02] * 5 + [1.0], atol=1e-5)


def test_a_dry_run_needs_only_odometry(rig, probe):
    rig = rig(connect=connect(probe), vehicle__dry_run=True, settings__steps=DRY_STEPS)
    rig.server.server._enabled = probe.node.create_publisher(Bool, "elsewhere", 1)
    assert [episode.trace.outcome for episode in rig.learn(1)] == ["dry run"]


def test_a_twist_declared_in_the_wrong_frame_is_caught_inside_the_box(rig, probe):
    rig = rig(connect=connect(probe, linear_twist="world"))
    rig.prepare()
    rig.engage()
    rig.until(lambda: rig.autopilot.mode == "hold", 10)
    assert "check `vehicle.linear_twist`" in rig.warnings[0]
    assert np.abs(np.array(rig.path)[:, :2]).max() < 3.2


def test_with_ned_axes_and_a_prefix_both_directions_are_converted(probe):
    link = RosLink(member(probe, axes="ned", prefix="/cf1"))
    assert link.poll(0.0) == "nothing subscribes to /cf1/attitude"
    turns = probe.collect(QuaternionStamped, "/cf1/attitude", 10)
    pushes = probe.collect(Vector3Stamped, "/cf1/thrust", qos_profile_sensor_data)
    publisher, message = probe.node.create_publisher(Odometry, "/cf1/odometry", 10), Odometry()
    message.pose.pose.position = Point(x=1.0, y=2.0, z=-3.0)
    message.pose.pose.orientation = Quaternion(w=HALF, z=HALF)  # facing east
    message.twist.twist.linear = Vector3(x=2.0, y=1.0, z=0.5)
    odometry = probe.spin_until(lambda: publisher.publish(message) or link.take())[0]
    np.testing.assert_allclose(odometry.motion()[:6], [2, 1, 3, 2, -1, -0.5], atol=1e-9)
    assert odometry.stamp > 0
    probe.spin_until(lambda: link.send(np.eye(3), 0.6) or (turns and pushes))
    assert turns[0].quaternion.w * turns[0].quaternion.z == pytest.approx(0.5)
    assert pushes[0].vector.z == -0.6
    assert "nothing has come on /cf1/enabled" in link.poll(0.0)


@pytest.mark.parametrize(
    ("kind", "package", "mend"),
    [(MavrosLink, "mavros_msgs", "apt install"), (Px4Link, "px4_msgs", "matches the firmware")],
)
def test_a_missing_message_package_is_named_with_the_way_to_get_it(
    probe, monkeypatch, kind, package, mend
):
    monkeypatch.setitem(sys.modules, f"{package}.msg", None)
    with pytest.raises(InputError, match=f"needs the package {package}.*{mend}"):
        kind(member(probe))


def test_an_adapter_that_answers_pings_has_its_link_measured(rig, probe):
    assert_measures_a_poor_link_and_brakes_after_a_dropout(rig(connect=connect(probe)))


def test_with_an_adapter_that_answers_none_the_operator_is_told_what_is_assumed(rig, probe):
    rig = rig(connect=connect(probe))
    server = rig.server.server
    probe.node.destroy_publisher(server._pongs)
    probe.spin_until(lambda: not probe.node.count_publishers("vehicle/pong"))
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY)
    assert "taken for 40 ms" in flight_status(rig.supervisor, rig.link, False).line


def test_a_new_origin_is_known_by_its_jump(rig, probe):
    assert_minds_a_new_origin(rig(connect=connect(probe)))


def test_a_message_that_lacks_a_field_is_an_error():
    require_fields(Odometry, "pose twist|speed", "")
    with pytest.raises(InputError, match=r"Odometry has no field place or spot.* Rebuild it\."):
        require_fields(Odometry, "pose place|spot", "Rebuild it.")
