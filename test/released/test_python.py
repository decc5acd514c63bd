import inspect
import subprocess
import sys
from functools import reduce

import numpy as np
import pytest
from released.pins import SMALL, assert_has

import cbmpc_ros
from cbmpc_ros import CbmpcError, Controller, Episode, InputError, Learner, load, read_episodes, run

NAMES = [
    "CbmpcError",
    "Controller",
    "Episode",
    "InputError",
    "Learner",
    "Task",
    "load",
    "read_episodes",
    "run",
]
SIGNATURES = {
    "load": lambda task, overrides=None: ...,
    "run": lambda setup: ...,
    "read_episodes": lambda folder: ...,
    "Learner": lambda setup: ...,
    "Learner.sample": lambda self: ...,
    "Learner.learn": lambda self, trace: ...,
    "Learner.observe": lambda self, states, inputs, rewards=None, final_reward=None: ...,
    "Controller": lambda model, config: ...,
    "Controller.begin": lambda self, sample, state, episode=0: ...,
    "Controller.command": lambda self, step, state: ...,
    "Controller.prepare": lambda self: ...,
    "Task": lambda name, *, states, inputs, dt, steps: ...,
    "Task.parameter": lambda self, name, shape=(), *, mean=0.0, std=None, covariance=None: ...,
    "Task.set_dynamics": lambda self, dynamics, *, noise, continuous=False, substeps=2: ...,
    "Task.set_reward": lambda self, *, stage=None, terminal=None, noise=0.0: ...,
    "Task.set_cost": lambda self, *, stage=None, terminal=None: ...,
    "Task.bound": lambda self, name, lower=None, upper=None, *, scale=None: ...,
    "Task.constrain": lambda self, expression, upper=0.0, *, scale=1.0, name="constraint": ...,
    "Task.set_start": lambda self, state, *, spread=0.0: ...,
    "Task.set_safe_input": lambda self, value: ...,
    "Task.set_search_targets": lambda self, targets: ...,
}


def test_every_released_name_is_exported_and_needs_no_ros():
    assert_has(cbmpc_ros.__all__, NAMES)
    code = f"import sys; from cbmpc_ros import {', '.join(NAMES)}; sys.exit('rclpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_call_that_fitted_a_released_signature_still_means_the_same(name):
    released = inspect.signature(SIGNATURES[name]).parameters
    found = inspect.signature(reduce(getattr, name.split("."), cbmpc_ros)).parameters
    assert_has(found, released)
    for position, old in enumerate(released.values()):
        new = found[old.name]
        assert new.kind in (old.kind, old.POSITIONAL_OR_KEYWORD), old.name
        assert old.kind is old.KEYWORD_ONLY or list(found).index(old.name) == position, old.name
        assert old.default is old.empty or repr(new.default) == repr(old.default), old.name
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
        assert trace.rewards.shape == (3,)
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
