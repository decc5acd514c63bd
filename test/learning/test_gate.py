"""The controller's state under spikes that repeat, stuck sensors, stops and coarse sensors."""

import numpy as np
import pytest
from rigs import ANGLE_ONLY, BOTH, DT, NOISE, SENSORS, motor_setup

from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.sampling import Sample

TORQUES = np.r_[np.full(10, 1.0), np.full(10, -0.5)]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return motor_setup(tmp_path_factory.mktemp("motor")).model


def path(seed=0, stop=np.inf, push=0.0, torques=TORQUES):
    rng, states = np.random.default_rng(seed), [np.zeros(2)]
    for step, torque in enumerate(torques, 1):
        angle, speed = states[-1]
        state = rng.normal([angle + DT * speed, 0.9 * speed + 0.3 * torque], NOISE)
        state[1] += push * (step == 5)
        pressed = state[0] > stop or (angle == stop and state[1] > 0)
        states.append(np.array([stop, 0.0]) if pressed else state)
    return np.array(states)


def observed(model, readings, doubt=0.05, torques=TORQUES):
    """`doubt` is the share of the prior's standard deviation that is left."""
    observer, prior = Observer(model), model.prior
    observer.timeline = model.rows(0, len(readings))
    states = [observer.begin(Sample(prior.mean, prior.mean, doubt * prior.std), 0, readings[0])]
    states += [observer.state(k, y, torques[k - 1 : k]) for k, y in enumerate(readings) if k]
    return np.array(states)


def overruled(model, readings, **options):
    return np.flatnonzero((observed(model, readings, **options) != readings).any(axis=1)).tolist()


@pytest.mark.parametrize("doubt", [1.0, 0.05])
@pytest.mark.parametrize("spike", [[1, 0], [0, 3], [0.3, 6]])
@pytest.mark.parametrize("identical", [False, True])
def test_two_equal_spikes_are_ridden_out_and_the_next_reading_is_believed(
    model, spike, identical, doubt
):
    states = path()
    readings, hit = states.copy(), np.flatnonzero(spike)
    readings[6:8] += spike
    if identical:
        readings[7, hit] = readings[6, hit]
    np.testing.assert_allclose(observed(model, readings, doubt), states, atol=0.05)
    assert overruled(model, readings, doubt=doubt) == [6, 7]


def test_a_push_that_the_angle_bears_out_is_believed_one_step_later(model):
    assert overruled(model, path(push=2.0)) == [5]


def test_a_force_that_lasts_is_believed_one_step_later(model):
    assert overruled(model, path(torques=TORQUES - (np.arange(20) >= 4))) == [5]


def test_the_end_of_an_offset_that_passed_for_a_jump_is_believed_at_once(model):
    readings = path()
    readings[5:9, 0] += 1
    assert overruled(model, readings) == [5, 6]


@pytest.mark.parametrize(("spikes", "settings"), [(2, ANGLE_ONLY), (2, BOTH), (4, ANGLE_ONLY)])
def test_a_filter_rides_out_two_equal_spikes_and_recovers_at_once_from_more(
    tmp_path, spikes, settings
):
    model, states = motor_setup(tmp_path, measurements=settings).model, path()
    readings = np.random.default_rng(1).normal(states, SENSORS)[:, : model.ny]
    readings[6 : 6 + spikes, 0] += 1
    wrong = np.abs(observed(model, readings) - states).max(axis=1) > 0.1
    assert np.flatnonzero(wrong).tolist() == list(range(8, 6 + spikes))


@pytest.mark.parametrize("doubt", [1.0, 0.05])
@pytest.mark.parametrize("sensors", [[0], [1], [0, 1]])
@pytest.mark.parametrize("seed", range(3))
def test_the_model_stands_in_for_a_stuck_sensor_until_it_comes_free(model, sensors, doubt, seed):
    states = path(seed)
    readings = states.copy()
    readings[4:16, sensors] = readings[3, sensors]
    found = observed(model, readings, doubt)
    np.testing.assert_allclose(found[6:16], states[6:16], atol=0.1)
    np.testing.assert_array_equal(found[16:], states[16:])


@pytest.mark.parametrize("sensor", [0, 1])
def test_a_sensor_that_is_dead_from_the_start_is_found(model, sensor):
    states = path()
    np.testing.assert_allclose(
        observed(model, states * (np.arange(2) != sensor))[7:], states[7:], atol=0.1
    )


@pytest.mark.parametrize("doubt", [1.0, 0.05])
@pytest.mark.parametrize("stop", [0.0, 0.5])
def test_a_plant_that_rests_against_a_stop_is_believed(model, stop, doubt):
    readings = path(stop=stop)
    resting = np.flatnonzero(readings[:, 0] == stop)
    assert resting.size > 3
    # The impact itself is a jump.
    assert set(overruled(model, readings, doubt=doubt)) <= set(resting[:2])


def test_a_speed_that_saturates_is_believed(model):
    rng, readings = np.random.default_rng(0), [np.zeros(2)]
    for _ in range(12):
        angle, speed = readings[-1]
        state = rng.normal([angle + DT * speed, 0.9 * speed + 0.3], NOISE)
        readings.append(np.minimum(state, [np.inf, 1.0]))
    assert max(overruled(model, np.array(readings), torques=np.ones(12)), default=0) <= 5


@pytest.mark.parametrize("seed", range(3))
def test_a_quantised_sensor_is_not_taken_for_stuck(model, seed):
    torques, counts = np.full(40, 0.02), np.array([0.01, 0.05])
    readings = counts * np.round(path(seed, torques=torques) / counts)
    assert (readings[1:] == readings[:-1]).mean() > 0.4
    assert not overruled(model, readings, torques=torques)


def test_a_filter_coasts_past_a_stuck_sensor_and_believes_an_encoder_at_a_stop(tmp_path):
    model, states = motor_setup(tmp_path, measurements=ANGLE_ONLY).model, path()
    readings = np.random.default_rng(1).normal(states, SENSORS)[:, :1]
    readings[7:14] = readings[6]
    np.testing.assert_allclose(observed(model, readings), states, atol=0.08)
    torques = np.ones(20)
    counted = 0.01 * np.round(path(stop=0.5, torques=torques)[:, :1] / 0.01)
    np.testing.assert_allclose(observed(model, counted, torques=torques)[12:, 0], 0.5, atol=0.1)
