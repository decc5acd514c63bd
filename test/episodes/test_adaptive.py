"""`adaptive` in whole runs, and what it shares with `guarded`."""

import shutil

import numpy as np
import pytest
from rigs import ANGLE_ONLY, BOTH, Motor, motor_setup
from support import ROOT, assert_same_episodes
from toys import toy_setup

from cbmpc_ros import Controller, InputError, Learner, load, read_episodes, run

SAFE = pytest.mark.parametrize("method", ["guarded", "adaptive"])
CARRIAGE = {"solver": "acados", "caution.c1": 1000}


def test_the_parameters_are_learnt_within_the_first_episode(tmp_path):
    overrides = CARRIAGE | {"method": "adaptive", "truth.theta": [1.3, 1.5]}
    setup = toy_setup(tmp_path, "carriage", overrides)
    controller, state = Controller(setup.model, setup.config), np.zeros(2)
    controller.begin(Learner(setup).sample(), state)
    for step in range(15):
        (drive,) = controller.command(step, state).input
        state = state + 0.05 * np.array([state[1], 1.3 * drive - 1.5 * state[1]])
    np.testing.assert_allclose(controller.problem.parameters, [1.3, 1.5], atol=0.05)
    with pytest.raises(InputError, match="Give one number"):
        controller.command(15, state, reward=[1.0])


@pytest.mark.slow
@SAFE
def test_a_weak_brake_is_allowed_for_though_the_plan_would_use_all_of_it(tmp_path, method):
    for seed in range(8):
        truth = {"truth.theta": [1.3, 0.6], "seed": seed, "method": method}
        episode = next(run(toy_setup(tmp_path, "carriage", CARRIAGE | truth)))
        assert not episode.unsafe and episode.trace.states[-1, 0] > 0.85


@SAFE
@pytest.mark.parametrize("solver", ["acados", "sparse"])
def test_no_reward_buys_a_violation_and_the_penalty_keeps_its_weight(tmp_path, method, solver):
    def first(name):
        overrides = {"method": name, "solver": solver, "caution.c1": 10}
        return next(run(toy_setup(tmp_path, "cart", overrides, reward=1e4)))

    bought, kept = first("thompson"), first(method)
    assert bought.trace.states[:, 0].max() > 2
    assert bought.penalty == pytest.approx(
        10 * np.maximum(bought.trace.states[:, 0] - 0.98, 0).sum()
    )
    assert 0.8 < kept.trace.states[:, 0].max() < 1


@pytest.mark.slow
def test_it_has_less_regret_than_guarded_where_there_is_much_to_learn():
    totals = {
        method: sum(
            episode.value
            for seed in range(2)
            for episode in run(
                load("thermal", {"settings.size": 5, "episodes": 8, "seed": seed, "method": method})
            )
        )
        for method in ("oracle", "guarded", "adaptive")
    }
    assert totals["oracle"] - totals["adaptive"] < 0.6 * (totals["oracle"] - totals["guarded"])


@pytest.mark.slow
def test_a_vehicles_commands_are_as_smooth_as_under_guarded():
    def roughness(method):
        overrides = {"plant": "simulation", "method": method, "episodes": 5}
        changes = [
            np.diff(episode.trace.inputs[:, :2], axis=0)
            for seed in range(2)
            for episode in run(load("flight", overrides | {"seed": seed}))
        ]
        return np.sqrt(np.mean(np.square(changes)))

    assert roughness("adaptive") < 1.1 * roughness("guarded")


@pytest.mark.parametrize("task", ["drone", "thermal"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, task):
    overrides = {"method": "adaptive", "episodes": 4} | (
        {"settings.size": 3} if task == "thermal" else {}
    )
    stored = overrides | {"out": tmp_path, "resume": True}
    broken = run(load(task, stored))
    next(broken), next(broken), broken.close()
    list(run(load(task, stored)))
    assert_same_episodes(read_episodes(tmp_path), list(run(load(task, overrides))))


def test_a_run_begun_under_guarded_goes_on_with_it_when_its_config_turns_adaptive(tmp_path, caplog):
    config = tmp_path / "heater.yaml"
    shutil.copy(ROOT / "examples/heater.yaml", config)
    text = "".join(line for line in config.open() if not line.startswith("method:"))
    for method, episodes in (("guarded", 1), ("adaptive", 2)):
        config.write_text(f"{text}\nmethod: {method}\n")
        list(run(load(config, {"episodes": episodes, "out": tmp_path / "run", "resume": True})))
    expected = list(run(load(config, {"episodes": 2, "method": "guarded"})))
    assert_same_episodes(read_episodes(tmp_path / "run"), expected)
    assert "goes on with it" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"measurements": BOTH}, {"measurements": ANGLE_ONLY}, {"delay": 1}]
)
def test_measurements_and_delays_leave_it_safe_and_honest(tmp_path, settings):
    for seed in range(4):
        overrides = {"method": "adaptive", "episodes": 3, "seed": seed, "solver": "acados"}
        setup = motor_setup(tmp_path, overrides, **settings)
        episodes = list(run(setup))
        assert not any(episode.unsafe for episode in episodes)
        assert episodes[-1].trace.states[-1, 0] > 1.7
        last = episodes[-1].sample
        assert (np.abs(last.mean - setup.truth()) <= 4 * last.std).all()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["spike", "stuck"])
def test_a_faulty_sensor_does_not_mislead_the_learning_within_an_episode(tmp_path, fault):
    setup = motor_setup(tmp_path, {"method": "adaptive", "solver": "acados"})
    controller = Controller(setup.model, setup.config)
    for seed in range(5):
        motor, state, reading = Motor.drawn(seed), np.zeros(2), np.zeros(2)
        controller.begin(Learner(setup).sample(), state)
        for step in range(30):
            (torque,) = controller.command(step, reading).input
            following = [state[0] + 0.1 * state[1], motor.truth @ [state[1], torque]]
            state, before = motor.rng.normal(following, [0.002, 0.01]), reading
            reading = state.copy()
            if fault == "spike" and step == 3:
                reading += [0.3, 3.0]
            if fault == "stuck" and 3 <= step < 8:
                reading[1] = before[1]
            assert state[0] < 2
        np.testing.assert_allclose(controller.problem.parameters[[3, 5]], motor.truth, atol=0.02)
