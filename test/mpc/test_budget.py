"""Steps whose time is up. A budget is either none or ample, so no test depends on speed."""

from dataclasses import replace

import numpy as np
import pytest
from pressed import lag, trolley
from toys import cart, config, objective

from cbmpc_ros import Controller, InputError, Learner, load
from cbmpc_ros.mpc.acados.backend import AcadosBackend
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.mpc.sparse.backend import SparseBackend
from cbmpc_ros.nodes.protocol.pace import Pace


class Counting(AcadosBackend):
    extra = 0

    def iterate(self, *arguments):
        self.extra += 1
        return super().iterate(*arguments)


def begun(setup, backend=None, log=None):
    controller = Controller(setup.model, setup.config, backend, log=log)
    start = setup.model.read(setup.model.draw_start(np.random.default_rng(0)))
    controller.begin(Learner(setup).sample(), start)
    controller.command(0, start)
    return controller


@pytest.mark.parametrize(
    "changes", [{}, {"method": "guarded"}, {"method": "adaptive"}, {"caution.two_stage": True}]
)
def test_a_step_without_time_takes_one_iteration_and_answers_the_surprise(changes):
    setup, commands, extra = load("drone", changes), {}, {}
    for budget in (0.0, 1e3, np.inf):
        backend = Counting(setup.model)
        controller = begun(setup, backend)
        # Just short of a wall, and flying at it.
        state = np.array([3.0, 0, 1, 2.0, 0, 0, 0, 0, 0, 0])
        controller.command(1, state)
        stale, backend.extra = controller.plan.inputs[1], 0
        commands[budget] = controller.command(2, state * [-1, 1, 1, -1, *[1] * 6], budget=budget)
        extra[budget] = backend.extra
    assert extra[0.0] == 0 < extra[1e3]
    assert commands[0.0].status is Status.UNCONVERGED
    np.testing.assert_array_equal(commands[1e3].input, commands[np.inf].input)
    full, hurried = ((commands[budget].input - stale)[:2] for budget in (np.inf, 0.0))
    assert hurried @ full > full @ full / 2


def test_a_failed_solve_without_time_gives_up_all_reserves_at_once():
    class Failing(SparseBackend):
        tries = None

        def improve(self, problem, guess, converge=False):
            if self.tries is None:
                return super().improve(problem, guess, converge)
            self.tries.append(problem.reserves is not None)

    task = trolley()
    task.limit_change("u", 0.5)
    setup = load(task, {"method": "guarded"})
    for budget, tries in (np.inf, [True, True, False]), (0.0, [True, False]):
        backend = Failing(setup.model)
        controller = begun(setup, backend)
        backend.tries = []
        controller.command(1, controller.plan.states[1, :2], budget=budget)
        assert backend.tries[: len(tries)] == tries


def test_a_failed_solve_without_time_keeps_the_margin_of_an_uncertain_input_limit():
    class FailingOnce(SparseBackend):
        fails = False

        def improve(self, problem, guess, converge=False):
            fails, self.fails = self.fails, False
            return None if fails else super().improve(problem, guess, converge)

    task = lag(0.9, 0.01, noise=1e-3)
    task.constrain(task["u"] - task.parameter("cap", mean=0.6, std=0.05), name="cap")
    setup = load(task, {"method": "adaptive"})
    backend = FailingOnce(setup.model)
    controller = begun(setup, backend)
    backend.fails = True
    command = controller.command(1, controller.plan.states[1], budget=0.0)
    assert command.input[0] < 0.6 - 3 * 0.05 and command.status is Status.UNCONVERGED


def test_a_search_without_time_still_finds_a_plan():
    setup = load("drone")
    backend = Counting(setup.model)
    posed = begun(setup, backend).problem
    backend.extra = 0
    plan = backend.search(replace(posed, deadline=0.0))
    assert backend.extra == 1 and not plan.settled and np.isfinite(plan.inputs).all()


def test_steps_that_run_out_of_time_are_warned_of():
    said = []
    controller = begun(load("drone"), log=said.append)
    # After a skipped step a reading is believed, however far off it is.
    for step, side in zip(range(2, 12, 2), [1, -1, 1, -1, 1], strict=True):
        controller.command(step, np.array([3.0 * side, 0, 1, *[0] * 7]), budget=0)
    assert len(said) == 1 and "ran out of time" in said[0]


@pytest.mark.parametrize("first_order", [False, True])
def test_a_linear_program_without_time_is_cut_short_only_while_that_is_safe(first_order):
    setup = load("thermal", {"settings.size": 6})
    model, backend = setup.model, SparseBackend(setup.model, first_order)
    controller = begun(setup, backend)
    posed, last = controller.problem, controller.plan

    def best(problem):
        return pytest.approx(objective(model, problem, SparseBackend(model).search(problem)), 1e-3)

    cold = replace(posed.at(posed.state - 3), deadline=0.0)
    plan = backend.improve(cold, last)
    assert not plan.settled and objective(model, cold, plan) >= objective(model, cold, last)
    assert model.constraints(plan.states).max() <= 1
    # The last plan would overheat, and one that is stale already is not kept for another step.
    for problem, guess in (
        (replace(posed.at(posed.state + 20), deadline=0.0), last),
        (replace(posed.at(posed.state - 0.5), deadline=0.0), last.unfinished()),
    ):
        plan = backend.improve(problem, guess)
        assert plan.settled and objective(model, problem, plan) == best(problem)


def test_a_quadratic_program_always_answers_the_state():
    setup, commands = load(cart(), {"caution.c1": 1e6}), []
    for budget in (0.0, np.inf):
        controller = begun(setup)
        states = {1: [0.5, 1.2], 2: [0.72, 0.9], 3: [0.9, 0.6]}
        commands.append([controller.command(k, x, budget=budget).input for k, x in states.items()])
    np.testing.assert_array_equal(*commands)


@pytest.mark.parametrize("budget", [None, "1", np.nan])
def test_a_budget_that_is_no_number_is_refused(budget):
    with pytest.raises(InputError, match="number of seconds"):
        begun(load(cart())).command(1, np.zeros(2), budget=budget)


def test_a_late_observation_shortens_its_own_budget_only():
    pace = Pace(config(realtime=True, ros={"deadline": 0.8}), 1.0)
    times = {0: 10.0, 1: 11.0, 2: 12.6, 3: 13.0, 5: 15.99, 6: 16.0}
    budgets = [pace.budget(step, now) for step, now in times.items()]
    assert budgets == pytest.approx([0.4, 0.4, 0.1, 0.4, 0.0, 0.4])
    pace.begin()
    assert pace.budget(7, 100.0) == pytest.approx(0.4)
    assert Pace(config(), 1.0).budget(0, 0.0) == np.inf


def test_a_slow_vehicle_keeps_its_budget():
    pace = Pace(config(plant="vehicle"), 0.1)
    assert [pace.budget(step, 0.2 * step) for step in range(9)] == pytest.approx([0.05] * 9)


def test_under_simulated_time_a_step_is_as_long_as_the_last_ones_were():
    pace = Pace(config(realtime=True, ros={"use_sim_time": True}), 1.0)
    assert [pace.budget(step, 0.2 * step) for step in range(6)][-1] == pytest.approx(0.1)
