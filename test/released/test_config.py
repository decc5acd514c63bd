from functools import reduce

import numpy as np
import pytest
from released.config_keys import GIVEN, KEYS
from released.pins import SMALL, write_yaml

from cbmpc_ros import Learner, load, run

CHOICES = {
    "method": ["thompson", "nominal", "guarded", "oracle"],
    "plant": ["simulation", "vehicle", "rotorpy"],
    "solver": ["auto", "acados", "sparse"],
    "vehicle.stack": ["mavlink", "mavros", "px4", "ros"],
    "vehicle.axes": ["enu", "ned"],
    "vehicle.linear_twist": ["body", "world"],
    "vehicle.angular_twist": ["body", "world", "euler"],
    "vehicle.handover": ["hold", "land"],
    "vehicle.rotorpy.airframe": ["hummingbird", "crazyflie"],
    "vehicle.rotorpy.autopilot": ["px4", "arducopter"],
    # Only read here: nothing connects.
    "vehicle.url": ["udpout:127.0.0.1:14580", "tcp:127.0.0.1:5762", "/dev/ttyACM0,921600"],
}


def plain(value):
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def assert_values(config, released):
    """By `repr`, which tells 1 from 1.0 and from True."""
    found = {key: repr(plain(reduce(getattr, key.split("."), config))) for key in released}
    assert found == {key: repr(value) for key, value in released.items()}


def test_a_key_that_is_left_out_has_its_released_default(tmp_path):
    config = load(write_yaml(tmp_path / "bare.yaml", {"task": "thermal"})).config
    assert_values(config, {key: default for key, (default, _) in KEYS.items()})
    assert_values(config, {"task": "thermal", "settings": {}, "prior": {}, "truth": {}})


def test_a_key_that_is_given_nested_or_dotted_keeps_its_value(tmp_path):
    given = {key: other for key, (_, other) in KEYS.items()} | GIVEN
    nested = {"task": "thermal", "settings": {"size": 2}}
    for key, value in given.items():
        *sections, last = key.split(".")
        reduce(lambda inner, name: inner.setdefault(name, {}), sections, nested)[last] = value
    assert_values(load(write_yaml(tmp_path / "all.yaml", nested)).config, given)
    assert_values(load("thermal", SMALL | given).config, given)


@pytest.mark.parametrize("key", CHOICES)
def test_every_released_choice_is_accepted(key):
    for choice in CHOICES[key]:
        assert_values(load("thermal", {**SMALL, key: choice}).config, {key: choice})


def test_prior_and_truth_by_parameter_take_the_place_of_the_tasks():
    prior = {"load": {"mean": 2.5, "std": 0.5}, "cooling": {"covariance": [[0.04]]}}
    values = {"settings.size": 1, "prior": prior, "truth": {"load": [2.75]}}
    setup = load("thermal", values)
    posterior = Learner(setup).posterior
    mean, std = setup.model.unpack(posterior.mean), setup.model.unpack(posterior.std)
    np.testing.assert_allclose([mean["load"], std["load"], std["cooling"]], [[2.5], [0.5], [0.2]])
    (episode,) = run(load("thermal", {**values, "method": "oracle", "episodes": 1}))
    assert setup.model.unpack(episode.sample.parameters)["load"] == [2.75]


@pytest.mark.parametrize(
    ("name", "task"),
    [("drone", "drone"), ("thermal", "thermal"), ("flight", "flight"), ("crazyflie", "flight")],
)
def test_a_shipped_config_loads_by_its_name(name, task):
    assert load(name).config.task == task
