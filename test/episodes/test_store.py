import csv
import resource
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from support import ROOT, assert_same_episodes, cbmpc, cbmpc_here

from cbmpc_ros import InputError, Learner, load, read_episodes, run
from cbmpc_ros.analysis.export import export_run
from cbmpc_ros.episodes.episode import Step
from cbmpc_ros.episodes.writer import RunWriter

SMALL = {"settings.size": 3, "episodes": 4}


@pytest.fixture
def folder(tmp_path):
    out = tmp_path / "my run ü?#%"
    list(run(load("thermal", {**SMALL, "out": out, "seed": 5})))
    return out


def resume(folder, **more):
    return list(run(load("thermal", {"out": folder, "resume": True, "episodes": 6, **more})))


@pytest.mark.parametrize(
    "task,more",
    [
        pytest.param("thermal", {}, marks=pytest.mark.slow),
        ("drone", {"method": "guarded"}),
        (ROOT / "examples/heater.yaml", {}),
    ],
)
def test_a_resumed_run_equals_the_unbroken_one_to_the_last_bit(tmp_path, task, more):
    list(run(load(task, {"episodes": 2, "seed": 3, "out": tmp_path, **more})))
    list(run(load(task, {"episodes": 4, "out": tmp_path, "resume": True})))
    assert_same_episodes(
        read_episodes(tmp_path), list(run(load(task, {"episodes": 4, "seed": 3, **more})))
    )
    assert [path.name for path in tmp_path.iterdir()] == ["run.sqlite"]


def test_a_new_run_starts_from_the_posterior_and_on_the_system_of_an_earlier_one(folder, tmp_path):
    earlier = load("thermal", {**SMALL, "seed": 5})
    learner = Learner(earlier)
    for episode in read_episodes(folder):
        learner.learn(episode.trace)
    later = load(
        "thermal",
        {**SMALL, "start_from": folder, "seed": 6, "out": tmp_path / "later", "settings.limit": 99},
    )
    first = next(iter(list(run(later))))
    np.testing.assert_allclose(first.sample.mean, learner.posterior.mean)
    np.testing.assert_allclose(first.sample.std, learner.posterior.std, atol=1e-12)
    np.testing.assert_array_equal(later.truth(), earlier.truth())
    with pytest.raises(InputError, match="differs in its names"):
        load("thermal", {"settings.size": 2, "start_from": folder})
    assert (
        load("thermal", {**SMALL, "start_from": folder, "settings.noise": 0.5}).prior.noise[0]
        == 0.5
    )
    shutil.rmtree(folder)
    assert len(resume(tmp_path / "later")) == 2


def test_an_existing_run_is_never_overwritten(folder):
    before = (folder / "run.sqlite").read_bytes()
    with pytest.raises(InputError, match="already holds a run"):
        list(run(load("thermal", {**SMALL, "out": folder})))
    assert (folder / "run.sqlite").read_bytes() == before


@pytest.mark.slow
def test_a_second_writer_is_refused(folder):
    with RunWriter(load("thermal", {"out": folder, "resume": True}), folder):
        done = cbmpc("run", "thermal", "--out", folder, "--resume", "--no-ros")
    assert done.returncode == 2 and "Another process is writing" in done.stderr


@pytest.mark.parametrize(
    "change,expected",
    [
        ({"seed": 6}, "'seed' was 5 and is now 6"),
        (
            {"settings.limit": 99},
            "'settings.limit' was 100.0 and is now 99.0; the model's constraints changed",
        ),
        ({"prior.load.std": 1}, "the prior of 'load' changed"),
        ({"truth.load": 1}, "the true parameters changed"),
    ],
)
def test_a_resume_under_a_change_says_what_changed(folder, change, expected):
    with pytest.raises(InputError, match=expected):
        resume(folder, **change)
    assert len(read_episodes(folder)) == 4


def test_a_changed_number_is_found_and_the_other_episodes_can_be_exported(folder):
    with closing(sqlite3.connect(folder / "run.sqlite")) as db, db:
        db.execute("UPDATE steps SET reward = reward + 1e-9 WHERE episode = 1 AND step = 2")
    with pytest.raises(InputError, match="episode 1 fails its checksum"):
        resume(folder)
    done = cbmpc_here("export", folder)
    assert done.returncode == 1 and "the first is 1" in done.stderr
    assert [row["index"] for row in rows(folder / "episodes.csv")] == ["0", "2", "3"]


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_file_is_refused_and_left_alone_or_read_correctly(folder, seed):
    rng, path, good = np.random.default_rng(seed), folder / "run.sqlite", read_episodes(folder)
    content = bytearray(path.read_bytes())
    at = int(rng.integers(len(content)))
    content[at:] = b"" if seed % 3 == 0 else rng.bytes(300) + content[at + 300 :]
    path.write_bytes(content)
    try:
        resume(folder)
    except InputError as error:
        assert "damaged" in str(error) and path.read_bytes() == content
    else:
        assert_same_episodes(read_episodes(folder)[:4], good)


def test_a_newer_format_is_refused(folder):
    with closing(sqlite3.connect(folder / "run.sqlite")) as db:
        db.execute("PRAGMA user_version = 5")
    with pytest.raises(InputError, match=r"format version 5\. Upgrade"):
        read_episodes(folder)


@pytest.mark.parametrize("mode", [["--no-ros"], []])
def test_a_full_disk_ends_the_run_cleanly_and_it_resumes(tmp_path, domain, mode):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000))

    arguments = [
        "run",
        "thermal",
        "--set",
        "settings.size=3",
        "--episodes",
        40,
        "--out",
        tmp_path,
        *mode,
    ]
    done = cbmpc(*arguments, preexec_fn=limit)
    assert done.returncode == 1 and "free space" in done.stderr and "Traceback" not in done.stderr
    assert 0 < len(read_episodes(tmp_path)) < 40
    assert cbmpc(*arguments, "--resume").returncode == 0
    assert_same_episodes(
        read_episodes(tmp_path), list(run(load("thermal", {**SMALL, "episodes": 40})))
    )


def test_an_interrupted_episode_keeps_its_steps_around_a_gap(folder):
    setup, whole = (
        load("thermal", {"out": folder, "resume": True, "realtime": True}),
        read_episodes(folder)[0],
    )
    with RunWriter(setup, folder) as store:
        store.new_attempt({})
        store.begin(4, whole.sample, whole.trace.start)
        for number in (0, 1, 1, 4, 3):
            store.add(4, number, Step.from_row(whole.trace.table[number], 9))
    later = resume(folder)
    kept = read_episodes(folder)[4].trace
    assert kept.outcome == "interrupted" and np.isnan(kept.inputs[2]).all()
    np.testing.assert_array_equal(kept.table[[0, 1, 3, 4]], whole.trace.table[[0, 1, 3, 4]])
    assert np.isfinite(later[0].sample.mean).all()


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_export_holds_every_number_and_keeps_names_as_text(tmp_path):
    text = (ROOT / "examples/heater.yaml").read_text().replace("office_heat", "'=cmd(1), \"x\"'")
    (tmp_path / "c.yaml").write_text(text)
    episodes = list(run(load(tmp_path / "c.yaml", {"episodes": 2, "out": tmp_path})))
    export_run(tmp_path, tmp_path)
    steps = [row for row in rows(tmp_path / "steps.csv") if row["episode"] == "1"]
    assert [float(row["lab"]) for row in steps] == episodes[1].trace.states[:, 1].tolist()
    assert [float(row['\'=cmd(1), "x"']) for row in steps[:-1]] == episodes[1].trace.inputs[
        :, 0
    ].tolist()
    assert [float(row["reward"]) for row in rows(tmp_path / "episodes.csv")] == [
        e.reward for e in episodes
    ]
    assert float(rows(tmp_path / "parameters.csv")[-1]["mean"]) == episodes[1].sample.mean[-1]
