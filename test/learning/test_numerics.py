"""A failure of the integrator or of `solve` is named, and is not learnt. SciPy is the plant."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cbmpc_ros import Agent, Learner, Task, load
from cbmpc_ros.learning import stream

DT = 0.1
GRIP = 24.0


def rates(x, u, grip):
    return [u[0], grip * (u[1] - x[1]) / x[0]]


def car(steps=81, sensor=False, **options):
    """Its slip settles at grip/speed, which two Runge-Kutta steps cannot follow at a crawl."""
    task = Task("car", states=["speed", "slip"], inputs=["a", "steer"], dt=DT, steps=steps)
    grip = task.parameter("grip", mean=20, std=5, positive=True)
    task.set_dynamics(rates(task.x, task.u, grip), noise=2e-3, continuous=True, **options)
    if sensor:
        task.set_measurements({"speed": task["speed"], "slip": task["slip"]}, noise=1e-3)
    task.set_cost(
        stage=(task["speed"] - 0.3) ** 2
        + (task["slip"] - ca.sin(task.t)) ** 2
        + ca.sumsqr(task.u) / 10
    )
    task.bound("a", -2, 2)
    task.bound("steer", -1, 1)
    task.set_start([8, 0])
    return task


def after(state, applied, rng):
    end = solve_ivp(lambda _, x: rates(x, applied, GRIP), (0, DT), state, "LSODA", rtol=1e-9)
    return end.y[:, -1] + 2e-3 * rng.normal(size=2)


def learnt(task):
    """Return the learner after a drive that brakes to a crawl, and then stays there."""
    rng = np.random.default_rng(0)
    inputs = np.column_stack([np.repeat([-1.925, 0], 40), rng.uniform(-1, 1, 80)])
    states = [np.array([8.0, 0])]
    for applied in inputs:
        states.append(after(states[-1], applied, rng))
    learner = Learner(load(task), log=None)
    learner.observe(
        states + 1e-3 * rng.normal(size=(81, 2)) * bool(task._statement.sensors), inputs
    )
    return learner


def is_right(posterior):
    return abs(posterior.mean[0] - GRIP) < 3 * posterior.std[0] < 0.3


@pytest.mark.parametrize("sensor", [False, True])
def test_steps_that_the_integrator_fails_on_are_named_and_not_learnt(sensor):
    learner = learnt(car(sensor=sensor, integrator="explicit"))
    (warning,) = learner.warnings
    assert warning.kind == "numerics" and "integrator misses 'slip'" in warning.text
    assert is_right(learner.posterior)


def test_they_would_be_taken_for_the_plants_otherwise(monkeypatch):
    monkeypatch.setattr(stream, "_DISTRUST", 0.0)
    learner = learnt(car(integrator="explicit"))
    assert {warning.kind for warning in learner.warnings} - {"numerics"}


def test_the_watch_is_built_before_any_reading_has_to_wait_for_it(monkeypatch):
    learner = Learner(load(car(integrator="explicit")), log=None)
    monkeypatch.setattr("cbmpc_ros.model.model.NumericsWatch", None)
    learner.observe([[8, 0], [8, 0]], [[0, 0]])
    assert learner.episodes == 1


def test_by_default_nothing_fails():
    learner = learnt(car())
    assert learner.warnings == [] and is_right(learner.posterior)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [81, None])
def test_a_controller_says_so_within_the_episode_and_does_not_blame_the_plant(steps):
    task = car(steps, integrator="explicit")
    task.bound("speed", 0.1, scale=1)
    said = []
    agent = Agent(load(task, {"method": "adaptive", "horizon": 10}), log=said.append)
    rng = np.random.default_rng(0)
    state = np.array([8.0, 0])
    for _ in range(70):
        state = after(state, agent.step(state).input, rng)
    assert sum("the integrator misses 'slip'" in text for text in said) == 1
    assert not any("plant has changed" in text for text in said)
    assert is_right(agent.posterior)


def outlet():
    """Its equation has no solution below a level of 1."""
    task = Task("tank", states=["level"], inputs=["feed"], dt=1.0, steps=31)
    flow = task.solve(lambda q: q**2 - (task["level"] - 1), guess=1.0)
    gain = task.parameter("gain", mean=0.1, std=0.05)
    task.set_dynamics(task["level"] + task["feed"] - gain * flow, noise=1e-3)
    task.set_cost(stage=(task["level"] - 2) ** 2 + task["feed"] ** 2)
    task.bound("feed", -0.2, 0.2)
    task.set_start(3)
    return load(task, {"method": "adaptive"})


def test_equations_without_a_solution_are_named_by_their_line_and_not_learnt():
    rng = np.random.default_rng(0)
    levels = [3.0]
    for _ in range(30):
        levels.append(rng.normal(levels[-1] - 0.05 - 0.13 * max(levels[-1] - 1, 0) ** 0.5, 1e-3))
    learner = Learner(outlet(), log=None)
    learner.observe(np.array(levels)[:, None], np.full((30, 1), -0.05))
    (warning,) = learner.warnings
    assert warning.kind == "numerics" and "solve() (test_numerics.py, line" in warning.text
    assert learner.posterior.mean[0] == pytest.approx(0.13, abs=1e-3)


@pytest.mark.slow
def test_a_controller_names_them_where_it_meets_them():
    said = []
    agent = Agent(outlet(), log=said.append)
    for level in 1.2, 1.05, 0.9, 0.75, 0.6:
        assert np.isfinite(agent.step([level]).input).all()
    assert any("call 1 of solve()" in text and "level = 0." in text for text in said)
