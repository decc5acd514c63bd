import math

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from toys import cart

from cbmpc_ros import InputError, Task
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signature import changed_parts, signature

MISTAKES = {
    r"shape of the dynamics is \(3, 1\). It must be a vector of 2": lambda t: t.set_dynamics(
        [1, 2, 3], noise=1
    ),
    "'v' is missing from the dynamics": lambda t: t.set_dynamics({"p": 0}, noise=1),
    "Did you mean 'v'": lambda t: t["vv"],
    "NaN or infinity comes out of the dynamics": lambda t: t.set_dynamics(
        t.x / t.parameter("mass"), noise=1
    ),
    "'edge' acts only through a comparison": lambda t: t.set_reward(
        stage=t["p"] > t.parameter("edge")
    ),
    "The mean of 'm' is 0. Give a value within its bounds, 1 to inf": lambda t: t.parameter(
        "m", lower=1
    ),
    "The signal 'r' has 3 values. Give one number, or at least 11": lambda t: t.signal(
        "r", [1, 2, 3]
    ),
    "The signal 'r' has no values": lambda t: t.signal("r"),
    "'v' already names": lambda t: t.signal("v", 0),
    "needs a `scale`": lambda t: t.bound("v", upper=t.signal("most", 1)),
    "is terminal, where no input acts": lambda t: t.constrain(t["a"], 1, terminal=True),
    "is true or false": lambda t: t.constrain(t["p"] == 1, terminal=True),
    "a signal for each column": lambda t: t.signal("r", np.ones((12, 2))),
    "a guess with an entry for each": lambda t: t.solve(lambda z: [z[0], z[1]], 0),
    "variables of 'f' by name": lambda t: t.gaussian_process("f", t["p"], std=1),
    "No input is called 'v'": lambda t: t.change("v"),
    "Remove the use of input changes": lambda t: t.set_dynamics(t.x + t.change(), noise=1),
    "'v' has no two bounds yet": lambda t: t.gaussian_process("f", ["v"], std=1),
    "Raise its length": lambda t: t.gaussian_process("f", ["p"], std=1, length=1e-3),
    "does not reach a solution": lambda t: t.solve(lambda z: z**2 + 1, 0.3),
    "do not determine each unknown": lambda t: t.solve(lambda z: [z[0], z[0] - 1], [0, 0]),
    "not positive semi-definite: it has the eigenvalue -1": lambda t: t.parameter(
        "c", 2, covariance=[[1, 2], [2, 1]]
    ),
    "not symmetric": lambda t: t.parameter("c", 2, covariance=[[1, 0.5], [0, 1]]),
    "is negative": lambda t: t.parameter("c", std=-1),
    "declared twice": lambda t: t.parameter("push"),
    "terminal reward may use only .* Remove the use of inputs": lambda t: t.set_reward(
        terminal=t["a"]
    ),
    "Remove the use of parameters": lambda t: t.set_safe_input(t.parameter("c")),
    "symbols made outside the task": lambda t: t.set_cost(stage=ca.SX.sym("stray")),
    "is a comparison": lambda t: t.constrain(t["p"] <= 1),
    "Give lower < upper": lambda t: t.bound("v", 1, -1),
    "NaN or infinity comes out of the reward": lambda t: t.set_cost(stage=math.nan * t["p"]),
    "'p' depends on unknown parameters but has no noise": lambda t: t.set_dynamics(
        t.x * t.parameter("c", std=1), noise=0
    ),
}


@pytest.mark.parametrize("expected", MISTAKES)
def test_a_mistake_in_a_task_is_explained(expected):
    task = cart()
    with pytest.raises(InputError, match=expected):
        MISTAKES[expected](task)
        model = Model(task)
        Regression(model, model.prior)


@pytest.mark.parametrize(
    "change,convex",
    [
        (lambda t: None, True),
        (lambda t: t.set_cost(stage=ca.if_else(t.t < 3, 1, 2) * t["a"] ** 2), True),
        (lambda t: t.set_cost(stage=(3 - t.t) * t["a"] ** 2), False),
        (lambda t: t.set_cost(stage=t["a"] * t["p"]), False),
        (lambda t: t.set_cost(stage=ca.fabs(t["a"])), False),
        (
            lambda t: t.set_reward(stage=t.parameter("c", mean=-1, std=1) * t["p"] ** 2, noise=1),
            False,
        ),
        (lambda t: t.set_dynamics(t.x + ca.sign(t["v"]), noise=1), False),
        (lambda t: t.constrain(t["v"] ** 2, 1), False),
    ],
)
def test_only_a_convex_task_is_recognised_as_one(change, convex):
    task = cart()
    change(task)
    assert Model(task).is_convex is convex


def test_continuous_dynamics_match_an_ode_solver_for_any_parameter():
    task = Task("pendulum", states=["angle", "rate"], inputs=["torque"], dt=0.05, steps=3)
    drag = task.parameter("drag", std=1)
    task.set_dynamics(
        [task["rate"], task["torque"] - 9 * ca.sin(task["angle"]) - drag * task["rate"]],
        noise=1,
        continuous=True,
    )
    task.set_cost(stage=task.u**2)
    task.bound("torque", -1, 1)
    task.set_start(0)
    model, errors = Model(task), []
    for value in (0.0, 1.0, 3.0):
        exact = solve_ivp(
            lambda _, x, d=value: [x[1], 0.3 - 9 * np.sin(x[0]) - d * x[1]],
            (0, 0.05),
            [1, 2],
            rtol=1e-11,
            atol=1e-12,
        )
        errors.append(np.abs(model.step(0, [1, 2], [0.3], [value])[0] - exact.y[:, -1]).max())
    assert max(errors) < 1e-6


def test_a_random_start_fills_its_range():
    task = cart()
    task.set_start({"p": 0.5, "v": 0}, spread={"p": 0.1})
    rng, model = np.random.default_rng(0), Model(task)
    drawn = np.array([model.draw_start(rng) for _ in range(300)])
    np.testing.assert_allclose(
        [drawn.min(axis=0), drawn.max(axis=0)], [[0.4, 0], [0.6, 0]], atol=0.005
    )


def test_a_signature_names_the_part_that_changed():
    changed = cart()
    changed.set_cost(stage=0.11 * changed["a"] ** 2)
    changed.bound("v", upper=3)
    before = signature(Model(cart()))
    assert changed_parts(before, Model(changed)) == ["cost", "constraints"]
    assert changed_parts(before, Model(cart(reward=7.0))) == []


def test_a_signature_sees_changes_behind_square_roots_and_far_from_the_origin():
    def tanks(outflow=0.1, peak=6000):
        task = Task("tanks", states=list("abcdefgh"), inputs=["u"], dt=1, steps=3)
        task.set_dynamics(task.x - outflow * ca.sqrt(task.x) + task.u, noise=1)
        task.set_reward(terminal=ca.exp(-(((task["a"] - peak) / 50) ** 2)))
        task.bound("a", 5000, 8000)
        task.bound("u", 0, 1)
        task.set_start(5500)
        return Model(task)

    before = signature(tanks())
    assert changed_parts(before, tanks(outflow=0.11)) == ["dynamics"]
    assert changed_parts(before, tanks(peak=7000)) == ["reward"]


def test_a_mode_too_fast_for_explicit_substeps_is_refused_with_the_number_that_works():
    task = cart()
    task.set_dynamics(-30 * task.x, noise=1, continuous=True, integrator="explicit")
    with pytest.raises(InputError, match="set `substeps` to 6"):
        Model(task)
    task.set_dynamics(-30 * task.x, noise=1, continuous=True, substeps=6)
    model = Model(task)
    np.testing.assert_allclose(
        model.step(0, [1, 1], [0], model.prior.mean)[0], np.exp(-6), atol=5e-4
    )
