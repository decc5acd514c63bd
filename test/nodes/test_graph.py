"""`cbmpc run`: separate processes over real DDS."""

import os
import signal

import psutil
import pytest
from support import ROOT, alive, assert_same_episodes, cbmpc, cbmpc_json, wait_until

from cbmpc_ros import load, read_episodes, run
from cbmpc_ros.nodes.launching.graph import describe


@pytest.mark.parametrize(
    "task,method",
    [
        *(("drone", method) for method in ("thompson", "guarded", "adaptive", "oracle")),
        *(("thermal", method) for method in ("thompson", "adaptive")),
    ],
)
def test_the_graph_gives_the_episodes_of_the_loop_in_one_process(tmp_path, domain, task, method):
    out = tmp_path / "a: 'run' \"ü\" #1"
    printed = cbmpc_json(
        "run", task, "--episodes", 4, "--seed", 7, "--method", method, "--out", out, cwd=tmp_path
    )
    expected = list(run(load(task, {"episodes": 4, "seed": 7, "method": method})))
    assert_same_episodes(read_episodes(out), expected)
    assert printed["episodes"] == [episode.summary() for episode in expected]
    assert sorted(path.name for path in tmp_path.rglob("*")) == [out.name, "run.sqlite"]


def test_a_tail_a_learnt_noise_and_the_bindings_are_the_same_in_the_graph(tmp_path, domain):
    heater = ROOT / "examples" / "heater.yaml"
    values = {"episodes": 2, "learning.learn_noise": True}
    flags = ["--episodes", 2, "--set", "learning.learn_noise=true", "--out", tmp_path / "run"]
    printed = cbmpc("run", heater, *flags)
    expected = list(run(load(heater, values)))
    stored = read_episodes(tmp_path / "run")
    assert_same_episodes(stored, expected)
    assert [episode.bindings for episode in stored] == [episode.bindings for episode in expected]
    assert f"Margins in the last episode: {expected[1].bindings[0]}" in printed.stdout


def nodes_of(process):
    wait_until(lambda: "episode " in process.output)
    return {
        child.cmdline()[0].split()[0]: child for child in psutil.Process(process.pid).children()
    }


@pytest.mark.parametrize(
    "send,number,status",
    [
        (os.killpg, signal.SIGINT, 130),
        (os.kill, signal.SIGTERM, 130),
        (os.kill, signal.SIGKILL, -9),
    ],
)
def test_a_signal_leaves_no_process_behind(processes, send, number, status):
    process = processes.cbmpc("run", "drone", "--episodes", 100_000)
    nodes = nodes_of(process)
    assert {"estimator", "controller", "plant", "episode_manager"} <= nodes.keys()
    send(process.pid, number)
    assert process.wait(60) == status
    wait_until(lambda: not any(map(alive, nodes.values())))
    assert "Traceback" not in process.output


def test_a_crashed_node_fails_the_command_with_the_cause(processes):
    process = processes.cbmpc("run", "drone", "--episodes", 100_000)
    nodes = nodes_of(process)
    nodes["estimator"].kill()
    assert process.wait(60) == 1
    assert (
        "The estimator node was killed by SIGKILL" in process.output
        and "--resume" in process.output
    )
    assert not any(map(alive, nodes.values()))


def test_a_refusal_inside_the_graph_is_bad_input(tmp_path, domain):
    list(run(load("drone", {"episodes": 1, "out": tmp_path})))
    done = cbmpc("run", "drone", "--out", tmp_path, "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "already holds a run" in done.stderr and "Traceback" not in done.stderr


def test_two_runs_on_one_domain_do_not_hear_each_other(tmp_path, processes):
    background = processes.cbmpc("run", "drone", "--episodes", 100_000, "--seed", 1)
    nodes_of(background)
    done = cbmpc("run", "drone", "--episodes", 3, "--seed", 2, "--out", tmp_path)
    assert "Another run is active" in done.stderr and background.poll() is None
    assert_same_episodes(
        read_episodes(tmp_path), list(run(load("drone", {"episodes": 3, "seed": 2})))
    )


def test_a_graph_stays_on_this_machine_unless_the_config_says_otherwise(monkeypatch):
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "SUBNET")
    monkeypatch.delenv("ROS_DOMAIN_ID", raising=False)
    place = {"ros.namespace": f"described{os.getpid()}"}
    closed, opened = (
        describe(load("drone", place)),
        describe(load("drone", {**place, "ros.network": True})),
    )
    with closed.claim, opened.claim:
        assert closed.environment == {
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
            "ROS_DOMAIN_ID": "0",
        }
        assert opened.environment == {"ROS_DOMAIN_ID": "1"}
