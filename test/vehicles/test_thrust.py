import numpy as np
import pytest

from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.thrust import ThrustMap


def hover(thrust, true_hover, seconds, learn=True):
    """Damp a point mass's climb rate, with noise and 40 ms of delay. Return its heights."""
    rng, climb, heights, queue = np.random.default_rng(0), 0.0, [0.0], [true_hover(0)] * 2
    for k in range(round(seconds / 0.02)):
        velocity = np.array([0, 0, climb + 0.02 * rng.standard_normal()])
        thrust.update(Odometry(0.02 * k, np.zeros(3), velocity, np.eye(3), np.zeros(3)), learn)
        queue.append(thrust.command(-2.5 * velocity[2], 1.0, False)[0])
        climb += 0.02 * 9.81 * (queue.pop(0) / true_hover(0.02 * k) - 1)
        heights.append(heights[-1] + 0.02 * climb)
    return np.array(heights)


@pytest.mark.parametrize(("guess", "true"), [(0.5, 0.3), (0.35, 0.55), (0.5, 0.5), (0.2, 0.15)])
def test_a_wrong_hover_thrust_is_found_within_three_seconds(guess, true):
    thrust = ThrustMap(guess)
    heights = hover(thrust, lambda t: true, 3)
    assert thrust.hover == pytest.approx(true, rel=0.02)
    assert np.abs(heights).max() < 0.5


def test_without_learning_the_hover_thrust_stays():
    thrust = ThrustMap(0.5)
    hover(thrust, lambda t: 0.497, 2, learn=False)
    assert thrust.hover == 0.5


@pytest.mark.parametrize("factor", [1.08, 1.29, 0.8])
def test_a_sudden_change_is_followed_even_without_learning(factor):
    thrust = ThrustMap(0.5)
    heights = hover(thrust, lambda t: 0.5 * (factor if t > 1 else 1), 4, learn=False)
    assert thrust.hover == pytest.approx(0.5 * factor, rel=0.02) and np.abs(heights).max() < 0.25


def test_tilt_is_made_up_for_only_where_the_autopilot_does_not():
    assert ThrustMap(0.4).command(0.981, 0.8, boosted=False) == pytest.approx((0.55, 0.981))
    assert ThrustMap(0.4).command(0.981, 0.8, boosted=True) == pytest.approx((0.44, 0.981))


def test_at_full_thrust_the_acceleration_that_is_left_is_reported():
    assert ThrustMap(0.8).command(4.0, 0.9, boosted=False) == pytest.approx((1.0, 9.81 / 8))


def test_upside_down_the_thrust_stays_within_its_range():
    assert 0 < ThrustMap(0.6).command(0.0, -1.0, boosted=False)[0] <= 1
