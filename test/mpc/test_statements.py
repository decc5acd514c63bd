"""Rates, terminal sets, moving and uncertain limits, against formulations written for SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

from cbmpc_ros import Controller, Learner, Task, check, load, run
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.command import Status

# acados takes two seconds to compile each task, which is what makes a test here slow.
SOLVERS = pytest.mark.parametrize(
    "solver", ["sparse", pytest.param("acados", marks=pytest.mark.slow)]
)
FLAT = {"caution.delta": 0.02, "caution.delta_growth": 0, "caution.c1": 1e4, "episodes": 1}
STEPS = 16


def mass(std=0.0, noise=0.0):
    task = Task("mass", states=["p", "v"], inputs=["u"], dt=0.2, steps=STEPS)
    gain = task.parameter("gain", mean=1.0, std=std)
    task.set_dynamics(
        [task["p"] + 0.2 * task["v"], task["v"] + 0.2 * gain * task["u"]], noise=noise
    )
    task.bound("u", -2, 2)
    task.set_start(0.0)
    return task


def path(inputs):
    speeds = np.r_[0, 0.2 * np.cumsum(inputs)]
    return np.r_[0, 0.2 * np.cumsum(speeds[:-1])], speeds


@pytest.mark.parametrize("solver", ["sparse", "acados"])
def test_a_task_with_every_kind_of_term_has_scipys_optimum(solver):
    goal, price = np.linspace(0, 3, STEPS), 1 + np.sin(np.arange(STEPS))
    task = mass()
    p, u = task["p"], task["u"]
    error = (p - task.signal("goal", goal)) ** 2
    effort = 0.01 * task.signal("price", price) * u**2 + 0.1 * task.change("u") ** 2
    task.set_cost(stage=error + effort, terminal=0.1 * task.t * error)
    task.limit_change("u", 0.5, down=0.8)
    task.set_initial_input(0.3)
    task.bound("p", upper=0.2 + 0.15 * task.t, scale=1)
    task.bound("v", -0.1, 0.1, terminal=True)
    task.constrain(task["price"] * u, upper=2.0)
    (episode,) = run(load(task, FLAT | {"solver": solver}))

    def cost(inputs):
        errors, changes = (path(inputs)[0] - goal) ** 2, np.diff(inputs, prepend=0.3)
        return (
            errors[:-1].sum()
            + 1.5 * errors[-1]
            + 0.01 * price[:-1] @ inputs**2
            + 0.1 * changes @ changes
        )

    def room(inputs):
        (places, speeds), changes = path(inputs), np.diff(inputs, prepend=0.3)
        limits = 0.18 + 0.15 * np.arange(STEPS) - places, 2 - price[:-1] * inputs
        return np.hstack([0.5 - changes, 0.8 + changes, *limits, 0.098 + speeds[-1] * np.r_[1, -1]])

    options = {"bounds": [(-2, 2)] * 15, "constraints": {"type": "ineq", "fun": room}, "tol": 1e-12}
    best = minimize(cost, np.zeros(15), method="SLSQP", **options)
    np.testing.assert_allclose(episode.trace.inputs[:, 0], best.x, atol=2e-3)
    assert episode.reward == pytest.approx(-best.fun, rel=1e-4) and not episode.unsafe
    assert (room(best.x) < 1e-6).sum() >= 4


@SOLVERS
def test_under_a_receding_horizon_each_plan_ends_in_the_terminal_set(solver):
    task = mass()
    task.set_cost(stage=-task["p"] + 0.001 * task["u"] ** 2)
    task.bound("v", -0.1, 0.1, terminal=True)
    setup = load(task, FLAT | {"solver": solver, "horizon": 4})
    controller, state = Controller(setup.model, setup.config), np.zeros(2)
    controller.begin(Learner(setup).sample(), state)
    for step in range(STEPS - 1):
        controller.command(step, state)
        state = controller.plan.states[1]
        assert abs(controller.plan.states[-1, 1]) < 0.1
        assert step not in range(3, 10) or state[1] > 1


@SOLVERS
def test_an_uncertain_wall_is_kept_with_its_quantile_and_judged_by_the_truth(solver):
    task = mass()
    task.set_cost(stage=(task["p"] - 2) ** 2 + 0.01 * task["u"] ** 2)
    task.constrain(task["p"], upper=task.parameter("wall", mean=0.8, std=0.05))
    values = FLAT | {"solver": solver, "truth.wall": 0.7}
    kept, hit = (next(run(load(task, values | {"method": m}))) for m in ("guarded", "nominal"))
    # 3.59 standard deviations leave a quarter of 1% in 15 steps.
    assert kept.trace.states[:, 0].max() == pytest.approx(
        0.8 - np.hypot(0.02, 3.59 * 0.05), abs=0.01
    )
    assert hit.margin == pytest.approx(0.7 - 0.78, abs=1e-4) and not kept.unsafe


@SOLVERS
def test_an_uncertain_limit_on_an_input_is_kept_with_its_quantile(solver):
    task = mass()
    task.set_cost(stage=-task["p"] + 0.001 * task["u"] ** 2)
    task.bound("v", upper=50)
    task.constrain(task["u"], upper=task.parameter("fuse", mean=1.0, std=0.1))
    episode = next(run(load(task, FLAT | {"solver": solver, "method": "guarded"})))
    assert episode.trace.inputs.max() == pytest.approx(1 - 0.359, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guarded", "adaptive"])
def test_a_rate_limit_leaves_the_first_episode_safe(method):
    task = mass(std=0.2, noise=0.001)
    task.set_cost(stage=(task["p"] - 1) ** 2)
    task.bound("p", -1, 1)
    task.limit_change("u", 0.4)
    for seed, gain in enumerate([0.55, 0.7, 1.3, 1.45] * 2):
        values = {"solver": "acados", "method": method, "seed": seed, "truth.gain": gain}
        episode = next(run(load(task, values)))
        assert not episode.unsafe and episode.trace.states[:, 0].max() > 0.3
        assert np.abs(np.diff(episode.trace.inputs[:, 0], prepend=0)).max() < 0.4 + 1e-6


@pytest.mark.slow
def test_an_empty_tank_fills_though_its_outflow_has_no_derivative_there():
    task = Task("tank", states=["level"], inputs=["inflow"], dt=1.0, steps=21)
    outflow = task.parameter("c", mean=0.1, std=0.02) * ca.sqrt(ca.fmax(task["level"], 0))
    task.set_dynamics(task["level"] + 0.2 * task["inflow"] - outflow, noise=1e-3)
    task.set_cost(stage=(task["level"] - 1) ** 2)
    task.bound("inflow", 0, 1)
    task.bound("level", upper=1.5)
    task.set_start(0.0)
    trace = next(run(load(task, {"method": "adaptive", "truth.c": 0.1}))).trace
    assert not trace.statuses[1:].any()
    np.testing.assert_allclose([trace.states[-3, 0], trace.inputs[-3, 0]], [1, 0.5], atol=0.02)


def follower(cost):
    task = Task("follower", states=["x", "y"], inputs=["a", "b"], dt=0.1, steps=21)
    task.set_dynamics(task.x + 0.1 * task.u, noise=1e-3)
    task.set_cost(stage=cost((task["x"] - 0.05 * task.t) ** 2 + task["y"] ** 2))
    task.bound("a", -1, 1)
    task.bound("b", -1, 1)
    task.set_start(0.0)
    return task


@pytest.mark.slow
def test_a_distance_as_the_cost_is_tracked_without_chatter():
    episode = next(run(load(follower(ca.sqrt))))
    assert -episode.reward < 0.04 and np.abs(episode.trace.inputs[:-1] - [0.5, 0]).max() < 0.1


@pytest.mark.slow
def test_solves_that_do_not_converge_are_said_not_to(caplog):
    task = follower(ca.sqrt)
    task.set_cost(stage=ca.fabs(task["x"] - 0.05 * task.t) + ca.fabs(task["y"]))
    setup = load(task)
    episode = next(run(setup))
    assert (
        episode.summary()["unconverged_solves"]
        == (episode.trace.statuses == Status.UNCONVERGED).sum()
        >= 3
    )
    assert "unconverged solves" in episode.line(1) and "did not converge" in caplog.text
    assert episode.trace.outcome == "complete"
    assert any("did not converge" in warning for warning in check(setup))


def test_newtons_method_solves_an_algebraic_equation():
    task = mass()
    flow = task.solve(lambda z: z + z**3 - task["u"], guess=task["u"] / 2)
    task.set_dynamics([task["p"] + flow, task["v"]], noise=0.0)
    task.set_cost(stage=task["p"] ** 2)
    model = load(task).model
    for applied in (-2.0, 0.3, 1.5):
        found = model.step(0, np.zeros(2), [applied], model.prior.mean)[0][0]
        assert found + found**3 == pytest.approx(applied, abs=1e-9)


@pytest.mark.parametrize("method", ["guarded", "adaptive"])
def test_slack_that_cannot_be_avoided_excuses_no_other(method):
    task = Task("two", states=["x", "stuck"], inputs=["u"], dt=1.0, steps=21)
    task.set_dynamics(
        [task["x"] + task.parameter("gain", mean=0.2, std=0.01) * task["u"], task["stuck"]],
        noise=[1e-3, 0],
    )
    task.set_cost(stage=task["u"] ** 2, terminal=1e4 * (task["x"] - 1.2) ** 2)
    for name in ("x", "stuck", "u"):
        task.bound(name, -1, 1)
    task.set_start([0, 1.5])
    assert 0.9 < next(run(load(task, {"method": method}))).trace.states[:, 0].max() < 1


@pytest.mark.slow
def test_guarded_does_not_plan_on_a_draw_that_reverses_an_input():
    task = mass(std=0.5, noise=0.001)
    task.set_cost(stage=(task["p"] - 1) ** 2 + 0.001 * task["u"] ** 2)
    task.bound("p", -1, 1)
    setup, reversed_ = load(task, {"method": "guarded", "truth.gain": 0.95, "solver": "acados"}), 0
    for experiment in range(200):
        variant = setup.variant(experiment, "guarded")
        if Learner(variant).sample().parameters[0] < 0:
            reversed_ += 1
            assert not next(run(variant)).unsafe
    assert reversed_ >= 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guarded", "adaptive"])
def test_a_round_terminal_set_is_reached_with_a_weak_brake(method):
    task = mass(std=0.1, noise=0.001)
    task.set_cost(stage=-task["p"])
    task.constrain(task["v"] ** 2, upper=0.04, scale=0.04, terminal=True)
    for seed in range(3):
        episode = next(run(load(task, {"method": method, "seed": seed, "truth.gain": 0.8})))
        assert not episode.unsafe and episode.trace.states[-1, 0] > 2


def test_a_narrow_terminal_set_is_entered_while_feedback_can_still_correct():
    task = Task("late", states=["x"], inputs=["u"], dt=0.5, steps=9)
    task.set_dynamics(task["x"] + task.parameter("a", mean=1, std=0.1) * task["u"], noise=0.001)
    task.set_cost(stage=(task["x"] - 1) ** 2 + 0.01 * task["u"] ** 2)
    task.bound("u", -5, 5)
    task.bound("x", 1.9, 2.1, terminal=True)
    task.set_start(0)
    setup = load(task, {"method": "guarded"})
    assert not any(next(run(setup.variant(k, "guarded"))).unsafe for k in range(20))
    assert check(setup) == []
    task.set_dynamics(task["x"] + task["u"], noise=0.01)
    assert "one step's noise moves 'x >= 1.9 at the end'" in check(load(task))[0]


@pytest.mark.slow
def test_a_start_inside_a_margin_does_not_raise_the_penalty_until_the_reward_is_lost():
    """This is do-mpc's batch reactor, whose product starts at its lower bound."""
    task = Task(
        "batch", states=["cells", "food", "product", "volume"], inputs=["feed"], dt=1, steps=41
    )
    cells, food, product, volume = ca.vertsplit(task.x)
    growth, thinning = 0.02 * food / (0.05 + food + food**2 / 5), task["feed"] / volume
    eaten = (growth / task.parameter("yield", mean=0.4, std=0.05) + 0.004 / 1.2) * cells
    rates = (
        (growth - thinning) * cells,
        thinning * (200 - food) - eaten,
        0.004 * cells - thinning * product,
    )
    task.set_dynamics([*rates, task["feed"]], noise=1e-4, continuous=True, substeps=1)
    task.set_cost(stage=task.change("feed") ** 2 - product, terminal=-product)
    for name, *bounds in (("cells", 0, 3.7), ("food", -0.01), ("product", 0, 3), ("feed", 0, 0.2)):
        task.bound(name, *bounds)
    task.set_start([1, 0.5, 0, 120])
    setup = load(task, {"method": "guarded", "horizon": 20})
    assert (
        max(next(run(setup.variant(k, "guarded"))).trace.states[:, 1].max() for k in range(3)) < 0.7
    )


@pytest.mark.slow
def test_a_step_of_many_substeps_is_not_compiled_and_plans_as_the_model_steps():
    task = mass()
    task.set_dynamics(
        [ca.sin(task["v"]), 300 * (task["u"] - task["v"] ** 3 - task["v"])],
        noise=0,
        continuous=True,
        substeps=100,
    )
    task.set_cost(stage=(task["p"] - 0.5) ** 2 + task.change("u") ** 2)
    setup = load(task, {"horizon": 6})
    assert Formulation(setup.model).expansion
    controller = Controller(setup.model, setup.config)
    controller.begin(Learner(setup).sample(), np.zeros(2))
    plan = controller.plan
    np.testing.assert_allclose(
        plan.states, controller.problem.rollout(setup.model, plan.inputs), atol=1e-4
    )
    assert plan.converged and plan.states[-1, 0] > 0.1
