"""The margins cover the noise, and a run says what set them."""

import importlib
from dataclasses import replace

import numpy as np
import pytest
from pressed import first_episodes, lag, trolley
from scipy import linalg, stats
from support import ROOT

from cbmpc_ros import Controller, Learner, load
from cbmpc_ros.config.schema import Caution
from cbmpc_ros.episodes.loop import simulate
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.mpc.margins import lqr
from cbmpc_ros.mpc.margins.guard import Guard
from cbmpc_ros.mpc.margins.powers import Powers


def tightening(task, inputs, delta=1e-9, covariance=None):
    model = Model(task)
    mean = model.prior.mean
    guard = Guard(model, Caution())
    guard.begin(Sample(mean, mean, 0 * mean, np.zeros((mean.size, 1))))
    inputs = np.full((model.steps - 1, 1), inputs)
    states = np.zeros((model.steps, model.nx))
    deltas = np.full((len(inputs), model.ng), delta)
    return guard.quantile, guard.tighten(0, states, inputs, deltas, covariance)


def test_noise_that_delta_covers_changes_no_margin():
    _, found = tightening(lag(0.9, 0.3, noise=0.003), 0.0, delta=0.02)
    np.testing.assert_array_equal(found.margins, 0.02)


def test_the_margins_are_for_the_beliefs_noise_and_not_the_tasks():
    setup = load(lag(0.9, 0.3, noise=0.001), {"method": "guarded"})
    fitted = replace(setup.prior, noise=30 * setup.prior.noise)
    controller = Controller(setup.model, setup.config)
    controller.begin(Learner(replace(setup, prior=fitted)).sample(), np.zeros(1))
    assert controller.problem.margins[0, 1] > 3.5 * 0.03


def test_a_tank_that_can_only_be_filled_gets_the_random_walks_margin_and_no_forced_inflow():
    z, found = tightening(lag(1.0, 0.3, noise=0.01, lowest=0.0), 0.0)
    np.testing.assert_allclose(found.margins[:, 1], z * 0.01 * np.sqrt(np.arange(1, 31)), rtol=1e-3)
    assert found.reserves[0].max() < 1e-6


@pytest.mark.parametrize("planned,room", [(0.0, 1.0), (-0.4, 0.6), (-0.9, 0.5)])
def test_a_weak_input_gives_the_margin_of_the_gain_that_fits_its_room(planned, room):
    """On x⁺ = x + b·u + w, the gain that takes z·σᵤ = room is known in closed form."""
    z, found = tightening(lag(1.0, 0.04, noise=0.02, steps=201), planned)
    ratio = (0.04 * room / (z * 0.02)) ** 2
    pull = 2 * ratio / (1 + ratio)
    assert found.margins[150, 1] == pytest.approx(z * 0.02 / np.sqrt(pull * (2 - pull)), rel=0.03)


def test_a_filter_that_knows_its_start_is_given_the_error_that_it_will_come_to():
    task = lag(1.0, 0.5, noise=0.01)
    task.set_measurements({"y": task["x"]}, noise=0.05)
    z, found = tightening(task, 0.0, covariance=np.zeros((1, 1)))
    predicted = linalg.solve_discrete_are([[1.0]], [[1.0]], [[0.01**2]], [[0.05**2]])[0, 0]
    assert found.margins[0, 1] == pytest.approx(z * 0.01)
    assert found.margins[10, 1] == pytest.approx(z * np.sqrt(predicted), rel=0.01)


def test_a_rate_limit_never_keeps_the_present_input_from_its_bound():
    task = lag(0.9, 0.1, noise=0.03)
    task.limit_change("u", 0.1)
    _, found = tightening(task, 0.0)
    planned_rate = 0.1 - found.input_margins.max(axis=1)
    assert (found.reserves[..., 0] <= np.cumsum([0, *planned_rate[1:]]) + 1e-12).all()
    assert found.reserves.max() > 0.1


@pytest.mark.parametrize("seed", range(5))
def test_doubling_gives_scipys_riccati_and_lyapunov_solutions(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(0, 0.6, (3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    h = rng.normal(size=(1, 5))
    stacks = (np.tile(part, (2, 1, 1)) for part in (np.c_[a, b], c, h))
    system = lqr.Regulated(*stacks, np.eye(2), tail=(500,), steady=True)
    ((gain, _),) = lqr.gains(system, np.array([2.0]))
    effort, cross = np.eye(2) + h[:, 3:].T @ h[:, 3:], h[:, :3].T @ h[:, 3:]
    own = h[:, :3].T @ h[:, :3]
    cost = linalg.solve_discrete_are(a, b, 2 * c.T @ c + own, effort, s=cross)
    expected = -np.linalg.solve(effort + b.T @ cost @ b, b.T @ cost @ a + cross.T)
    np.testing.assert_allclose(gain, expected, atol=2e-3)
    loop = a + b @ expected
    stationary = linalg.solve_discrete_lyapunov(loop, np.eye(3))
    np.testing.assert_allclose(Powers(loop, np.eye(3))(777).noise, stationary, rtol=1e-8)


@pytest.mark.slow
def test_noise_that_crosses_the_papers_margin_in_most_episodes_crosses_the_guards_in_none():
    task = lag(0.9, 0.3, noise=0.02, start=0.8)
    nominal = first_episodes(task, 20, method="nominal", horizon=3)
    guarded = first_episodes(task, 20, horizon=3)
    assert sum(episode.unsafe for episode in nominal) > 10
    assert not any(episode.unsafe for episode in guarded)
    # Nor is the margin wider than the risk asks for.
    expected = 0.02 * stats.norm.isf(0.01 / 4 / 60)
    assert np.mean([1 - e.trace.states[10:-1] for e in guarded]) == pytest.approx(
        expected, rel=0.05
    )


@pytest.mark.parametrize(
    "task,values,cause",
    [
        (lag(0.9, 0.3, noise=0.02), {}, "noise"),
        (lag(0.9, 0.3, noise=1e-3), {}, "delta"),
        (lag(0.5, 1.0, noise=1e-3, spread=0.1), {"method": "guarded"}, "parameters"),
        (lag(1.2, 0.1, noise=1e-4), {"horizon": 2}, "horizon"),
    ],
)
def test_an_episode_names_the_limit_that_held_it_back_and_why(task, values, cause):
    (episode,) = first_episodes(task, **values)
    foremost = episode.bindings[0]
    assert (foremost.limit, foremost.cause) == ("x <= 1", cause)
    assert foremost.steps >= 15 and foremost.margin > 0.029
    assert episode.summary()["binding_cause"] == cause
    assert f"'x <= 1' kept {foremost.margin:.3g} away" in episode.line(1)


def test_an_episode_that_reaches_no_limit_names_the_nearest_and_the_papers_names_none():
    task = trolley(steps=11, target=0.1)
    (nearest,) = first_episodes(task)[0].bindings
    assert (nearest.limit, nearest.steps) == ("x <= 1", 0)
    assert not first_episodes(task, method="thompson")[0].bindings


@pytest.mark.parametrize("solver", ["sparse", pytest.param("acados", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "method,horizon", [("nominal", 40), ("adaptive", 1), ("adaptive", 40), ("guarded", 3)]
)
def test_past_the_point_of_no_return_the_input_violates_least_and_says_so(solver, method, horizon):
    task = lag(1.6, 0.1, noise=1e-3, steps=101)
    task.set_cost(stage=task["x"] ** 2 + task["u"] ** 2)
    setup = load(task, {"method": method, "horizon": horizon, "solver": solver})
    said = []
    controller = Controller(setup.model, setup.config, log=said.append)
    for start, limit in (0.2, "x <= 1"), (-0.5, "x >= -1"):
        state = np.array([start])
        controller.begin(Learner(setup).sample(), state)
        for step in range(3):
            command = controller.command(step, state)
            assert command.input[0] == pytest.approx(-np.sign(start), abs=1e-4)
            state = 1.6 * state + 0.1 * command.input
        if (method, horizon) == ("adaptive", 40):
            assert f"no plan could keep '{limit}'" in map(str, controller.bindings)
        assert sum(f"'{limit}'" in text and "violates" in text for text in said) == 1


def test_the_safe_input_is_never_sent_in_silence():
    setup = load(lag(0.9, 0.3, noise=0.01), {"method": "nominal", "horizon": 1})
    said = []
    controller = Controller(setup.model, setup.config, log=said.append)
    controller.begin(Learner(setup).sample(), np.zeros(1))
    statuses = [controller.command(step, np.array([1e200])).status for step in (2, 3)]
    assert statuses == [Status.SAFE] * 2
    assert said == [
        "Episode 1, step 2: the solver finds no plan, so the input is zero, or the nearest to it. "
        "State a safe input, if that is unsafe."
    ]


@pytest.fixture
def benchmark_module(monkeypatch):
    """Return a function that imports one of the benchmarks."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


@pytest.mark.slow
@pytest.mark.parametrize("index", range(4, 16))
def test_generated_problems_are_safe_at_default_settings(benchmark_module, index):
    result = benchmark_module("risks").examine(0, index, episodes=2, cap=2)
    assert result["unsafe"] == 0, result["description"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed,index,method,systems",
    [
        pytest.param(0, 103, "adaptive", [1, 3], id="a retreat spends no reserve on reward"),
        pytest.param(0, 182, "adaptive", [28], id="bold and calm plans do not take turns"),
        pytest.param(2, 78, "guarded", [4, 5], id="a rate limit leaves the input free"),
        pytest.param(2030, 11, "adaptive", [25, 88], id="a failed solve keeps some reserves"),
        pytest.param(2030, 140, "adaptive", [29, 30], id="a tail sees a third-order peak"),
    ],
)
def test_plants_that_need_each_safeguard(benchmark_module, seed, index, method, systems):
    problem = benchmark_module("risk_problems").problem(seed, index)
    draws = int(np.random.default_rng([seed, index, 1]).integers(1e9))
    setup = load(problem.task, {**problem.overrides, "method": method, "seed": draws})
    controller = Controller(setup.model, setup.config, log=None)
    for system in systems:
        assert not next(simulate(setup.variant(system, method), controller)).unsafe
