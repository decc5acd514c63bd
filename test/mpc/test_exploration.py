"""What `adaptive` tries, and when."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from toys import carriage, cart, problem, toy_setup

from cbmpc_ros import load, read_episodes, run
from cbmpc_ros.config.schema import Caution
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados.backend import AcadosBackend
from cbmpc_ros.mpc.exploration import Explorer, optimism
from cbmpc_ros.mpc.sparse.backend import SparseBackend


@pytest.mark.parametrize("trials", [0.5, 3, 60, 1e4])
def test_a_trial_at_the_reservation_value_breaks_even(trials):
    kappa = optimism(trials)
    gain = integrate.quad(lambda z: (z - kappa) * stats.norm.pdf(z), kappa, np.inf)[0]
    assert trials * gain == pytest.approx(kappa, rel=1e-6)


@pytest.mark.parametrize("backend", [AcadosBackend, SparseBackend])
@pytest.mark.parametrize("task", ["cart", "carriage", pytest.param("grid", marks=pytest.mark.slow)])
def test_a_plans_gradient_is_that_of_the_best_value(backend, task):
    makers = {"cart": cart, "carriage": carriage}
    model = Model(makers[task]()) if task in makers else load("thermal", {"settings.size": 2}).model
    solver, start = backend(model), model.draw_start(np.random.default_rng(0))
    posed = problem(model, Caution(c1=500), start)
    found = Explorer(model, solver)._outline(posed, solver.search(posed), posed.parameters).gradient

    def best(parameters):
        moved = replace(posed, parameters=parameters)
        plan = solver.search(moved)
        return moved.objective(model, plan.states, plan.inputs)

    for change in 1e-3 * np.diag(model.prior.std)[model.prior.std > 0][:6]:
        slope = (best(posed.parameters + change) - best(posed.parameters - change)) / 2
        assert found @ change == pytest.approx(slope, rel=0.03, abs=2e-6)


def visits(episodes):
    return [bool(episode.trace.states[-1, 0] > 0.5) for episode in episodes]


@pytest.mark.slow
def test_the_unknown_hill_is_tried_only_if_episodes_are_left_to_gain_from_it(tmp_path):
    def first(episodes, seed, far):
        overrides = {"method": "adaptive", "episodes": episodes, "seed": seed, "truth.far": far}
        return visits(
            e
            for _, e in zip(
                range(8), run(toy_setup(tmp_path, "two_hills", overrides)), strict=False
            )
        )

    for seed in range(4):
        assert first(1, seed, 1.4) == [False]
        higher, lower = first(200, seed, 1.4), first(200, seed, 0.2)
        assert all(higher[3:]) and sum(lower) == 1


@pytest.mark.slow
def test_a_belief_that_is_four_deviations_wrong_is_corrected_in_the_end(tmp_path):
    overrides = {"method": "adaptive", "episodes": 400, "truth.far": 1.2}
    setup = toy_setup(tmp_path, "two_hills", overrides, far_mean=0.6, far_std=0.15)
    assert any(episode.trace.states[-1, 0] > 0.5 for episode in run(setup))


@pytest.mark.slow
def test_a_run_that_is_resumed_with_more_episodes_explores_again(tmp_path):
    overrides = {"method": "adaptive", "truth.far": 1.4, "out": tmp_path / "run", "resume": True}
    for episodes in (1, 60):
        list(run(toy_setup(tmp_path, "two_hills", overrides | {"episodes": episodes})))
    visited = visits(read_episodes(tmp_path / "run"))
    assert not visited[0] and all(visited[10:])
