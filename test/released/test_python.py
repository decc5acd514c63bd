import inspect
import math
import pickle
import subprocess
import sys
from functools import reduce

import numpy as np
import pytest
from released.pins import SMALL, SMALL_FLAGS, assert_has
from support import cbmpc_here_json

import cbmpc_ros
from cbmpc_ros import (
    CbmpcError,
    Controller,
    Episode,
    InputError,
    Learner,
    Task,
    check,
    load,
    read_episodes,
    run,
)

NAMES = [
    "Body",
    "CbmpcError",
    "Controller",
    "Converted",
    "Episode",
    "InputError",
    "Learner",
    "LogRules",
    "Scene",
    "Shape",
    "Task",
    "check",
    "load",
    "read_episodes",
    "run",
]
# The default of an argument that may be left out, and whose value the docs do not give.
UNSTATED = object()
SIGNATURES = {
    "load": "task, overrides=None",
    "check": "setup",
    "run": "setup",
    "read_episodes": "folder",
    "Learner": "setup, log=UNSTATED",
    "Learner.sample": "self",
    "Learner.learn": "self, trace",
    "Learner.observe": "self, states, inputs, rewards=None, final_reward=None, signals=None",
    "Learner.predict": "self, state, applied, step=0",
    "Learner.function": "self, name, points",
    "Controller": "model, config, *, log=UNSTATED",
    "Controller.begin": "self, sample, state, episode=0, *, signals=None",
    "Controller.command": "self, step, state, applied=None, reward=None, signals=None, budget=inf",
    "Controller.prepare": "self",
    "Task": "name, *, states, inputs, dt, steps",
    "Task.parameter": (
        "self, name, shape=(), *, mean=0.0, std=None, covariance=None, lower=None, "
        "upper=None, positive=False"
    ),
    "Task.gaussian_process": "self, name, of, *, std, length=None",
    "Task.signal": "self, name, values=None",
    "Task.change": "self, name",
    "Task.limit_change": "self, name, most, *, down=None",
    "Task.set_initial_input": "self, value",
    "Task.solve": "self, equations, guess",
    "Task.set_measurements": "self, measurements, *, noise",
    "Task.set_delay": "self, steps, *, initial=None",
    "Task.set_angles": "self, names",
    "Task.set_dynamics": "self, dynamics, *, noise, continuous=False, substeps=2",
    "Task.set_reward": "self, *, stage=None, terminal=None, noise=0.0",
    "Task.set_cost": "self, *, stage=None, terminal=None",
    "Task.bound": "self, name, lower=None, upper=None, *, scale=None, terminal=False",
    "Task.constrain": (
        "self, expression, upper=0.0, *, scale=1.0, name='constraint', terminal=False"
    ),
    "Task.set_start": "self, state, *, spread=0.0",
    "Task.set_safe_input": "self, value",
    "Task.set_search_targets": "self, targets",
    "Task.set_scene": "self, scene",
    "Task.set_plots": "self, heading, plot",
    "Task.set_log_rules": "self, rules",
    "Scene": "model",
    "Scene.draw": "self, moment",
    "Scene.body": "self, state",
    "Shape": (
        "name, kind, size, colour=UNSTATED, at=(0.0, 0.0, 0.0), points=None, colours=(), "
        "text='', orientation=(0.0, 0.0, 0.0, 1.0)"
    ),
    "Body": "position, orientation, velocity=(0.0, 0.0, 0.0), angular_velocity=(0.0, 0.0, 0.0)",
    "LogRules": "model",
    "LogRules.convert": "self, signals, options",
    "Converted": "signals, conditions=UNSTATED, notes=UNSTATED, spread=0.0, warnings=UNSTATED",
}


@pytest.mark.slow
def test_every_released_name_is_exported_and_needs_no_ros():
    assert_has(cbmpc_ros.__all__, NAMES)
    code = f"import sys; from cbmpc_ros import {', '.join(NAMES)}; sys.exit('rclpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_call_that_fitted_a_released_signature_still_means_the_same(name):
    function = eval(f"lambda {SIGNATURES[name]}: ...", {"UNSTATED": UNSTATED, "inf": math.inf})
    released = inspect.signature(function).parameters
    found = inspect.signature(reduce(getattr, name.split("."), cbmpc_ros)).parameters
    assert_has(found, released)
    for position, old in enumerate(released.values()):
        new = found[old.name]
        assert new.kind in (old.kind, old.POSITIONAL_OR_KEYWORD), old.name
        assert old.kind is old.KEYWORD_ONLY or list(found).index(old.name) == position, old.name
        if old.default is UNSTATED:
            assert new.default is not new.empty, old.name
        elif old.default is not old.empty:
            assert repr(new.default) == repr(old.default), old.name
    for new in map(found.get, found.keys() - released.keys()):
        optional = new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        assert optional, f"{new.name} is new, and required"


def test_bad_input_raises_an_input_error_that_is_a_cbmpc_error():
    assert issubclass(InputError, CbmpcError) and issubclass(CbmpcError, Exception)
    with pytest.raises(InputError):
        load("thermal", {"episodes": 0})


def test_a_simulation_yields_and_stores_episodes_with_every_released_member(tmp_path):
    setup = load("thermal", {**SMALL, "episodes": 2, "method": "guarded", "out": tmp_path})
    running = run(setup)
    episodes = [next(running), *running]
    for index, episode in [*enumerate(episodes), *enumerate(read_episodes(str(tmp_path)))]:
        assert isinstance(episode, Episode) and episode.index == index
        for figure in (episode.reward, episode.penalty, episode.margin, episode.max_slack):
            assert isinstance(figure, float)
        assert episode.value == episode.reward - episode.penalty
        assert episode.unsafe is (episode.margin < 0)
        trace, sample = episode.trace, episode.sample
        assert trace.outcome == "complete"
        assert (trace.states.shape, trace.inputs.shape) == ((4, 4), (3, 4))
        assert trace.rewards.shape == (3,) and list(trace.statuses) == [0, 0, 0]
        assert sample.parameters.shape == sample.mean.shape == sample.std.shape == (24,)
        assert setup.model.unpack(sample.mean)["cooling"].shape == (4,)

    learner = Learner(setup)
    learner.learn(episodes[0].trace)
    assert learner.episodes == 1
    np.testing.assert_array_equal(learner.posterior.mean, episodes[1].sample.mean)
    np.testing.assert_array_equal(learner.posterior.std, episodes[1].sample.std)
    np.testing.assert_array_equal(learner.sample().parameters, episodes[1].sample.parameters)
    # One for each state, then those of the stage reward and the terminal reward.
    np.testing.assert_allclose(learner.posterior.noise, [0.1, 0.1, 0.1, 0.1, 0.5, 0.0])


def test_a_simulation_without_out_stores_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert len(list(run(load("thermal", {**SMALL, "episodes": 1})))) == 1
    assert not list(tmp_path.iterdir())


def test_a_program_with_a_plant_of_its_own_learns_that_plant():
    setup = load("thermal", {"settings.size": 1})
    learner, controller = Learner(setup), Controller(setup.model, setup.config)
    for episode in range(3):
        states, inputs, rewards = [np.array([95.0])], [], []
        controller.begin(learner.sample(), states[0], episode)
        for step in range(setup.model.steps - 1):
            command = controller.command(step, states[-1])
            assert command.status == 0 and command.solve_time >= 0 and command.slack >= 0
            states.append(0.99 * states[-1] - 0.9 * command.input + 3.1)
            inputs.append(command.input)
            rewards.append(-command.input[0])
            controller.prepare()
        learner.observe(states, inputs, rewards)
    learner.observe(states, inputs)
    learner.observe(states, inputs, [np.nan] * len(inputs), 0.0)
    assert learner.episodes == 5
    assert setup.model.unpack(learner.posterior.mean)["cooling"] == pytest.approx([-0.9], abs=0.03)


def follower():
    task = Task("follower", states=["x"], inputs=["u"], dt=0.1, steps=11)
    load = task.parameter("load", mean=2, std=0.3, positive=True)
    task.set_dynamics(task["u"] / load, noise=0.01)
    task.set_cost(stage=(task["x"] - task.signal("goal", 1.0)) ** 2)
    task.bound("u", -5, 5)
    task.set_start(0)
    return task


def test_a_program_gives_a_task_object_new_signals_between_steps():
    setup = load(follower(), {"method": "adaptive"})
    learner = Learner(setup, log=None)
    controller = Controller(setup.model, setup.config, log=None)
    states = [np.zeros(1)]
    inputs = []
    controller.begin(learner.sample(), states[0], signals={"goal": 0.5})
    for step in range(10):
        news = {"goal": [1.0, 1.5, 2.0]} if step == 4 else None
        applied = inputs[-1] if inputs else None
        command = controller.command(step, states[-1], applied, signals=news, budget=600.0)
        np.testing.assert_array_equal(controller.estimate, states[-1])
        inputs.append(command.input)
        states.append(command.input / 1.8)
    assert list(controller.signals["goal"]) == [0.5] * 4 + [1.0, 1.5] + [2.0] * 5
    assert states[-2] == pytest.approx([2.0], abs=0.1)

    learner.observe(states, inputs, signals=controller.signals)
    assert learner.predict([0.0], [0.9]) == pytest.approx([0.5], abs=0.01)
    assert (learner.warnings, learner.left_out) == ([], 0)
    controller.begin(learner.sample(), states[0], 1)
    assert list(controller.signals["goal"]) == [1.0] * 11


def test_a_run_of_a_task_object_is_stored_and_resumed(tmp_path):
    (first,) = run(load(follower(), {"episodes": 1, "out": tmp_path}))
    (second,) = run(load(follower(), {"episodes": 2, "out": tmp_path, "resume": True}))
    assert [episode.reward for episode in read_episodes(tmp_path)] == [first.reward, second.reward]
    assert second.trace.signals.tolist() == [[1.0]] * 11


def test_the_objects_can_be_sent_to_another_process():
    def sent(thing):
        return pickle.loads(pickle.dumps(thing))

    setup = sent(load(sent(follower()), {"episodes": 1}))
    (episode,) = map(sent, run(setup))
    controller = sent(Controller(setup.model, setup.config))
    controller.begin(sent(Learner(setup)).sample(), np.zeros(1))
    assert controller.command(0, np.zeros(1)).input == pytest.approx(episode.trace.inputs[0])


def test_check_returns_the_warnings_of_the_command():
    # The margin of 2 degrees is far less than this noise.
    warnings = check(load("thermal", {**SMALL, "settings.noise": 5.0}))
    assert isinstance(warnings, list) and isinstance(warnings[0], str)
    printed = cbmpc_here_json("check", "thermal", *SMALL_FLAGS, "--set", "settings.noise=5.0")
    assert printed["warnings"] == warnings
