"""`Agent`, for episodes and without an end."""

import numpy as np
import pytest
from carts import Cart
from endless import STRETCH, cart_task, drive, endless_agent, endless_setup, inputs_of

from cbmpc_ros import Agent, InputError, load, run

STEPS = 31
BOTH = pytest.mark.parametrize("steps", [None, STEPS])


@pytest.mark.parametrize("method", ["thompson", "guarded", "adaptive"])
def test_its_episodes_are_those_of_a_run(method):
    setup = endless_setup({"method": method, "episodes": 3}, steps=STEPS, worth=True)
    agent = Agent(setup, log=None)
    for episode in run(setup):
        trace = episode.trace
        np.testing.assert_array_equal(agent.posterior.mean, episode.sample.mean)
        for state, reward, applied in zip(trace.states, [None, *trace.rewards], trace.inputs):  # noqa: B905
            assert not agent.done
            np.testing.assert_array_equal(agent.step(state, reward=reward).input, applied)
        assert agent.done
        agent.end_episode(trace.states[-1], reward=trace.rewards[-1])


@pytest.mark.parametrize("method", ["thompson", "adaptive"])
def test_step_alone_goes_from_episode_to_episode(method):
    agent = endless_agent({"method": method}, steps=STEPS)
    cart = Cart()
    for _ in range(3):
        drive(agent, cart, STEPS - 1)
    assert abs(agent.posterior.mean[0] - 1.1) < 3 * agent.posterior.std[0] < 0.05
    assert agent.warnings == []


@BOTH
def test_an_episode_may_be_ended_early_and_the_plant_put_elsewhere(steps):
    agent = endless_agent(steps=steps)
    cart = Cart()
    agent.end_episode()
    for start in (0.0, -0.7, 0.5):
        states, _ = drive(agent, cart, 12, state=np.array([start, 0.0]))
        agent.end_episode(states[-1])
        assert agent.path.shape == (0, 2)
    assert abs(agent.posterior.mean[0] - 1.1) < 3 * agent.posterior.std[0] < 0.05
    assert agent.warnings == []


@BOTH
def test_a_condition_ends_the_episode_with_its_terminal_reward(steps):
    task = cart_task(steps)
    task.set_reward(terminal=task.parameter("prize", std=1.0) * task["x"], noise=0.01)
    task.end_when(task["x"] >= 0.3)
    task.set_safe_input(-task["v"])
    agent = Agent(load(task, {"method": "adaptive", "horizon": 10, "learning.explore": False}))
    cart = Cart()
    states = [np.zeros(2)]
    while not agent.done:
        command = agent.step(states[-1])
        states.append(cart.step(0, states[-1], command.input[0]))
    assert states[-3][0] < 0.3 <= states[-2][0]
    assert command.input[0] == -states[-2][1]
    agent.end_episode(final_reward=2 * states[-2][0])
    assert agent.posterior.mean[2] == pytest.approx(2, abs=0.01)


@BOTH
def test_the_path_is_where_the_plant_then_goes(steps):
    agent = endless_agent({"prior.gain": {"mean": 1.1, "std": 0}}, steps=steps, rate=2.0)
    cart = Cart()
    states, _ = drive(agent, cart, 1, signals=None)
    path = agent.path
    later, _ = drive(agent, cart, 5, signals=None, state=states[-1])
    assert path.shape == (11, 2)
    np.testing.assert_allclose(path[1:7], later, atol=0.03)


@BOTH
def test_a_saved_belief_is_a_prior_file(steps, tmp_path):
    agent = endless_agent(steps=steps)
    drive(agent, Cart(), 20)
    agent.save_prior(tmp_path / "prior.json")
    later = endless_agent({"prior_file": tmp_path / "prior.json"}, steps=steps)
    np.testing.assert_allclose(later.posterior.mean, agent.posterior.mean)
    np.testing.assert_allclose(later.posterior.std, agent.posterior.std)
    assert later.posterior.std[0] < 0.05


@pytest.mark.parametrize(("steps", "sensors"), [(None, None), (STEPS, None), (None, 0.002)])
def test_a_frozen_belief_stays_as_it_is_until_it_is_thawed(steps, sensors):
    agent = endless_agent(steps=steps, sensors=sensors)
    cart = Cart()
    state = np.zeros(2)

    def go(count):
        nonlocal state
        for step in range(count):
            state = np.zeros(2) if agent.done else state
            reading = cart.rng.normal(state[:1], sensors) if sensors else state
            command = agent.step(reading, signals={"goal": 0.6 * (-1) ** (step // 20)})
            state = cart.step(step, state, command.input[0])
            assert abs(state[0]) < 1
        return np.r_[agent.posterior.mean, agent.posterior.std]

    before = go(10)
    agent.frozen = True
    np.testing.assert_allclose(go(2 * STRETCH + 5), before, rtol=1e-6)
    agent.frozen = False
    assert go(2 * STRETCH)[2] < 0.7 * before[2]


@BOTH
@pytest.mark.parametrize("method", ["thompson", "guarded", "adaptive"])
def test_without_exploration_it_plans_on_the_mean(steps, method):
    """A worth that is never measured has a mean of 0, and would draw the cart off its goal."""
    places = []
    for explores in (True, False):
        agent = endless_agent(
            {"method": method, "stretch": 10, "seed": 1}, steps=steps and 200, worth=True
        )
        cart = Cart()
        states, _ = drive(agent, cart, 20, signals=lambda step: {"goal": 0.0})
        agent.exploring = explores
        states, commands = drive(agent, cart, 100, signals=None, state=states[-1])
        places.append(np.abs(inputs_of(commands[-30:])).max() + abs(states[-1, 0]))
    assert places[1] < 0.1 < places[0]


@BOTH
@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"reading": [0.0]}, r"The state has shape \(1,\). Give 2 numbers"),
        ({"reading": "here"}, "The state is 'here'"),
        ({"applied": [1, 2]}, "`applied` has shape"),
        ({"reward": [1, 2]}, "`reward` has shape"),
        ({"proposal": [1, 2]}, "The proposal has shape"),
        ({"signals": {"gaol": 1}}, "Did you mean 'goal'"),
        ({"signals": {"goal": np.nan}}, "NaN"),
        ({"budget": "soon"}, "`budget` is 'soon'"),
    ],
)
def test_a_wrong_argument_is_named_and_loses_nothing(steps, wrong, words):
    agents = [endless_agent(steps=steps) for _ in range(2)]
    for state in np.array([[0, 0], [0, 0.1]]):
        with pytest.raises(InputError, match=words):
            agents[0].step(**{"reading": state} | wrong)
        first, second = (agent.step(state).input for agent in agents)
        np.testing.assert_array_equal(first, second)


@BOTH
def test_a_reading_may_be_missing_even_at_first(steps):
    agent = endless_agent(steps=steps)
    cart = Cart()
    state = np.zeros(2)
    for step in range(2 * STRETCH + 5):
        state = np.zeros(2) if agent.done else state
        is_lost = step in (0, 9, STRETCH - 1, 2 * STRETCH)
        command = agent.step(np.full(2, np.nan) if is_lost else state)
        state = cart.step(step, state, command.input[0])
        assert command.status.failed == is_lost
    assert abs(agent.posterior.mean[0] - 1.1) < 3 * agent.posterior.std[0] < 0.1


@pytest.mark.parametrize("sensors", [None, 0.002])
def test_a_short_freeze_costs_an_episode_only_its_own_steps(sensors):
    stds = []
    for frozen in ((), (1, 2, 20)):
        agent = endless_agent(steps=50, sensors=sensors)
        cart = Cart()
        state = np.zeros(2)
        for step in range(49):
            agent.frozen = step in frozen
            reading = cart.rng.normal(state[:1], sensors) if sensors else state
            command = agent.step(reading, signals={"goal": 0.6 * (-1) ** (step // 12)})
            state = cart.step(step, state, command.input[0])
        agent.end_episode()
        assert not agent.warnings
        stds.append(agent.posterior.std[0])
    assert stds[0] < stds[1] < 2 * stds[0] < 0.05
