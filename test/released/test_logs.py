"""The formats of logs, how their columns are named, and `cbmpc columns`."""

import gzip
import json

import numpy as np
import pytest
import yaml
from log_files import samples, telemetry, write, write_tlog
from recordings import tank, tank_config
from released.pins import assert_has, assert_shape, write_csv, write_yaml
from support import cbmpc_here_json

from cbmpc_ros import load, run

COLUMNS = {
    "log": str,
    "format": str,
    "columns": [{"name": str, "unit": str, "samples": int}],
    "notes": list,
    "warnings": list,
}
# By format: the columns of the level and of the valve.
NAMES = {
    "mcap": ["/level:point.x", "/valve:point.x"],
    "db3": ["/level:point.x", "/valve:point.x"],
    "tlog": ["ATTITUDE:roll", "ATTITUDE_TARGET:thrust"],
    "ulog": ["level:v", "valve:v"],
    "ulog2csv": ["level:v", "valve:v"],
    "bin": ["LEVE:V", "VALV:V"],
    "log": ["LEVE:V", "VALV:V"],
}


@pytest.fixture
def fit(tmp_path):
    """Fits a log of the tank with a map, checks that it is the tank, and returns the result."""

    def command(log, level, valve, **keys):
        column_map = {"columns": {"level": level, "valve": valve}, **keys}
        flags = "--columns", write_yaml(tmp_path / "map.yaml", column_map), "--delay", 0
        result = cbmpc_here_json("fit", tank_config(tmp_path), log, *flags)
        assert_is_the_tank(result)
        return result

    return command


def assert_is_the_tank(result):
    means = [entry["mean"] for entry in result["parameters"].values()]
    assert means == pytest.approx([0.7, 0.5], abs=0.03)


def kinds(result):
    return [warning["kind"] for warning in result["warnings"]]


@pytest.mark.parametrize("kind", NAMES)
def test_each_format_is_listed_and_read_by_the_released_names(kind, tmp_path, fit):
    log, _ = write(kind, tmp_path, samples())
    listed = cbmpc_here_json("columns", log)
    assert_shape(listed, COLUMNS)
    assert_has([column["name"] for column in listed["columns"]], NAMES[kind])
    messages = fit(log, *NAMES[kind])["logs"][0]["messages"]
    assert_shape(list(messages.values()), [{"read": int, "used": int, "dropped": dict}])


def test_columns_drafts_a_map_that_fit_takes(tmp_path):
    config = tank_config(tmp_path)
    log = write_csv(tmp_path / "log.csv", tank())
    out = tmp_path / "draft.yaml"
    result = cbmpc_here_json("columns", log, "--task", config, "--out", out)
    assert_shape(result, {**COLUMNS, "map": str, "out": str})
    assert result["format"] == "csv" and result["map"] == out.read_text()
    assert_has(yaml.safe_load(result["map"])["columns"], ["level", "valve"])
    assert_is_the_tank(cbmpc_here_json("fit", config, log, "--columns", out))


@pytest.mark.parametrize("time", ["t", "time", "timestamp", "step"])
def test_a_compressed_csv_file_by_the_tasks_own_names_needs_no_map(time, tmp_path):
    columns = tank()
    columns[time] = columns.pop("t")
    log = write_csv(tmp_path / "log", columns)
    log.write_bytes(gzip.compress(log.read_bytes()))
    assert_is_the_tank(cbmpc_here_json("fit", tank_config(tmp_path), log, "--delay", 0))


@pytest.mark.slow
def test_several_logs_are_fitted_and_several_held_out(tmp_path):
    first, second, held = (write_csv(tmp_path / f"{seed}.csv", tank(seed)) for seed in range(3))
    flags = "--validate", held, "--validate", first, "--delay", 0
    result = cbmpc_here_json("fit", tank_config(tmp_path), first, second, *flags)
    assert (len(result["logs"]), len(result["validation"])) == (2, 2)
    assert_is_the_tank(result)


def test_a_runs_folder_is_a_log_and_a_prior_file_is_continued(tmp_path):
    config = tank_config(tmp_path, noise=0.002)
    truth = {"A": [[0.7]], "B": [[0.5]]}
    list(run(load(config, {"episodes": 2, "truth": truth, "out": tmp_path / "run"})))
    first = cbmpc_here_json("fit", config, tmp_path / "run", "--out", tmp_path / "first.json")
    assert_is_the_tank(first)
    assert json.loads((tmp_path / "first.json").read_text())["version"] == 1
    second = cbmpc_here_json("fit", config, tmp_path / "run", "--prior-file", first["out"])
    assert second["parameters"]["B[0,0]"]["std"] < first["parameters"]["B[0,0]"]["std"]


def test_a_map_looks_codes_up_and_falls_back_on_another_column(tmp_path, fit):
    rng = np.random.default_rng(0)
    codes = rng.integers(1, 3, 100)
    level = np.zeros(100)
    for k in range(99):
        level[k + 1] = rng.normal(0.7 * level[k] + 0.5 * (1 if codes[k] == 1 else -1), 0.05)
    log = write_csv(tmp_path / "log.csv", {"t": range(100), "tenths": 10 * level, "code": codes})
    fit(
        log,
        {"column": "absent", "otherwise": {"column": "tenths", "scale": 0.1}},
        {"column": "code", "lookup": {1: 1, 2: -1}},
    )


def test_a_vehicle_and_a_clock_are_chosen_in_a_telemetry_log(tmp_path, fit):
    ours = telemetry(samples(), (2, 1))
    other = telemetry(samples(tank(count=50, b=-1)), (1, 1))
    log = write_tlog(tmp_path / "log.tlog", sorted([*ours, *other], key=lambda sent: sent[0]))
    listed = cbmpc_here_json("columns", log, "--system", 2)["columns"]
    assert {column["name"]: column["samples"] for column in listed}["ATTITUDE:roll"] == 200
    for clock in ("auto", "stamps", "recorded"):
        fit(log, *NAMES["tlog"], system=2, clock=clock)


def test_an_instance_is_named_in_brackets_or_else_warned_of(tmp_path, fit):
    rows = samples()
    rows += [row._replace(instance=1, value=2 * row.value) for row in rows if row.topic == "level"]
    log, _ = write("bin", tmp_path, rows)
    assert "instances" in kinds(fit(log, "LEVE:V", "VALV:V"))
    assert "instances" not in kinds(fit(log, {"column": "LEVE[1]:V", "scale": 0.5}, "VALV:V"))


def test_a_log_with_junk_in_it_is_warned_of_as_damaged(tmp_path, fit):
    log, _ = write("bin", tmp_path, samples())
    content = log.read_bytes()
    middle = len(content) // 2
    log.write_bytes(content[:middle] + b"\xa3\x95\x07\xfd\xff\n" * 5 + content[middle + 7 :])
    assert "damaged" in kinds(fit(log, *NAMES["bin"]))
