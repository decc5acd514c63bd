"""Fitting what a task can state beyond a linear model: to CSV files, runs, exports and bags."""

import numpy as np
import pytest
from recordings import read
from rigs import follower_config
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from cbmpc_ros import InputError, Task, load, run
from cbmpc_ros.analysis.export import export_run
from cbmpc_ros.fitting.fit import fit
from cbmpc_ros.fitting.recordings import read_log
from cbmpc_ros.tasks.log_rules import rules_for

TRUTH = np.array([0.6, 2.6])


def room(sensor=False, clocked=False):
    task = Task("room", states=["inside"], inputs=["heat"], dt=0.5, steps=20)
    capacity, resistance = task.parameter("theta", 2, mean=1.5, std=0.6, positive=True).nonzeros()
    outside = task.signal("outside", 0.0) + task.t * clocked
    rate = (task["heat"] + (outside - task["inside"]) / resistance) / capacity
    task.set_dynamics(rate, noise=0.02, continuous=True)
    if sensor:
        task.set_measurements({"dial": task["inside"] + 0.5 * outside}, noise=0.05)
    task.set_cost(stage=(task["inside"] - task.signal("goal", 1.0)) ** 2)
    task.bound("heat", -2, 2)
    task.set_start(0.0)
    return rules_for(load(task).model)


def room_log(seed, steps=200):
    rng, inside = np.random.default_rng(seed), [0.0]
    heat, outside = rng.uniform(-2, 2, steps), np.repeat(rng.normal(0, 3, steps // 10), 10)
    for power, weather in zip(heat[:-1], outside, strict=False):
        rate = lambda _, x, p=power, w=weather: (p + (w - x) / TRUTH[1]) / TRUTH[0]  # noqa: E731
        inside.append(rng.normal(solve_ivp(rate, (0, 0.5), inside[-1:], rtol=1e-8).y[0, -1], 0.02))
    return {
        "t": 0.5 * np.arange(steps),
        "inside": np.array(inside),
        "heat": heat,
        "outside": outside,
    }


def fitted(folder, rules, *logs):
    first, *others = (read(folder, log, rules=rules, name=f"{n}.csv") for n, log in enumerate(logs))
    return fit(rules, rules.model.prior, [first], others)


@pytest.fixture(scope="module")
def room_fit(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("room"), room(), room_log(0), room_log(1))


@pytest.mark.slow
def test_nonlinear_parameters_under_a_signal_are_scipys_least_squares(room_fit):
    log = room_log(0)

    def residuals(theta):
        steady = (log["outside"] + theta[1] * log["heat"])[:-1]
        return (
            steady + (log["inside"][:-1] - steady) * np.exp(-0.5 / theta.prod()) - log["inside"][1:]
        )

    best = least_squares(residuals, TRUTH)
    std = best.fun.std() * np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert (np.abs(room_fit.prior.mean - best.x) < 0.3 * std).all() and room_fit.concerns == []
    np.testing.assert_allclose(room_fit.prior.std, std, rtol=0.25)
    assert room_fit.validations[0].summary()["states"]["inside"]["rmse"] < 0.04


@pytest.mark.slow
def test_so_they_are_found_from_a_measurement_that_the_signal_enters(tmp_path):
    logs = [room_log(seed) for seed in (0, 1)]
    for log in logs:
        log["dial"] = np.random.default_rng(2).normal(
            log.pop("inside") + 0.5 * log["outside"], 0.05
        )
    result = fitted(tmp_path, room(sensor=True), *logs)
    assert (np.abs(result.prior.mean - TRUTH) < 3 * result.prior.std).all()
    assert result.prior.std.max() < 0.03 and result.concerns == []


@pytest.mark.slow
def test_a_signal_that_is_logged_only_as_it_changes_is_held(tmp_path, room_fit):
    log = room_log(0)
    sparse = log | {"outside": np.where(np.arange(200) % 10, np.nan, log["outside"])}
    np.testing.assert_allclose(room_fit.prior.mean, fitted(tmp_path, room(), sparse).prior.mean)


def test_a_log_without_what_the_model_varies_with_is_refused(tmp_path):
    log = room_log(0)
    with pytest.raises(InputError, match="has no step numbers"):
        fitted(tmp_path, room(clocked=True), log)
    del log["outside"]
    with pytest.raises(InputError, match="lacks the signal 'outside'"):
        fitted(tmp_path, room(), log)


def test_a_run_and_its_export_are_fitted_with_the_signals_that_held(tmp_path):
    wind = {"values": np.random.default_rng(0).normal(0, 3, 200).tolist(), "advance": 30}
    values = {"episodes": 3, "out": tmp_path / "run", "truth.effect_wind": 0.17}
    list(run(load(follower_config(tmp_path, steps=30, wind=wind), values)))
    export_run(tmp_path / "run", tmp_path)
    rules = rules_for(load(follower_config(tmp_path, steps=30)).model)
    for name in ("run", "steps.csv"):
        result = fit(rules, rules.model.prior, [read_log(tmp_path / name, rules)])
        assert result.prior.mean[0] == pytest.approx(0.17, abs=0.002)
