"""Faulty data and wrong models, with no setting at all."""

import logging

import numpy as np
import pytest
from rigs import DT, NOISE, SENSORS, Motor, belief, kinds, motor_setup, taught

from cbmpc_ros import Learner, load
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import Transitions


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    return motor_setup(tmp_path_factory.mktemp("motor"))


@pytest.fixture(scope="module")
def clean_std(setup):
    return belief(taught(setup, Motor.drawn(0), 4))[1]


def test_on_data_that_fit_the_posterior_is_the_closed_form_to_the_bit(setup):
    for seed in range(5):
        motor, learner = Motor.drawn(seed), Learner(setup)
        plain = Posterior(setup.model, setup.prior, setup.config.learning)
        for _ in range(20):
            x, u = motor.episode()
            learner.observe(x, u)
            plain.update(Transitions(np.arange(30.0), x[:-1], u, x[1:], np.full((30, 2), np.nan)))
        assert (learner.warnings, learner.left_out) == ([], 0)
        np.testing.assert_array_equal(learner.posterior.mean, plain.mean)
        np.testing.assert_array_equal(learner.posterior.std, plain.std)


def spike(size, step=9):
    def spoil(readings, rng):
        readings[step, 1] += size

    return spoil


def burst(readings, rng):
    readings[8:13] += rng.normal(size=(5, 2))


def offset(readings, rng):
    readings[8:14, 1] += 0.5


def frozen(readings, rng):
    readings[3:20, 1] = readings[3, 1]


def dead(readings, rng):
    readings[:, 1] = 0.0


@pytest.mark.parametrize("faulty_episode", [0, 2])
@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (spike(0.2), "outliers"),
        (spike(2 * np.pi), "outliers"),
        (spike(1e200), "outliers"),
        (spike(3.0, step=0), "outliers"),
        (spike(3.0, step=30), "outliers"),
        (burst, "outliers"),
        (offset, "outliers"),
        (frozen, "stuck"),
        (dead, "stuck"),
    ],
)
def test_a_faulty_sensor_is_named_and_does_not_move_the_belief(
    setup, clean_std, spoil, kind, faulty_episode
):
    motor, learner = Motor.drawn(0), Learner(setup)
    for episode in range(4):
        readings, inputs = motor.episode()
        if episode == faulty_episode:
            spoil(readings, np.random.default_rng(1))
        given = readings.copy()
        learner.observe(readings, inputs)
        np.testing.assert_array_equal(readings, given)
        assert np.abs(motor.error(learner)).max() < 3
    (warning,) = learner.warnings
    assert (warning.kind, warning.episode) == (kind, faulty_episode) and "'speed'" in warning.text
    assert 0 < learner.left_out <= 31
    assert (belief(learner)[1] < 1.4 * clean_std).all()


@pytest.mark.parametrize(
    ("faults", "kind", "advice"),
    [
        ({"noise_scale": 4.0}, "noise", "learn_noise"),
        ({"friction": 0.08}, "misfit", "friction"),
        ({"sensors": SENSORS}, "sensor_noise", "set_measurements"),
        (
            {"sensors": SENSORS * [1, 0], "differenced": True},
            "sensor_noise",
            "difference of 'angle'",
        ),
    ],
)
def test_a_wrong_model_is_named_and_widens_the_belief(setup, clean_std, faults, kind, advice):
    learner = taught(setup, Motor.drawn(0, **faults), 4)
    (warning,) = learner.warnings
    assert warning.kind == kind and advice in warning.text
    assert (belief(learner)[1] > 2.5 * clean_std).all()


@pytest.mark.parametrize("delay", [1, 2])
def test_a_delay_that_is_not_stated_is_named_and_gives_the_posterior_of_one_that_is(
    setup, tmp_path, delay
):
    stated = motor_setup(tmp_path, delay=delay)
    found, right = (taught(own, Motor.drawn(0, delay=delay), 4) for own in (setup, stated))
    (warning,) = found.warnings
    assert warning.kind == "delay" and f"set_delay({delay})" in warning.text
    np.testing.assert_allclose(belief(found), belief(right), rtol=1e-9)


def test_louder_noise_gives_the_posterior_of_a_task_that_states_it(setup, tmp_path):
    stated = motor_setup(tmp_path, noise=(4 * NOISE).tolist())
    found, right = (belief(taught(s, Motor.drawn(1, noise_scale=4.0), 6)) for s in (setup, stated))
    np.testing.assert_allclose(found[1], right[1], rtol=0.2)
    assert (np.abs(found[0] - right[0]) < right[1]).all()


@pytest.mark.slow
def test_sensor_noise_that_is_not_stated_leaves_no_bias(setup):
    motors = [Motor.drawn(seed, sensors=SENSORS) for seed in range(8)]
    errors = [motor.error(taught(setup, motor, 5)) for motor in motors]
    assert np.sqrt(np.mean(np.square(errors))) < 1.5


@pytest.mark.parametrize("step", [0, 8, 17])
def test_a_change_reopens_the_belief_in_its_own_episode(setup, step):
    motor = Motor.drawn(2)
    learner = taught(setup, motor, 8)
    before = belief(learner)[1]
    learner.observe(*motor.episode(load_at=step))
    assert kinds(learner) == {"change"} and learner.left_out == 0
    assert np.abs(motor.error(learner)).max() < 3
    assert (belief(learner)[1] > 2 * before).all()


def test_a_change_to_far_outside_a_fitted_prior_is_learnt(tmp_path):
    setup = motor_setup(tmp_path, B={"mean": [[0], [0.3]], "std": [[0], [0.001]]})
    motor = Motor(np.random.default_rng(0), np.array([0.9, 0.2]))
    learner = taught(setup, motor, 2)
    assert kinds(learner) == {"change"} and np.abs(motor.error(learner)).max() < 3


def test_a_drift_is_followed(setup):
    errors = []
    for seed in range(3):
        motor, learner = Motor.drawn(seed), Learner(setup)
        for _ in range(16):
            motor.truth = motor.truth * [1, 0.99]
            learner.observe(*motor.episode())
            if "drift" in kinds(learner):
                errors.append(motor.error(learner))
    assert len(errors) > 15 and np.mean(np.abs(errors) < 1.96) > 0.9


def test_the_belief_narrows_again_once_a_fault_is_over(setup, clean_std):
    motor = Motor.drawn(0, friction=0.08)
    learner, motor.friction = taught(setup, motor, 3), 0.0
    for _ in range(5):
        learner.observe(*motor.episode())
    assert (belief(learner)[1] < 1.2 * clean_std).all()
    assert not any(warning.is_recent(learner.episodes) for warning in learner.warnings)


def test_a_warning_is_logged_once_while_its_cause_lasts(setup, caplog):
    with caplog.at_level(logging.WARNING):
        taught(setup, Motor.drawn(0, delay=1), 4)
    (record,) = caplog.records
    assert record.getMessage().startswith("Episode 1: The inputs seem to act with a delay")


def test_a_reward_measured_once_an_episode_tells_a_spike_from_a_change(tmp_path):
    reward = {"terminal": {"angle": {"mean": 5, "std": 2}}, "noise": 0.05}
    learner, motor = Learner(motor_setup(tmp_path, reward=reward)), Motor.drawn(0)

    def earn(worth):
        readings, inputs = motor.episode()
        learner.observe(readings, inputs, None, motor.rng.normal(worth * readings[-1, 0], 0.05))
        return learner.posterior.mean[-1]

    believed = [earn(worth) for worth in (4, 4, 4, 30, 4, 4, 4, 4, 30, 4)]
    np.testing.assert_allclose(believed, 4, atol=0.3)
    assert kinds(learner) == {"outliers"} and learner.left_out == 2
    assert [earn(7), earn(7)] == pytest.approx([4, 7], abs=0.3)
    assert "change" in kinds(learner)


def test_one_bad_sensor_of_a_grid_costs_the_far_units_nothing():
    setup = load("thermal", {"settings.size": 4})
    model, rng = setup.model, np.random.default_rng(0)
    truth, sound, faulty = setup.truth(), Learner(setup), Learner(setup)
    for _ in range(4):
        states, inputs = [np.full(16, 95.0)], rng.uniform(0, 4, (9, 16))
        for applied in inputs:
            states.append(rng.normal(model.step(0, states[-1], applied, truth)[0], 0.1))
        sound.observe(states, inputs)
        states[4][0] += 20
        faulty.observe(states, inputs)
    assert kinds(faulty) == {"outliers"} and not sound.warnings
    far = [
        model.unpack(learner.posterior.mean)["cooling"][[3, 10, 15]] for learner in (sound, faulty)
    ]
    np.testing.assert_allclose(*far, rtol=1e-12)
    unknown = model.prior.std > 0
    errors = (faulty.posterior.mean - truth)[unknown] / faulty.posterior.std[unknown]
    assert np.abs(errors).max() < 4


def test_a_push_at_an_episodes_end_is_no_change_unless_the_next_episode_shows_it_too(setup):
    motor = Motor.drawn(2)
    learner = taught(setup, motor, 4)
    readings, inputs = motor.episode()
    for step in range(24, 31):
        for later in range(step, 31):
            # The speed's answer to a push at `step`, and the angle's to that speed.
            readings[later, 1] -= 0.3 * motor.truth[0] ** (later - step)
            readings[later + 1 :, 0] -= DT * 0.3 * motor.truth[0] ** (later - step)
    learner.observe(readings, inputs)
    assert learner.warnings and not kinds(learner) & {"change", "drift"}
    assert np.abs(motor.error(learner)).max() < 3

    motor = Motor.drawn(2)
    learner = taught(setup, motor, 4)
    learner.observe(*motor.episode(load_at=24))
    learner.observe(*motor.episode())
    assert np.abs(motor.error(learner)).max() < 3


def flight(model, rng, truth, steps=49, push=lambda step: 0.0):
    """Return the states and inputs of a flight to some place, with a push in m/s²."""
    states, inputs, goal = [model.draw_start(rng)], [], rng.uniform([-2, -2, 1], [2, 2, 3])
    for step in range(steps):
        east, north, up = (
            1.5 * (goal - states[-1][:3]) - 2 * states[-1][3:6] + rng.normal(0, 0.3, 3)
        )
        inputs.append(
            np.clip([-north / 9.81, east / 9.81, up], model.input_lower, model.input_upper)
        )
        state = rng.normal(
            model.step(step, states[-1], inputs[-1], truth)[0], model.prior.noise[:-2]
        )
        state[:6] += np.outer([model.dt**2 / 2, model.dt], np.zeros(3) + push(step)).ravel()
        states.append(state)
    return states, inputs


@pytest.mark.parametrize(("steps", "onset", "push"), [(26, 20, [0, 0, -3]), (49, 43, [4, 0, 0])])
def test_a_gust_that_ends_a_flight_does_not_cost_the_flights_before_it(steps, onset, push):
    setup, rng = load("flight", {"plant": "vehicle"}), np.random.default_rng(1)
    prior, learner = setup.prior, Learner(setup)
    truth = rng.normal(prior.mean, prior.std / 2)
    for _ in range(5):
        learner.observe(*flight(setup.model, rng, truth))
    learner.observe(
        *flight(setup.model, rng, truth, steps, lambda k: np.multiply(push, k >= onset))
    )
    assert "change" not in kinds(learner) and (learner.posterior.std <= 1.5 * prior.std).all()
    assert (np.abs(learner.posterior.mean - truth) <= 2.5 * prior.std).all()
