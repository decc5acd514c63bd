"""Runs and a study that the release cfe5033 wrote must open whole and go on. Never regenerate them.

The head of each run.sql says how it was made. The study is that of `cbmpc study room.yaml
--experiments 2 --episodes 2 --methods thompson,nominal,guarded,adaptive --seed 3`. Only `thompson`
must go on with the release's own figures: the other methods and the checks of the data may improve.
"""

import html
import itertools
import json
import shutil
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from released.cart import Cart
from released.pins import assert_has, meta, numbers, query, read_csv
from support import ROOT, cbmpc_here_json, finished

from cbmpc_ros import Learner, load, read_episodes, run

STORED = ROOT / "test" / "stored"
# Folder: its format version, and each episode's outcome and count of steps.
RUNS = {
    "v2": (2, [("complete", 8), ("complete", 8)]),
    "v3": (3, [("complete", 6), ("complete", 6)]),
    "v1-adaptive": (1, [("complete", 20), ("complete", 20), ("complete", 20)]),
    "v1-robot": (1, [("complete", 8), ("complete", 8), ("stopped", 4)]),
}
# The rewards of the release's unbroken run of four episodes.
REWARDS = {
    "v2": [-0.4837711, -0.4430609, -0.4406590, -0.4484358],
    "v3": [-1.6081556, -1.0730440, -2.0445259, -1.8132167],
}
STATUSES = ["solved", "retried", "fallback", "safe", "missed", "unconverged"]
FIGURES = ["reward", "penalty", "max_slack", "margin"]
METHODS = ["thompson", "nominal", "guarded", "adaptive"]


def restore(name, folder):
    """Put a stored run into a folder, beside its config. Return that config."""
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    with closing(sqlite3.connect(folder / "run.sqlite")) as db:
        db.executescript((folder / "run.sql").read_text())
    (config,) = folder.glob("*.yaml")
    return config


def tables(name, folder=None):
    """Return the rows of the released episodes by table, from the dump or else from a folder.

    They have the released columns alone, since a later release may add to a run that it resumes.
    """
    found = {}
    with closing(sqlite3.connect(":memory:")) as db:
        db.row_factory = sqlite3.Row
        db.executescript((STORED / name / "run.sql").read_text())
        names = "SELECT name FROM sqlite_master WHERE type = 'table' AND name != 'meta'"
        for (table,) in db.execute(names).fetchall():
            columns = ", ".join(row["name"] for row in db.execute(f"PRAGMA table_info({table})"))
            count = len(RUNS[name][1])
            statement = f"SELECT {columns} FROM {table} WHERE episode < {count} ORDER BY 1, 2"
            rows = query(folder, statement) if folder else db.execute(statement)
            found[table] = [dict(row) for row in rows]
    return found


def stacked(rows, episode, column):
    return np.array([numbers(row, column) for row in rows if row["episode"] == episode])


def states(stored, episode):
    start = stacked(stored["episodes"], episode, "start")
    return np.vstack([start, stacked(stored["steps"], episode, "next_state")])


def cells(rows, *columns):
    return np.array([[float(row[column] or "nan") for column in columns] for row in rows])


def taught(config, episodes):
    learner = Learner(load(config), log=None)
    for episode in episodes:
        learner.learn(episode.trace)
    return learner


def assert_goes_on_from_its_data(config, folder, count):
    """The first new episode is planned on the belief that all the earlier ones give."""
    episodes = read_episodes(folder)
    belief = taught(config, episodes[:count]).posterior
    np.testing.assert_allclose(episodes[count].sample.mean, belief.mean, rtol=1e-9)
    np.testing.assert_allclose(episodes[count].sample.std, belief.std, rtol=1e-9)
    assert belief.std.sum() < episodes[0].sample.std.sum()


@pytest.mark.parametrize("name", RUNS)
def test_every_number_of_a_stored_run_is_read(name, tmp_path):
    restore(name, tmp_path)
    version, outcomes = RUNS[name]
    assert query(tmp_path, "PRAGMA user_version") == [{"user_version": version}]
    stored = tables(name)
    episodes = read_episodes(tmp_path)
    assert [(e.trace.outcome, len(e.trace.inputs)) for e in episodes] == outcomes
    for episode, row in zip(episodes, stored["episodes"], strict=True):
        index = row["episode"]
        trace = episode.trace
        sample = episode.sample
        assert episode.index == index
        assert [getattr(episode, figure) for figure in FIGURES] == [row[f] for f in FIGURES]
        belief = np.concatenate([sample.parameters, sample.mean, sample.std])
        np.testing.assert_array_equal(belief, numbers(row, "sample", "mean", "std"))
        np.testing.assert_array_equal(trace.states, states(stored, index))
        np.testing.assert_array_equal(trace.inputs, stacked(stored["steps"], index, "input"))
        for found, column in ((trace.rewards, "reward"), (trace.statuses, "status")):
            np.testing.assert_array_equal(found, stacked(stored["steps"], index, column)[:, 0])
        for table in stored.keys() & {"measurements", "signals"}:
            expected = stacked(stored[table], index, "value")
            np.testing.assert_array_equal(getattr(trace, table), expected)


@pytest.mark.parametrize("name", RUNS)
def test_every_number_of_a_stored_run_is_exported(name, tmp_path):
    restore(name, tmp_path)
    stored = tables(name)
    names = meta(tmp_path, "setup")["model"]["names"]
    assert cbmpc_here_json("export", tmp_path)["damaged_episodes"] == []

    episodes = read_csv(tmp_path / "episodes.csv")
    assert [(row["outcome"], int(row["steps"])) for row in episodes] == RUNS[name][1]
    expected = [numbers(row, *FIGURES) for row in stored["episodes"]]
    np.testing.assert_array_equal(cells(episodes, *FIGURES), expected)
    parameters = read_csv(tmp_path / "parameters.csv")
    for column in ("sample", "mean", "std"):
        expected = np.concatenate([numbers(row, column) for row in stored["episodes"]])
        np.testing.assert_array_equal(cells(parameters, column)[:, 0], expected)

    rows = read_csv(tmp_path / "steps.csv")
    expected = np.vstack([states(stored, row["episode"]) for row in stored["episodes"]])
    np.testing.assert_array_equal(cells(rows, *names["states"]), expected)
    for table, prefix in (("measurements", "measured_"), ("signals", "")):
        if table in stored:
            found = cells(rows, *(prefix + each for each in names[table]))
            np.testing.assert_array_equal(found, [numbers(row, "value") for row in stored[table]])
    steps = [row for row in rows if row["status"]]
    assert [row["status"] for row in steps] == [STATUSES[s["status"]] for s in stored["steps"]]
    np.testing.assert_array_equal(
        cells(steps, *names["inputs"], "measured_reward", "solve_time", "planned_slack", "latency"),
        [numbers(s, "input", "reward", "solve_time", "slack", "latency") for s in stored["steps"]],
    )
    ends = cells([row for row in rows if not row["status"]], "measured_reward")
    np.testing.assert_array_equal(ends, [numbers(r, "final_reward") for r in stored["episodes"]])


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_is_reported_with_its_model_and_its_faults(name, tmp_path):
    config = restore(name, tmp_path)
    cbmpc_here_json("report", tmp_path)
    page = html.unescape((tmp_path / "report.html").read_text())
    assert "Posterior" in page and "cannot be drawn" not in page
    for warning in taught(config, read_episodes(tmp_path)).warnings:
        assert "Data and model" in page and warning.text in page
    assert tables(name, tmp_path) == tables(name)


@pytest.mark.parametrize("name", REWARDS)
def test_a_resumed_run_goes_on_as_the_release_would_have(name, tmp_path):
    config = restore(name, tmp_path)
    result = cbmpc_here_json(
        "run", config, "--out", tmp_path, "--resume", "--episodes", 4, "--no-ros"
    )
    rewards = [episode["reward"] for episode in result["episodes"]]
    assert rewards == pytest.approx(REWARDS[name], abs=1e-4)
    assert tables(name, tmp_path) == tables(name)
    assert_goes_on_from_its_data(config, tmp_path, 2)


def test_the_faults_of_an_adaptive_run_are_found_again_and_left_out(tmp_path):
    config = restore("v1-adaptive", tmp_path)
    learner = taught(config, read_episodes(tmp_path))
    assert_has([(w.kind, w.episode) for w in learner.warnings], [("outliers", 1), ("stuck", 2)])
    # One reading spiked and ten stuck. A check may leave their neighbours out too.
    assert 11 <= learner.left_out <= 20
    error = learner.posterior.mean - meta(tmp_path, "setup")["truth"]
    assert np.abs(error).max() < 0.02


def test_an_adaptive_run_whose_data_had_faults_goes_on(tmp_path):
    config = restore("v1-adaptive", tmp_path)
    (new,) = run(load(config, {"out": tmp_path, "resume": True, "episodes": 4}))
    assert (new.index, new.trace.outcome, new.unsafe) == (3, "complete", False)
    # The stored episodes have between -4.06 and -4.02, and standing still has -16.2.
    assert new.reward > -4.5
    assert tables("v1-adaptive", tmp_path) == tables("v1-adaptive")
    assert_goes_on_from_its_data(config, tmp_path, 3)


@pytest.mark.parametrize("name", RUNS)
def test_a_new_run_starts_from_the_posterior_of_a_stored_one(name, tmp_path):
    config = restore(name, tmp_path)
    belief = taught(config, read_episodes(tmp_path)).posterior
    prior = Learner(load(config, {"start_from": tmp_path})).posterior
    np.testing.assert_allclose([prior.mean, prior.std], [belief.mean, belief.std], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_the_risk_of_a_stored_runs_belief_is_measured(name, tmp_path):
    restore(name, tmp_path)
    found = cbmpc_here_json("risk", tmp_path, "--systems", 1)
    assert found["episodes"] == 1 and f"the posterior of {tmp_path}" in found["summary"]


@pytest.mark.slow
def test_a_robots_run_goes_on_with_the_robot(tmp_path, processes, probe):
    config = restore("v1-robot", tmp_path)
    Cart(probe.node)
    # A busy machine may abort some episodes, so the run lasts until one is complete.
    flags = "--episodes", 10**6, "--set", "max_aborted_episodes=1000"
    running = processes.cbmpc("run", config, "--out", tmp_path, "--resume", *flags)
    complete = "SELECT episode FROM episodes WHERE episode > 2 AND outcome = 'complete'"
    probe.spin_until(lambda: finished(tmp_path) > 3 and query(tmp_path, complete), 180)
    running.send_signal(signal.SIGINT)
    assert running.wait(60) == 130

    new = next(e for e in read_episodes(tmp_path)[3:] if e.trace.outcome == "complete")
    assert new.trace.inputs.max() > 0 and np.nanmax(new.trace.states) > 0.1
    assert tables("v1-robot", tmp_path) == tables("v1-robot")
    assert_goes_on_from_its_data(config, tmp_path, 3)


def experiments(folder):
    return [json.loads(file.read_text()) for file in sorted(folder.glob("experiment-*.json"))]


def test_every_figure_of_a_stored_study_is_exported(tmp_path):
    cbmpc_here_json("export", STORED / "v1-study", "--out", tmp_path)
    stored = experiments(STORED / "v1-study")
    rows = read_csv(tmp_path / "experiments.csv")
    keys = [(int(row["experiment"]), row["method"], int(row["episode"])) for row in rows]
    assert sorted(keys) == sorted(itertools.product(range(2), [*METHODS, "oracle"], range(2)))
    for row, (experiment, method, episode) in zip(rows, keys, strict=True):
        for figure in [*FIGURES, "solver_failures", "aborted"]:
            assert float(row[figure]) == stored[experiment][method][figure][episode]


@pytest.mark.slow
def test_a_stored_study_is_reported(tmp_path):
    shutil.copytree(STORED / "v1-study", tmp_path, dirs_exist_ok=True)
    cbmpc_here_json("report", tmp_path)
    assert_has((tmp_path / "report.html").read_text(), METHODS)


@pytest.mark.slow
def test_a_stored_study_is_extended_by_experiments_and_by_episodes(tmp_path):
    def study(episodes, methods):
        flags = "--experiments", 3, "--episodes", episodes, "--methods", ",".join(methods)
        flags += "--seed", 3, "--workers", 1, "--out", tmp_path
        return cbmpc_here_json("study", tmp_path / "room.yaml", *flags)

    shutil.copytree(STORED / "v1-study", tmp_path, dirs_exist_ok=True)
    assert_has(study(2, METHODS)["methods"], METHODS)
    *old, new = experiments(tmp_path)
    assert old == experiments(STORED / "v1-study")
    assert [len(new[method]["reward"]) for method in METHODS] == [2] * 4

    regret = study(3, ["thompson"])["methods"]["thompson"]["cumulative_regret"]
    assert regret == pytest.approx([0.4678497, 0.4756905, 0.6136440], abs=1e-3)
