"""Files of each format version must open in every later release. Never regenerate them."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from support import ROOT

from cbmpc_ros import load, read_episodes, run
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
