"""Sound readings that repeat: behind a coarse sensor, and as a reward that is zero."""

import numpy as np
import pytest
from carts import Cart, cart_setup, errors
from rigs import kinds

from cbmpc_ros import Learner, Task, load
from cbmpc_ros.learning.checks.sensor_noise import resolutions


@pytest.mark.parametrize("seed", range(10))
def test_a_sensors_counts_are_found_and_a_fine_sensor_has_none(seed):
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(-4, 1)
    path = size * np.cumsum(rng.normal(rng.choice([0, 0.2, 40]), 3, 60))
    counted = rng.normal() * size + size * np.round(path / size)
    values = np.column_stack([counted, path, np.r_[path[:30], np.full(30, path[29])]])
    np.testing.assert_allclose(resolutions(values, np.ones(3)), [size, 0, 0], rtol=1e-6)


def earning(std):
    task = Task("earning", states=["x"], inputs=["u"], dt=0.1, steps=21)
    task.set_dynamics(task["x"] + 0.1 * task["u"], noise=0.01)
    task.set_reward(stage=task.parameter("worth", mean=1, std=std) * task["x"], noise=0.05)
    task.bound("u", -1, 1)
    task.set_start(0)
    learner, rng = Learner(load(task), log=None), np.random.default_rng(0)
    for _ in range(5):
        path = np.r_[0, np.cumsum(rng.normal(0.1, 0.01, 20))]
        learner.observe(path[:, None], np.ones((20, 1)), np.zeros(20))
    return learner


@pytest.mark.parametrize("std", [1.0, 0.3])
def test_a_reward_that_is_zero_is_learnt_if_the_prior_allows_that(std):
    learner = earning(std)
    assert (
        not learner.warnings and abs(learner.posterior.mean[0]) < learner.posterior.std[0] < 0.005
    )


def test_a_reward_that_the_prior_rules_out_is_a_stuck_sensor():
    learner = earning(0.05)
    assert "stuck" in kinds(learner) and learner.posterior.mean[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("counts", [(0.002, 0.02), (0.02, 0.1), (0.0005, 0.2), (0.05, None)])
def test_a_coarse_sensor_draws_no_warning_and_leaves_no_bias(counts):
    setup, found = cart_setup(sensors=None if counts[1] else 1e-3), []
    sizes = np.array(counts if counts[1] else counts[:1])
    for seed in range(4):
        learner, cart = Learner(setup, log=None), Cart(rng=np.random.default_rng(seed))
        for _ in range(2):
            states, inputs = cart.record(120)
            learner.observe(sizes * np.round(states[:, : sizes.size] / sizes), inputs)
        assert not learner.warnings and not learner.left_out and learner.posterior.std[0] < 0.05
        found.append(errors(learner))
    assert np.sqrt(np.mean(np.square(found))) < 1.6


def test_a_coarse_sensor_that_sticks_is_still_found():
    learner, sizes = Learner(cart_setup(), log=None), np.array([0.01, 0.05])
    states, inputs = Cart().record(120)
    states[42:70, 0] = states[41, 0]
    learner.observe(sizes * np.round(states / sizes), inputs)
    assert "stuck" in kinds(learner) and errors(learner).max() < 3


def test_a_sensor_that_sticks_near_rest_is_named_when_it_catches_up():
    learner = Learner(cart_setup(), log=None)
    states, inputs = Cart().record(120, lambda step: 0.002 * step / 3)
    states[61:71, 0] = states[60, 0]
    learner.observe(states, inputs)
    assert kinds(learner) == {"stuck"} and errors(learner).max() < 3


def test_a_coarse_sensor_that_never_reaches_its_next_count_is_sound():
    learner = Learner(cart_setup(), log=None)
    states, inputs = Cart().record(120, lambda step: 0.01 * (-1) ** (step // 20))
    states[:, 0] = 0.05 * np.round(states[:, 0] / 0.05)
    learner.observe(states, inputs)
    assert not states[:, 0].any() and not learner.warnings and errors(learner).max() < 3


def test_a_steady_speed_is_not_taken_for_one_count_a_step():
    moves = 0.16 + np.random.default_rng(0).normal(0, 1e-4, (48, 1))
    assert resolutions(np.cumsum(moves, axis=0), np.ones(1)) == 0
