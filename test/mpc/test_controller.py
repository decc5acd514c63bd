import json

import numpy as np
import pytest
from support import shared_file
from toys import cart, config, objective, problem

from cbmpc_ros import Controller, InputError, Learner, load
from cbmpc_ros.cli.main import main
from cbmpc_ros.episodes.loop import simulate
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados.backend import AcadosBackend
from cbmpc_ros.mpc.acados.starts import starts
from cbmpc_ros.mpc.command import Status


class Flaky(AcadosBackend):
    """Real acados, fed a NaN for its next `faults` solves."""

    faults = 0

    def improve(self, problem, guess, converge=False):
        if self.faults:
            self.faults -= 1
            problem = problem.at(problem.state * np.nan)
        return super().improve(problem, guess, converge)


def test_failures_are_retried_then_bridged_by_the_last_plan_and_never_printed(capfd):
    setup = load("drone")
    backend = Flaky(setup.model)
    controller = Controller(setup.model, setup.config, backend)
    controller.begin(Learner(setup).sample(), np.array([0, 0, 1.0, *[0] * 7]))
    plan = controller.plan
    assert controller.command(0, plan.states[0]).status is Status.SOLVED
    backend.faults = 4
    for step in (1, 2):
        command = controller.command(step, plan.states[step])
        assert command.status is Status.FALLBACK
        np.testing.assert_array_equal(command.input, plan.inputs[step])
    backend.faults = 1
    for step, status in ((3, Status.RETRIED), (4, Status.SOLVED)):
        command = controller.command(step, plan.states[step])
        assert command.status is status
        np.testing.assert_allclose(command.input, plan.inputs[step], atol=0.02)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("solver", ["acados", "sparse"])
def test_any_state_gets_a_finite_input_within_bounds_and_spoils_no_later_solve(solver, capfd):
    model = Model(cart())
    controller = Controller(model, config(solver=solver, horizon=3))
    controller.begin(Sample.certain(model.prior.mean), np.zeros(2))
    statuses = []
    for step, value in enumerate([0.0, np.nan, np.inf, 1e200, -1e30, 0.1]):
        command = controller.command(step, np.array([value, 0.5]))
        assert np.abs(command.input).max() <= 2
        statuses.append(command.status)
    assert statuses == [Status.SOLVED, *[Status.FALLBACK] * 2, *[Status.SAFE] * 2, Status.SOLVED]
    assert capfd.readouterr().out == ""
    with pytest.raises(InputError, match="Give 2 numbers"):
        controller.command(6, np.zeros(3))


@pytest.mark.parametrize("method", ["thompson", "guarded", "adaptive"])
def test_neither_preparing_nor_earlier_episodes_change_a_command(method):
    setup = load("drone", {"method": method, "episodes": 2})
    used = Controller(setup.model, setup.config)
    episode = list(simulate(setup, used))[1]
    fresh = Controller(setup.model, setup.config)
    fresh.begin(episode.sample, episode.trace.start, 1)
    for step, (state, applied) in enumerate(
        zip(episode.trace.states, episode.trace.inputs, strict=False)
    ):
        np.testing.assert_array_equal(fresh.command(step, state).input, applied)
        fresh.prepare()


@pytest.mark.slow
def test_the_pruned_search_is_as_good_as_converging_from_every_start():
    setup, rng = load("drone"), np.random.default_rng(0)
    model, backend = setup.model, AcadosBackend(setup.model)
    for step in [0] * 10 + [5, 10, 15, 20, 25] * 2:
        state = np.r_[rng.uniform([-3, -3, 1], 3), rng.normal(0, [1, 1, 1, 0.1, 0.1, 0.3, 0.3])]
        theta = model.prior.mean + model.prior.std * rng.normal(size=15)
        posed = problem(model, setup.config.caution, state, theta, step)
        every = [
            backend.improve(posed, start.guess, converge=True) for start in starts(model, posed)
        ]
        assert (
            objective(model, posed, backend.search(posed))
            > max(objective(model, posed, p) for p in every) - 0.01
        )


def test_the_default_starts_find_the_best_site_without_being_told_the_sites():
    setup, rng = load("drone"), np.random.default_rng(1)
    model, backend = setup.model, AcadosBackend(setup.model)
    thetas = model.prior.mean + model.prior.std * rng.normal(size=(6, 15))
    problems = [
        problem(model, setup.config.caution, [0, 0, 1, *[0] * 7], theta) for theta in thetas
    ]
    told = [objective(model, posed, backend.search(posed)) for posed in problems]
    model.search_targets = []
    untold = [objective(model, posed, backend.search(posed)) for posed in problems]
    np.testing.assert_allclose(untold, told, atol=0.01)


def test_plan_reaches_ipopts_best_objective_on_the_recorded_cases(tmp_path, capsys):
    for case in json.loads(shared_file("cases/drone_plans.json").read_text()):
        (tmp_path / "query.json").write_text(json.dumps(case["query"]))
        assert main(["plan", "drone", str(tmp_path / "query.json")]) == 0
        answer = json.loads(capsys.readouterr().out)
        assert answer["objective"] == pytest.approx(case["best_objective"], abs=0.01)
        assert len(answer["states"]) == len(answer["inputs"]) + 1 == 30 - case["query"]["step"]
        assert answer["status"] == "solved"


def test_the_steep_penalty_that_the_theory_asks_for_fails_no_solve():
    setup = load("drone", {"caution.c1": 43_560, "episodes": 2})
    controller = Controller(setup.model, setup.config)
    for experiment in range(3):
        for episode in simulate(setup.variant(experiment, "guarded"), controller):
            assert episode.summary()["solver_failures"] == 0
