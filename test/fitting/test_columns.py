import numpy as np
import pytest
from recordings import flight_rules, read, tank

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
        ("version: 2\ncolumns: {px: x}\n", "line 1: 'version'"),
    ],
)
def test_a_faulty_map_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "map.yaml").write_text(text)
    with pytest.raises(InputError, match=f"map.yaml, {message}"):
        read_map(str(tmp_path / "map.yaml"), flight_rules())


def test_presets_load_and_a_misspelt_one_is_pointed_out():
    assert [read_map(name, flight_rules()).has_topics for name in DroneRules.presets] == [
        False,
        True,
    ]
    with pytest.raises(InputError, match="Did you mean 'nanobench'"):
        read_map("nanobnech", flight_rules())


def test_a_misspelt_state_column_is_refused_with_the_nearest(tmp_path, tank_rules):
    with pytest.raises(InputError, match=r"no column 'levl'.*Did you mean 'level'"):
        read(tmp_path, tank(), {"columns": {"level": "levl", "valve": "valve"}}, tank_rules)


def test_milliseconds_taken_for_seconds_are_refused(tmp_path, tank_rules):
    with pytest.raises(InputError, match="unit: ms"):
        read(tmp_path, tank() | {"t": 1000.0 * np.arange(200)}, rules=tank_rules)
