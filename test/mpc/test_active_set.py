"""The active-set method against HPIPM, on the very same QPs."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from toys import config, problem

from cbmpc_ros import Task, load, run
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados.cache import load_solver
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.acados.solver import AcadosSolver
from cbmpc_ros.mpc.controller import Status
from cbmpc_ros.mpc.problem import Plan

STEPS = 80


@pytest.fixture(scope="module")
def model():
    """Unstable, with a cost that is not convex, and with limits of every kind."""
    task = Task("tipping", states=["a", "b", "c"], inputs=["u", "v"], dt=0.1, steps=STEPS)
    (a, b, c), (u, v) = task.x.nonzeros(), task.u.nonzeros()
    goal = task.parameter("goal", 3, std=1.5)
    task.set_dynamics(
        [a + 0.1 * b, b + 0.1 * (ca.sin(a) + 4 * u), c + 0.1 * (3 * v - a * c / 4)], noise=0.01
    )
    task.set_reward(stage=ca.dot(goal, task.x), noise=0.1)
    task.set_cost(stage=a * c + b**2 / 4 + 0.05 * (u**2 + v**2), terminal=ca.sumsqr(task.x))
    for name in "acuv":
        task.bound(name, -1.0, 1.0)
    task.bound("b", upper=1.5)
    task.constrain(a**2 + c**2, upper=1.5)
    task.constrain(u + v + 0.1 * a, upper=1.2)
    task.set_start(0.0)
    return Model(task)


def solvers(model, horizon):
    form = Formulation(model)
    library = load_solver(form)
    return [AcadosSolver(library, model, form, horizon, active_set) for active_set in (True, False)]


def iterate(solver, posed, guess):
    assert solver.prepare(posed, guess, 0.0)
    return solver.feedback(posed, real_time=False)


def at_rest(posed):
    states = np.tile(posed.state, (posed.horizon + 1, 1))
    return Plan(posed.step, states, np.zeros((posed.horizon, 2)))


@pytest.mark.parametrize("horizon", [1, 4, 15])
@pytest.mark.parametrize(("c1", "c2"), [(0.5, 0.0), (0.5, 3.0), (1e3, 0.0), (1e3, 1e2)])
def test_each_step_is_hpipms_from_cold_and_from_warm(model, horizon, c1, c2):
    rng, (ours, hpipm) = np.random.default_rng(horizon), solvers(model, horizon)
    caution, solved, slack = config(caution={"c1": c1, "c2": c2}).caution, [], []
    for _ in range(15):
        state, goal = rng.uniform(-1.3, 1.3, 3), rng.normal(0, 2, 3)
        posed = problem(model, caution, state, goal, STEPS - 1 - horizon)
        guess = at_rest(posed)
        for _ in range(3):
            found, expected = iterate(ours, posed, guess), iterate(hpipm, posed, guess)
            assert hpipm.needed_hpipm
            solved.append(not ours.needed_hpipm)
            slack.append(found.max_slack)
            np.testing.assert_allclose(found.inputs, expected.inputs, atol=2e-3)
            np.testing.assert_allclose(found.states, expected.states, atol=2e-3)
            np.testing.assert_allclose(
                found.multipliers[:, :3], expected.multipliers[:, :3], rtol=1e-2, atol=1e-2
            )
            assert found.max_slack == pytest.approx(expected.max_slack, abs=1e-4)
            # The next QP has a surprise in its state.
            guess, posed = found, posed.at(posed.state + rng.normal(0, 0.05, 3))
    assert np.mean(solved) > 0.9 and max(slack) > 0.1 and min(slack) < 1e-8


def test_too_many_active_limits_go_to_hpipm(model):
    ours, hpipm = solvers(model, STEPS - 1)
    caution = config(caution={"c1": 1.0, "c2": 0.1}).caution
    posed = problem(model, caution, np.zeros(3), np.array([500.0, 0.0, -500.0]))
    found, expected = (iterate(solver, posed, at_rest(posed)) for solver in (ours, hpipm))
    assert ours.needed_hpipm
    np.testing.assert_array_equal(found.inputs, expected.inputs)


def test_wild_multipliers_change_no_step(model):
    ours, fresh = solvers(model, 10)[0], solvers(model, 10)[0]
    posed = problem(model, config().caution, [0.9, 0.5, 0.0], np.ones(3), STEPS - 11)
    expected = iterate(fresh, posed, at_rest(posed))
    # Only the bounds' multipliers, since the others enter the Hessian.
    wild = np.zeros_like(expected.multipliers)
    wild[:, 3:8] = np.random.default_rng(0).uniform(0, 50, (10, 5))
    found = iterate(ours, posed, replace(at_rest(posed), multipliers=wild))
    assert not ours.needed_hpipm
    np.testing.assert_allclose(found.inputs, expected.inputs, atol=1e-6)


@pytest.mark.slow
def test_hpipms_iteration_limit_fails_no_later_solve():
    """Among obstacles, some of a search's QPs are beyond both methods."""
    task = Task("car", states=["x", "y", "heading", "speed"], inputs=["a", "s"], dt=0.15, steps=30)
    (x, y, heading, speed), (a, s) = task.x.nonzeros(), task.u.nonzeros()
    gain, ahead = task.parameter("gain", mean=1, std=0.1), 0.15 * speed
    place = [x + ahead * ca.cos(heading), y + ahead * ca.sin(heading)]
    task.set_dynamics([*place, heading + ahead * s, speed + 0.15 * gain * a], noise=0.002)
    task.set_cost(stage=0.1 * (x - 4) ** 2 + 0.1 * y**2 + 0.02 * a**2 + 0.05 * s**2)
    for name, lower, upper in (("a", -2, 2), ("s", -1.5, 1.5), ("speed", -0.2, 2)):
        task.bound(name, lower, upper)
    task.limit_change("s", 0.5)
    task.set_delay(2)
    task.constrain(a**2 + (speed * s) ** 2, upper=4.5)
    for cx, cy in [(1.2, 0.1), (2.5, -0.7), (2.5, 0.9), (3.3, 1), (1, -1.2), (0.5, 1)]:
        task.constrain(0.16 - (x - cx) ** 2 - (y - cy) ** 2, scale=0.3)
    task.bound("x", 3.5, 4.5, terminal=True)
    task.set_start([0, 0, 0, 0.5])
    for seed in (1, 8):
        changes = {"episodes": 1, "method": "guarded", "caution.c2": 100.0, "seed": seed}
        (episode,) = run(load(task, changes))
        assert set(episode.trace.statuses) <= {Status.SOLVED, Status.UNCONVERGED}
