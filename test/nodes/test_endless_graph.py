"""A task without an end, over DDS."""

import os
import signal

import numpy as np
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from endless import STRETCH
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool, Trigger
from support import ROOT, assert_same_episodes, cbmpc_json, finished, wait_until
from visualization_msgs.msg import MarkerArray

from cbmpc_ros import load, read_episodes, run
from cbmpc_ros.episodes.store import RunReader
from cbmpc_ros.nodes.protocol.messages import latched

NODES = "episode_manager", "plant", "controller"
TASK = f"""
import sys

sys.path.insert(0, {str(ROOT / "test")!r})
from endless import cart_task

def build(kind: dict):
    ends = kind.pop("ends", False)
    task = cart_task(**kind)
    if ends:
        task.end_when(task["x"] > 0.75)
    return task
"""


def cart_config(folder, settings=(), **values):
    (folder / "cart.py").write_text(TASK)
    config = {"task": "cart.py", "settings": {"kind": dict(settings)}}
    config |= {"method": "adaptive", "horizon": 10}
    config |= {} if "steps" in settings else {"stretch": STRETCH * 0.05}
    (folder / "cart.yaml").write_text(yaml.safe_dump(config | values))
    return folder / "cart.yaml"


def start(processes, config, out, nodes=NODES, **overrides):
    return {role: processes.node(role, config, {"out": out, **overrides}) for role in nodes}


def belief(folder, config):
    with RunReader(folder) as stored:
        return stored.checkpoint(load(config)).belief


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({"worth": True, "drift": 0.1}, "adaptive"),
        pytest.param({"sensors": 0.002, "drift": 0.1}, "adaptive", marks=pytest.mark.slow),
        pytest.param({"worth": True, "delay": 1.5}, "thompson", marks=pytest.mark.slow),
        pytest.param({"drift": 0.1}, "oracle", marks=pytest.mark.slow),
        pytest.param({"cost": False}, "adaptive", marks=pytest.mark.slow),
        pytest.param({"ends": True}, "adaptive", marks=pytest.mark.slow),
        pytest.param({"ends": True, "steps": 80}, "adaptive", marks=pytest.mark.slow),
    ],
    ids=["probing", "sensors", "thompson", "oracle", "filter", "ends", "episodes that end"],
)
def test_the_graph_equals_the_loop_also_when_resumed(settings, method, tmp_path, domain):
    config = cart_config(tmp_path, settings, method=method, ros={"visualiser": False})
    out = tmp_path / "run"
    # An episodic run explores by the episodes that are left, so it is not given more later.
    for count in (5,) if "steps" in settings else (3, 5):
        cbmpc_json("run", config, "--episodes", count, "--out", out, "--resume")
    expected = list(run(load(config, {"episodes": 5})))
    assert_same_episodes(read_episodes(out), expected)
    assert [e.trace.first for e in read_episodes(out)] == [e.trace.first for e in expected]
    assert any(e.trace.is_final for e in expected) == ("ends" in settings)


@pytest.mark.slow
def test_lockstep_gives_the_same_numbers_whichever_node_is_killed(tmp_path, processes):
    config = cart_config(tmp_path, {"drift": 0.1}, episodes=25)
    out = tmp_path / "run"
    nodes = start(processes, config, out, resume=True)
    for role in NODES:
        count = finished(out)
        wait_until(lambda count=count: finished(out) > count)
        os.kill(nodes[role].pid, signal.SIGKILL)
        nodes |= start(processes, config, out, [role], resume=True)
    assert nodes["episode_manager"].wait(120) == 0
    assert_same_episodes(read_episodes(out), list(run(load(config))))


@pytest.mark.slow
def test_in_real_time_the_plant_goes_on_while_the_manager_is_restarted(tmp_path, processes):
    config = cart_config(tmp_path, realtime=True, episodes=6, stretch=1.0, ros={"max_misses": 100})
    out = tmp_path / "run"
    nodes = start(processes, config, out, resume=True)
    wait_until(lambda: finished(out))
    # Between storing a stretch and opening the next, there is none for a new manager to join.
    with RunReader(out) as stored:
        wait_until(stored.unfinished)
    os.kill(nodes["episode_manager"].pid, signal.SIGKILL)
    nodes |= start(processes, config, out, ["episode_manager"], resume=True)
    assert nodes["episode_manager"].wait(120) == 0
    traces = [episode.trace for episode in read_episodes(out)]
    assert [trace.first for trace in traces] == list(range(0, 120, 20))
    assert all(trace.goes_on and np.isfinite(trace.states).all() for trace in traces)


@pytest.mark.slow
def test_in_real_time_a_new_controller_gets_all_that_was_learnt(tmp_path, processes, probe):
    config = cart_config(tmp_path, realtime=True, stretch=60.0)
    out = tmp_path / "run"
    nodes = start(processes, config, out)
    observations = probe.collect(Float64MultiArray, "cbmpc/observation", latched())
    probe.spin_until(lambda: observations and observations[-1].data[4] > 15)
    os.kill(nodes["controller"].pid, signal.SIGKILL)
    start(processes, config, out, ["controller"])
    probe.spin_until(lambda: observations[-1].data[3] == 1 and observations[-1].data[4] > 3)
    assert probe.call(Trigger, "cbmpc/stop").success
    assert nodes["episode_manager"].wait(60) == 0
    first, second = read_episodes(out)
    assert not first.trace.goes_on and second.trace.outcome == "stopped"
    assert second.sample.std[0] < 0.2 * first.sample.std[0]


def test_services_freeze_the_belief_and_halt_the_run_between_stretches(tmp_path, processes, probe):
    config = cart_config(tmp_path, {"worth": True, "drift": 0.1})
    out = tmp_path / "run"
    nodes = start(processes, config, out)

    def go_on(stretches):
        count = finished(out)
        probe.spin_until(lambda: finished(out) >= count + stretches)
        return belief(out, config)

    go_on(1)
    assert probe.call(SetBool, "cbmpc/freeze", SetBool.Request(data=True)).success
    assert probe.call(SetBool, "cbmpc/explore", SetBool.Request(data=False)).success
    frozen = go_on(3)
    np.testing.assert_array_equal(go_on(2).mean, frozen.mean)
    assert probe.call(SetBool, "cbmpc/freeze", SetBool.Request(data=False)).success
    assert (go_on(3).mean != frozen.mean).all()

    directives = probe.collect(Float64MultiArray, "cbmpc/directive", latched())
    assert probe.call(Trigger, "cbmpc/pause").success
    probe.spin_until(lambda: directives and directives[-1].data[2] == 2)
    halted = finished(out)
    probe.spin_for(0.5)
    assert finished(out) == halted
    assert probe.call(Trigger, "cbmpc/start").success
    go_on(1)
    assert probe.call(Trigger, "cbmpc/stop").success
    assert nodes["episode_manager"].wait(60) == 0
    firsts = [episode.trace.first for episode in read_episodes(out)]
    assert firsts == list(range(0, STRETCH * len(firsts), STRETCH))
    with RunReader(out) as stored:
        assert stored.get("mode") == [False, False]


@pytest.mark.slow
def test_a_frozen_belief_learns_no_episode_of_a_task_with_an_end(tmp_path, processes, probe):
    config = cart_config(tmp_path, {"steps": 20}, episodes=3, ros={"autostart": False})
    nodes = start(processes, config, tmp_path / "run", [*NODES, "estimator"])
    assert probe.call(SetBool, "cbmpc/freeze", SetBool.Request(data=True)).success
    assert probe.call(Trigger, "cbmpc/start").success
    assert nodes["episode_manager"].wait(60) == 0
    expected = list(run(load(config, {"learning.frozen": True})))
    assert_same_episodes(read_episodes(tmp_path / "run"), expected)
    np.testing.assert_array_equal(expected[-1].sample.std, expected[0].sample.std)


def test_a_filter_says_when_and_why_and_the_viewer_shows_it(tmp_path, processes, probe):
    start(
        processes, cart_config(tmp_path, {"cost": False}), tmp_path / "run", [*NODES, "visualiser"]
    )
    said = probe.collect(DiagnosticStatus, "cbmpc/filter", latched(100))
    panels = probe.collect(MarkerArray, "cbmpc/view/panel", latched())
    reports = probe.collect(DiagnosticArray, "/diagnostics", 10)

    def facts(status):
        return {entry.key: entry.value for entry in status.values}

    def shown(name):
        return [own for report in reports for own in report.status if own.name.endswith(name)]

    probe.spin_until(lambda: any(facts(status)["limit"].startswith("x ") for status in said))
    probe.spin_until(lambda: any(status.level == status.OK for status in said))
    for status in said:
        if status.level == status.OK:
            assert not facts(status)["cause"]
            given, sent = (float(facts(status)[key][2:]) for key in ("proposal", "command"))
            assert sent == pytest.approx(given, abs=0.01)
    probe.spin_until(lambda: any("no safe way to keep 'x " in s.message for s in shown("filter")))
    probe.spin_until(lambda: any(m.text == "INTERVENING" for own in panels for m in own.markers))
    probe.spin_until(lambda: shown("nodes")[-1].message == "All nodes are running")
