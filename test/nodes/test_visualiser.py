"""The visualiser as a process, over real DDS."""

import os
import signal

import numpy as np
import psutil
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry, Path
from std_msgs.msg import Float64, Float64MultiArray
from std_srvs.srv import Trigger
from support import ROOT, wait_until
from viewing import Loop, texts
from visualization_msgs.msg import Marker, MarkerArray

from cbmpc_ros.episodes.episode import Step
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.loop import run
from cbmpc_ros.episodes.store import RunReader, read_episodes
from cbmpc_ros.episodes.writer import RunWriter
from cbmpc_ros.nodes.protocol.messages import Observation, Phase, Stored, Tag, latched

SMALL = {"settings.size": 2}
OWN_TASK = """
from cbmpc_ros import Scene, Task

class Broken(Scene):
    def METHOD(self, _):
        {}["wind"]

def build():
    task = Task("tank", states=["level"], inputs=["flow"], dt=0.1, steps=5)
    task.set_dynamics(task.x + task.parameter("gain", mean=1.0, std=0.1) * task.u, noise=0.01)
    task.set_cost(stage=(task["level"] - 1) ** 2)
    task.bound("flow", -1, 1)
    task.set_start([0.0])
    task.set_scene(Broken)
    return task
"""


def figures(reports):
    return (
        {v.key: v.value for status in reports[-1].status for v in status.values} if reports else {}
    )


def topics(probe):
    return {name for name, _ in probe.node.get_topic_names_and_types() if "/view/" in name}


def test_regret_and_reward_equal_those_of_separate_runs_without_ros(processes, probe):
    overrides = {**SMALL, "episodes": 4}
    own = list(run(load("thermal", overrides)))
    best = list(run(load("thermal", {**overrides, "method": "oracle"})))
    loop, visualiser = Loop(probe), processes.node("visualiser", "thermal", overrides)
    rewards = probe.collect(Float64, "cbmpc/view/reward", latched(10))
    regrets = probe.collect(Float64, "cbmpc/view/regret", latched(10))
    loop.send(Stored(Tag(7, 1, 0), own[0].trace))
    probe.spin_until(lambda: rewards and regrets, 120)
    for index in (1, 1, 0, 2, 3):
        loop.send(Stored(Tag(7, index + 1, index), own[index].trace))
    probe.spin_until(lambda: len(regrets) == len(rewards) == 4)

    assert [m.data for m in rewards] == [e.reward for e in own]
    expected = [a.value - b.value for a, b in zip(best, own, strict=True)]
    assert [m.data for m in regrets] == pytest.approx(expected, abs=1e-5)
    assert max(expected) > 0.1

    # The oracle is killed, not waited for.
    (oracle,) = psutil.Process(visualiser.pid).children()
    oracle.suspend()
    loop.direct(Tag(7, 5, 4), Phase.DONE)
    assert visualiser.wait(60) == 0
    wait_until(lambda: not oracle.is_running() or oracle.status() == psutil.STATUS_ZOMBIE)


def test_a_node_listens_to_observations_only_while_watched_and_has_low_priority(processes, probe):
    loop = Loop(probe)
    visualiser = processes.node("visualiser", "drone")
    probe.spin_until(lambda: loop.listeners(Stored))
    probe.spin_for(0.3)
    assert not loop.listeners(Observation)
    assert not psutil.Process(visualiser.pid).children()
    assert psutil.Process(visualiser.pid).nice() == min(os.nice(0) + 10, 19)

    for attempt in (1, 2):
        state = np.full(10, 0.1 * attempt)
        loop.send(Observation(Tag(7, attempt, 0), 0, False, state))
        seen = []
        viewer = probe.node.create_subscription(
            Odometry, "cbmpc/view/odometry", lambda m, s=seen: s.append(m), 10
        )
        probe.spin_until(lambda s=seen, x=state[0]: s and s[-1].pose.pose.position.x == x)
        probe.node.destroy_subscription(viewer)
        probe.spin_until(lambda: not loop.listeners(Observation))
    visualiser.terminate()
    assert visualiser.wait(60) == 0


def test_a_late_node_and_viewer_get_earlier_episodes_and_the_whole_path(processes, probe, tmp_path):
    overrides = {"episodes": 3, "out": str(tmp_path / "run")}
    *earlier, present = run(load("drone", {"episodes": 3}))
    setup = load("drone", overrides)
    steps = [Step.from_row(row, 3) for row in present.trace.table[:20]]
    with RunWriter(setup, tmp_path / "run") as store:
        for episode in (*earlier, present):
            store.begin(episode.index, episode.sample, episode.trace.start)
            if episode is not present:
                store.finish(episode, np.empty(0))
        for number, step in enumerate(steps):
            store.add(2, number, step)
        tag = Tag(store.get("run"), 3, 2)
    loop = Loop(probe)
    loop.direct(tag, Phase.RUN)
    loop.send(Observation(tag, 20, True, steps[-1].next_state, steps[-1]))
    processes.node("visualiser", "drone", {**overrides, "realtime": True})
    paths = probe.collect(Path, "cbmpc/view/flown_path", latched())
    first = probe.collect(MarkerArray, "cbmpc/view/markers", latched())
    probe.spin_until(lambda: paths and len(paths[-1].poses) == 21)
    probe.spin_until(lambda: first and any("step 20/29" in m.text for m in first[-1].markers))

    # Nothing changes any more, and this viewer does not even ask for what was sent before.
    scenes = probe.collect(MarkerArray, "cbmpc/view/markers", 1)
    probe.spin_until(lambda: scenes)
    trails = [m for m in scenes[0].markers if m.ns == "earlier" and m.action == Marker.ADD]
    for trail, episode in zip(trails, reversed(earlier), strict=True):
        assert [[p.x, p.y, p.z] for p in trail.points] == episode.trace.states[:, :3].tolist()
    assert [p.pose.position.y for p in paths[-1].poses] == present.trace.states[:21, 1].tolist()
    assert (tmp_path / "run/layout.rviz").read_text() == (ROOT / "config/drone.rviz").read_text()


def test_counts_equal_the_stored_run_though_the_node_joined_late(processes, probe, tmp_path):
    folder = tmp_path / "run"
    overrides = {**SMALL, "settings.dt": 0.03, "episodes": 1000, "realtime": True}
    overrides |= {"out": str(folder), "ros.max_misses": 100}
    nodes = {
        name: processes.node(name, "thermal", overrides)
        for name in ("controller", "estimator", "plant", "episode_manager")
    }
    heard = probe.collect(Float64MultiArray, Observation.topic, latched())
    stored = probe.collect(Float64MultiArray, Stored.topic, latched())

    def misses():
        return sum(e.summary()["missed_deadlines"] for e in read_episodes(folder))

    probe.spin_until(lambda: stored, 120)
    while not misses():
        heard.clear()
        probe.spin_until(lambda: heard and 0 < heard[-1].data[4] < 6)
        nodes["controller"].send_signal(signal.SIGSTOP)
        probe.spin_for(0.4)
        nodes["controller"].send_signal(signal.SIGCONT)
    stored.clear()
    probe.spin_until(lambda: len(stored) > 1)

    visualiser = processes.node("visualiser", "thermal", overrides)
    reports = probe.collect(DiagnosticArray, "/diagnostics", 10)
    spreads = probe.collect(Float64, "cbmpc/view/uncertainty", latched())
    probe.spin_until(lambda: reports and spreads)
    probe.call(Trigger, "cbmpc/pause")
    probe.spin_until(lambda: figures(reports)["phase"] == "prepare" and heard[-1].data[4] == 0)

    def settled():
        with RunReader(folder) as file:
            return file.unfinished() is None and figures(reports)["finished episodes"] == str(
                file.count()
            )

    probe.spin_until(lambda: settled() and figures(reports)["episodes not counted"] == "0")
    assert int(figures(reports)["deadline misses"]) == misses() > 0
    assert 0 < spreads[-1].data < 1

    visualiser.terminate()
    assert visualiser.wait(60) == 0


@pytest.mark.parametrize("method", ["__init__", "draw"])
def test_a_scene_that_fails_gives_way_to_the_default_one(method, processes, probe, tmp_path):
    (tmp_path / "tank.py").write_text(OWN_TASK.replace("METHOD", method))
    (tmp_path / "tank.yaml").write_text("task: tank.py\nros: {units: {level: m, flw: l/s}}\n")
    visualiser = processes.node("visualiser", tmp_path / "tank.yaml")
    Loop(probe).send(Observation(Tag(7, 1, 0), 0, False, np.full(1, 0.25)))
    scenes = probe.collect(MarkerArray, "cbmpc/view/markers", latched())
    panels = probe.collect(MarkerArray, "cbmpc/view/panel", latched())
    probe.spin_until(lambda: scenes and "0.25 m" in texts(scenes[-1].markers))
    probe.spin_until(lambda: panels and "scene failed" in " ".join(texts(panels[-1].markers)))
    assert "tank.py, line 6: KeyError" in visualiser.output
    assert "is called 'flw'. Did you mean 'flow'" in visualiser.output


def test_a_vehicle_is_drawn_and_has_no_regret(processes, probe):
    processes.node("visualiser", "flight", {"plant": "vehicle"})
    Loop(probe).send(Observation(Tag(7, 1, 0), 0, False, np.full(13, 0.25)))
    scenes = probe.collect(MarkerArray, "cbmpc/view/markers", latched())
    (arms, _) = probe.spin_until(
        lambda: scenes and [m for m in scenes[-1].markers if m.ns == "vehicle"]
    )
    assert arms.pose.position.z == 0.25
    assert "/cbmpc/view/reward" in topics(probe)
    assert "/cbmpc/view/regret" not in topics(probe)


def test_an_oracle_whose_config_was_edited_gives_no_regret_and_the_node_goes_on(
    processes, probe, tmp_path
):
    config = tmp_path / "grid.yaml"
    config.write_text("task: thermal\nsettings: {size: 2}\n")
    (episode,) = run(load(config, {"episodes": 1}))
    loop, visualiser = Loop(probe), processes.node("visualiser", config)
    probe.spin_until(lambda: loop.listeners(Stored))
    config.write_text("task: thermal\nsettings: {size: 2, limit: 99}\n")
    regrets = probe.collect(Float64, "cbmpc/view/regret", latched())
    probe.spin_until(lambda: "Regret is no longer published" in visualiser.output, 120)
    assert "was edited during the run: 'settings.limit'" in visualiser.output

    loop.send(Stored(Tag(7, 1, 0), episode.trace))
    rewards = probe.collect(Float64, "cbmpc/view/reward", latched())
    assert probe.spin_until(lambda: rewards)[0].data == episode.reward
    assert not regrets
