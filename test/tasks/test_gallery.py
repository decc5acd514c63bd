"""The gallery's examples, on plants that this package does not simulate."""

import runpy

import numpy as np
import pytest
from support import ROOT

from cbmpc_ros import Controller, Learner, check, load, run

pytestmark = pytest.mark.slow
PLANTS = runpy.run_path(ROOT / "benchmarks/published_plants.py")["PLANTS"]


@pytest.mark.parametrize(("name", "by_do_mpc"), [("reactor", 0.013704), ("cartpole", 2265.2)])
def test_the_natural_unknowns_are_learnt_and_the_cost_is_do_mpcs(name, by_do_mpc):
    """`by_do_mpc` is what `benchmarks/published_plants.py NAME 1 1` prints."""
    setup = load(ROOT / f"examples/{name}.yaml", {"caution.delta_growth": 0})
    plant, learner, controller = PLANTS[name], Learner(setup), Controller(setup.model, setup.config)
    assert check(setup) == []
    for episode in range(2):
        controller.begin(learner.sample(), np.array(plant.start), episode)
        path = plant.play(0, episode, lambda step, state: controller.command(step, state).input)
        learner.observe(*path)
        assert not plant.violates(path[0])
    assert plant.cost(*path) == pytest.approx(by_do_mpc, rel=0.02) and not learner.warnings
    assert (np.abs(learner.posterior.mean - plant.truth(0)) < 3 * learner.posterior.std).all()
    assert (learner.posterior.std < setup.prior.std / 10).all()


def test_the_building_stores_heat_while_it_is_cheap():
    setup = load(ROOT / "examples/building.yaml", {"episodes": 2})
    assert check(setup) == [] and setup.model.is_convex
    episodes, best = list(run(setup)), list(run(setup.variant(0, "oracle")))
    assert not any(episode.unsafe for episode in episodes)
    assert episodes[1].reward == pytest.approx(best[1].reward, rel=0.005)
    trace = episodes[1].trace
    assert trace.states[28, 0] > 23.5 and trace.states[-1, 0] > 19.5
    assert np.abs(np.diff(trace.inputs[:, 0])).max() < 2000.01


def test_gymnasiums_pendulum_is_swung_up_and_its_mass_and_length_found(monkeypatch):
    pytest.importorskip("gymnasium")
    # The episodes that `check` simulates are tested elsewhere, and would take longer than these.
    monkeypatch.setattr("cbmpc_ros.check", lambda setup: [])
    *_, (earned, states, _, learner) = runpy.run_path(ROOT / "examples/pendulum.py")["swing"](3)
    assert earned > -250 and np.cos(states[-1, 0]) > 0.99 and not learner.warnings
    np.testing.assert_allclose(learner.posterior.mean, 1, atol=0.005)
