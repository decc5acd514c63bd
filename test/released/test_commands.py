import json
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import support
from released.pins import (
    NUMBER,
    SMALL,
    SMALL_FLAGS,
    assert_has,
    assert_shape,
    meta,
    query,
    read_csv,
)
from support import ROOT, assert_same_episodes, cbmpc_here, cbmpc_here_json, finished, wait_until

from cbmpc_ros import load, read_episodes, run

PRIOR = ROOT / "test" / "stored" / "v1" / "prior.json"
THERMAL = ["thermal", *SMALL_FLAGS]
# In the order of the columns of episodes.csv.
EPISODE = {
    "index": int,
    "reward": float,
    "penalty": float,
    "unsafe": bool,
    "max_slack": float,
    "margin": float,
    "outcome": str,
    "aborted": bool,
    "steps": int,
    "solver_failures": int,
    "missed_deadlines": int,
    "unconverged_solves": int,
}
THEORY = {
    "reward_bound": float,
    "required_c1": float,
    "c1": float,
    "met": bool,
    "open_states": list,
}
METHOD = {
    "cumulative_regret": [float],
    "cumulative_regret_se": [float],
    "cumulative_reward_regret": [float],
    "cumulative_reward_regret_se": [float],
    "cumulative_penalty_regret": [float],
    "cumulative_penalty_regret_se": [float],
    "max_slack": [float],
    "max_slack_se": [float],
    "unsafe_rate": [float],
    "unsafe_rate_se": [float],
    "late_regret": float,
    "late_regret_se": float,
    "unsafe_episodes": float,
    "unsafe_episodes_se": float,
    "median_regret": float,
    "unsafe_bound": NUMBER,
    "solver_failures": int,
    "aborted": int,
}
DIFFERENCE = {
    "cumulative_regret": float,
    "cumulative_regret_se": float,
    "unsafe_episodes": float,
    "unsafe_episodes_se": float,
}
STUDY = {
    "experiments": int,
    "episodes": int,
    "methods": {"thompson": METHOD, "nominal": METHOD, "guarded": METHOD},
    "differences": {
        "thompson - nominal": DIFFERENCE,
        "thompson - guarded": DIFFERENCE,
        "nominal - guarded": DIFFERENCE,
    },
    "theory": {
        **THEORY,
        "c_delta": float,
        "oracle_slack_rate": float,
        "oracle_aborted": int,
        "oracle_unsafe_rate": float,
        "premises_held": bool,
    },
    "out": str,
}
TABLES = {
    "episodes": "episode started sample mean std start outcome final_reward mean_reward reward "
    "penalty max_slack margin checksum",
    "steps": "episode step reward status solve_time latency slack input next_state",
}
META = ["setup", "run", "attempt", "hint"]


def assert_header(path, released):
    """New columns may only follow the released ones, which a reader may take by position."""
    assert (path.read_text().splitlines()[0] + ",").startswith(released + ",")


@pytest.fixture
def stored(tmp_path):
    list(run(load("thermal", {**SMALL, "episodes": 2, "out": tmp_path / "run"})))
    return tmp_path / "run"


def test_run_obeys_its_flags_and_lists_every_episode_after_a_resume(tmp_path):
    flags = "--seed", 3, "--method", "nominal", "--prior-file", PRIOR
    cbmpc_here_json("run", *THERMAL, *flags, "--episodes", 1, "--out", tmp_path, "--no-ros")
    flags = "--episodes", 2, "--out", tmp_path, "--resume", "--no-ros"
    result = cbmpc_here_json("run", "thermal", *flags)
    assert_shape(result, {"episodes": [EPISODE], "out": str})
    same = {**SMALL, "seed": 3, "method": "nominal", "prior_file": PRIOR, "episodes": 2}
    expected = list(run(load("thermal", same)))
    assert_same_episodes(read_episodes(result["out"]), expected)
    assert [e["reward"] for e in result["episodes"]] == [e.reward for e in expected]


@pytest.mark.slow
def test_run_starts_from_another_in_real_time_and_in_a_new_folder(tmp_path, domain, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    first = tmp_path / "first"
    *_, last = run(load("thermal", {**SMALL, "settings.dt": 0.1, "episodes": 2, "out": first}))
    flags = "--set", "settings.dt=0.1", "--start-from", first, "--realtime", "--episodes", 1
    result = support.cbmpc_json("run", *THERMAL, *flags)
    assert_shape(result, {"episodes": [EPISODE], "out": str})
    (folder,) = (tmp_path / "cbmpc_ros" / "runs").iterdir()
    assert str(folder) == result["out"] and meta(folder, "setup")["config"]["realtime"] is True
    assert read_episodes(folder)[0].sample.std.sum() < last.sample.std.sum()


def test_a_new_run_has_the_released_tables(stored):
    for table, columns in TABLES.items():
        assert_has(query(stored, f"SELECT * FROM {table}")[0], columns.split())
    setup = meta(stored, "setup")
    assert_has(setup, ["config", "settings", "overrides", "model", "prior", "truth"])
    assert_has([row["key"] for row in query(stored, "SELECT key FROM meta")], META)
    assert query(stored, "PRAGMA user_version") == [{"user_version": 1}]


def test_export_of_a_run_writes_the_released_files_and_headers(stored, tmp_path):
    result = cbmpc_here_json("export", stored, "--out", tmp_path / "csv")
    assert result["damaged_episodes"] == []
    headers = {
        "episodes.csv": ",".join(EPISODE),
        "steps.csv": "episode,step,temperature_0_0,temperature_0_1,temperature_1_0,temperature_1_1,"
        "cooling_0_0,cooling_0_1,cooling_1_0,cooling_1_1,"
        "measured_reward,status,solve_time,planned_slack,latency",
        "parameters.csv": "episode,parameter,sample,mean,std",
    }
    for name, header in headers.items():
        assert str(tmp_path / "csv" / name) in result["files"]
        assert_header(tmp_path / "csv" / name, header)
    assert read_csv(tmp_path / "csv" / "steps.csv")[0]["status"] == "solved"
    assert read_csv(tmp_path / "csv" / "parameters.csv")[0]["parameter"] == "own[0]"


def test_export_of_a_damaged_run_saves_the_rest_and_exits_with_1(stored):
    with closing(sqlite3.connect(stored / "run.sqlite")) as db, db:
        db.execute("UPDATE steps SET reward = 7 WHERE episode = 0")
    done = cbmpc_here("export", stored, "--json")
    assert (done.returncode, json.loads(done.stdout)["damaged_episodes"]) == (1, [0])
    assert [row["index"] for row in read_csv(stored / "episodes.csv")] == ["1"]


@pytest.mark.slow
def test_report_of_a_run_writes_the_released_file(stored):
    assert str(stored / "report.html") in cbmpc_here_json("report", stored)["files"]
    assert (stored / "report.html").is_file()


@pytest.mark.slow
def test_a_study_gives_the_released_keys_files_and_headers(tmp_path):
    flags = "--experiments", 2, "--episodes", 2, "--seed", 3, "--workers", 1, "--out", tmp_path
    result = cbmpc_here_json("study", *THERMAL, *flags, "--prior-file", PRIOR)
    assert_shape(result, STUDY)
    assert len(result["methods"]["thompson"]["cumulative_regret"]) == 2
    assert_has(
        json.loads((tmp_path / "study.json").read_text()),
        ["format", "version", "setup", "experiments", "episodes", "methods"],
    )
    figures = json.loads((tmp_path / "experiment-00000.json").read_text())["thompson"]
    assert_has(figures, ["reward", "penalty", "max_slack", "margin", "solver_failures", "aborted"])
    same = {**SMALL, "seed": 3, "episodes": 2, "prior_file": PRIOR}
    assert figures["reward"] == [episode.reward for episode in run(load("thermal", same))]

    assert str(tmp_path / "experiments.csv") in cbmpc_here_json("export", tmp_path)["files"]
    assert_header(
        tmp_path / "experiments.csv",
        "experiment,method,episode,regret,reward,penalty,max_slack,margin,solver_failures,aborted",
    )
    files = [tmp_path / name for name in ("report.html", "study.png", "table.png")]
    assert_has(cbmpc_here_json("report", tmp_path)["files"], map(str, files))
    assert all(file.is_file() for file in files)


def test_study_offers_methods_and_a_scheduler():
    # A cluster is slow to start, and the studies' own tests run one through this flag.
    assert_has(cbmpc_here("study", "--help").stdout.split(), ["--methods", "--scheduler"])


@pytest.mark.parametrize("flags", [[], ["--json", "--prior-file", PRIOR]], ids=["bare", "flags"])
def test_plan_always_prints_the_released_keys(flags, tmp_path):
    asked = {"step": 1, "state": [99.0] * 4, "parameters": {"load": [4.0] * 4}}
    (tmp_path / "query.json").write_text(json.dumps(asked))
    done = cbmpc_here("plan", "thermal", tmp_path / "query.json", *SMALL_FLAGS, *flags)
    assert done.returncode == 0, done.stderr
    plan = json.loads(done.stdout)
    assert_shape(
        plan, {"inputs": [[float]], "states": [[float]], "objective": float, "max_slack": float}
    )
    assert plan["status"] == "solved" and plan["states"][0] == asked["state"]
    assert (np.shape(plan["inputs"]), np.shape(plan["states"])) == ((2, 4), (3, 4))


def test_check_gives_the_released_keys():
    result = cbmpc_here_json("check", *THERMAL, "--prior-file", PRIOR)
    assert_shape(result, {"theory": THEORY, "warnings": list})
    released = {
        "task": "thermal",
        "states": 4,
        "inputs": 4,
        "steps": 4,
        "parameters": 24,
        "unknown_parameters": 22,
        "state_constraints": 4,
        "solver": "sparse",
    }
    assert {key: result[key] for key in released} == released


@pytest.mark.slow
def test_doctor_gives_the_released_keys():
    names = "python libraries ros launch casadi acados compiler cache extras"
    released = {name: {"ok": bool, "message": str} for name in names.split()}
    assert_shape(cbmpc_here_json("doctor"), released)


@pytest.mark.parametrize("flag", ["--version", "--help"])
def test_a_flag_without_a_command_succeeds(flag):
    done = cbmpc_here(flag)
    assert done.returncode == 0 and "cbmpc" in done.stdout


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "thermal", "--no-such-flag"],
        ["run", "thermal", "--episodes", 0],
        ["plan", *THERMAL, "missing.json"],
        ["study", "thermal", "--experiments", 0],
        ["fit", *THERMAL, "missing.csv"],
        ["columns", "missing.csv"],
        ["check", "missing.yaml"],
        ["report", "missing"],
        ["export", "missing"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_bad_input_exits_with_2_and_prints_no_result(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = cbmpc_here(*arguments, "--json")
    assert (done.returncode, done.stdout) == (2, "") and done.stderr


def test_any_other_failure_exits_with_1(tmp_path):
    (tmp_path / "query.json").write_text(json.dumps({"state": [1e30] * 4}))
    assert cbmpc_here("plan", *THERMAL, tmp_path / "query.json").returncode == 1


@pytest.mark.slow
def test_ctrl_c_exits_with_130(tmp_path, processes):
    running = processes.cbmpc("run", *THERMAL, "--no-ros", "--episodes", 10**6, "--out", tmp_path)
    wait_until(lambda: finished(tmp_path))
    running.send_signal(signal.SIGINT)
    assert running.wait(60) == 130
