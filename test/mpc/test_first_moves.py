"""The limits are kept on a plant whose input is far stronger than the belief's mean."""

from dataclasses import replace

import numpy as np
import pytest

from cbmpc_ros import Controller, Learner, Task, load
from cbmpc_ros.episodes.loop import simulate
from cbmpc_ros.mpc.acados.backend import AcadosBackend
from cbmpc_ros.mpc.retreat import retreat

DT = 0.1
FORCE = 20.0


def cart(spread=0.4, noise=0.002, delay=0, sensor=0.0, gravity=0.0, positive=True):
    """It goes to x = 2 at up to 1.5 m/s. A full push gives the mean cart 2 m/s in one step."""
    task = Task("cart", states=["x", "v"], inputs=["u"], dt=DT, steps=21)
    mass = task.parameter("mass", mean=1, std=spread, positive=positive)
    speed = task["v"] + DT * (task["u"] / mass - gravity)
    task.set_dynamics([task["x"] + DT * task["v"], speed], noise=noise)
    task.set_cost(stage=(task["x"] - 2) ** 2 + 1e-4 * task["u"] ** 2)
    task.bound("x", -3, 2.5)
    task.bound("v", -1.5, 1.5)
    task.bound("u", -FORCE, FORCE)
    task.set_start(0)
    if delay:
        task.set_delay(delay)
    if sensor:
        task.set_measurements({"x": task["x"], "v": task["v"]}, noise=sensor)
    return task


def episode(task, truth, system=0, method="adaptive"):
    setup = load(task, {"method": method, "episodes": 1}).variant(system, method)
    setup = replace(setup, known_truth=np.array([truth]))
    return next(simulate(setup, Controller(setup.model, setup.config, log=None)))


def first_command(task):
    setup = load(task, {"method": "adaptive", "episodes": 1})
    controller = Controller(setup.model, setup.config, log=None)
    controller.begin(Learner(setup).sample(), np.zeros(2))
    return controller.command(0, np.zeros(2)).input[0], controller.problem.reserves[:, 0, 0]


@pytest.mark.parametrize(
    "statement,mass",
    [
        ({}, 0.04),
        ({"delay": 2}, 0.1),
        ({"delay": 1.5}, 0.3),
        ({"sensor": 0.01}, 0.35),
        ({"spread": 0.3, "positive": False}, 0.2),
    ],
    ids=str,
)
def test_a_cart_that_is_far_lighter_than_the_mean_stays_inside_and_gets_going(statement, mass):
    found = episode(cart(**statement), mass)
    assert found.margin >= 0
    assert found.trace.states[-1, 0] > 0.5


def test_the_first_move_would_not_throw_all_but_the_lightest_carts_past_the_limit():
    """Of a normal mass of 1 ± 0.4 that is cut off at zero, under 0.1% is below 0.01."""
    push, _ = first_command(cart())
    assert 0 < DT * abs(push) / 0.01 < 1.5


def test_moves_that_are_lost_in_the_noise_still_grow():
    found = episode(cart(noise=0.05), 1.0)
    assert found.margin >= 0
    assert found.trace.states[-1, 0] > 1.3


def test_a_small_move_is_one_from_the_input_that_holds_the_plant():
    push, _ = first_command(cart(gravity=5.0))
    assert push == pytest.approx(5.0, abs=0.2)


def test_a_narrow_belief_leaves_the_first_input_its_whole_range():
    _, reserves = first_command(cart(spread=0.05))
    np.testing.assert_array_equal(reserves, 0.0)


def test_a_delayed_input_is_judged_at_the_step_where_it_acts():
    """The margins were taken along the last plan, whose first input may have been far smaller."""
    assert min(episode(cart(delay=2), 0.9, system).margin for system in range(8)) >= 0


@pytest.mark.parametrize("at_once,force,gain", [(0.0, 300.0, 1.45), (0.5, 100.0, 1.7)])
def test_so_is_one_that_reaches_a_wall_through_the_speed(at_once, force, gain):
    task = Task("cart", states=["x", "v"], inputs=["u"], dt=DT, steps=21)
    push = DT * task.parameter("gain", mean=1, std=0.25) * task["u"]
    task.set_dynamics(
        [task["x"] + DT * (task["v"] + at_once * push), task["v"] + push], noise=0.002
    )
    task.set_cost(stage=1e-5 * task["u"] ** 2 - task["x"])
    task.bound("x", -1, 1)
    task.bound("u", -force, force)
    task.set_start(0)
    assert episode(task, gain).margin >= 0


def test_and_one_that_passes_through_an_actuator_first():
    task = Task("cart", states=["x", "v", "a"], inputs=["u"], dt=DT, steps=21)
    push = task.parameter("gain", mean=1, std=0.25) * task["u"]
    step = np.array([[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 0.6]])
    task.set_dynamics(step @ task.x + np.array([0.0005, 0.02, 0.4]) * push, noise=0.002)
    task.set_cost(stage=1e-5 * task["u"] ** 2 - task["x"])
    task.bound("x", -1, 1)
    task.bound("u", -100, 100)
    task.set_start(0)
    task.set_delay(1)
    assert episode(task, 1.67).margin >= 0


def test_once_the_mass_is_learnt_a_spike_is_not_put_down_to_a_light_cart():
    setup = load(cart(gravity=5.0), {"method": "adaptive", "episodes": 1})
    controller = Controller(setup.model, setup.config, log=None)
    state = np.zeros(2)
    controller.begin(Learner(setup).sample(), state)
    for step in range(8):
        push = controller.command(step, state).input[0]
        state = state + DT * np.array([state[1], push - 5.0])
    controller.command(8, state + np.array([0.0, 3.0]))
    np.testing.assert_allclose(controller.estimate, state, atol=0.05)


@pytest.mark.parametrize("spike", [-0.5, 3.0])
def test_nor_is_one_against_the_push_or_beyond_the_lightest_cart(spike):
    setup = load(cart(), {"method": "adaptive", "episodes": 1})
    controller = Controller(setup.model, setup.config, log=None)
    state = np.zeros(2)
    controller.begin(Learner(setup).sample(), state)
    push = controller.command(0, state).input[0]
    assert push > 0
    state = np.array([0.0, DT * push])
    controller.command(1, state + np.array([0.0, spike]))
    np.testing.assert_allclose(controller.estimate, state, atol=0.05)


@pytest.mark.parametrize(
    "method,start,statement",
    [
        ("adaptive", (1.7, 1), {"delay": 1}),
        ("adaptive", (1.5, 1), {"delay": 2}),
        ("adaptive", (2.1, 1), {}),
        ("adaptive", (0, 0), {"gravity": 9.81, "sensor": 0.02}),
        ("guarded", (1.7, 1), {"delay": 2}),
        ("guarded", (1.9, 1), {"delay": 1}),
        ("guarded", (2.1, 1), {}),
    ],
    ids=str,
)
@pytest.mark.parametrize("mass", [1.0, 1.4])
def test_a_cart_that_has_to_act_at_once_neither_waits_nor_overreacts(
    method, start, statement, mass
):
    """No input meets its margins, and the harder it brakes, the wider they get."""
    task = cart(**statement)
    task.set_start(list(start))
    assert episode(task, mass, method=method).margin >= 0


@pytest.mark.parametrize("heat", [0.0, 1.5], ids=["alone", "beside a lost limit"])
def test_no_limit_is_broken_for_the_margin_of_another(heat):
    """The quickest way into a margin that takes most of the track is far above the top speed."""
    task = Task("cart", states=["x", "v", "heat"], inputs=["u"], dt=DT, steps=21)
    push = DT * task.parameter("gain", mean=1, std=0.01) * task["u"]
    task.set_dynamics(
        [task["x"] + DT * task["v"], task["v"] + push, 0.8 * task["heat"]], noise=0.002
    )
    task.set_cost(stage=(task["x"] - 2) ** 2 + 1e-4 * task["u"] ** 2)
    for name, bounds in {"x": (-3, 2.5), "v": (-1.5, 1.5), "heat": (-1, 1)}.items():
        task.bound(name, *bounds)
    task.bound("u", -FORCE, FORCE)
    task.set_start(0)
    setup = load(task, {"method": "guarded", "episodes": 1})
    model = setup.model
    backend = AcadosBackend(model)
    controller = Controller(model, setup.config, backend, log=None)
    controller.begin(Learner(setup).sample(), np.zeros(3))
    controller.command(0, np.zeros(3))
    on_track, speed = (np.char.startswith(model.constraint_names, name) for name in "xv")
    margins = np.where(on_track, 1.0, controller.problem.margins)
    problem = replace(controller.problem, state=np.array([2.0, 0.0, heat]), margins=margins, c2=0.0)
    problem = replace(problem, priorities=np.where(on_track, 1.0, 0.1) * np.ones_like(margins))
    plan = backend.improve(problem, controller.plan, converge=True)
    assert problem.broken(model, plan)[:, speed].any()
    found = retreat(model, backend, problem, plan, controller.plan, 1.0)
    assert not problem.broken(model, found)[:, speed].any()


@pytest.mark.parametrize("mass", [0.5, 0.65])
def test_a_far_terminal_limit_frees_the_later_inputs_and_not_the_first(mass):
    task = cart()
    task.constrain(task["v"], 0.2, terminal=True, scale=0.5)
    task.constrain(-task["v"], 0.2, terminal=True, scale=0.5)
    assert episode(task, mass).margin >= 0


def test_the_latest_step_is_learnt_before_a_gentle_move_is_given_up():
    assert episode(cart(gravity=9.81, delay=1), 0.57).margin >= 0


def test_a_doubtful_input_limit_keeps_its_margin_where_it_allows_no_gentle_move():
    task = cart(gravity=9.81)
    task.constrain(task["u"], task.parameter("cap", mean=9, std=1.5) + 0 * task["v"])
    push, _ = first_command(task)
    assert push < 9 - 3 * 1.5
