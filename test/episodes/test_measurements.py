"""Runs of a task whose plant reveals less than its state."""

import csv
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from rigs import ANGLE_ONLY, BOTH, Motor, motor_config, motor_setup

from cbmpc_ros import InputError, Learner, load, read_episodes, run
from cbmpc_ros.analysis.export import export_run
from cbmpc_ros.analysis.report.run import report_run
from cbmpc_ros.episodes.scoring import score
from cbmpc_ros.episodes.writer import RunWriter

HIDDEN = {"measurements": ANGLE_ONLY, "delay": 1, "steps": 9}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hidden")
    setup = motor_setup(folder, {"episodes": 3, "out": folder / "run"}, **HIDDEN)
    return setup, list(run(setup)), folder / "run"


def test_a_resumed_run_equals_an_unbroken_one(stored, tmp_path):
    _, unbroken, _ = stored
    for count in (1, 3):
        list(
            run(
                motor_setup(
                    tmp_path, {"episodes": count, "out": tmp_path, "resume": True}, **HIDDEN
                )
            )
        )
    for resumed, expected in zip(read_episodes(tmp_path), unbroken, strict=True):
        np.testing.assert_array_equal(resumed.trace.measurements, expected.trace.measurements)
        np.testing.assert_array_equal(resumed.trace.states, expected.trace.states)
        np.testing.assert_array_equal(resumed.sample.parameters, expected.sample.parameters)
    changed = {**HIDDEN, "measurements": {"angle": {"noise": 0.1}}}
    with pytest.raises(InputError, match="the model's measurements changed"):
        list(run(motor_setup(tmp_path, {"out": tmp_path, "resume": True}, **changed)))


def test_the_true_states_serve_the_score_and_never_the_learner(stored):
    setup, episodes, _ = stored
    trace, learner = episodes[0].trace, Learner(setup)
    assert trace.measurements.shape == (9, 1)
    assert 0.001 < np.std(trace.measurements[:, 0] - trace.states[:, 0]) < 0.008
    assert episodes[0].margin == pytest.approx(1 - trace.states[:, 0].max() / 2, abs=1e-12)
    learner.observe(trace.measurements, trace.inputs)
    np.testing.assert_array_equal(learner.posterior.mean, episodes[1].sample.mean)

    table = trace.table.copy()
    table[:, -3:] = np.nan
    blind = replace(trace, start=np.full(3, np.nan), table=table)
    estimated = score(setup.model, setup.config.caution, 0, blind, episodes[0].sample)
    assert estimated.value == pytest.approx(episodes[0].value, rel=0.01)


def test_only_such_a_run_has_format_version_2_and_its_measurements_are_guarded(stored, tmp_path):
    for name, settings, version in (("plain", {"steps": 3}, 1), ("hidden", HIDDEN, 2)):
        list(run(motor_setup(tmp_path, {"episodes": 1, "out": tmp_path / name}, **settings)))
        with closing(sqlite3.connect(tmp_path / name / "run.sqlite")) as db:
            assert db.execute("PRAGMA user_version").fetchone() == (version,)
    with closing(sqlite3.connect(tmp_path / "hidden" / "run.sqlite")) as db, db:
        db.execute("UPDATE measurements SET value = zeroblob(8) WHERE step = 4")
    with pytest.raises(InputError, match="fails its checksum"):
        read_episodes(tmp_path / "hidden")


def test_the_export_has_the_measurements(stored, tmp_path):
    _, episodes, folder = stored
    export_run(folder, tmp_path)
    with (tmp_path / "steps.csv").open() as file:
        found = [float(row["measured_angle"]) for row in csv.DictReader(file)]
    assert found == np.concatenate([e.trace.measurements[:, 0] for e in episodes]).tolist()


@pytest.mark.slow
def test_the_report_and_a_later_run_allow_for_a_spike_that_stays_stored(stored, tmp_path):
    setup = motor_setup(tmp_path, {"out": tmp_path / "run"}, states=["angle", "speed"])
    (readings, inputs), learner = Motor.drawn(0).episode(), Learner(setup)
    readings[5, 1] = 40.0
    table = np.column_stack([np.zeros((30, 5)), inputs, readings[1:]])
    trace, sample = (
        replace(stored[1][0].trace, start=readings[0], table=table, measurements=None),
        learner.sample(),
    )
    with RunWriter(setup, tmp_path / "run") as store:
        store.begin(0, sample, trace.start)
        store.finish(score(setup.model, setup.config.caution, 0, trace, sample), np.empty(0))
    learner.learn(trace)
    assert read_episodes(tmp_path / "run")[0].trace.states[5, 1] == 40.0
    page = report_run(tmp_path / "run")[0].read_text()
    assert (
        "Outliers in &#39;angle&#39;, &#39;speed&#39;" in page
        and f"still stored: {learner.left_out}." in page
    )
    later = motor_setup(tmp_path, {"start_from": tmp_path / "run"})
    np.testing.assert_array_equal(later.prior.mean, learner.posterior.mean)


@pytest.mark.parametrize(
    ("settings", "overrides", "message"),
    [
        (
            {"measurements": {"angel": {"noise": 1}}},
            {},
            "'angel' is no state. Did you mean 'angle'",
        ),
        ({"measurements": {"angle": {"noise": 0}}}, {}, r"measurements\.angle\.noise"),
        ({"measurements": {}}, {}, "has 0 measurements"),
        ({"measurements": {"y": {"terms": {"torque": 1}, "noise": 1}}}, {}, "'torque' is no state"),
        ({"delay": -1}, {}, r"settings\.delay"),
        ({"delay": 50}, {}, "in steps, not in milliseconds"),
        ({"angles": ["torque"]}, {}, "The angle 'torque' is no state"),
        ({"delay": 1}, {"plant": "vehicle"}, "cannot state measurements or a delay"),
        ({"measurements": BOTH}, {"learning.learn_noise": True}, "cannot be learnt"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_its_mend(tmp_path, settings, overrides, message):
    with pytest.raises(InputError, match=message) as caught:
        load(motor_config(tmp_path, **settings), overrides)
    assert overrides or "motor.yaml" in str(caught.value)
