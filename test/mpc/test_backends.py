"""Both back ends against formulations written here for SciPy's solvers."""

from dataclasses import replace

import casadi as ca
import highspy
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, minimize
from toys import cart, objective, problem

from cbmpc_ros import Task, load
from cbmpc_ros.config.schema import Caution
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados.backend import AcadosBackend
from cbmpc_ros.mpc.sparse.backend import SparseBackend
from cbmpc_ros.mpc.two_stage import least_slack_first

BACKENDS = pytest.mark.parametrize("backend", [AcadosBackend, SparseBackend])


def cart_by_scipy(posed, soft):
    """Solve the cart's QP with the states eliminated. Return the inputs, or None if infeasible."""
    count, (push, gain, pay) = posed.horizon, posed.parameters
    speed = np.tril(np.ones((count, count)), -1)
    slope = 0.2 * np.tril(np.ones((count, count))) @ speed
    free = (
        posed.state[0] + 0.2 * posed.state[1] * np.arange(1, count + 1) + slope.sum(axis=1) * push
    )
    room, slope = 1 - posed.margins[:, 0], gain * slope
    rows = np.block([[slope, -np.eye(count)], [-slope, -np.eye(count)]])
    limits = np.r_[room - free, room + free]
    bounds = [(-2, 2)] * count + [(0, None if soft else 0)] * count
    start = linprog(np.zeros(2 * count), rows, limits, bounds=bounds)
    if not start.success:
        return None
    linear = np.r_[-pay * slope[:-1].sum(axis=0), np.full(count, posed.c1)]
    square = np.repeat([0.1, posed.c2], count)
    result = minimize(
        lambda z: (linear @ z + square @ z**2, linear + 2 * square * z),
        start.x,
        jac=True,
        bounds=bounds,
        method="SLSQP",
        constraints=LinearConstraint(rows, -np.inf, limits),
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return result.x[:count]


@BACKENDS
def test_the_soft_solution_is_the_hard_one_whenever_that_is_feasible(backend):
    model, rng = Model(cart()), np.random.default_rng(0)
    solver, feasible, touching = backend(model), 0, 0
    for _ in range(30):
        theta = model.prior.mean + model.prior.std * rng.normal(size=3)
        posed = problem(
            model,
            Caution(c1=500, c2=10),
            rng.uniform([-0.9, -1.5], [0.9, 1.5]),
            theta,
            rng.integers(8),
        )
        plan, hard = solver.search(posed), cart_by_scipy(posed, soft=False)
        if hard is None:
            assert plan.max_slack > 1e-6
            continue
        np.testing.assert_allclose(plan.inputs[:, 0], hard, atol=2e-3)
        assert plan.max_slack < 1e-6
        feasible += 1
        touching += (model.constraints(plan.states[1:]) + posed.margins).max() > 1 - 1e-5
    assert 10 < feasible < 30 and touching > 5


@BACKENDS
@pytest.mark.parametrize("state", [[1.5, 1.0], [-3.0, 0.0]])
def test_a_start_outside_the_constraints_gets_the_soft_optimum(backend, state):
    model = Model(cart())
    posed = problem(model, Caution(c1=0.5, c2=0.3), state)
    plan = backend(model).search(posed)
    np.testing.assert_allclose(plan.inputs[:, 0], cart_by_scipy(posed, soft=True), atol=2e-3)
    assert plan.max_slack == pytest.approx(posed.slack(model, plan.states).max(), abs=1e-5)


def thermal_by_linprog(size, values, state, count):
    n = size * size
    a, links = np.diag(values["own"]), iter(values["coupling"])
    for i in range(n):
        for j in range(n):
            if abs(i // size - j // size) + abs(i % size - j % size) == 1:
                a[i, j] = next(links)
    reach, free, rows, limits = np.zeros((n, n * count)), state, [], []
    for k in range(count):
        reach, free = a @ reach, a @ free + values["load"]
        reach[:, k * n : (k + 1) * n] = np.diag(values["cooling"])
        rows.append(reach / 100)
        limits.append(1 - min(0.005 + 0.005 * (k + 1), 0.02) - free / 100)
    cost = np.r_[np.tile(values["price"], count), np.full(n * count, 2000)]
    bounds = [(0, 10)] * (n * count) + [(0, None)] * (n * count)
    result = linprog(
        cost,
        np.c_[np.vstack(rows), -np.eye(n * count)],
        np.hstack(limits),
        bounds=bounds,
        method="highs-ipm",
    )
    return -result.fun, result.x[:n]


@pytest.mark.parametrize(
    "backend,size",
    [
        (SparseBackend, 10),
        (SparseBackend, 3),
        pytest.param(AcadosBackend, 3, marks=pytest.mark.slow),
    ],
)
def test_thermal_plans_equal_linprogs_through_an_episode(backend, size):
    setup = load("thermal", {"settings.size": size})
    model, rng, theta = setup.model, np.random.default_rng(size), setup.truth()
    solver, plan = backend(model), None
    for step, hottest in ((0, 96), (1, 99), (4, 115), (8, 99)):
        posed = problem(
            model, setup.config.caution, rng.uniform(94, hottest, model.nx), theta, step
        )
        plan = (
            solver.improve(posed, plan.shifted(step, posed.horizon))
            if plan
            else solver.search(posed)
        )
        best, first = thermal_by_linprog(size, model.unpack(theta), posed.state, posed.horizon)
        assert objective(model, posed, plan) == pytest.approx(best, rel=1e-6)
        np.testing.assert_allclose(plan.inputs[0], first, atol=1e-2)


def test_a_hint_changes_no_plan_even_when_it_is_garbage():
    setup = load("thermal", {"settings.size": 4})
    solver = SparseBackend(setup.model)
    posed = problem(setup.model, setup.config.caution, np.full(16, 95.0), setup.truth())
    cold, hint = solver.search(posed), solver.hint()
    for given in (hint, hint[::-1], np.ones_like(hint), hint[:5], hint * np.nan):
        np.testing.assert_allclose(solver.search(posed, given).inputs, cold.inputs, atol=1e-7)


def general_task(quadratic):
    """Time-varying and terminal rewards, cross terms, and polytopes on states and inputs."""
    task = Task("general", states=["a", "b"], inputs=["u", "w"], dt=1.0, steps=9)
    a, b, u, w = (task[name] for name in "abuw")
    task.set_dynamics(
        [0.9 * a + 0.2 * b + u, 0.8 * b + task.parameter("k", mean=0.7, std=0.1) * w], noise=0.01
    )
    task.set_reward(
        stage=ca.if_else(task.t < 4, a, -a) + 0.31 * b - 0.07 * u, terminal=2 * b, noise=0.1
    )
    if quadratic:
        task.set_cost(stage=(1 + 0.1 * task.t) * (u + 0.3 * a) ** 2 + w**2, terminal=(a - 1) ** 2)
    task.bound("a", lower=-0.8)
    task.constrain(a + 2 * b, 1.5, scale=1.5)
    task.bound("u", -1, 1)
    task.bound("w", -1, 1)
    task.constrain(u + w + 0.1 * a, 0.6)
    task.set_start(0)
    return Model(task)


@pytest.mark.slow
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("horizon", [8, 3])
def test_the_back_ends_agree_on_a_general_linear_task(quadratic, horizon):
    model, rng = general_task(quadratic), np.random.default_rng(1)
    assert model.is_convex
    solvers, plans = [AcadosBackend(model), SparseBackend(model)], [None, None]
    for step in range(8):
        posed = problem(model, Caution(c1=30), rng.normal(0, 0.6, 2), step=step)
        margins = posed.margins[:horizon]
        factors = rng.uniform(0.01, 3, margins.shape) if step % 3 else None
        posed = replace(posed, margins=margins, priorities=factors)
        posed = replace(posed, contexts=posed.contexts[: horizon + 1])
        for i, solver in enumerate(solvers):
            plans[i] = (
                solver.improve(posed, plans[i].shifted(step, posed.horizon))
                if step
                else solver.search(posed)
            )
            assert posed.input_excess(model, plans[i]) < 1e-6
        assert objective(model, posed, plans[0]) == pytest.approx(
            objective(model, posed, plans[1]), abs=1e-4
        )


@BACKENDS
@pytest.mark.parametrize("state", [[0.0, 0.0], [0.7, 1.6]])
def test_the_two_stage_solve_does_not_depend_on_c1(backend, state):
    model = Model(cart())
    solver, weak = backend(model), problem(model, Caution(c1=0.01), state)
    traded = solver.search(weak)
    plan = least_slack_first(model, solver, weak, traded)
    exact = backend(model).search(replace(weak, c1=1e4))
    assert traded.max_slack > exact.max_slack + 0.5
    np.testing.assert_allclose(plan.inputs, exact.inputs, atol=5e-3)
    assert plan.max_slack == pytest.approx(exact.max_slack, abs=1e-4)


@pytest.mark.slow
def test_a_nonlinear_input_constraint_holds_at_each_real_time_step():
    task = Task("disc", states=["x", "y"], inputs=["u", "w"], dt=1.0, steps=5)
    task.set_dynamics(task.x + task.u, noise=0.01)
    task.set_reward(terminal=3 * task["x"] + 4 * task["y"])
    task.set_cost(stage=0.01 * ca.sumsqr(task.u))
    task.bound("u", -2, 2)
    task.bound("w", -2, 2)
    task.constrain(ca.sumsqr(task.u), 1.0)
    task.set_start(0)
    model = Model(task)
    solver, posed = AcadosBackend(model), problem(model, Caution(), [0, 0])
    plan = solver.search(posed)
    np.testing.assert_allclose(plan.inputs, np.tile([0.6, 0.8], (4, 1)), atol=5e-3)
    step = solver.improve(posed, replace(plan, inputs=plan.inputs[:, ::-1]))
    assert np.linalg.norm(step.inputs[0]) <= 1 + 1e-6


def test_linear_programs_are_solved_before_and_after_another_user_of_highs():
    def other_solve():
        other = highspy.Highs()
        other.setOptionValue("output_flag", False)
        other.setOptionValue("threads", 2)
        other.addVar(0, 1)
        return other.run()

    model = load("thermal", {"settings.size": 2}).model
    posed = problem(model, Caution(), np.full(model.nx, 99.0))
    before = SparseBackend(model).search(posed)
    try:
        assert other_solve() == highspy.HighsStatus.kOk
        np.testing.assert_array_equal(SparseBackend(model).search(posed).inputs, before.inputs)
        assert other_solve() == highspy.HighsStatus.kOk
    finally:
        # Later tests fork, and a child would wait for threads that it does not have.
        highspy.Highs.resetGlobalScheduler(True)


def test_a_reward_that_does_not_curve_in_the_states_survives_condensing():
    task = Task("chain", states=["p", "v", "a"], inputs=["j"], dt=0.2, steps=12)
    p, v, a, j = (task[name] for name in "pvaj")
    task.set_dynamics([p + 0.2 * v, v + 0.2 * a, a + 0.2 * j], noise=0.002)
    task.set_reward(stage=task.parameter("pay", mean=1.0, std=0.2) * p, noise=0.1)
    task.set_cost(stage=0.1 * j**2)
    task.bound("p", -1.0, 1.0)
    task.bound("j", -2.0, 2.0)
    task.set_start(0.0)
    model = Model(task)
    posed = problem(model, Caution(), [0.0, 0.0, 0.0])
    found, expected = (backend(model).search(posed) for backend in (AcadosBackend, SparseBackend))
    np.testing.assert_allclose(found.inputs, expected.inputs, atol=2e-3)
