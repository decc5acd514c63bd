"""Mistakes that users of other controllers have reported, one test each."""

import math

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from vehicles.rig import constant
from vehicles.ros_rig import member

from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.links.ros import RosLink
from cbmpc_ros.nodes.links.topics import px4_topic
from cbmpc_ros.plants.vehicle.frames import read_odometry, write_quaternion
from cbmpc_ros.plants.vehicle.supervisor import Stage


@pytest.mark.slow
@pytest.mark.parametrize("in_body", [False, True])
def test_at_a_heading_of_90_degrees_a_twist_in_either_frame_gives_no_spiral(rig, in_body):
    """ethz-asl/mav_control_rw 30, Jaeyoung-Lim/mavros_controllers 237."""
    # Facing east. Facing north, MAVLink's two frames would coincide.
    rig = rig(vehicle__rotorpy__yaw_degrees=0, vehicle__rotorpy__wind=[[0, 0, 0]])
    rig.server.body_velocity = in_body
    rig.start[:3] = -1.5, 0.48, 1.8
    rig.prepare()
    rig.engage()
    rig.until(lambda: rig.at_start is not None, 8)
    path = np.array(rig.path)
    assert path[-1, 0] < -1.3 and np.abs(path[:, 1] - 0.48).max() < 0.05


def test_ned_is_converted_rightly_for_a_state_with_no_symmetry():
    """DISCOWER/px4-mpc 33. Heading 30°, which is 60° from east, with the nose 10° up."""
    c, s = math.cos(math.radians(15)), math.sin(math.radians(15))
    cp, sp = math.cos(math.radians(5)), math.sin(math.radians(5))
    q = [c * cp, -s * sp, c * sp, s * cp]
    frames = {"ned": True, "linear_twist": "world"}
    odometry = read_odometry(0.0, (1, 2, -3), q, (4, 5, 6), (0.1, 0.2, 0.3), **frames)
    assert odometry.position.tolist() == [2, 1, 3] and odometry.velocity.tolist() == [5, 4, -6]
    assert odometry.rates.tolist() == [0.1, -0.2, -0.3]
    nose, left_wing = odometry.attitude.T[:2]
    np.testing.assert_allclose(nose, [0.4924, 0.8529, 0.1736], atol=1e-4)
    np.testing.assert_allclose(left_wing, [-0.8660, 0.5, 0], atol=1e-4)
    assert abs(np.dot(write_quaternion(odometry.attitude, ned=True), q)) == pytest.approx(1)


def test_odometry_from_a_best_effort_publisher_arrives(probe):
    """mavlink/mavros 1601."""
    link = RosLink(member(probe))
    publisher = probe.node.create_publisher(Odometry, "vehicle/odometry", qos_profile_sensor_data)
    message = Odometry()
    message.pose.pose.position.z = 1.25
    arrived = probe.spin_until(lambda: publisher.publish(message) or link.take())
    assert arrived[0].position[2] == 1.25


@pytest.mark.slow
def test_a_wrong_hover_thrust_that_drifts_with_the_battery_leaves_the_height_right(rig):
    """DISCOWER/px4-mpc 31, HKPolyU-UAV/qr_mpc 3."""
    rig = rig("arducopter", vehicle__hover_thrust=0.55)
    rig.prepare()
    rig.engage()
    rig.wait(4)
    fresh = rig.supervisor.thrust.hover
    for _ in range(50):
        rig.airframe.battery -= 0.01
        rig.wait(0.1)
    rig.wait(3)
    true = rig.airframe.weight / rig.airframe.full_thrust
    assert true > 1.07 * fresh and rig.supervisor.thrust.hover == pytest.approx(true, rel=0.02)
    assert rig.airframe.state["x"][2] == pytest.approx(1.5, abs=0.08)


def test_arducopter_that_would_read_thrust_as_a_climb_rate_is_refused(rig):
    """ArduPilot/ardupilot 17161."""
    rig = rig("arducopter")
    rig.autopilot.parameters["GUID_OPTIONS"] = 4
    rig.prepare()
    with pytest.raises(InputError, match=r"GUID_OPTIONS is 4.*climb rate.*Set it to 12"):
        rig.engage()
    assert not rig.server.received["SET_ATTITUDE_TARGET"]


def test_a_px4_topic_carries_its_messages_version():
    """Auterion/px4-ros2-interface-lib 127. test_link_px4 tries it on the real messages."""
    name = "/fmu/in/vehicle_attitude_setpoint"
    assert [px4_topic(name, version) for version in (0, 1)] == [name, name + "_v1"]


def test_an_estimator_reset_aborts_even_when_the_jump_is_small(flying):
    """PX4/PX4-Autopilot 19830."""
    rig = flying()
    rig.autopilot.estimator.origin[0] += 0.05
    rig.autopilot.estimator.resets += 1
    rig.wait(0.1)
    assert rig.supervisor.stage is not Stage.FLYING
    rig.until(lambda: rig.autopilot.mode == "hold" and rig.supervisor.stage is Stage.WAITING, 1)
    assert [trace.outcome for trace in rig.traces] == ["position jump"]


@pytest.mark.parametrize("kind", ["px4", "arducopter"])
def test_tilt_is_made_up_for_once_and_not_twice(flying, kind):
    rig = flying(kind, vehicle__start_tolerance=0.2, vehicle__rotorpy__wind=[[0, 0, 0]])
    rig.policy = constant(0.3, 0.3, 0)
    rig.until(lambda: rig.step == 9)
    # The Hummingbird's thrust coefficient. Once too few or too many times would be 9% off.
    lift = 5.57e-6 * np.sum(rig.airframe.state["rotor_speeds"] ** 2) * rig.airframe.upright
    assert rig.airframe.upright < 0.92 and lift == pytest.approx(rig.airframe.weight, rel=0.03)
