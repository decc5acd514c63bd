"""Fields of real message types, through real serialisation."""

import numpy as np
import pytest
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu, JointState, Joy

from cbmpc_ros.config.robot import Robot
from cbmpc_ros.errors import InputError
from cbmpc_ros.plants.robot.commands import CommandMessage
from cbmpc_ros.plants.robot.fields import Absent, Field


def sent(kind, inputs, values, constants=None):
    ports = {name: {"topic": "t", **port} for name, port in inputs.items()}
    robot = Robot.model_validate({"inputs": ports, "constants": {"t": constants or {}}})
    message = CommandMessage(robot, "t", kind, list(inputs))
    return deserialize_message(serialize_message(message.build(values, 12.5)), message.type)


def test_a_joint_is_found_by_name_in_any_order():
    field = Field(JointState, "position", "b")
    assert field.read(JointState(name=["a", "b"], position=[1.0, 2.0])) == 2
    assert field.read(JointState(name=["b", "a"], position=[3.0, 4.0])) == 3
    with pytest.raises(Absent, match="no joint 'b'"):
        field.read(JointState(name=["a"], position=[1.0]))
    with pytest.raises(Absent, match="0 entries"):
        field.read(JointState(name=["b"]))


def test_a_quaternions_angles_are_scipys():
    for rotation in Rotation.random(50, random_state=1):
        message = Imu()
        q = message.orientation
        q.x, q.y, q.z, q.w = (3 * rotation.as_quat()).tolist()
        found = [
            Field(Imu, f"orientation.{name}").read(message) for name in ("roll", "pitch", "yaw")
        ]
        np.testing.assert_allclose(found, rotation.as_euler("xyz"), atol=1e-9)
    q.x = q.y = q.z = q.w = 0.0
    assert np.isnan(Field(Imu, "orientation.yaw").read(message))


def test_inputs_and_constants_reach_their_fields_in_the_fields_own_types():
    array = sent("std_msgs/Float64MultiArray", {"a": {"field": "data[2]"}}, [1], {"data": [7, 0]})
    assert list(array.data) == [7, 0, 1]
    twist = {"v": {"field": "twist.linear.x", "scale": 2, "offset": 1}}
    stamped = sent("geometry_msgs/msg/TwistStamped", twist, [5.0], {"header": {"frame_id": "base"}})
    assert (stamped.twist.linear.x, stamped.header.frame_id) == (2, "base")
    assert (stamped.header.stamp.sec, stamped.header.stamp.nanosec) == (12, 500_000_000)
    efforts = {name: {"field": "effort", "joint": name} for name in "ab"}
    joints = sent("sensor_msgs/JointState", efforts, [1.0, 2.0])
    assert (joints.name, list(joints.effort)) == (["a", "b"], [1, 2])
    path = sent(
        "trajectory_msgs/JointTrajectory",
        {"a": {"field": "points.0.positions", "joint": "a"}},
        [0.5],
        {"joint_names": ["z", "a"], "points.0.time_from_start.nanosec": 1e8},
    )
    assert list(path.points[0].positions) == [0, 0.5]
    assert path.points[0].time_from_start.nanosec == 10**8
    assert sent("std_msgs/Int16", {"a": {}}, [2.6]).data == 3
    assert sent("std_msgs/Bool", {"a": {}}, [0.6]).data is True


@pytest.mark.parametrize(
    ("kind", "path", "joint", "expected"),
    [
        (Twist, "linaer.x", None, "Did you mean 'linear'"),
        (Odometry, "pose.position.x", None, "It has pose.position.x"),
        (Odometry, "twist.twist.linear", None, "linear.x, linear.y"),
        (Twist, "linear.x.y", None, "End the path there"),
        (Twist, "linear.x", "a", "names no joints"),
        (JointState, "position.0", "a", "no list by joint"),
        (Joy, "axes.x", None, "Give an index"),
        (Imu, "orientation_covariance.9", None, "below 9"),
        (Joy, "axes.99999999999", None, "too large"),
    ],
)
def test_a_wrong_path_is_explained(kind, path, joint, expected):
    with pytest.raises(InputError, match=expected):
        Field(kind, path, joint)


def test_what_a_whole_number_field_sends_is_known():
    robot = Robot.model_validate({"inputs": {"a": {"topic": "t", "scale": 0.5}}})
    inputs = np.array([1.3])
    CommandMessage(robot, "t", "std_msgs/Int16", ["a"]).round_off(inputs)
    assert inputs == [1.5]
