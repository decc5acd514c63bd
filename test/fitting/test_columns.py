import numpy as np
import pytest
from recordings import flight, flight_rules, read, tank

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.tasks.drone.log_rules import DroneRules


def test_names_units_signs_and_offsets_give_back_the_signals(tmp_path, tank_rules):
    log = tank()
    columns = {"ms": 1000 * log["t"], "h": 100 * (log["level"] - 2), "v": -np.degrees(log["valve"])}
    column_map = {
        "time": {"column": "ms", "unit": "ms"},
        "columns": {
            "level": {"column": "h", "unit": "cm", "offset": 2},
            "valve": {"column": ["absent", "v"], "unit": "deg", "sign": -1},
        },
    }
    steps = read(tmp_path, columns, column_map, tank_rules).steps
    np.testing.assert_allclose(steps.states[:, 0], log["level"], atol=1e-6)
    np.testing.assert_allclose(steps.inputs[:-1, 0], log["valve"][:-1], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("columns:\n  px: x\n  ptich: p\n", "line 3: .*no signal 'ptich'. Did you mean 'pitch'"),
        ("columns:\n  roll: {column: r, unit: grad}\n", "line 2: .*one of .*deg"),
        ("columns:\n  roll: {column: r, sing: -1}\n", "line 2: .*Did you mean 'sign'"),
        ("columns:\n  roll: {column: r, sign: 2}\n", "line 2: .*1 or -1"),
        ("columns: {px: x}\noptions:\n  frame: nwu\n", "line 3: .*'enu' or 'ned'"),
        ("columns: {px: x}\ntime: {column: t, unit: deg}\n", "line 2: time must"),
        ("columns:\n  px:\n", "line 2: .*should name a column"),
        ("columns:\n  # px: COLUMN\n", "line 1: .*for each signal"),
        ("version: 2\ncolumns: {px: x}\n", "line 1: 'version'"),
    ],
)
def test_a_faulty_map_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "map.yaml").write_text(text)
    with pytest.raises(InputError, match=f"map.yaml, {message}"):
        read_map(str(tmp_path / "map.yaml"), flight_rules())


def test_presets_load_and_a_misspelt_one_is_pointed_out():
    flat = [name for name in DroneRules.presets if not read_map(name, flight_rules()).has_topics]
    assert flat == ["nanobench"]
    with pytest.raises(InputError, match="Did you mean 'nanobench'"):
        read_map("nanobnech", flight_rules())


def test_a_misspelt_state_column_is_refused_with_the_nearest(tmp_path, tank_rules):
    with pytest.raises(InputError, match=r"no column 'levl'.*Did you mean 'level'"):
        read(tmp_path, tank(), {"columns": {"level": "levl", "valve": "valve"}}, tank_rules)


def test_milliseconds_taken_for_seconds_are_refused(tmp_path, tank_rules):
    with pytest.raises(InputError, match="unit: ms"):
        read(tmp_path, tank() | {"t": 1000.0 * np.arange(200)}, rules=tank_rules)


def test_a_time_unit_that_the_file_states_is_applied_unless_the_map_has_another(
    tmp_path, tank_rules
):
    log = tank()
    columns = {"Time (min)": log.pop("t") / 60, **log}
    assert read(tmp_path, columns, rules=tank_rules).steps.rows.size == 199
    column_map = {"time": {"column": "time", "unit": "s"}, "columns": {n: n for n in log}}
    with pytest.raises(InputError, match="in min, but the column map says s"):
        read(tmp_path, columns, column_map, tank_rules)


def test_a_stated_unit_is_left_with_a_warning_until_the_map_says_what_to_do(tmp_path, tank_rules):
    log = tank()
    columns = {"t": log["t"], "level [ft]": log["level"], "valve (V)": log["valve"]}
    for keys, factor in (({}, 1), ({"unit": "ft"}, 0.3048), ({"scale": 1}, 1)):
        column_map = {"columns": {"level": {"column": "level", **keys}, "valve": "valve"}}
        found = read(tmp_path, columns, column_map, tank_rules)
        np.testing.assert_allclose(found.steps.states[:, 0], factor * log["level"], atol=1e-6)
        assert ["`unit: ft`" in concern.message for concern in found.concerns] == [True] * (
            not keys
        )


def test_a_drones_stated_units_are_applied_since_its_own_are_known(tmp_path):
    log = flight()
    expected = read(tmp_path, log).steps.transitions()
    log["pz (feet)"], log["roll [°]"] = log.pop("pz") / 0.3048, np.degrees(log.pop("roll"))
    log["thrust (g)"] = log.pop("thrust")
    found = read(tmp_path, log)
    np.testing.assert_allclose(found.steps.transitions().states, expected.states, atol=1e-5)
    assert "'pz' is in feet, as the log says" in found.notes


def test_a_lookup_turns_codes_into_values_and_otherwise_has_its_own_sign(tmp_path, tank_rules):
    log = tank() | {"valve": np.tile([7.0, 8.0, 9.0, 7.0], 50)}
    valve = {"column": "valve", "lookup": {7: 0.5, 8: 1}, "sign": -1}
    columns = {"level": "level", "valve": {"column": "absent", "scale": 5, "otherwise": valve}}
    series = read(tmp_path, log, {"columns": columns}, tank_rules).channels.raw["valve"]
    np.testing.assert_array_equal(
        [series.times[:3], series.values[:3]], [[0, 1, 3], [-0.5, -1, -0.5]]
    )
