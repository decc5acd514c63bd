"""Splines, MX functions, saved functions and CasADi's own solvers within a task."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize
from toys import cart

from cbmpc_ros import InputError, Task, load, run
from cbmpc_ros.model.calls import frozen
from cbmpc_ros.model.model import Model

OPENING = [0, 0.2, 0.4, 0.6, 0.8, 1.0]
FLOW = [0, 0.1, 0.3, 0.55, 0.85, 1.0]


def with_a_linear_solve():
    u = ca.MX.sym("u")
    return ca.Function(
        "valve", [u], [ca.solve(ca.blockcat([[2, u], [u, 3]]), ca.vertcat(3 * u, 0))[0]]
    )


def saved(folder):
    u = ca.MX.sym("u")
    spline = ca.interpolant("curve", "bspline", [OPENING], FLOW)
    ca.Function("valve", [u], [spline(u) * (1 + u) / 2]).save(str(folder / "valve.casadi"))
    return ca.Function.load(str(folder / "valve.casadi"))


def by_cvodes():
    x = ca.SX.sym("x")
    p = ca.SX.sym("p")
    options = {"abstol": 1e-12, "reltol": 1e-12}
    integrate = ca.integrator("lag", "cvodes", {"x": x, "p": p, "ode": p - x**2}, 0, 1, options)
    u = ca.MX.sym("u")
    return ca.Function("valve", [u], [integrate(x0=0, p=u)["xf"]])


CURVES = {
    "bspline": lambda _: ca.interpolant("curve", "bspline", [OPENING], FLOW),
    "linear": lambda _: ca.interpolant("curve", "linear", [OPENING], FLOW),
    "mx": lambda _: with_a_linear_solve(),
    "saved": saved,
    "cvodes": lambda _: by_cvodes(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CURVES)
def test_a_tank_with_such_a_valve_is_planned_as_by_scipy(kind, tmp_path):
    curve = CURVES[kind](tmp_path)
    task = Task("tank", states=["level"], inputs=["valve"], dt=1.0, steps=9)
    task.set_dynamics(0.8 * task["level"] + 0.5 * task.call(curve, task["valve"]), noise=0)
    task.set_cost(stage=(task["level"] - 1.2) ** 2 + task["valve"] ** 2 / 20)
    task.bound("valve", 0, 1)
    task.set_start(0)
    (episode,) = run(load(task, {"method": "adaptive", "episodes": 1}))

    def cost(valves):
        levels = [0.0]
        for valve in valves[:-1]:
            levels.append(0.8 * levels[-1] + 0.5 * float(curve(valve)))
        return np.square(np.array(levels) - 1.2).sum() + np.square(valves).sum() / 20

    best = minimize(cost, np.full(8, 0.7), bounds=[(0, 1)] * 8).fun
    assert cost(episode.trace.inputs[:, 0]) == pytest.approx(best, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["sparse", "acados"])
def test_a_table_of_the_time_leaves_a_task_convex(solver):
    wind = [0.0, 0.05, -0.1, 0.0]

    def reward(curve):
        task = cart()
        following = [task["p"] + 0.2 * task["v"], task["v"] + 0.2 * task["a"] + curve(task)]
        task.set_dynamics(following, noise=0)
        return next(run(load(task, {"solver": solver, "method": "nominal"}))).reward

    table = ca.interpolant("wind", "linear", [[0, 4, 8, 12]], wind)
    listed = np.interp(np.arange(12), [0, 4, 8, 12], wind)
    expected = reward(lambda task: task.signal("wind", listed))
    assert reward(lambda task: table(task.t)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_table_may_be_a_limit_and_have_an_unknown_factor():
    task = cart(steps=30)
    most = ca.interpolant(
        "most", "bspline", [np.linspace(-2, 2, 9)], 0.5 - 0.2 * np.linspace(-2, 2, 9) ** 2
    )
    task.constrain(task["v"] - most(task["p"]), scale=0.5)
    drag = task.parameter("drag", mean=0.1, std=0.05) * most(task["v"])
    task.set_dynamics(
        [task["p"] + 0.2 * task["v"], task["v"] + 0.2 * task["a"] - drag], noise=0.002
    )
    first, second = run(load(task, {"method": "adaptive", "episodes": 2, "truth": {"drag": 0.16}}))
    assert not first.unsafe and 0.35 < first.trace.states[:, 1].max() < 0.5
    assert second.sample.mean[-1] == pytest.approx(0.16, abs=0.005)


def test_a_rootfinder_keeps_its_derivatives_in_another_process():
    z = ca.SX.sym("z")
    p = ca.SX.sym("p")
    finder = ca.rootfinder("finder", "newton", {"x": z, "p": p, "g": z + z**3 - p})
    task = cart()
    task.set_dynamics([task["p"], task.call(finder, 0, task["a"])[0]], noise=0)
    model = pickle.loads(pickle.dumps(Model(task)))
    tangent = model.tangents.along(
        model.rows(0, 1), np.zeros((1, 2)), np.full((1, 1), 2.0), model.prior.mean
    )
    assert tangent.jacobians[0, 1, 2] == pytest.approx(1 / 4)


def test_a_table_of_straight_lines_is_not_taken_for_one():
    task = cart()
    task.set_dynamics([task["p"], CURVES["linear"](None)(task["a"])], noise=0)
    assert not Model(task).is_convex


def test_a_frozen_value_is_the_same_and_has_no_slope():
    x = ca.SX.sym("x")
    both = ca.Function("both", [x], [frozen(x), ca.jacobian(frozen(x), x)])
    for value in np.random.default_rng(0).normal(size=50) * np.geomspace(1e-100, 1e100):
        assert tuple(map(float, both(value))) == (value, 0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda t: t.call(np.sin, t.u), "Give a casadi.Function"),
        (lambda t: t.call(with_a_linear_solve(), t.x), r"sizes \[1\], not \[2\]"),
        (lambda t: t.call(with_a_linear_solve(), ca.MX.sym("m")), "task's symbols"),
        (lambda t: t.set_dynamics(ca.MX.sym("m", 2), noise=0), r"task.call\(function"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(cart())


def test_a_function_that_refuses_sx_is_pointed_to_call(tmp_path):
    code = "m = ca.MX.sym('m', 2, 2)\n ca.Function('f', [m], [ca.inv(m)])(ca.diag(cart().x))"
    (tmp_path / "mine.py").write_text(f"from toys import ca, cart\ndef build():\n {code}")
    (tmp_path / "c.yaml").write_text("task: mine.py\n")
    with pytest.raises(InputError, match=r"mine.py, line 4: .*task.call"):
        load(tmp_path / "c.yaml")
