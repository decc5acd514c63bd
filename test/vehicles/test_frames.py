import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cbmpc_ros.plants.vehicle.frames import attitude_for, read_odometry, write_quaternion

ZERO = 0, 0, 0


def read(attitude=None, linear=ZERO, angular=ZERO, **frames):
    q = np.roll((Rotation.identity() if attitude is None else attitude).as_quat(), 1)
    frames = {"ned": False, "linear_twist": "world", **frames}
    return read_odometry(0.0, ZERO, q, linear, angular, **frames)


def attitudes(count=50):
    rng = np.random.default_rng(0)
    for _ in range(count):
        yield rng.uniform([-0.7, -0.7, -np.pi], [0.7, 0.7, np.pi]), rng.normal(size=3)


def test_body_velocity_of_a_vehicle_facing_north_is_turned_into_the_world():
    north = Rotation.from_euler("z", 90, degrees=True)
    odometry = read(north, linear=(2, 1, 0.5), linear_twist="body")
    np.testing.assert_allclose(odometry.velocity, [-1, 2, 0.5], atol=1e-12)


def test_nose_down_while_facing_north_is_a_lean_to_the_north():
    nose_down = Rotation.from_euler("ZY", [math.pi / 2, 0.2])
    # The tasks accelerate northwards with a negative roll.
    np.testing.assert_allclose(read(nose_down).motion()[6:8], [-0.2, 0], atol=1e-12)


def test_at_zero_yaw_the_tasks_angles_are_the_euler_angles():
    motion = read(Rotation.from_euler("xyz", [0.3, -0.5, 0])).motion()
    np.testing.assert_allclose(motion[6:8], [0.3, -0.5])


def test_an_attitude_for_any_yaw_reads_back_as_the_same_tilt_and_yaw():
    for (roll, pitch, yaw), _ in attitudes():
        attitude = attitude_for(roll, pitch, yaw)
        for ned in (False, True):
            q = write_quaternion(attitude, ned=ned)
            odometry = read_odometry(0.0, ZERO, q, ZERO, ZERO, ned=ned, linear_twist="world")
            assert [*odometry.motion()[6:8], odometry.yaw] == pytest.approx([roll, pitch, yaw])


def test_the_angles_rates_are_their_derivatives_under_any_body_rates():
    for angles, rates in attitudes():
        attitude = Rotation.from_euler("xyz", angles)
        later = attitude * Rotation.from_rotvec(1e-7 * rates)
        slope = (read(later).motion() - read(attitude).motion())[6:8] / 1e-7
        np.testing.assert_allclose(read(attitude, angular=rates).motion()[8:], slope, atol=1e-5)


@pytest.mark.parametrize("ned", [False, True])
def test_world_and_euler_rates_of_one_motion_give_its_body_rates(ned):
    for angles, euler in attitudes():
        attitude, later = (Rotation.from_euler("xyz", angles + t * euler) for t in (0, 1e-7))
        body = (attitude.inv() * later).as_rotvec() / 1e-7
        expected = read(attitude, angular=body, ned=ned).rates
        for frame, rates in (("euler", euler), ("world", attitude.apply(body))):
            found = read(attitude, angular=rates, angular_twist=frame, ned=ned).rates
            np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("position", "quaternion"),
    [((np.nan, 0, 0), (1, 0, 0, 0)), ((np.inf, 0, 0), (1, 0, 0, 0)), (ZERO, (0, 0, 0, 0))],
)
def test_invalid_numbers_give_no_odometry(position, quaternion):
    assert read_odometry(0, position, quaternion, ZERO, ZERO, ned=True, linear_twist="body") is None
