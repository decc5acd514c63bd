import numpy as np
import pytest
from recordings import HOVER, flight, flight_truth, read, tank
from scipy.spatial.transform import Rotation

from cbmpc_ros.errors import InputError
from cbmpc_ros.tasks.series import Series

TO_NED = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])
TO_FRD = np.diag([1, -1, -1.0])


def assert_is_the_flight(steps, rates=1e-5):
    truth, rows = flight_truth(), steps.rows
    states, commands = truth["states"][::10], truth["commands"].reshape(-1, 10, 3).mean(axis=1)
    assert rows.size > 250
    np.testing.assert_allclose(steps.states[rows, :8], states[rows, :8], atol=1e-5)
    np.testing.assert_allclose(steps.states[rows, 8:10], states[rows, 8:], atol=rates)
    np.testing.assert_allclose(steps.inputs[rows], commands[rows], atol=1e-4)
    np.testing.assert_allclose(steps.states[rows, 10:], commands[rows - 1], atol=1e-4)


def identity(columns, **options):
    names = {name: name for name in columns if name != "t"}
    return {"columns": names, "options": {"hover_thrust": HOVER, **options}}


def test_a_turning_flight_comes_out_at_zero_yaw(tmp_path):
    log = flight()
    assert np.ptp(log["yaw"]) > 6
    assert_is_the_flight(read(tmp_path, log, identity(log)).steps)


def test_ned_quaternions_of_either_sign_with_body_velocity_give_the_same(tmp_path):
    log, truth = flight(), flight_truth()
    columns = {"t": log["t"], "thrust": log["thrust"]}
    columns |= {"px": log["py"], "py": log["px"], "pz": -log["pz"]}
    columns |= {"wx": log["wx"], "wy": -log["wy"], "wz": -log["wz"]}
    velocity = truth["body"].inv().apply(truth["states"][:, 3:6]) @ TO_FRD
    columns |= dict(zip(["vx", "vy", "vz"], velocity.T, strict=True))
    signs = np.random.default_rng(0).choice([-1, 1], (len(velocity), 1))
    for key, suffix in (("body", ""), ("target", "_command")):
        quaternions = (
            signs * Rotation.from_matrix(TO_NED @ truth[key].as_matrix() @ TO_FRD).as_quat()
        )
        columns |= {f"q{a}{suffix}": q for a, q in zip("xyzw", quaternions.T, strict=True)}
    column_map = identity(columns, frame="ned", velocity="body")
    assert_is_the_flight(read(tmp_path, columns, column_map).steps)


@pytest.mark.slow
@pytest.mark.parametrize("given", ["world", "euler", "none"])
def test_rates_in_any_form_give_the_same(tmp_path, given):
    log = flight()
    spin = np.column_stack([log.pop(name) for name in ("wx", "wy", "wz")])
    if given == "world":
        log |= dict(zip(["wx", "wy", "wz"], flight_truth()["body"].apply(spin).T, strict=True))
    if given == "euler":
        (p, q, r), sin, cos = spin.T, np.sin(log["roll"]), np.cos(log["roll"])
        log["roll_rate"] = p + (q * sin + r * cos) * np.tan(log["pitch"])
        log["pitch_rate"] = q * cos - r * sin
    steps = read(tmp_path, log, identity(log, rates="world")).steps
    assert_is_the_flight(steps, rates={"world": 1e-5, "euler": 0.01, "none": 0.15}[given])


def test_the_ground_and_a_gap_are_dropped_and_accounted_for(tmp_path):
    log = flight()
    kept = (log["t"] < 10.005) | (log["t"] > 12.995)
    steps = read(tmp_path, {name: values[kept] for name, values in log.items()}).steps
    times = steps.times[steps.rows]
    assert not ((times > 9.95) & (times < 13)).any()
    assert steps.states[steps.rows, 2].min() > 0.3
    assert steps.dropped["in gaps"] == pytest.approx(3.1)
    on_ground = steps.dropped["on the ground or below 0.3 m"]
    assert on_ground == pytest.approx((log["pz"] < 0.3).sum() / 100, abs=0.11)
    assert 0.1 * times.size + sum(steps.dropped.values()) == pytest.approx(29.9)


def test_a_height_that_was_logged_once_is_refused(tmp_path):
    log = flight()
    log["pz"][1:] = np.nan
    with pytest.raises(InputError, match="0 usable steps"):
        read(tmp_path, log)


def test_a_gap_of_years_costs_no_memory(tmp_path, tank_rules):
    log = tank()
    log["t"][100:] += 1.7e9
    assert read(tmp_path, log, rules=tank_rules).steps.rows.size == 198


def test_invalid_stretches_and_resets_are_dropped(tmp_path, tank_rules):
    log = tank()
    log |= {"ok": 1.0 * ((log["t"] < 20) | (log["t"] > 29)), "resets": 1.0 * (log["t"] >= 100)}
    column_map = {
        "columns": {"level": "level", "valve": "valve"},
        "valid": ["ok"],
        "resets": ["resets"],
    }
    rows = read(tmp_path, log, column_map, tank_rules).steps.rows
    assert sorted(set(range(199)) - set(rows)) == [*range(19, 30), 98, 99, 100]


@pytest.mark.parametrize("held", [True, False])
def test_window_means_of_uneven_samples_agree_with_quadrature(held):
    rng = np.random.default_rng(1)
    times, values = np.cumsum(rng.uniform(0.8, 1.2, 50)), rng.normal(size=50)
    starts = rng.uniform(times[0], times[-1] - 2.5, 30)
    fine = starts[:, None] + np.linspace(0, 2.5, 20001)
    sampled = values[np.searchsorted(times, fine) - 1] if held else np.interp(fine, times, values)
    means = Series(times, values).mean(starts, 2.5, held)
    np.testing.assert_allclose(means, sampled.mean(axis=1), atol=1e-3)


def test_nothing_is_made_up_in_a_gap_or_beyond_the_ends():
    series = Series(np.arange(9.0), np.array([0, 1, 2, np.nan, np.inf, 5, 6, 7, 8]))
    at = series.at(np.array([-1, 1.5, 2, 3.5, 5, 9]))
    np.testing.assert_array_equal(at, [np.nan, 1.5, 2, np.nan, 5, np.nan])
    np.testing.assert_array_equal(
        series.mean(np.array([0, 1.5, 5, 7.5]), 1), [0, np.nan, 5, np.nan]
    )
