from functools import reduce

import numpy as np
import pytest
from released.config_keys import KEYS, MAPPINGS, ROBOT_KEYS
from released.pins import SMALL, write_yaml

from cbmpc_ros import Learner, load, run

CHOICES = {
    "method": ["thompson", "nominal", "guarded", "adaptive", "oracle"],
    "plant": ["simulation", "robot", "vehicle", "rotorpy"],
    "robot.enable": ["switch", "always"],
    "robot.reset": ["operator", "service", "start", "none"],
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
    assert_values(config, {key: default for key, (default, _) in (KEYS | ROBOT_KEYS).items()})
    assert_values(config, {"task": "thermal", **MAPPINGS})


def test_a_key_that_is_given_nested_or_dotted_keeps_its_value(tmp_path):
    given = {key: other for key, (_, other) in (KEYS | ROBOT_KEYS).items()}
    given["ros.units"] = {"temperature_0_0": "K"}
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


def test_a_robots_entry_has_the_released_defaults_and_short_form():
    robot = {"states": {"level": "tank/level"}, "inputs": {"arm": {"topic": "arm", "safe": "last"}}}
    robot = load("thermal", {**SMALL, "robot": robot}).config.robot
    defaults = {"field": "data", "joint": None, "type": None, "scale": 1.0, "offset": 0.0}
    reading = {"topic": "tank/level", "timeout": None, "shared": False}
    assert_values(robot.states["level"], defaults | reading)
    assert_values(robot.inputs["arm"], defaults | {"safe": "last"})


def test_a_file_in_utf_16_with_windows_line_ends_and_an_exponent_is_read(tmp_path):
    text = "task: thermal\r\nsettings: {size: 1}\r\ncaution:\r\n  risk: 1e-3\r\n  c1: 500\r\n"
    (tmp_path / "wide.yaml").write_text(text, encoding="utf-16", newline="")
    assert_values(load(tmp_path / "wide.yaml").config, {"caution.risk": 0.001, "caution.c1": 500.0})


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
    ("name", "task", "method"),
    [
        ("drone", "drone", "thompson"),
        ("thermal", "thermal", "thompson"),
        ("flight", "flight", "adaptive"),
        ("crazyflie", "flight", "adaptive"),
    ],
)
def test_a_shipped_config_loads_by_its_name(name, task, method):
    assert_values(load(name).config, {"task": task, "method": method})
