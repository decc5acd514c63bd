import pytest
import yaml
from log_files import FORMATS, assert_is_the_tank, samples, write
from recordings import flight, flight_rules, tank, tank_config, write_csv
from support import cbmpc_here_json

from cbmpc_ros.cli.columns import main
from cbmpc_ros.cli.main import parser
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.fitting.recordings import read_log


def columns(*arguments):
    return main(parser().parse_args(["columns", *map(str, arguments)]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMATS)
def test_a_draft_that_is_finished_with_listed_names_reads_the_log(tmp_path, tank_rules, kind):
    path, names = write(kind, tmp_path, samples())
    listed = {entry["name"]: entry["samples"] for entry in columns(path).data["columns"]}
    draft = columns(path, "--task", tank_config(tmp_path)).text
    for signal, name in names.items():
        name = name if isinstance(name, str) else name["column"][0]
        assert listed[name] == 200 and f'"{name}"' in draft
        draft = draft.replace(f"# {signal}: COLUMN", f"{signal}: {name}")
    (tmp_path / "map.yaml").write_text(draft)
    log = read_log(path, tank_rules, read_map(str(tmp_path / "map.yaml"), tank_rules))
    assert_is_the_tank(tank_rules, log)


def test_a_draft_fills_in_equal_names_with_their_units_and_nothing_else(tmp_path, tank_rules):
    log, out = tank(), tmp_path / "map.yaml"
    table = {"Time (ms)": 1e3 * log["t"], "Level [cm]": 100 * log["level"], "valve 2": log["valve"]}
    path = write_csv(tmp_path / "log.csv", table | {"a: {b\u2028#": log["t"]})
    result = cbmpc_here_json("columns", path, "--task", tank_config(tmp_path), "--out", out)
    assert result["columns"][1] == {"name": "Level [cm]", "unit": "cm", "samples": 200}
    assert yaml.safe_load(out.read_text())["columns"].keys() == {"level"}
    out.write_text(out.read_text().replace("# valve: COLUMN", "valve: valve 2"))
    assert_is_the_tank(tank_rules, read_log(path, tank_rules, read_map(str(out), tank_rules)))


def test_a_draft_for_a_log_that_a_preset_fits_is_that_preset(tmp_path):
    names = {"roll_command": "roll", "pitch_command": "pitch", "thrust": "cmd_thrust"}
    log = {f"pid_controller_{names[n]}" if n in names else n: v[:9] for n, v in flight().items()}
    draft = columns(write_csv(tmp_path / "log.csv", log), "--task", "drone").data["map"]
    assert draft == flight_rules().presets["nanobench"].read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "Cannot read absent.csv"),
        (["log.csv", "--out", "map.yaml"], "Add `--task"),
        (["log.csv", "--task", "drone", "--out", "log.csv"], "exists already"),
        (["log.csv", "--task", "drone", "--out", "absent/map.yaml"], "no folder"),
    ],
)
def test_a_bad_argument_is_refused(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    write_csv(tmp_path / "log.csv", tank())
    with pytest.raises(InputError, match=message):
        columns(*arguments)
