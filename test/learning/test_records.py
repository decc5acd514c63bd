"""Episodes whose record is wrong in its inputs, its start or its angles."""

import casadi as ca
import numpy as np
import pytest
from rigs import ANGLE_ONLY, BOTH, DT, SENSORS, Motor, kinds, motor_setup

from cbmpc_ros import Learner, Task
from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.model import Model


@pytest.mark.parametrize("size", [8.0, -1e4, 1e200])
@pytest.mark.parametrize(
    ("settings", "faults"),
    [
        ({}, {}),
        ({"delay": 2}, {"delay": 2}),
        ({"measurements": BOTH, "delay": 1}, {"sensors": SENSORS, "delay": 1}),
    ],
)
def test_a_spike_in_an_input_is_named_and_does_not_move_the_belief(
    tmp_path, settings, faults, size
):
    learner, motor = Learner(motor_setup(tmp_path, **settings)), Motor.drawn(6, **faults)
    readings, inputs = motor.episode()
    inputs[21:23] = size
    learner.observe(readings, inputs)
    (warning,) = learner.warnings
    assert warning.kind == "input_outliers" and "'torque'" in warning.text
    assert learner.left_out == 2 and np.abs(motor.error(learner)).max() < 3


def test_an_input_beyond_its_bounds_that_did_act_is_learnt_from(tmp_path):
    learner, motor = Learner(motor_setup(tmp_path)), Motor.drawn(0)
    readings, inputs = motor.episode()
    inputs[-1] += 20
    readings[-1, 1] += 20 * motor.truth[1]
    learner.observe(readings, inputs)
    assert not learner.warnings and learner.posterior.std[5] < 0.01 / 18


@pytest.mark.parametrize("speed", [0.3, -2.0, 60.0])
@pytest.mark.parametrize("episode", [0, 1])
def test_a_start_far_off_in_an_unmeasured_state_is_named_and_no_change(tmp_path, speed, episode):
    learner = Learner(motor_setup(tmp_path, measurements=ANGLE_ONLY))
    motor = Motor.drawn(1, sensors=SENSORS)
    for number in range(episode + 1):
        readings, inputs = motor.episode()
        # The plant is linear, so the start's own decay adds to its path.
        readings[1:, 0] += (
            (number == episode) * DT * np.cumsum(speed * motor.truth[0] ** np.arange(30))
        )
        learner.observe(readings[:, :1], inputs)
    assert kinds(learner) == {"start"} and "set_start" in learner.warnings[0].text
    assert learner.left_out == 0 and np.abs(motor.error(learner)).max() < 3


def wheel(scale, periodic_cost=True):
    """Return a wheel with an encoder in some unit, its readings whole and wrapped, and inputs."""
    task = Task("wheel", states=["angle", "rate"], inputs=["torque"], dt=DT, steps=41)
    gain = task.parameter("gain", mean=0.3, std=0.05)
    following = [task["angle"] + DT * task["rate"], 0.95 * task["rate"] + gain * task["torque"]]
    task.set_dynamics(following, noise=[0.002, 0.01])
    task.set_measurements({"encoder": scale * task["angle"]}, noise=0.004 * abs(scale))
    task.set_cost(stage=ca.cos(task["angle"]) if periodic_cost else task["angle"] ** 2)
    task.bound("torque", -2, 2)
    task.set_start(0.0)
    model, rng, inputs = Model(task), np.random.default_rng(0), np.full((40, 1), 1.5)
    states = [np.zeros(2)]
    for applied in inputs:
        states.append(
            rng.normal(model.step(0, states[-1], applied, np.array([0.33]))[0], [0.002, 0.01])
        )
    angles = rng.normal(np.array(states)[:, :1], 0.004)
    return model, scale * angles, scale * np.angle(np.exp(1j * angles)), inputs


@pytest.mark.parametrize("scale", [1.0, -1.0, 180 / np.pi])
def test_a_measured_angle_that_wraps_is_found_without_being_stated(scale):
    model, whole, wrapped, inputs = wheel(scale)
    plain, found = (Estimator(model, model.prior, Learning()) for _ in range(2))
    for estimator, values in ((plain, whole), (found, wrapped)):
        estimator.learn(Readings(np.arange(40.0), values, inputs, np.full((40, 2), np.nan)))
    assert not plain.findings.by_kind and list(found.findings.by_kind) == ["angle"]
    np.testing.assert_allclose(found.posterior.mean, plain.posterior.mean, rtol=1e-9)


@pytest.mark.parametrize("periodic_cost", [True, False])
def test_a_filter_follows_a_wrap_without_a_pause(periodic_cost):
    model, whole, wrapped, inputs = wheel(1.0, periodic_cost)
    observer, prior = Observer(model), model.prior
    observer.begin(Sample(prior.mean, prior.mean, prior.std), 0, wrapped[0])
    angles = [observer.state(k, wrapped[k], inputs[k - 1])[0] for k in range(1, 41)]
    np.testing.assert_allclose(angles, (whole if periodic_cost else wrapped)[1:, 0], atol=0.02)
