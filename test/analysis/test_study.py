import functools
import json
import os
import signal
import sys

import numpy as np
import psutil
import pytest
from support import ROOT, cbmpc, cbmpc_here, cbmpc_json, wait_until

from cbmpc_ros import InputError, load, run
from cbmpc_ros.analysis.regret import remarks, summarise
from cbmpc_ros.analysis.study import run_study
from cbmpc_ros.analysis.theory import check_penalty

SMALL = ["study", "thermal", "--set", "settings.size=3", "--episodes", 6, "--seed", 9]
LONG = [*SMALL, "--experiments", 16]


def numbers(result):
    return {key: value for key, value in result.items() if key != "out"}


@functools.cache
def numbers_of_one_worker():
    return numbers(cbmpc_json(*LONG, "--workers", 1))


def saved(folder):
    return len(list(folder.glob("experiment-*.json")))


@pytest.mark.slow
def test_the_statistics_follow_from_plain_runs(tmp_path):
    setup = load("thermal", {"settings.size": 3, "episodes": 5, "caution.delta_growth": 0})
    summary = summarise(run_study(setup, tmp_path, 4, ["thompson", "nominal"], workers=1))
    runs = {
        m: [list(run(setup.variant(k, m))) for k in range(4)]
        for m in ("oracle", "thompson", "nominal")
    }
    values = {m: np.array([[e.reward - e.penalty for e in r] for r in runs[m]]) for m in runs}
    regret, found = (
        (values["oracle"] - values["thompson"]).cumsum(axis=1),
        summary["methods"]["thompson"],
    )
    np.testing.assert_allclose(found["cumulative_regret"], regret.mean(axis=0))
    np.testing.assert_allclose(found["cumulative_regret_se"], regret.std(axis=0, ddof=1) / 2)
    np.testing.assert_allclose(
        np.add(found["cumulative_reward_regret"], found["cumulative_penalty_regret"]),
        regret.mean(axis=0),
    )
    assert (
        found["unsafe_rate"]
        == np.mean([[e.unsafe for e in r] for r in runs["thompson"]], axis=0).tolist()
    )
    assert found["unsafe_bound"] == np.ceil(regret[:, -1].mean())
    paired = (values["nominal"] - values["thompson"]).sum(axis=1)
    assert summary["differences"]["thompson - nominal"]["cumulative_regret_se"] == pytest.approx(
        paired.std(ddof=1) / 2
    )
    assert not summary["theory"]["premises_held"]


def test_the_premises_hold_with_the_required_penalty(tmp_path):
    setup = load("thermal", {"settings.size": 2, "episodes": 2, "caution.c1": 1e6})
    assert summarise(run_study(setup, tmp_path, 2, ["thompson"], workers=1))["theory"][
        "premises_held"
    ]


def test_the_required_penalty_is_the_closed_form():
    # All four units at full cooling: prices 1, 1, and twice N(1.3, 0.4²), at three sigma.
    bound = 10 * (4.6 + 3 * 0.4 * np.sqrt(2))
    check = check_penalty(load("thermal", {"settings.size": 2, "caution.c_delta": 7}))
    assert check.required_c1 == pytest.approx((2 * 10 * bound + 7) / 0.005) and not check.met
    assert 14 < check_penalty(load("drone")).reward_bound < 15


@pytest.mark.slow
def test_posterior_sampling_ends_with_less_regret_an_episode_than_the_mean(tmp_path):
    setup = load("drone", {"episodes": 20})
    methods = summarise(run_study(setup, tmp_path, 8, ["thompson", "nominal"], workers=1))[
        "methods"
    ]
    assert methods["thompson"]["late_regret"] < methods["nominal"]["late_regret"] / 2


def test_a_killed_study_resumes_to_the_same_numbers_on_any_number_of_workers(tmp_path, processes):
    process = processes.cbmpc(*LONG, "--out", tmp_path, "--workers", 3)
    wait_until(lambda: saved(tmp_path) >= 2)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    kept = sorted(tmp_path.glob("experiment-*.json"))
    assert len(kept) < 16
    kept[0].write_text("{")
    written = kept[1].stat().st_mtime_ns
    assert numbers(cbmpc_json(*LONG, "--out", tmp_path)) == numbers_of_one_worker()
    assert kept[1].stat().st_mtime_ns == written
    done = cbmpc(*LONG, "--out", tmp_path, "--seed", 10)
    assert done.returncode == 2 and "'seed' was 9 and is now 10" in done.stderr


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_numbers(tmp_path, processes):
    pytest.importorskip("distributed")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    file, out = tmp_path / "scheduler.json", tmp_path / "study"
    processes.start(
        [
            sys.executable,
            "-m",
            "distributed.cli.dask_scheduler",
            *local,
            "--port",
            0,
            "--scheduler-file",
            file,
        ],
        cwd=tmp_path,
        fresh=True,
    )
    wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    address = json.loads(file.read_text())["address"]
    assert address.startswith("tcp://127.0.0.1:")
    command = [
        sys.executable,
        "-m",
        "distributed.cli.dask_worker",
        address,
        *local,
        "--nthreads",
        1,
        "--no-nanny",
    ]
    workers = [processes.start(command, cwd=tmp_path, fresh=True) for _ in range(2)]
    wait_until(lambda: all("Registered to" in worker.output for worker in workers))
    study = processes.cbmpc(*LONG, "--out", out, "--scheduler", address)
    wait_until(
        lambda: (
            saved(out) >= 2
            and any("highspy" in m.path for m in psutil.Process(workers[0].pid).memory_maps())
        )
    )
    workers[0].kill()
    assert saved(out) < 16
    assert study.wait(120) == 0 and saved(out) == 16
    assert numbers(cbmpc_json(*LONG, "--out", out)) == numbers_of_one_worker()

    # A cluster takes seconds to start, so `cbmpc risk` is tried on the same one.
    list(run(load("thermal", {"settings.size": 1, "episodes": 1, "out": tmp_path / "run"})))
    risk = ["risk", tmp_path / "run", "--systems", 4, "--out", tmp_path]
    assert cbmpc_json(*risk, "--scheduler", address) == cbmpc_json(*risk, "--workers", 1)


@pytest.mark.parametrize(
    "more,expected",
    [
        (["--experiments", 0], "Give 1 to"),
        (["--experiments", 1, "--methods", "gaurded"], "Did you mean 'guarded'"),
    ],
)
def test_a_wrong_study_argument_is_bad_input(more, expected):
    done = cbmpc_here(*SMALL, *more)
    assert done.returncode == 2 and expected in done.stderr


@pytest.mark.parametrize("change", [{"prior.load.std": 2, "method": "guarded"}, {"truth.load": 1}])
def test_a_study_is_never_continued_on_other_systems(tmp_path, change):
    small = {"settings.size": 1, "episodes": 1}
    run_study(load("thermal", small), tmp_path, 1, ["thompson"])
    with pytest.raises(InputError, match="holds another study"):
        run_study(load("thermal", small | change), tmp_path, 2, ["thompson"])


def test_aborted_episodes_are_counted_and_remarked_on(tmp_path):
    impossible = {"settings.constraints": [{"terms": {"lab_heat": 1}, "upper": -1}], "episodes": 2}
    summary = summarise(
        run_study(load(ROOT / "examples/heater.yaml", impossible), tmp_path, 1, ["nominal"])
    )
    assert summary["methods"]["nominal"]["aborted"] == 2
    assert remarks(summary)[0].startswith("4 episodes")


@pytest.mark.slow
def test_adaptive_is_run_again_for_another_number_of_episodes(tmp_path):
    def regret(folder, episodes):
        setup = load("thermal", {"settings.size": 2, "episodes": episodes})
        study = run_study(setup, tmp_path / folder, 2, ["adaptive"], workers=1)
        return summarise(study)["methods"]["adaptive"]["cumulative_regret"]

    longer = regret("reused", 6)
    assert regret("reused", 2) == regret("new", 2) != longer[:2]
