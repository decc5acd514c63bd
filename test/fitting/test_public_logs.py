"""Flights that others recorded. These tests skip without the files."""

import lzma

import numpy as np
import pytest
import yaml
from recordings import flight_rules, write_yaml
from support import shared_file

from cbmpc_ros.episodes.loading import load
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.fitting.fit import fit
from cbmpc_ros.fitting.recordings import read_log
from cbmpc_ros.logs.formats import read_streams, recognise
from cbmpc_ros.tasks.drone.log_rules import DroneRules
from cbmpc_ros.tasks.log_rules import rules_for

pytestmark = pytest.mark.slow

FITTING = ["B2_circle_fast_rep2", "B3_figure8_medium_rep2"]
HELD_OUT = "B7_oval_fast_rep1"


def nanobench(names, held_out=(), columns="nanobench", rules=None):
    rules = rules or flight_rules()
    paths = [shared_file(f"flights/nanobench/{name}.csv") for name in (*names, *held_out)]
    logs = [read_log(path, rules, read_map(columns, rules)) for path in paths]
    return fit(rules, rules.model.prior, logs[: len(names)], logs[len(names) :])


def kinds(result):
    return {concern.kind for concern in result.concerns} - {"undetermined"}


def test_two_nanobench_flights_predict_a_third_as_well_as_least_squares_and_calibrated():
    result = nanobench(FITTING, [HELD_OUT])
    summary = result.validations[0].summary()
    assert summary["rmse_xy_m"] <= 0.033
    assert 0.90 <= summary["coverage_95"] <= 0.99
    assert not kinds(result)


def test_the_error_of_the_plain_drone_model_is_the_independently_computed_one():
    result = nanobench(FITTING[:1], [HELD_OUT], rules=rules_for(load("drone").model))
    assert result.shift == 0
    assert result.validations[0].summary()["unfitted_rmse_xy_m"] == pytest.approx(0.059, abs=6e-4)


def test_a_nanobench_flight_with_corrupt_commands_draws_that_warning():
    found = kinds(nanobench(["B2_circle_medium_rep3"]))
    assert "commands" in found and not found & {"sign", "units"}


def test_a_nanobench_flight_read_with_the_wrong_pitch_sign_draws_that_warning(tmp_path):
    preset = yaml.safe_load(DroneRules.presets["nanobench"].read_text())
    del preset["columns"]["pitch_command"]["sign"]
    result = nanobench(FITTING[:1], columns=str(write_yaml(tmp_path / "map.yaml", preset)))
    assert kinds(result) == {"sign"}
    assert "wrong sign in pitch_command" in result.concerns[0].message


def test_nanobench_commands_read_as_they_stand_are_found_to_be_degrees_with_pitch_turned(tmp_path):
    preset = yaml.safe_load(DroneRules.presets["nanobench"].read_text())
    preset["columns"] |= {f"{a}_command": f"pid_controller_{a}" for a in ("roll", "pitch")}
    result = nanobench(FITTING[:1], columns=str(write_yaml(tmp_path / "map.yaml", preset)))
    text = " ".join(concern.message for concern in result.concerns)
    assert "degrees taken for radians" in text and "wrong sign" in text


def test_a_px4_log_fits_without_a_warning_and_its_tilt_explains_its_acceleration():
    pytest.importorskip("pyulog")
    rules = flight_rules()
    log = read_log(shared_file("flights/px4/position.ulg"), rules)
    data = log.steps.transitions()
    assert 200 < len(data.steps) < 250
    middle, change = (data.states + data.next_states) / 2, data.next_states - data.states
    # East follows pitch and north follows minus roll, once the drag is allowed for.
    # The gain is above 1 because the vehicle leans by up to 45°.
    gains = np.linalg.lstsq(middle[:, [7, 6, 3, 4]], change[:, 3:5] / 0.1 / 9.81, rcond=None)[0]
    np.testing.assert_allclose(gains[:2], [[1, 0], [0, -1]], atol=0.25)
    assert np.corrcoef(data.inputs[:, 2], change[:, 5])[0, 1] > 0.5
    assert not kinds(fit(rules, rules.model.prior, [log]))


def test_a_px4_log_cut_short_is_read_as_far_as_it_goes_or_refused(tmp_path):
    pytest.importorskip("pyulog")
    content, path = shared_file("flights/px4/position.ulg").read_bytes(), tmp_path / "cut.ulg"
    path.write_bytes(content[: len(content) * 4 // 5])
    assert 50 < read_log(path, flight_rules()).steps.rows.size < 200
    path.write_bytes(content[:1000])
    with pytest.raises(InputError, match=r"cut\.ulg"):
        read_log(path, flight_rules())


@pytest.fixture(scope="module")
def ardupilot(tmp_path_factory):
    """The DataFlash log and the telemetry log of one flight, unpacked."""
    pytest.importorskip("pymavlink")
    paths = [tmp_path_factory.mktemp("ardupilot") / name for name in ("sitl.bin", "sitl.tlog")]
    for path in paths:
        path.write_bytes(
            lzma.decompress(shared_file(f"flights/ardupilot/{path.name}.xz").read_bytes())
        )
    return paths


def test_both_logs_of_an_arducopter_flight_fit_and_agree(ardupilot):
    rules, before = flight_rules(), load("flight").prior
    logs = [read_log(path, rules) for path in ardupilot]
    results = [fit(rules, before, [own], [other]) for own, other in (logs, logs[::-1])]
    for result in results:
        summary = result.validations[0].summary()
        assert not kinds(result) and summary["rmse_xy_m"] < 0.25 * summary["unfitted_rmse_xy_m"]
        assert all(state["rmse"] < state["unfitted_rmse"] for state in summary["states"].values())
    first, second = (result.prior for result in results)
    assert (np.abs(first.mean - second.mean) < 3 * np.hypot(first.std, second.std)).all()


def test_numbers_and_counts_are_those_that_pymavlinks_own_readers_find(ardupilot):
    from pymavlink import mavutil

    for path, topic, field in zip(ardupilot, ["XKF1", "ATTITUDE"], ["Roll", "roll"], strict=True):
        reader = mavutil.mavlink_connection(str(path), dialect="ardupilotmega")
        messages = iter(lambda r=reader, t=topic: r.recv_match(type=t), None)
        expected = [getattr(m, field) for m in messages if getattr(m, "C", 0) == 0]
        streams = read_streams(*recognise(path), {topic: [field]}).streams
        found = next(stream for stream in streams if stream.topic == topic)
        np.testing.assert_allclose(found.values[field], expected, rtol=1e-12)
        # pymavlink counts a last message that is cut off too.
        assert 0 <= reader._count - sum(stream.count for stream in streams) <= 1
        reader.close()
