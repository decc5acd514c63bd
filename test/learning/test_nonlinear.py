"""Parameters that enter nonlinearly or have bounds, against SciPy's fits and distributions."""

import casadi as ca
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import least_squares

from cbmpc_ros import Controller, InputError, Learner, Task, load
from cbmpc_ros.learning import truncation

NOISE = 0.01


def scalar_task(step, priors, steps=21, **bounds):
    """`step` gives the next state from (x, u, θ, math), for the task and for the plant alike."""
    task = Task("scalar", states=["x"], inputs=["u"], dt=1.0, steps=steps)
    theta = task.parameter("theta", len(priors[0]), mean=priors[0], std=priors[1], **bounds)
    task.set_dynamics(step(task["x"], task["u"], theta, ca), noise=NOISE)
    task.set_cost(stage=(task["x"] - 1) ** 2)
    task.bound("u", -2, 2)
    task.set_start(0.0)
    return task


def episode(step, truth, inputs, rng):
    states = [0.0]
    for applied in inputs:
        states.append(step(states[-1], applied, truth, np) + NOISE * rng.normal())
    return np.array(states)[:, None], np.array(inputs)[:, None]


def laplace(step, priors, episodes, start):
    def residuals(theta):
        errors = [x[1:, 0] - step(x[:-1, 0], u[:, 0], theta, np) for x, u in episodes]
        return np.r_[np.concatenate(errors) / NOISE, (theta - priors[0]) / priors[1]]

    fit = least_squares(residuals, start, xtol=1e-12)
    return fit.x, np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))


def lag(x, u, theta, math):
    return math.exp(-1 / theta[0]) * x + u / theta[1]


LAG = np.array([3.0, 2.0]), np.array([1.0, 0.8])


def errors(learner, truth):
    return np.abs(learner.posterior.mean - truth) / learner.posterior.std


@pytest.mark.parametrize("truth", [[3.2, 1.7], [0.8, 0.4], [6.0, 4.5]])
def test_the_belief_is_laplaces_approximation_of_all_the_data(truth):
    rng, learner = np.random.default_rng(0), Learner(load(scalar_task(lag, LAG, positive=True)))
    episodes = [episode(lag, truth, rng.uniform(-2, 2, 20), rng) for _ in range(3)]
    for data in episodes:
        learner.observe(*data)
    mean, std = laplace(lag, LAG, episodes, truth)
    assert errors(learner, mean).max() < 0.2 and not learner.warnings
    np.testing.assert_allclose(learner.posterior.std, std, rtol=0.05)


def test_an_episode_that_showed_only_a_product_is_linearised_again_once_a_factor_shows():
    def step(x, u, theta, math):
        return theta[0] * (theta[1] * math.fmax(u, 0) + math.fmin(u, 0))

    priors, truth, rng = (np.ones(2), np.full(2, 0.4)), [1.7, 0.5], np.random.default_rng(1)
    learner, episodes = Learner(load(scalar_task(step, priors))), []
    for sign in (1, 1, -1):
        episodes.append(episode(step, truth, sign * rng.uniform(1, 2, 20), rng))
        learner.observe(*episodes[-1])
        assert (learner.posterior.std.min() > 0.1) == (sign > 0)
    assert errors(learner, laplace(step, priors, episodes, truth)[0]).max() < 0.1
    assert not learner.warnings


def test_a_frequency_is_found_past_the_local_optima():
    def step(x, u, theta, math):
        return math.sin(theta[0] * u)

    for truth in (3.0, 9.5, 11.0):
        rng, learner = np.random.default_rng(2), Learner(load(scalar_task(step, ([7.0], [2.0]))))
        learner.observe(*episode(step, [truth], rng.uniform(-2, 2, 20), rng))
        assert errors(learner, truth) < 3 and learner.posterior.std < 0.01


@pytest.mark.slow
def test_the_intervals_hold_the_truth_as_often_as_they_say_and_nothing_is_warned_of():
    setup, held = load(scalar_task(lag, LAG, positive=True)), []
    for system in range(60):
        rng, truth = np.random.default_rng(system), setup.variant(system, "nominal").truth()
        learner = Learner(setup)
        for _ in range(2):
            learner.observe(*episode(lag, truth, rng.uniform(-2, 2, 20), rng))
        held += list(errors(learner, truth) < 1.96)
        assert not learner.warnings
    assert 0.88 < np.mean(held) < 0.995


@pytest.mark.parametrize("seed", range(4))
def test_a_spike_in_the_first_episode_and_a_later_change_are_told_apart(seed):
    rng, learner = np.random.default_rng(seed), Learner(load(scalar_task(lag, LAG, positive=True)))
    states, inputs = episode(lag, [2.0, 1.2], rng.uniform(-2, 2, 20), rng)
    states[7] += 30
    learner.observe(states, inputs)
    assert errors(learner, [2.0, 1.2]).max() < 3.5
    assert [warning.kind for warning in learner.warnings] == ["outliers"]
    learner.observe(*episode(lag, [2.0, 2.6], rng.uniform(-2, 2, 20), rng))
    assert errors(learner, [2.0, 2.6]).max() < 3.5 and learner.posterior.std.max() < 0.1
    assert "change" in [warning.kind for warning in learner.warnings]


@pytest.mark.slow
def test_a_sensors_curve_and_offset_are_learnt_with_the_dynamics():
    task = scalar_task(lambda x, u, theta, _: theta[0] * x + 0.5 * u, ([0.6], [0.1]))
    bend, offset = task.parameter("bend", mean=0.3, std=0.1), task.parameter("offset", std=0.5)
    task.set_measurements({"volts": ca.exp(bend * task["x"]) + offset}, noise=0.005)
    setup, held = load(task), []
    for system in range(12):
        rng, truth = np.random.default_rng(system), setup.variant(system, "nominal").truth()
        learner = Learner(setup)
        for _ in range(2):
            step = lambda x, u, theta, _: theta[0] * x + 0.5 * u  # noqa: E731
            states, inputs = episode(step, truth, rng.uniform(-2, 2, 20), rng)
            learner.observe(rng.normal(np.exp(truth[1] * states) + truth[2], 0.005), inputs)
        held += list(errors(learner, truth) < 1.96)
        assert (learner.posterior.std < 0.1 * setup.prior.std).all() and not learner.warnings
    assert np.mean(held) > 0.8


def test_a_rewards_peak_is_located():
    task = scalar_task(lambda x, u, theta, _: theta[0] * u, ([1.0], [0.0]))
    peak = task.parameter("peak", mean=0.0, std=0.7)
    task.set_reward(stage=ca.exp(-((task["u"] - peak) ** 2)), noise=0.02)
    rng, learner = np.random.default_rng(0), Learner(load(task))
    states, inputs = episode(lambda x, u, *_: u, None, rng.uniform(-2, 2, 20), rng)
    learner.observe(states, inputs, rng.normal(np.exp(-((inputs[:, 0] - 1.2) ** 2)), 0.02))
    assert learner.posterior.mean[1] == pytest.approx(1.2, abs=0.03)


def test_adaptive_finds_a_mass_far_from_the_prior_within_a_few_steps():
    setup = load(scalar_task(lag, LAG, positive=True), {"method": "adaptive", "episodes": 1})
    controller, state = Controller(setup.model, setup.config), np.zeros(1)
    controller.begin(Learner(setup).sample(), state)
    for step in range(8):
        state = lag(state, controller.command(step, state).input, [1.5, 0.5], np)
    np.testing.assert_allclose(controller.problem.parameters, [1.5, 0.5], rtol=0.05)


def test_a_bounded_parameter_is_drawn_from_the_truncated_normal():
    task = scalar_task(lambda x, u, theta, _: theta[0] * u, ([0.3], [1.0]), lower=0, upper=1.5)
    posterior, rng = Learner(load(task)).posterior, np.random.default_rng(0)
    draws = [posterior.sample(rng)[0] for _ in range(600)]
    assert min(draws) > 0 and stats.kstest(draws, stats.truncnorm(-0.3, 1.2, 0.3).cdf).pvalue > 0.01
    with pytest.raises(InputError, match="'theta' is -1"):
        load(task, {"truth.theta": -1})


def test_data_that_point_past_a_bound_leave_the_belief_at_it():
    def step(x, u, theta, _):
        return theta[0] * x + theta[1] * u

    rng, learner = (
        np.random.default_rng(0),
        Learner(load(scalar_task(step, ([0.2, 1], [0.3, 0.3]), positive=True))),
    )
    states, inputs = episode(step, [-0.1, 1.0], 1 + 0.1 * rng.normal(size=20), rng)
    learner.observe(states, inputs)
    alone = np.linalg.lstsq(inputs, states[1:, 0], rcond=None)[0][0]
    np.testing.assert_allclose(learner.posterior.mean, [0, alone], atol=1e-3)
    assert [warning.kind for warning in learner.warnings] == ["bound"]
    draws = np.array([learner.posterior.sample(rng) for _ in range(50)])
    assert draws.min() > 0 and draws[:, 1].std() > 1e-3


def test_a_far_tail_is_sampled_too():
    rng, factor = np.random.default_rng(0), np.array([[1.0, 0.0], [0.6, 0.8]])
    bounds = np.array([5.0, -np.inf]), np.full(2, np.inf)
    draws = np.array(
        [factor @ truncation.draw(np.zeros(2), factor, *bounds, rng) for _ in range(150)]
    )
    assert stats.kstest(draws[:, 0], stats.truncnorm(5, np.inf).cdf).pvalue > 0.01
    assert stats.kstest(draws[:, 1] - 0.6 * draws[:, 0], stats.norm(0, 0.8).cdf).pvalue > 0.01


def ripple(x, u, theta, math):
    return 0.9 * x + 0.3 * u + 0.03 * math.sin(theta[0] * x)


@pytest.mark.parametrize("truth", [2.5, 16.6, 18.5])
def test_a_wrong_optimum_is_left_and_named(truth):
    rng, learner = (
        np.random.default_rng(0),
        Learner(load(scalar_task(ripple, ([10.0], [3.0]))), log=None),
    )
    # At one level, wave numbers that differ by whole turns there fit alike.
    for _ in range(10):
        learner.observe([[0.8], [ripple(0.8, 0.0, [truth], np)]], [[0.0]])
    assert errors(learner, truth) > 10 and not learner.warnings
    for _ in range(4):
        learner.observe(*episode(ripple, [truth], rng.uniform(-1, 2, 20), rng))
    assert errors(learner, truth) < 3 and [warning.kind for warning in learner.warnings] == ["mode"]
