"""What the controller makes of the plant's readings."""

import casadi as ca
import numpy as np
import pytest
from rigs import ANGLE_ONLY, BOTH, DT, NOISE, motor_setup

from cbmpc_ros import Controller, InputError, Learner, Task, run
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.model import Model


def path(count=12):
    """Return the motor's states under a torque of 1, at the prior mean."""
    rng, states = np.random.default_rng(0), [np.zeros(2)]
    for _ in range(count):
        angle, speed = states[-1]
        states.append(rng.normal([angle + DT * speed, 0.9 * speed + 0.3], NOISE))
    return np.array(states)


def observed(model, readings, applied=(1.0,)):
    observer, prior = Observer(model), model.prior
    states = [observer.begin(Sample(prior.mean, prior.mean, prior.std), 0, readings[0])]
    states += [observer.state(k, y, np.array(applied)) for k, y in enumerate(readings) if k]
    return np.array(states)


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    return motor_setup(tmp_path_factory.mktemp("motor"))


def test_sound_readings_pass_to_the_bit_and_wild_ones_are_ridden_out(setup):
    states = path()
    np.testing.assert_array_equal(observed(setup.model, states), states)
    readings = states.copy()
    readings[3, 0] += 2 * np.pi + 1
    readings[7:10] += [[1, 9], [-2, 4], [3, -7]]
    np.testing.assert_allclose(observed(setup.model, readings), states, atol=0.05)


def test_a_jump_that_no_other_reading_bears_out_is_believed_two_steps_later(setup):
    readings = path()
    readings[5:, 0] += 1
    overruled = (observed(setup.model, readings) != readings).any(axis=1)
    assert np.flatnonzero(overruled).tolist() == [5, 6]


@pytest.mark.parametrize("settings", [{}, {"measurements": ANGLE_ONLY}])
def test_a_wild_first_reading_misleads_for_that_step_alone(tmp_path, settings):
    model, states = motor_setup(tmp_path, **settings).model, path()
    readings = states[:, : model.ny].copy()
    readings[0, 0] = 1.0
    np.testing.assert_allclose(observed(model, readings)[1:], states[1:], atol=0.06)


def test_a_filter_finds_a_plant_that_starts_elsewhere_than_stated(tmp_path):
    model, states = motor_setup(tmp_path, measurements=ANGLE_ONLY).model, path() + np.array([1, 0])
    np.testing.assert_allclose(observed(model, states[:, :1])[4:], states[4:], atol=0.06)


def test_one_wild_sample_does_not_throw_the_controller(setup):
    inputs, sample = [], Learner(setup).sample()
    for jump in (0.0, 2.0):
        controller = Controller(setup.model, setup.config)
        controller.begin(sample, np.zeros(2))
        state = setup.model.step(
            0, np.zeros(2), controller.command(0, np.zeros(2)).input, sample.mean
        )[0]
        inputs.append(controller.command(1, state + np.array([jump, 0])).input)
    assert inputs[0] > 1 and inputs[1] == pytest.approx(inputs[0], abs=1e-6)
    with pytest.raises(InputError, match=r"`applied` has shape \(2,\)\. Give 1 numbers"):
        controller.command(2, state, applied=np.zeros(2))


@pytest.mark.parametrize(
    ("declared", "periodic_cost", "unwrapped"),
    [(True, False, True), (False, True, True), (False, False, False)],
)
def test_a_wrapped_angle_is_followed_without_a_pause(declared, periodic_cost, unwrapped):
    task = Task("wheel", states=["heading"], inputs=["turn"], dt=1.0, steps=20)
    task.set_dynamics(task.x + task.u, noise=0.01)
    task.set_cost(stage=ca.cos(task.x) if periodic_cost else task.x**2)
    task.bound("turn", -1, 1)
    task.set_start(0.0)
    task.set_angles(["heading"] * declared)
    angles = np.arange(12.0)[:, None]
    readings = np.angle(np.exp(1j * angles))
    np.testing.assert_allclose(observed(Model(task), readings), angles if unwrapped else readings)


def test_a_fractional_delay_mixes_the_two_inputs_around_it(tmp_path):
    model = motor_setup(tmp_path, delay=1.25, initial_input=0.5).model
    assert model.state_names == ["angle", "speed", "torque[-1]", "torque[-2]"]
    start = model.draw_start(np.random.default_rng(0))
    speeds = model.rollout(start, np.array([[2.0], [-1.0], [0.0]]), model.prior.mean)[:, 1]
    acting = (speeds[1:] - 0.9 * speeds[:-1]) / 0.3
    np.testing.assert_allclose(acting, [0.5, 0.75 * 2 + 0.25 * 0.5, 0.75 * -1 + 0.25 * 2])


def test_with_a_coarse_sensor_guarded_keeps_further_from_the_stop(tmp_path):
    def margins(noise):
        setup = motor_setup(
            tmp_path, {"episodes": 2}, measurements={"angle": {"noise": noise}}, noise=[0.02, 0.1]
        )
        return np.array([episode.margin for episode in run(setup)])

    fine, coarse = margins(0.004), margins(0.2)
    assert (fine > 0).all() and (coarse > 0).all() and coarse.mean() > fine.mean() + 0.02


@pytest.mark.parametrize(
    ("delay", "speed"),
    [(0.0, 0.0), (1.0, 0.6), (2.0, 0.9 * 0.3 + 0.6), (0.5, 0.3), (1.5, 0.9 * 0.15 + 0.6)],
)
def test_under_a_delay_that_was_found_the_plan_starts_where_the_next_input_acts(
    setup, delay, speed
):
    observer, prior = Observer(setup.model), setup.model.prior
    observer.begin(Sample(prior.mean, prior.mean, prior.std, delay=delay), 0, np.zeros(2))
    for step, torque in enumerate([0.0, 1.0, 2.0], 1):
        # The same error twice is believed, so the state stays at rest.
        state = observer.state(step, np.zeros(2), np.array([torque]))
    assert state[1] == 0 and observer.ahead()[1] == pytest.approx(speed)


def test_a_delay_that_is_not_stated_is_found_before_the_stop_is_reached(setup):
    learner, controller = Learner(setup), Controller(setup.model, setup.config)
    rng, tops = np.random.default_rng(0), []
    for episode in range(4):
        states, sent = [np.zeros(2)], [np.zeros(1)] * 2
        controller.begin(learner.sample(), states[0], episode)
        for step in range(30):
            sent.append(controller.command(step, states[-1]).input)
            angle, speed = states[-1]
            states.append(rng.normal([angle + DT * speed, 0.9 * speed + 0.3 * sent[-3][0]], NOISE))
        learner.observe(states, sent[2:])
        tops.append(np.max(states, axis=0)[0])
    assert max(tops) < 2 and min(tops) > 1.8


def test_a_filter_rides_out_one_wild_reading_and_believes_a_jump_that_stays(tmp_path):
    model, states = motor_setup(tmp_path, measurements=BOTH).model, path()
    readings = states.copy()
    readings[3, 0] += 1.0
    readings[7:, 0] += 1.0
    errors = observed(model, readings)[:, 0] - states[:, 0]
    np.testing.assert_allclose(errors[:10], [0] * 9 + [1], atol=0.05)
