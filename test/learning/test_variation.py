"""Parameters that drift or are drawn anew, against a textbook Kalman filter."""

import numpy as np
import pytest
from carts import DT, NOISE, Cart
from endless import drive, endless_agent, endless_setup, inputs_of

from cbmpc_ros import Agent, InputError, Learner, Task, load, run

MEAN = np.array([1.0, 0.5, 0.0])
STD = np.array([0.2, 0.1, 0.5])


def kalman(states, inputs, drift, mean=MEAN, covariance=None):
    """Return the belief about gain, drag and load after some steps of the cart."""
    covariance = np.diag(STD**2) if covariance is None else covariance
    a = np.array([1, 1, np.exp(-(drift**2) * DT / (2 * STD[2] ** 2))])
    for (_, v), u, following in zip(states, inputs, states[1:, 1], strict=False):
        h = DT * np.array([u, -v, 1])
        gain = covariance @ h / (h @ covariance @ h + NOISE[1] ** 2)
        mean = mean + gain * (following - v - h @ mean)
        covariance = covariance - np.outer(gain, h @ covariance)
        mean = MEAN + a * (mean - MEAN)
        covariance = np.outer(a, a) * covariance + np.diag((1 - a**2) * STD**2)
    return mean, covariance


def wandering(drift, seed=0):
    walk = np.cumsum(np.random.default_rng(seed).normal(0, drift * DT**0.5, 1000))
    return Cart(load=lambda step, speed: walk[step])


def assert_is(posterior, mean, covariance):
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-7)
    np.testing.assert_allclose(posterior.as_prior().covariance.toarray(), covariance, atol=1e-10)


@pytest.mark.parametrize("drift", [0.01, 0.1, 0.4])
def test_an_episode_with_a_drift_is_learnt_exactly_and_draws_no_warning(drift):
    states, inputs = wandering(drift).record(300)
    learner = Learner(endless_setup(steps=301, drift=drift))
    learner.observe(states, inputs)
    assert_is(learner.posterior, *kalman(states, inputs[:, 0], drift))
    assert learner.warnings == []


@pytest.mark.parametrize("drift", [0.01, 0.4])
def test_so_is_a_task_without_an_end(drift):
    agent = endless_agent({"stretch": 70 * DT}, drift=drift)
    states, commands = drive(agent, wandering(drift), 200)
    assert_is(agent.posterior, *kalman(states[:-1], inputs_of(commands), drift))
    assert agent.warnings == []


def test_a_jump_beyond_the_drift_is_still_found_as_a_change():
    agent = endless_agent(drift=0.02)
    drive(agent, Cart(load=lambda step, speed: 0.8 * (step >= 100)), 110)
    assert abs(agent.posterior.mean[2] - 0.8) < 3 * agent.posterior.std[2] < 0.6
    assert [warning.kind for warning in agent.warnings] == ["change"]


def test_a_new_draw_costs_nothing_of_the_other_parameters():
    prior = {"prior.load": {"drift": 0, "per_episode": True}}
    learner = Learner(endless_setup(prior, steps=41, drift=0.1))
    mean, covariance = MEAN, None
    for size in (0.7, -0.9, 0.1):
        states, inputs = Cart(load=lambda step, speed, size=size: size).record(40)
        learner.observe(states, inputs)
        mean, covariance = kalman(states, inputs[:, 0], 0.0, mean, covariance)
        mean[2] = covariance[2] = covariance[:, 2] = 0.0
        covariance[2, 2] = STD[2] ** 2
        assert_is(learner.posterior, mean, covariance)
    assert learner.warnings == []


@pytest.mark.parametrize("steps", [None, 41])
def test_a_mass_in_a_denominator_is_learnt_anew_and_the_drag_is_kept(steps):
    task = Task("cart", states=["x", "v"], inputs=["u"], dt=DT, steps=steps)
    x, v = task["x"], task["v"]
    mass = task.parameter("mass", mean=1.0, std=0.25, positive=True, per_episode=True)
    drag = task.parameter("drag", mean=0.3, std=0.2)
    task.set_dynamics([x + DT * v, v + DT * (task["u"] / mass - drag * v)], noise=NOISE)
    task.set_cost(stage=(x - task.signal("goal", 0)) ** 2 + 0.01 * task["u"] ** 2)
    task.bound("u", -3, 3)
    task.set_start(0)
    agent = Agent(load(task, {"method": "adaptive", "horizon": 10}))
    doubts = []
    for size in (0.7, 1.4, 0.9):
        states, _ = drive(agent, Cart(gain=lambda step, size=size: 1 / size), 40)
        assert (np.abs(agent.posterior.mean - [size, 0.5]) < 3.5 * agent.posterior.std).all()
        assert agent.posterior.std[0] < 0.03
        agent.end_episode(states[-1])
        doubts.append(agent.posterior.std[1])
    assert doubts == sorted(doubts, reverse=True)
    assert agent.warnings == []


def test_a_simulation_varies_as_stated():
    task = Task("still", states=["x"], inputs=["u"], dt=0.5, steps=201)
    wind = task.parameter("wind", 2, mean=1.0, covariance=[[4, 3], [3, 4]], drift=0.4)
    part = task.parameter("part", mean=3.0, std=0.5, per_episode=True)
    wear = task.parameter("wear", mean=0.2, std=1.0, lower=0, drift=0.2)
    task.set_dynamics(wind[0] + wind[1] + part + wear + task["u"], noise=1)
    task.set_cost(stage=task["u"] ** 2)
    task.bound("u", -1, 1)
    task.set_start(0)
    setup = load(task)
    truths = np.array([setup.truths(episode) for episode in range(200)])
    np.testing.assert_array_equal(truths[1:, 0, :2], truths[:-1, -1, :2])
    np.testing.assert_array_equal(load(task).truths(7), truths[7])
    np.testing.assert_array_equal(setup.truths(3), truths[3])
    winds = truths[..., :2].reshape(-1, 2)
    np.testing.assert_allclose(np.cov(winds.T), [[4, 3], [3, 4]], rtol=0.2)
    assert (truths[:, 2:, 0] - truths[:, :-2, 0]).std() == pytest.approx(0.4, rel=0.03)
    assert not np.ptp(truths[..., 2], axis=1).any()
    assert truths[:, 0, 2].std() == pytest.approx(0.5, rel=0.15)
    assert truths[..., 3].min() > 0


def test_a_run_with_a_drift_is_resumed_exactly(tmp_path):
    def setup(**config):
        return endless_setup({"method": "guarded", **config}, steps=61, drift=0.2)

    *_, unbroken = run(setup(episodes=3))
    list(run(setup(episodes=2, out=tmp_path)))
    (resumed,) = run(setup(episodes=3, out=tmp_path, resume=True))
    np.testing.assert_array_equal(resumed.trace.states, unbroken.trace.states)
    with pytest.raises(InputError, match="variation changed"):
        list(run(setup(episodes=4, out=tmp_path, resume=True, prior={"load": {"drift": 0.3}})))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"drift": 0.1}, "Give it a `std`"),
        ({"per_episode": True}, "Give it a `std`"),
        ({"std": 1, "drift": -1}, "negative"),
        ({"std": 1, "drift": [1, 2]}, "The drift of 'p' has shape"),
        ({"std": 1, "per_episode": "yes"}, "Give true or false"),
    ],
)
def test_a_variation_that_cannot_be_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        Task("t", states=["x"], inputs=["u"], dt=1, steps=3).parameter("p", **arguments)
