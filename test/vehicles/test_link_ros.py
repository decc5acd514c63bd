import math
import sys

import numpy as np
import pytest
from geometry_msgs.msg import Point, Quaternion, QuaternionStamped, Vector3, Vector3Stamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from vehicles.ros_rig import Bridge, assert_flies_and_hands_over, member

from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.links.emulator import TopicServer
from cbmpc_ros.nodes.links.mavros import MavrosLink
from cbmpc_ros.nodes.links.px4 import Px4Link
from cbmpc_ros.nodes.links.ros import RosLink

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
