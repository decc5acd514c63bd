"""Files of each format version must open in every later release. Never regenerate them."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from released.pins import SMALL_FLAGS, query, read_csv
from support import ROOT, cbmpc_here_json, cbmpc_json

from cbmpc_ros import InputError, load, read_episodes, run
from cbmpc_ros.analysis.report.run import report_run
from cbmpc_ros.analysis.study import read_study, run_study

VERSION_1 = ROOT / "test" / "stored" / "v1"
SMALL = {"settings.size": 2, "settings.steps": 4}


def test_a_run_of_version_1_is_read_reported_and_resumed(tmp_path):
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as db:
        db.executescript((VERSION_1 / "run.sql").read_text())
    assert [e.reward for e in read_episodes(tmp_path)] == pytest.approx([-13.9678648, -9.5712842])
    assert report_run(tmp_path)[0].is_file()
    (third,) = run(load("thermal", {"out": tmp_path, "resume": True, "episodes": 3}))
    assert third.index == 2 and third.sample.std.sum() < read_episodes(tmp_path)[1].sample.std.sum()


def test_a_study_of_version_1_is_read_and_extended(tmp_path):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    before = read_study(tmp_path).regret("thompson")
    study = run_study(load("thermal", {**SMALL, "episodes": 2}), tmp_path, 2, ["thompson"])
    assert study.experiments == [0, 1]
    np.testing.assert_array_equal(study.regret("thompson")[:1], before)


def test_a_prior_of_version_1_is_used():
    fitted = load("thermal", {**SMALL, "prior_file": VERSION_1 / "prior.json"})
    assert 0 < fitted.prior.std.sum() < load("thermal", SMALL).prior.std.sum()


def restored_run(folder):
    folder.mkdir()
    with closing(sqlite3.connect(folder / "run.sqlite")) as db:
        db.executescript((VERSION_1 / "run.sql").read_text())
    return folder


def first_two_episodes(folder):
    """Return their rows, in the columns of version 1."""
    episodes = (
        "SELECT episode, started, sample, mean, std, start, outcome, final_reward, mean_reward, "
        "reward, penalty, max_slack, margin, checksum FROM episodes WHERE episode < 2 ORDER BY 1"
    )
    steps = (
        "SELECT episode, step, reward, status, solve_time, latency, slack, input, next_state "
        "FROM steps WHERE episode < 2 ORDER BY 1, 2"
    )
    return query(folder, episodes), query(folder, steps)


@pytest.mark.parametrize("flags", [["--no-ros"], []], ids=["in process", "through the graph"])
def test_a_resumed_run_of_version_1_keeps_every_bit_and_goes_on_as_it_would_have(
    flags, tmp_path, domain
):
    folder = restored_run(tmp_path / "run")
    before = first_two_episodes(folder)
    result = cbmpc_json("run", "thermal", "--out", folder, "--resume", "--episodes", 4, *flags)
    assert first_two_episodes(folder) == before
    assert [episode["reward"] for episode in result["episodes"]] == pytest.approx(
        [-13.9678648, -9.5712842, -15.7740713, -9.1884713], abs=1e-4
    )


def test_a_run_that_starts_from_one_of_version_1_has_its_posterior_and_its_system(tmp_path):
    folder = restored_run(tmp_path / "run")
    before = first_two_episodes(folder)
    values = {**SMALL, "start_from": folder, "episodes": 1}
    (first,) = run(load("thermal", values))
    (oracle,) = run(load("thermal", {**values, "method": "oracle"}))
    assert first_two_episodes(folder) == before
    (setup,) = query(folder, "SELECT value FROM meta WHERE key = 'setup'")
    assert oracle.sample.parameters.tolist() == json.loads(setup["value"])["truth"]
    (third,) = run(load("thermal", {"out": folder, "resume": True, "episodes": 3}))
    np.testing.assert_allclose(first.sample.mean, third.sample.mean)
    np.testing.assert_allclose(first.sample.std, third.sample.std)


def test_a_run_of_version_1_is_exported_with_its_own_numbers(tmp_path):
    folder = restored_run(tmp_path / "run")
    episodes, steps = first_two_episodes(folder)
    assert cbmpc_here_json("export", folder)["damaged_episodes"] == []
    rewards = [float(row["reward"]) for row in read_csv(folder / "episodes.csv")]
    assert rewards == [row["reward"] for row in episodes]
    applied = [row["cooling_0_0"] for row in read_csv(folder / "steps.csv") if row["status"]]
    assert list(map(float, applied)) == [np.frombuffer(row["input"], "<f8")[0] for row in steps]
    samples = [float(row["sample"]) for row in read_csv(folder / "parameters.csv")]
    assert samples == np.frombuffer(b"".join(row["sample"] for row in episodes), "<f8").tolist()


@pytest.mark.parametrize(
    ("experiments", "episodes", "methods"),
    [(2, 2, "thompson"), (1, 3, "thompson"), (1, 2, "thompson,guarded")],
    ids=["experiments", "episodes", "methods"],
)
def test_a_study_of_version_1_that_is_extended_keeps_its_figures(
    experiments, episodes, methods, tmp_path
):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    flags = "--experiments", experiments, "--episodes", episodes, "--methods", methods
    result = cbmpc_here_json(
        "study", "thermal", *SMALL_FLAGS, *flags, "--workers", 1, "--out", tmp_path
    )
    assert result["experiments"] == experiments
    for method in methods.split(","):
        assert len(result["methods"][method]["cumulative_regret"]) == episodes
    before, after = (
        json.loads((folder / "experiment-00000.json").read_text())
        for folder in (VERSION_1, tmp_path)
    )
    for method, figures in before.items():
        for name, values in figures.items():
            # More episodes are played from the start, and solvers round by machine.
            expected = pytest.approx(values, abs=1e-4) if episodes > 2 else values
            assert after[method][name][:2] == expected


def test_a_study_of_version_1_is_exported(tmp_path):
    cbmpc_here_json("export", VERSION_1, "--out", tmp_path)
    rows = [row for row in read_csv(tmp_path / "experiments.csv") if row["method"] == "thompson"]
    assert [float(row["regret"]) for row in rows] == pytest.approx([3.9298411, 0.7875297])


def test_a_prior_of_version_1_begins_a_run_and_a_further_fit(tmp_path):
    file = VERSION_1 / "prior.json"
    stored = json.loads(file.read_text())
    values = {**SMALL, "prior_file": file, "episodes": 4, "out": tmp_path / "run"}
    first, *_, last = run(load("thermal", values))
    assert first.sample.mean.tolist() == list(stored["mean"].values())
    spreads = dict(zip(stored["mean"], first.sample.std, strict=True))
    for block in stored["blocks"]:
        found = [spreads[name] for name in block["parameters"]]
        np.testing.assert_allclose(found, np.sqrt(np.diag(block["covariance"])))
    assert last.sample.std.sum() < first.sample.std.sum()

    def fit(*flags):
        result = cbmpc_here_json("fit", "thermal", tmp_path / "run", *SMALL_FLAGS, *flags)
        return {name: entry["std"] for name, entry in result["parameters"].items()}

    further, fresh = fit("--prior-file", file, "--out", tmp_path / "further.json"), fit()
    assert all(further[name] <= spreads[name] * (1 + 1e-9) for name in spreads)
    assert further["load[0]"] < min(spreads["load[0]"], fresh["load[0]"])
    load("thermal", {**SMALL, "prior_file": tmp_path / "further.json"})


def test_files_of_a_continuous_task_that_was_expanded_to_first_order_go_on(tmp_path, caplog):
    stored = VERSION_1.with_name("v1-continuous")
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as db:
        db.executescript((stored / "run.sql").read_text())
    assert "cannot be drawn" not in report_run(tmp_path)[0].read_text()
    resumed = {"out": tmp_path, "resume": True, "episodes": 3}
    with pytest.raises(InputError, match="the model's dynamics changed"):
        list(run(load(stored / "lag.yaml", resumed | {"settings.A.mean": -1.1})))
    (third,) = run(load(stored / "lag.yaml", resumed))
    fitted = load(stored / "lag.yaml", {"prior_file": stored / "prior.json"})
    np.testing.assert_allclose(fitted.prior.mean, third.sample.mean, atol=0.05)
    assert "first-order expansion" in caplog.text
