"""Tasks that state their measurements or their delay."""

import casadi as ca
import numpy as np
import pytest
from rigs import ANGLE_ONLY, BOTH, DT, NOISE, SENSORS, Motor, belief, kinds, motor_setup, taught
from scipy.linalg import solve_discrete_are
from scipy.stats import multivariate_normal

from cbmpc_ros import Learner, Task
from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.explanation import Explanation
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.model import Model

A = np.array([[1, DT], [0, 0.9]])


def whole_record(inputs):
    """Return the covariance of an episode's measured angles, and their mean at a gain of 1."""
    # Each reading as a sum over the noise at the start and at every step before it.
    effects = np.zeros((31, 31, 2))
    for k, j in zip(*np.tril_indices(31), strict=True):
        effects[k, j] = np.linalg.matrix_power(A, k - j)[0]
    noise = (effects * NOISE).reshape(31, -1)
    return noise @ noise.T + SENSORS[0] ** 2 * np.eye(31), effects[:, 1:, 1] @ inputs[:, 0]


def stream_of(model):
    return Stream(StateSpace(model), Regression(model, model.prior), NOISE)


def record(values, inputs):
    count = len(inputs)
    return Readings(np.arange(count, dtype=float), values, inputs, np.full((count, 2), np.nan))


def test_the_filter_settles_at_the_solution_of_the_riccati_equation(tmp_path):
    model = motor_setup(tmp_path, measurements=ANGLE_ONLY).model
    found = stream_of(model).advance(
        record(np.zeros((201, 1)), np.zeros((200, 1))), model.prior.mean
    )
    steady = solve_discrete_are(A.T, np.eye(2, 1), np.diag(NOISE**2), SENSORS[:1, None] ** 2)
    predicted = A @ found.following.filter.covariance @ A.T + np.diag(NOISE**2)
    np.testing.assert_allclose(predicted, steady, rtol=1e-6)


def test_the_innovations_likelihoods_add_up_to_that_of_the_whole_record(tmp_path):
    model = motor_setup(tmp_path, measurements=ANGLE_ONLY).model
    readings, inputs = Motor.drawn(0, sensors=SENSORS).episode()
    angles = readings[:, :1]
    angles[[0, 7]] = np.nan
    found = stream_of(model).advance(record(angles, inputs), model.prior.mean)
    seen = np.isfinite(angles[:, 0])
    variances = found.variances[seen[1:], 0] * SENSORS[0] ** 2
    squares = (found.residuals[seen[1:], 0] / SENSORS[0]) ** 2

    covariance, response = whole_record(inputs)
    whole = multivariate_normal(0.3 * response[seen], covariance[np.ix_(seen, seen)])
    total = -(squares + np.log(2 * np.pi * variances)).sum() / 2
    assert total == pytest.approx(whole.logpdf(angles[seen, 0]), rel=1e-8)


@pytest.mark.parametrize("settings", [{}, {"delay": 1.5}, {"measurements": BOTH, "delay": 1}])
@pytest.mark.parametrize("explanation", [{}, {"delay": 2.5}, {"load_rates": np.array([0, 0.1])}])
def test_a_stream_gives_the_same_innovations_step_by_step_as_at_once(
    tmp_path, settings, explanation
):
    model = motor_setup(tmp_path, **settings).model
    readings = record(*Motor.drawn(0, sensors=SENSORS).episode())
    readings.values[11, 1] = np.nan
    stream = Stream(
        StateSpace(model),
        Regression(model, model.prior),
        model.prior.state_noise,
        Explanation(**explanation),
    )
    whole = stream.advance(readings, model.prior.mean)
    for step in range(30):
        found = stream.advance(readings.between(step, step + 1), model.prior.mean)
        stream = found.following
        np.testing.assert_allclose(found.residuals[0], whole.residuals[step], atol=1e-12)
        np.testing.assert_allclose(found.features[0], whole.features[step], atol=1e-12)


def test_with_an_unknown_gain_alone_the_posterior_is_bayes_rule_on_the_whole_record(tmp_path):
    setup = motor_setup(tmp_path, measurements=ANGLE_ONLY, A={"mean": A.tolist()})
    readings, inputs = Motor(np.random.default_rng(0), np.array([0.9, 0.35]), SENSORS).episode()
    learner = Learner(setup)
    learner.observe(readings[:, :1], inputs)

    covariance, response = whole_record(inputs)
    likelihood = multivariate_normal(np.zeros(31), covariance)
    gains = np.linspace(0.3, 0.4, 2001)
    weights = likelihood.logpdf(readings[:, 0] - np.outer(gains, response))
    weights = np.exp(weights - weights.max() - ((gains - 0.3) / 0.06) ** 2 / 2)
    mean = np.average(gains, weights=weights)
    assert learner.posterior.mean[1] == pytest.approx(mean, rel=1e-6)
    assert learner.posterior.std[1] ** 2 == pytest.approx(
        np.cov(gains, aweights=weights, ddof=0), 1e-4
    )


@pytest.mark.parametrize(
    ("settings", "faults"),
    [
        ({"measurements": BOTH}, {"sensors": SENSORS}),
        ({"measurements": ANGLE_ONLY}, {"sensors": SENSORS}),
        ({"delay": 2}, {"delay": 2}),
        ({"measurements": ANGLE_ONLY, "delay": 1}, {"sensors": SENSORS, "delay": 1}),
    ],
)
def test_what_is_stated_gives_calibrated_intervals_and_no_warning(tmp_path, settings, faults):
    setup, errors = motor_setup(tmp_path, **settings), []
    for seed in range(15):
        motor = Motor.drawn(seed, **faults)
        learner = taught(setup, motor, 2)
        errors.append(motor.error(learner))
        assert not learner.warnings and (belief(learner)[1] < 0.005).all()
    assert 0.65 < np.sqrt(np.mean(np.square(errors))) < 1.35


@pytest.mark.parametrize("step", [0, 1, 12, 30])
def test_a_spike_in_a_measurement_costs_that_one_reading(tmp_path, step):
    setup = motor_setup(tmp_path, measurements=ANGLE_ONLY)
    readings, inputs = Motor.drawn(0, sensors=SENSORS).episode()
    spiked, missing = Learner(setup), Learner(setup)
    for learner, value in ((spiked, 50.0), (missing, np.nan)):
        readings[step] = value
        learner.observe(readings[:, :1], inputs)
    assert kinds(spiked) == {"outliers"} and spiked.left_out == 1 and not missing.warnings
    np.testing.assert_allclose(spiked.posterior.mean, missing.posterior.mean, rtol=1e-5)


def test_a_change_and_an_unstated_delay_show_through_the_filter(tmp_path):
    setup, motor = motor_setup(tmp_path, measurements=ANGLE_ONLY), Motor.drawn(0, sensors=SENSORS)
    learner, (readings, inputs) = taught(setup, motor, 4), motor.episode(load_at=0)
    learner.observe(readings[:, :1], inputs)
    assert kinds(learner) == {"change"} and np.abs(motor.error(learner)).max() < 3
    assert "delay" in kinds(taught(setup, Motor.drawn(0, sensors=SENSORS, delay=1), 3))


def test_a_pendulum_is_learnt_from_the_noisy_position_of_its_tip():
    task = Task("tip", states=["angle", "rate"], inputs=["torque"], dt=0.05, steps=61)
    theta = task.parameter("theta", 2, mean=[10, 2], std=[2, 0.5])
    pull = theta[1] * task["torque"] - theta[0] * ca.sin(task["angle"])
    task.set_dynamics(task.x + 0.05 * ca.vertcat(task["rate"], pull), noise=[0.001, 0.01])
    task.set_measurements({"x": ca.sin(task["angle"]), "y": ca.cos(task["angle"])}, noise=0.02)
    task.set_cost(stage=task["torque"] ** 2)
    task.bound("torque", -2, 2)
    task.set_start([1, 0], spread=0.2)
    model, errors = Model(task), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth, estimator = rng.normal([10, 2], [2, 0.5]), Estimator(model, model.prior, Learning())
        path, inputs = [rng.uniform([0.8, -0.2], [1.2, 0.2])], rng.uniform(-2, 2, 12).repeat(5)
        for torque in inputs:
            rate = np.array([path[-1][1], truth[1] * torque - truth[0] * np.sin(path[-1][0])])
            path.append(rng.normal(path[-1] + 0.05 * rate, [0.001, 0.01]))
        angles = np.array(path)[:, 0]
        tips = rng.normal(np.c_[np.sin(angles), np.cos(angles)], 0.02)
        estimator.learn(Readings(np.arange(60.0), tips, inputs[:, None], np.full((60, 2), np.nan)))
        errors.append((estimator.posterior.mean - truth) / estimator.posterior.std)
        assert not estimator.findings.by_kind and (estimator.posterior.std < 0.3).all()
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.5
