"""The first-order path for large linear programs, against the simplex."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import assert_same_episodes

from cbmpc_ros import Controller, Learner, Task, load, read_episodes, run
from cbmpc_ros.mpc.sparse import first_order
from cbmpc_ros.mpc.sparse.backend import SparseBackend


def ring(seed):
    """Return a random ring of tanks, with every kind of constraint, that may start outside them."""
    rng, count = np.random.default_rng(seed), 12
    names = [[f"{kind}{index}" for index in range(count)] for kind in "xu"]
    task = Task("ring", states=names[0], inputs=names[1], dt=1.0, steps=8)
    x, u, unit = task.x, task.u, rng.choice([1.0, 30.0])
    flow = task.parameter("flow", count, mean=unit * rng.uniform(0.1, 0.5, count), std=0.01)
    beside = ca.vertcat(x[1:], x[0])
    task.set_dynamics(
        rng.uniform(0.6, 0.9, count) * x + 0.15 * beside + flow - unit * u, noise=0.01
    )
    task.set_cost(stage=ca.dot(rng.uniform(1, 2, count), u), terminal=-0.1 * x[0] / unit)
    for state, pump in zip(*names, strict=True):
        task.bound(state, -unit, unit)
        task.bound(pump, 0.0, 1.0)
    task.constrain(x + beside, upper=1.7 * unit, scale=unit)
    task.constrain(ca.sum1(u), upper=rng.uniform(5, 9))
    task.set_start(unit * rng.uniform(0, [0.8, 2.5][seed % 2], count))
    return load(task)


def planned(setup, first):
    backend = SparseBackend(setup.model, first_order=first)
    controller = Controller(setup.model, setup.config, backend, log=None)
    controller.begin(Learner(setup).sample(), setup.model.draw_start(np.random.default_rng(0)))
    return controller.problem, controller.plan, backend


@pytest.mark.parametrize("seed", [0, 1, 4, 6, 8, 9, 11])
def test_a_plan_is_nearly_the_best_and_takes_no_more_slack(seed):
    setup = ring(seed)
    model, (problem, plan, backend), (_, exact, _) = (
        setup.model,
        *(planned(setup, f) for f in (True, False)),
    )
    assert seed % 2 or not backend._linear.stalled
    np.testing.assert_allclose(plan.states, problem.rollout(model, plan.inputs), atol=1e-9)
    values = [problem.objective(model, p.states, p.inputs) for p in (plan, exact)]
    assert values[0] == pytest.approx(values[1], rel=1e-3)
    taken, needed = (problem.slack(model, p.states) for p in (plan, exact))
    assert (needed.max() > 1e-6) == bool(seed % 2) and plan.max_slack == pytest.approx(taken.max())
    assert taken.sum() <= 1.002 * needed.sum() * (seed % 2)
    assert problem.input_excess(model, plan) <= 1e-6


def test_the_costates_are_the_simplexs():
    setup = load("thermal", {"settings.size": 3})
    (_, plan, backend), (_, exact, simplex) = (planned(setup, first) for first in (True, False))
    np.testing.assert_allclose(backend.costates(plan), simplex.costates(exact), atol=0.05)


def test_a_stall_is_taken_over_by_the_simplex(monkeypatch):
    setup = ring(0)
    monkeypatch.setattr(first_order, "GAP", -1.0)
    (problem, plan, backend), (_, exact, _) = (planned(setup, first) for first in (True, False))
    assert backend._linear.stalled
    np.testing.assert_allclose(plan.inputs, exact.inputs, atol=1e-7)
    assert backend.search(replace(problem, state=problem.state * np.nan)) is None


@pytest.mark.slow
def test_a_large_grid_takes_this_path_and_resumes_exactly(tmp_path):
    values = {"settings.size": 18, "settings.steps": 5, "episodes": 2}
    setup = load("thermal", values)
    assert isinstance(planned(setup, None)[2]._linear, first_order.FirstOrder)
    for count in (1, 2):
        list(run(load("thermal", values | {"episodes": count, "out": tmp_path, "resume": True})))
    assert_same_episodes(read_episodes(tmp_path), list(run(setup)))
