"""The safety filter, against the closed form of a braking cart and against Gymnasium."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from carts import DT, Cart
from endless import cart_task, drive, endless_agent, inputs_of

from cbmpc_ros import Agent, InputError, Task, load, run

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def gentle(step, state):
    return 2 * (0.4 * np.sin(step * DT) - state[0]) - 2 * state[1]


def reckless(step, state):
    return 3.0 if step // 70 % 2 else -3.0


def filtered(proposal, count, config=(), **kind):
    agent = endless_agent(config, **{"cost": False} | kind)
    return drive(agent, Cart(), count, signals=None, proposal=proposal)


@pytest.mark.parametrize("horizon", [1, 5, 40])
def test_a_gentle_proposal_passes_bit_for_bit(horizon):
    states, commands = filtered(gentle, 90, {"horizon": horizon})
    wanted = [gentle(step, state) for step, state in enumerate(states[:-1])]
    np.testing.assert_array_equal(inputs_of(commands), wanted)
    assert [command.intervention for command in commands] == [None] * 90


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"steps": 300},
        pytest.param({"nonlinear": True}, marks=pytest.mark.slow),
        pytest.param({"rate": 0.5}, marks=pytest.mark.slow),
        pytest.param({"drift": 0.1}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_reckless_one_gets_near_the_walls_and_no_further(kind):
    states, commands = filtered(reckless, 210, {"horizon": 5}, **kind)
    assert 0.85 < states[:, 0].max() < 1
    assert 0.85 < -states[:, 0].min() < 1
    limits = {command.intervention.limit for command in commands if command.intervention}
    assert limits - {None} == {"x <= 1", "x >= -1"}


def test_it_steps_in_only_when_the_brake_is_needed_and_then_by_as_little_as_it_can():
    """With a drag d, a brake b stops a speed v within v/d − b/d²·ln(1 + v·d/b)."""
    known = {"prior.gain": {"mean": 1.1, "std": 0}, "prior.drag.std": 0}
    states, commands = filtered(lambda step, state: 3.0, 30, known)
    first = next(step for step, command in enumerate(commands) if command.intervention)
    x, v = states[first + 1]
    brake = 1.1 * 3
    stop = x + v / 0.5 - brake / 0.25 * np.log(1 + v * 0.5 / brake)
    assert 0.75 < stop < 1
    assert -3 < commands[first].input[0] < 3
    assert str(commands[first].intervention) == "the proposal leaves no safe way to keep 'x <= 1'"


def test_it_grows_less_cautious_as_it_learns():
    def free_steps(agent):
        states, commands = drive(agent, Cart(), 20, None, lambda step, state: 3.0)
        agent.end_episode(states[-1])
        return inputs_of(commands)[:12].sum()

    wide = {"prior.gain.std": 0.3}
    frozen = free_steps(endless_agent(wide | {"learning.frozen": True}, cost=False))
    assert free_steps(endless_agent(wide, cost=False)) > frozen + 3


@pytest.mark.parametrize("steps", [None, 200])
@pytest.mark.parametrize("method", ["thompson", "adaptive"])
def test_a_task_with_a_cost_filters_too_and_goes_back_to_its_own_aim(steps, method):
    agent = endless_agent({"method": method}, steps=steps)
    states, commands = drive(
        agent, Cart(), 150, None, lambda step, state: -3.0 if 10 <= step < 80 else None
    )
    assert -1 < states[:, 0].min() < -0.85
    assert states[-1, 0] == pytest.approx(0.8, abs=0.05)
    assert not any(command.intervention for command in commands[:10] + commands[80:])


@pytest.mark.parametrize("proposal", [np.nan, np.inf])
def test_a_proposal_that_is_no_number_gets_the_safe_input(proposal):
    task = cart_task(cost=False)
    task.set_safe_input(-2 * task["v"])
    agent = Agent(load(task, {"horizon": 10}))
    command = agent.step([0.0, 0.3], proposal=proposal)
    assert (command.input[0], command.intervention.cause) == (-0.6, "stale")
    assert agent.step([0.015, 0.25]).input[0] == -0.5


def test_a_safe_input_that_would_break_a_limit_is_filtered_too():
    agent = endless_agent(cost=False)
    start = np.array([0.0, 1.2])
    states, _ = drive(agent, Cart(), 80, None, lambda step, state: np.nan, state=start)
    assert 0.8 < states[:, 0].max() < 1


def test_the_inputs_own_limits_are_named():
    command = endless_agent(cost=False).step([0, 0], proposal=7)
    assert (command.input[0], command.intervention.cause) == (3, "bounds")
    command = endless_agent(cost=False, rate=0.5).step([0, 0], proposal=2)
    assert (command.input[0], command.intervention.cause) == (pytest.approx(0.5), "inputs")


def test_a_task_without_a_cost_takes_a_method_that_keeps_the_risk():
    assert load(cart_task(cost=False), {"horizon": 5}).config.method == "adaptive"
    with pytest.raises(InputError, match=r"safety filter.*`thompson`"):
        load(cart_task(cost=False), {"horizon": 5, "method": "thompson"})


@pytest.mark.slow
def test_a_plant_that_must_swing_back_from_one_wall_keeps_off_the_other():
    task = Task("jerk", states=["x", "v", "a"], inputs=["u"], dt=0.02, steps=None)
    gain = task.parameter("gain", mean=1, std=0.2)
    rates = [task["v"], task["a"], gain * task["u"]]
    task.set_dynamics(rates, noise=[1e-4, 5e-4, 2e-3], continuous=True)
    task.bound("x", -1, 1)
    task.bound("u", -5, 5)
    task.set_start(0)
    (episode,) = run(load(task, {"horizon": 10, "episodes": 1}))
    assert 0 < episode.margin < 0.1
    assert not episode.trace.statuses.any()


@pytest.mark.slow
@pytest.mark.parametrize("plant", ["crane", "base"])
def test_other_physics_keep_their_limits(plant, monkeypatch):
    pytest.importorskip("mujoco")
    monkeypatch.syspath_prepend(BENCHMARKS)
    found = runpy.run_path(BENCHMARKS / "filters.py")["trial"](plant, "seeking", 10, 450)
    assert 0 < found["least margin"] < 0.15
    assert found["failed solves"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("off", [0.7, 1.3])
def test_gymnasiums_pendulum_stays_up_under_random_actions(off, monkeypatch):
    gymnasium = pytest.importorskip("gymnasium")
    from cbmpc_ros.gym import SafetyFilter

    monkeypatch.syspath_prepend(BENCHMARKS)
    names = runpy.run_path(BENCHMARKS / "pendulum_filter.py")
    plain = gymnasium.make("InvertedPendulum-v5", max_episode_steps=150)
    assert names["episode"](plain, 0)[0] < 30
    env = SafetyFilter(plain, load(names["pendulum_task"](off), {"horizon": 10}))
    for seed in range(2):
        steps, passed = names["episode"](env, seed)
        assert steps == 150
        assert passed > 0.25


def test_an_environment_that_does_not_fit_the_task_is_refused():
    gymnasium = pytest.importorskip("gymnasium")
    from cbmpc_ros.gym import SafetyFilter

    setup = load(cart_task(cost=False), {"horizon": 5})
    for name, words in (("CartPole-v1", "Give it a Box of 1"), ("Pendulum-v1", "within -2 to 2")):
        with pytest.raises(InputError, match=words):
            SafetyFilter(gymnasium.make(name), setup)


def test_under_a_rate_limit_the_wall_is_named_once_it_is_what_holds_the_cart():
    agent = endless_agent(cost=False, rate=0.5)
    _, commands = drive(agent, Cart(), 100, None, lambda step, state: [3.0])
    assert commands[0].intervention.cause == "inputs"
    assert sum(command.intervention.limit == "x <= 1" for command in commands[60:]) > 35


@pytest.mark.parametrize("steps", [30, None])
def test_a_first_reading_with_a_gap_lets_no_proposal_through(steps):
    agent = endless_agent(cost=False, steps=steps)
    command = agent.step([0.97, np.nan], proposal=[3.0])
    assert command.input == 0 and command.status.name == "SAFE"
    assert agent.step([0.97, 0.0], proposal=[3.0]).input < 3


@pytest.mark.parametrize("steps", [12, None])
def test_the_wrapper_truncates_where_the_task_ends_and_is_a_sound_environment(steps):
    gymnasium = pytest.importorskip("gymnasium")
    from cbmpc_ros.gym import SafetyFilter

    task = Task("car", states=["x", "v"], inputs=["u"], dt=1.0, steps=steps)
    speed = task["v"] + 0.0015 * task["u"] + task.parameter("slope", std=0.001)
    task.set_dynamics([task["x"] + speed, speed], noise=1e-4)
    task.bound("x", -1.2, 0.4)
    task.bound("u", -1, 1)
    task.set_start([-0.5, 0], spread=[0.1, 0])
    if not steps:
        task.end_when(task.t >= 10)
    env = SafetyFilter(gymnasium.make("MountainCarContinuous-v0"), load(task, {"horizon": 5}))
    env = env.spec.make()
    for _ in range(2):
        env.reset(seed=0)
        results = [env.step(np.float32([0.25])) for _ in range(11)]
        assert [truncated for *_, truncated, _ in results] == [False] * 10 + [True]
        assert all(info["applied"] == 0.25 and not info["intervention"] for *_, info in results)
