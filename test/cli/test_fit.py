import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from recordings import flight, tank, tank_config, write_csv
from support import cbmpc_here_json

from cbmpc_ros.analysis.export import export_run
from cbmpc_ros.cli.main import parser
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.loop import run
from cbmpc_ros.errors import InputError


def fit(*arguments):
    from cbmpc_ros.cli.fit import main

    return main(parser().parse_args(["fit", *map(str, arguments)]))


@pytest.mark.slow
def test_fit_drone_names_a_command_that_then_flies_from_the_prior(tmp_path):
    logs = [write_csv(tmp_path / f"{seed}.csv", flight(seed=seed)) for seed in (0, 1)]
    out = tmp_path / "new folder" / "prior.json"
    result = cbmpc_here_json("fit", "drone", logs[0], "--validate", logs[1], "--out", out)
    (validation,) = result["validation"]
    assert validation["log"] == str(logs[1])
    assert 0 < validation["rmse_xy_m"] < validation["unfitted_rmse_xy_m"]
    assert Path(result["plot"]).read_bytes().startswith(b"\x89PNG")

    command = shlex.split(result["use"])
    assert command[:3] == ["cbmpc", "run", "flight"]
    episodes = cbmpc_here_json(*command[1:], "--no-ros", "--episodes", 2)["episodes"]
    assert [(e["outcome"], e["unsafe"]) for e in episodes] == [("complete", False)] * 2
    means = [parameter["mean"] for parameter in result["parameters"].values()]
    np.testing.assert_array_equal(load("flight", {"prior_file": str(out)}).prior.mean, means)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["drone", "thermal"])
def test_a_run_of_the_named_task_gives_back_its_truth_and_reward(tmp_path, task):
    setup = load(task, {"episodes": 6, "out": str(tmp_path / "run")})
    assert len(list(run(setup))) == 6
    result = fit(task, tmp_path / "run", "--out", tmp_path / "prior.json")
    prior = load(task, {"prior_file": result.data["out"]}).prior
    unknown = setup.prior.std > 0
    scores = (prior.mean - setup.truth())[unknown] / prior.std[unknown]
    assert np.mean(np.abs(scores) < 1.96) > 0.85
    assert (prior.std[unknown] / setup.prior.std[unknown]).min() < 0.3
    assert any("reward" in name for name in result.data["noise"])
    assert f"cbmpc run {task} --prior-file" in result.text
    with pytest.raises(InputError, match="other states"):
        fit(tank_config(tmp_path), tmp_path / "run")


@pytest.mark.slow
def test_an_exported_run_gives_about_what_the_run_gives(tmp_path):
    config, folder = tank_config(tmp_path, start_spread=3), tmp_path / "run"
    assert len(list(run(load(config, {"episodes": 8, "out": str(folder)})))) == 8
    export_run(folder, tmp_path)
    exported = fit(config, tmp_path / "steps.csv").data
    assert exported["logs"][0]["steps"] >= 8 * 18
    for name, stored in fit(config, folder).data["parameters"].items():
        assert exported["parameters"][name]["mean"] == pytest.approx(
            stored["mean"], abs=stored["std"]
        )


def test_a_name_that_an_export_shields_from_spreadsheets_is_found_again(tmp_path):
    cost = {"stage": {"=level": {"weight": 1, "target": 1}}}
    bounds = {"-valve": {"lower": -3, "upper": 3}}
    config = tank_config(tmp_path, states=["=level"], inputs=["-valve"], bounds=bounds, cost=cost)
    assert len(list(run(load(config, {"episodes": 2, "out": str(tmp_path / "run")})))) == 2
    export_run(tmp_path / "run", tmp_path)
    assert "'=level,'-valve" in (tmp_path / "steps.csv").read_text()
    result = fit(config, tmp_path / "steps.csv").data
    assert result["logs"][0]["messages"] == {"rows": {"read": 40, "used": 40, "dropped": {}}}
    assert {warning["kind"] for warning in result["warnings"]} <= {"undetermined"}


def test_settings_are_repeated_in_the_command_and_warnings_go_to_the_error_stream(tmp_path, capsys):
    log = write_csv(tmp_path / "log.csv", tank(b=-0.5))
    result = fit(tank_config(tmp_path), log, "--set", "settings.noise=0.2")
    assert "--set settings.noise=0.2 --prior-file" in result.text
    assert "warning: " in capsys.readouterr().err and "Settle the warnings" in result.text
    notes = json.loads(Path(result.data["out"]).read_text())["notes"]
    assert notes["warnings"] == result.data["warnings"] != []


def test_fitting_on_from_a_prior_is_about_the_same_as_fitting_all_at_once(tmp_path):
    config, out = tank_config(tmp_path), tmp_path / "prior.json"
    logs = [write_csv(tmp_path / f"{seed}.csv", tank(seed)) for seed in (0, 1)]
    fit(config, logs[0], "--out", out)
    in_turn = fit(config, logs[1], "--prior-file", out, "--out", out).data["parameters"]
    for name, together in fit(config, *logs).data["parameters"].items():
        assert in_turn[name]["mean"] == pytest.approx(together["mean"], abs=0.5 * together["std"])
        assert in_turn[name]["std"] == pytest.approx(together["std"], rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "Cannot read absent.csv"),
        (["."], "neither a run nor a bag"),
        (["log.csv", "./log.csv"], "given twice"),
        (["log.csv", "--out", "log.csv"], "not a prior file"),
        (["log.csv", "--out", "log.csv/prior.json"], "Cannot write"),
        (["log.csv", "--delay", "nan"], "--delay"),
        (["log.csv", "--delay", "1e6"], "too short"),
        (["log.csv", "--columns", "nanobench"], "This task has no presets"),
    ],
)
def test_a_bad_argument_is_refused_and_the_log_is_left_alone(
    tmp_path, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    before = write_csv(tmp_path / "log.csv", tank()).read_bytes()
    with pytest.raises(InputError, match=message):
        fit(tank_config(tmp_path), *arguments)
    assert (tmp_path / "log.csv").read_bytes() == before


def test_declaring_the_arguments_does_not_load_numpy():
    code = "import sys, cbmpc_ros.cli.fit_arguments; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
