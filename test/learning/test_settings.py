"""The settings of the checks, changed one at a time."""

import numpy as np
import pytest
from rigs import SENSORS, Motor, motor_setup

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.checks.settings import CheckSettings
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.readings import Readings


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return motor_setup(tmp_path_factory.mktemp("motor")).model


def learnt(model, episodes, **settings):
    estimator = Estimator(model, model.prior, Learning(), CheckSettings(**settings))
    for values, inputs in episodes:
        estimator.learn(Readings(np.arange(30.0), values, inputs, np.full((30, 2), np.nan)))
    return estimator


def assert_only_the_default_finds(kind, model, episodes, **settings):
    assert kind in learnt(model, episodes).findings.by_kind
    assert kind not in learnt(model, episodes, **settings).findings.by_kind


@pytest.mark.parametrize(
    ("setting", "faults", "kind"),
    [
        ("finds_delay", {"delay": 1}, "delay"),
        ("finds_sensor_noise", {"sensors": SENSORS}, "sensor_noise"),
        ("finds_misfit", {"friction": 0.08}, "misfit"),
    ],
)
def test_a_check_that_is_off_names_nothing(model, setting, faults, kind):
    motor = Motor.drawn(0, **faults)
    episodes = [motor.episode() for _ in range(2)]
    assert_only_the_default_finds(kind, model, episodes, **{setting: False})


def test_a_larger_outlier_factor_lets_a_small_spike_pass(model):
    values, inputs = Motor.drawn(0).episode()
    values[9, 1] += 0.1
    assert_only_the_default_finds("outliers", model, [(values, inputs)], outlier_factor=3.0)


@pytest.mark.parametrize("settings", [{"change_steps": 25}, {"change_gain": 1e4}])
def test_a_change_must_last_and_gain_as_much_as_is_set(model, settings):
    motor = Motor.drawn(2)
    episodes = [motor.episode(), motor.episode(), motor.episode(load_at=12)]
    assert_only_the_default_finds("change", model, episodes, finds_small_changes=False, **settings)
    assert "change" in learnt(model, episodes, finds_small_changes=False).findings.by_kind


def test_excess_noise_reaches_the_margins_only_if_that_is_set(model):
    episodes = [Motor.drawn(0, noise_scale=4.0).episode()]
    assert (learnt(model, episodes).excess_noise > 2 * model.prior.state_noise).all()
    assert learnt(model, episodes, widens_margins=False).excess_noise is None
