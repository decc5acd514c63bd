"""Mistakes in a `robot` section, and the safe input."""

import re
import shutil

import numpy as np
import pytest
from support import ROOT

from cbmpc_ros import Task, load
from cbmpc_ros.errors import InputError
from cbmpc_ros.plants.robot.checks import check_robot
from cbmpc_ros.plants.robot.safety import SafeInput

PLACE = "place: {topic: joint_states, joint: rail, field: position}"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("    place:", "    plaec:", "'robot.states.plaec': the task has none such. Did you mean"),
        (PLACE, "", "place must be tied to a topic"),
        ("  states:", "  measurements:", "Put these under 'robot.states'"),
        (PLACE, "place: {topic: a b}", "should be a ROS name"),
        (PLACE, "place: {topic: a, joint: rail}", "a `joint` but no `field`"),
        (PLACE, "place: {topic: a, scale: 0}", "`scale` is 0"),
        (PLACE, "place: {topic: a, type: std_msgs/String}", "'data' is text"),
        ("std_msgs/Float64MultiArray", "std_msgs/Float64Array", "has no type 'Float64Array'"),
        ("std_msgs/Float64MultiArray", "my_msgs/Force", "the package my_msgs is not there"),
        ("std_msgs/Float64MultiArray", "std_msgs/UInt8MultiArray", "cannot hold -15"),
        ("field: data.0", "field: data", "'data' is a list"),
        ("safe: 0", "", "say what is sent when the state is unknown"),
        ("safe: 0", "safe: 99", "99 is out of bounds"),
        ("safe: 0", "safe: stop", "give a number, or `last`"),
        ("safe: 0", "safe: last", "would push for ever"),
        ("field: data.0", "field: data.1", "nothing is stated for 'data.0'"),
        ("joint: cable, field: position", "joint: rail, field: position", "from the same field"),
        (
            "reset: service",
            "constants: {effort_controller/commands: {data.0: 1}}",
            "a constant too",
        ),
        ("plant: robot", "plant: robot\nvehicle: {dry_run: true}", "Set 'robot.dry_run'"),
        ("reset_service: reset", "", "needs its name"),
        ("reset: service", "reset: start", "start_tolerance: {place: 0.1}"),
        ("reset: service", "start_tolerance: {plac: 1}", "Did you mean 'place'"),
        ("reset: service", "signals: {wind: wind}", "No signal is called 'wind'"),
        ("reset: service", "constants: {other: {data: [1]}}", "no input goes there"),
        ("reset: service", "constants: {effort_controller/commands: {data: x}}", "Give a list"),
        ("reset: service", "switch: joy", "`enable: always` would ignore it"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, expected):
    shutil.copytree(ROOT / "examples" / "crane", tmp_path, dirs_exist_ok=True)
    config = tmp_path / "robot.yaml"
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"robot.yaml, line \d+: .*{re.escape(expected)}"):
        check_robot(load(config))


def servo(**robot):
    task = Task("servo", states=["angle", "speed"], inputs=["target", "brake"], dt=0.1, steps=5)
    task.set_dynamics([task["target"], task["speed"] + task["brake"]], noise=0.01)
    task.set_measurements({"encoder": task["angle"]}, noise=0.01)
    task.set_reward(stage=task.parameter("worth", std=1.0) * task["angle"], noise=0.1)
    task.bound("target", -3, 3)
    task.bound("brake", -1, 1)
    task.set_start([0, 0])
    task.set_safe_input([task["angle"], 0.5 - task["speed"]])
    inputs = {"target": {"topic": "a", "safe": "last"}, "brake": {"topic": "b", "safe": -0.25}}
    stated = {"measurements": {"encoder": "encoder"}, "inputs": inputs, **robot}
    return load(task, {"plant": "robot", "robot": stated})


def test_a_reward_that_is_learnt_must_be_measured():
    check_robot(servo(reward="reward"))
    with pytest.raises(InputError, match="so it must be measured"):
        check_robot(servo())


def test_the_safe_input_uses_no_state_that_is_unknown_and_a_position_is_held():
    setup = servo()
    safe, context = SafeInput(setup.model, setup.config.robot), setup.model.timeline()[0]
    safe.track(np.array([1.5]), context)
    safe.track(np.array([np.nan]), context)
    assert safe.at(np.array([1.4]), context).tolist() == [1.5, -0.25]
    assert safe.at(np.array([np.nan]), context).tolist() == safe.blind.tolist() == [1.5, -0.25]


def test_the_tutorial_shows_the_examples_own_model():
    model = (ROOT / "examples" / "crane" / "crane.py").read_text()
    assert f"```python\n{model}```" in (ROOT / "docs" / "tutorial.md").read_text()
