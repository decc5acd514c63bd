"""Small tasks for the tests, built without a config file."""

import json

import casadi as ca
import numpy as np

from cbmpc_ros import Task, load, run
from cbmpc_ros.config.schema import Config
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.tightening import schedule
from cbmpc_ros.mpc.problem import Problem

QUIET = {"ros.visualiser": False}


def config(**values):
    return Config.model_validate({"task": "toy", **values})


def cart(steps=12, reward=1.0):
    """A double integrator that is paid for distance, with a wall ahead: a convex QP."""
    task = Task("cart", states=["p", "v"], inputs=["a"], dt=0.2, steps=steps)
    push, gain = task.parameter("push", std=0.05), task.parameter("gain", mean=0.2, std=0.03)
    task.set_dynamics(
        [task["p"] + 0.2 * task["v"], task["v"] + gain * task["a"] + push], noise=0.002
    )
    task.set_reward(stage=task.parameter("pay", mean=reward, std=0.2) * task["p"], noise=0.1)
    task.set_cost(stage=0.1 * task["a"] ** 2)
    task.bound("p", -1.0, 1.0)
    task.bound("a", -2.0, 2.0)
    task.set_start([0.0, 0.0])
    task.set_safe_input(-2 * task["v"])
    return task


def regression_task(rng, size=4, covariance=None):
    """Two states and a reward over shared, correlated parameters."""
    task = Task("regression", states=["a", "b"], inputs=["u"], dt=1.0, steps=5)
    root = rng.normal(size=(size, size))
    covariance = root @ root.T if covariance is None else covariance
    theta = task.parameter("theta", size, mean=rng.normal(size=size), covariance=covariance)
    a, b, u = task["a"], task["b"], task["u"]
    task.set_dynamics(
        [0.5 * a + theta[0] * ca.sin(b) + theta[1] * u, theta[1] * a + theta[2]], noise=[0.3, 0.1]
    )
    task.set_reward(stage=u + theta[3] * a * u, terminal=theta[3] * b, noise=0.2)
    task.bound("u", -1, 1)
    task.set_start(0.0)
    return Model(task)


def regression_data(rng, theta, count, scale=1.0):
    """Return transitions of `regression_task`, and their whitened rows written out by hand."""
    a, b, u = rng.normal(size=(3, count))
    zero, one = np.zeros(count), np.ones(count)
    noise = scale * rng.normal(size=(4, count)) * np.array([[0.3], [0.1], [0.2], [0.2]])
    next_a = 0.5 * a + theta[0] * np.sin(b) + theta[1] * u + noise[0]
    next_b = theta[1] * a + theta[2] + noise[1]
    stage, terminal = u + theta[3] * a * u + noise[2], theta[3] * next_b + noise[3]
    rows = np.vstack(
        [
            np.c_[np.sin(b), u, zero, zero, next_a - 0.5 * a] / 0.3,
            np.c_[zero, a, one, zero, next_b] / 0.1,
            np.c_[zero, zero, zero, a * u, stage - u] / 0.2,
            np.c_[zero, zero, zero, next_b, terminal] / 0.2,
        ]
    )
    data = Transitions(zero, np.c_[a, b], u[:, None], np.c_[next_a, next_b], np.c_[stage, terminal])
    return data, rows[:, :-1], rows[:, -1]


def problem(model, caution, state, theta=None, step=0):
    margins = np.tile(schedule(caution, model.steps - 1 - step, 0)[:, None], model.ng)
    theta = model.prior.mean if theta is None else theta
    return Problem(
        contexts=model.timeline()[step:],
        state=np.array(state, dtype=float),
        parameters=theta,
        margins=margins,
        c1=caution.c1,
        c2=caution.c2,
    )


def objective(model, posed, plan):
    return posed.objective(model, posed.rollout(model, plan.inputs), plan.inputs)


def carriage(gain_std=0.4):
    """It should stand just short of a stop, and brakes at its input's limit to get there."""
    task = Task("carriage", states=["x", "speed"], inputs=["drive"], dt=0.05, steps=31)
    x, speed, drive = task["x"], task["speed"], task["drive"]
    gain, drag = task.parameter("theta", 2, mean=[2.0, 1.0], std=[gain_std, 0.3]).nonzeros()
    task.set_dynamics(
        [x + 0.05 * speed, speed + 0.05 * (gain * drive - drag * speed)], noise=[0.001, 0.005]
    )
    task.set_cost(stage=(1 - x) ** 2 + drive**2 / 1000, terminal=speed**2)
    task.bound("x", -1.0, 1.0)
    task.bound("drive", -4.0, 4.0)
    task.set_start(0.0)
    return task


def two_hills(far_mean=0.6, far_std=0.3):
    """A known hill to the left, and one of unknown height that only a visit can measure."""
    task = Task("hills", states=["x"], inputs=["speed"], dt=1.0, steps=7)
    x, far = task["x"], task.parameter("far", mean=far_mean, std=far_std)
    task.set_dynamics(x + task["speed"], noise=0.002)
    hills = ca.exp(-20 * (x + 1) ** 2) + far * ca.exp(-20 * (x - 1) ** 2)
    task.set_reward(terminal=hills, noise=0.02)
    task.set_cost(stage=0.01 * task["speed"] ** 2)
    task.bound("x", -1.5, 1.5)
    task.bound("speed", -0.3, 0.3)
    task.set_start(0.0)
    task.set_search_targets([{"x": -1}, {"x": 1}])
    return task


def toy_setup(folder, function, overrides=None, **settings):
    """Load one of these tasks as a user's, through a config."""
    path = folder / f"{function}.yaml"
    path.write_text(json.dumps({"task": f"{__file__}:{function}", "settings": settings}))
    return load(path, overrides)


def work(task, setup, learner, controller):
    """Use one of each, as a worker process might."""
    (episode,) = run(load(task, {"episodes": 1}))
    learner.learn(episode.trace)
    controller.begin(learner.sample(), np.zeros(2))
    return list(run(setup)), learner, controller.command(0, np.zeros(2)).input
