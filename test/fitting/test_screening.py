"""`fit` on logs with faulty or noisy sensors."""

import numpy as np
import pytest
from rigs import ANGLE_ONLY, DT, SENSORS, Motor, motor_setup

from cbmpc_ros import run
from cbmpc_ros.fitting.fit import fit
from cbmpc_ros.fitting.recordings import read_log
from cbmpc_ros.fitting.summary import describe
from cbmpc_ros.tasks.log_rules import rules_for


def fitted(setup, path, readings, inputs, validate=False):
    table = np.column_stack([DT * np.arange(len(readings)), readings, np.append(inputs, 0)])
    np.savetxt(path, table, delimiter=",", header="t,angle,speed,torque", comments="")
    rules = rules_for(setup.model)
    log = read_log(path, rules)
    return fit(rules, setup.prior, [log], [log] * validate)


def assert_honest(result, motor):
    mean, std = result.prior.mean[[3, 5]], result.prior.std[[3, 5]]
    assert (np.abs(mean - motor.truth) < 3 * std).all() and (std < 0.006).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [None, "stuck", "glitches", "outliers", "angle", "sensor_noise", "change"]
)
def test_a_fault_in_a_log_is_named_and_does_not_bias_the_prior(tmp_path, kind):
    motor = Motor.drawn(3, sensors=SENSORS * (kind == "sensor_noise"))
    readings, inputs = motor.episode(300, load_at=160 if kind == "change" else None)
    if kind == "stuck":
        readings[40:90, 1] = readings[40, 1]
    if kind in ("glitches", "outliers"):
        readings[70, 1] += 50 if kind == "glitches" else 0.15
    if kind == "angle":
        readings[:, 0] = np.angle(np.exp(1j * (readings[:, 0] + 3)))
    result = fitted(motor_setup(tmp_path), tmp_path / "log.csv", readings, inputs)
    # A stuck sensor jumps when it comes free.
    expected = ["glitches"] * (kind == "stuck") + [kind] * bool(kind)
    assert [concern.kind for concern in result.concerns] == expected
    assert bool(result.logs[0].steps.dropped) == (kind in ("stuck", "glitches", "outliers"))
    assert_honest(result, motor)


@pytest.mark.parametrize(
    ("settings", "faults"),
    [({"measurements": ANGLE_ONLY}, {"sensors": SENSORS}), ({"delay": 2}, {"delay": 2})],
)
def test_a_task_with_measurements_or_a_delay_is_fitted_and_validated(tmp_path, settings, faults):
    setup, motor = motor_setup(tmp_path, **settings), Motor.drawn(4, **faults)
    result = fitted(setup, tmp_path / "log.csv", *motor.episode(300), validate=True)
    assert [concern.kind for concern in result.concerns] == ["validation"] and not result.shift
    assert_honest(result, motor)
    (validation,) = describe(setup.model, result)["validation"]
    assert 0.9 < validation["coverage_95"] < 0.99
    assert validation["states"]["angle"]["rmse"] < validation["states"]["angle"]["unfitted_rmse"]


def test_a_run_with_measurements_is_fitted_to_the_posterior_that_it_reached(tmp_path):
    setup = motor_setup(
        tmp_path, {"episodes": 3, "out": tmp_path}, measurements=ANGLE_ONLY, steps=9
    )
    list(run(setup))
    rules, reached = (
        rules_for(setup.model),
        motor_setup(tmp_path, {"start_from": tmp_path}, measurements=ANGLE_ONLY, steps=9),
    )
    result = fit(rules, setup.prior, [read_log(tmp_path, rules)])
    np.testing.assert_allclose(result.prior.mean, reached.prior.mean, rtol=1e-3)
    np.testing.assert_allclose(result.prior.std, reached.prior.std, rtol=0.02)


@pytest.mark.parametrize(("delay", "step", "size"), [(0, 40, 8.0), (2, 0, 1e4), (2, 99, -60.0)])
def test_a_spike_in_a_logged_input_is_no_delay_and_does_not_bias_the_prior(
    tmp_path, delay, step, size
):
    motor = Motor.drawn(step, delay=delay)
    readings, inputs = motor.episode(200)
    inputs[step] = size
    result = fitted(motor_setup(tmp_path, delay=delay), tmp_path / "log.csv", readings, inputs)
    assert [concern.kind for concern in result.concerns] == ["input_outliers"]
    assert result.delay == pytest.approx(delay * DT)
    assert_honest(result, motor)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"measurements": ANGLE_ONLY}])
def test_after_a_change_late_in_a_log_the_prior_holds_the_plant_before_and_after(
    tmp_path, settings
):
    motor = Motor.drawn(3, sensors=SENSORS * bool(settings))
    before, (readings, inputs) = motor.truth, motor.episode(400, load_at=330)
    result = fitted(motor_setup(tmp_path, **settings), tmp_path / "log.csv", readings, inputs)
    (change,) = [concern for concern in result.concerns if concern.kind == "change"]
    assert "passing disturbance" in change.message and "B[1,0]" in change.message
    mean, std = result.prior.mean[[3, 5]], result.prior.std[[3, 5]]
    assert (np.abs(mean - [before, motor.truth]) < 3 * std).all() and std[0] < 0.01


def test_inputs_in_the_wrong_unit_are_no_spikes(tmp_path):
    readings, inputs = Motor.drawn(0).episode(100)
    result = fitted(motor_setup(tmp_path), tmp_path / "log.csv", readings, np.degrees(inputs))
    found = {concern.kind for concern in result.concerns}
    assert "units" in found and "input_outliers" not in found
