import numpy as np
import pytest

from cbmpc_ros import Controller, Learner, Task, load
from cbmpc_ros.model.gaussian_process import Basis


@pytest.mark.parametrize(
    ("variables", "length", "tolerance"), [(1, 0.1, 0.02), (2, 0.3, 0.04), (5, 1.0, 0.25)]
)
def test_the_basis_gives_the_squared_exponential_kernel(variables, length, tolerance):
    basis = Basis.stated("f", {str(i): (-1, 1) for i in range(variables)}, length)
    points = np.random.default_rng(0).uniform(-1, 1, (40, variables))
    kernel = np.exp(-(((points[:, None] - points) / length) ** 2).sum(axis=2) / 2)
    features = basis.at(points)
    assert np.abs(features @ features.T - kernel).max() < tolerance


def test_a_rewards_posterior_is_that_of_exact_regression():
    task = Task("tune", states=["x"], inputs=["u"], dt=1.0, steps=16)
    task.bound("u", -2, 2)
    task.set_dynamics(task["u"], noise=0.0)
    task.set_reward(stage=task.gaussian_process("worth", ["u"], std=1.5, length=0.5), noise=0.1)
    task.set_start(0.0)
    rng, learner, grid = np.random.default_rng(0), Learner(load(task)), np.linspace(-2, 2, 30)
    tried = rng.uniform(-2, 1, 15)
    rewards = rng.normal(np.sin(2 * tried), 0.1)
    learner.observe(np.r_[0, tried][:, None], tried[:, None], rewards)

    def kernel(a, b):
        return 1.5**2 * np.exp(-((a[:, None] - b) ** 2) / (2 * 0.5**2))

    gain = kernel(grid, tried) @ np.linalg.inv(kernel(tried, tried) + 0.01 * np.eye(15))
    std = np.sqrt(np.diag(kernel(grid, grid) - gain @ kernel(tried, grid)))
    found_mean, found_std = learner.function("worth", grid)
    assert (np.abs(found_mean - gain @ rewards) < 0.5 * std).all()
    np.testing.assert_allclose(found_std, std, rtol=0.3)


@pytest.mark.slow
def test_it_takes_up_friction_that_the_model_lacks():
    def plant(state, drive):
        push = 2.2 * drive - 0.9 * state[1] - 0.8 * np.tanh(state[1] / 0.05)
        return state + 0.05 * np.array([state[1], push])

    def error(unknown):
        task = Task("slide", states=["x", "v"], inputs=["u"], dt=0.05, steps=31)
        x, v, u = task["x"], task["v"], task["u"]
        push = (
            task.parameter("gain", mean=2, std=0.4) * u
            - task.parameter("drag", mean=1, std=0.3) * v
        )
        if unknown:
            push += task.gaussian_process("friction", {"v": (-1, 3)}, std=1.0, length=0.08)
        task.set_dynamics([x + 0.05 * v, v + 0.05 * push], noise=[0.001, 0.005])
        task.set_cost(stage=(1 - x) ** 2 + u**2 / 1000, terminal=v**2)
        task.bound("x", -1, 1)
        task.bound("u", -4, 4)
        task.set_start(0.0)
        setup, rng = load(task, {"method": "guarded", "solver": "acados"}), np.random.default_rng(0)
        learner, controller = Learner(setup, log=None), Controller(setup.model, setup.config)
        for episode in range(6):
            states, inputs = [np.zeros(2)], []
            controller.begin(learner.sample(), states[0], episode)
            for step in range(30):
                inputs.append(controller.command(step, states[-1]).input)
                states.append(rng.normal(plant(states[-1], inputs[-1][0]), [0.001, 0.005]))
            misses = [
                learner.predict(s, a)[1] - plant(s, a[0])[1]
                for s, a in zip(states, inputs, strict=False)
            ]
            learner.observe(states, inputs)
            assert max(state[0] for state in states) < 1
        return np.sqrt(np.mean(np.square(misses)))

    assert error(unknown=True) < error(unknown=False) / 3
