"""The nodes as separate executables, as `ros2 run` starts them."""

import signal
import time

import numpy as np
import pytest
from rcl_interfaces.srv import GetParameters
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger
from support import ROLES, assert_same_episodes, finished, steps_stored, wait_until

from cbmpc_ros import Learner, load, read_episodes, run
from cbmpc_ros.episodes.writer import RunWriter
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.nodes.protocol.messages import Directive, Phase, latched


@pytest.mark.parametrize(
    ("order", "fresh"), [(ROLES, True), (ROLES[::-1], False)], ids=["manager first", "manager last"]
)
def test_nodes_start_in_any_order_under_a_namespace_and_end_together(
    tmp_path, processes, probe, order, fresh
):
    arguments, started = ["-r", "__ns:=/fleet/one", "-p", "seed:=4", "-p", "settings.size:=3"], []
    for role in order:
        overrides = {"episodes": 3, "out": tmp_path}
        started.append(processes.node(role, "thermal", overrides, arguments, fresh=fresh))
        if role != order[-1]:
            probe.spin_until(
                lambda r=role: (r, "/fleet/one") in probe.node.get_node_names_and_namespaces()
            )
    assert [process.wait(60) for process in started] == [0] * 4
    expected = run(load("thermal", {"episodes": 3, "seed": 4, "settings.size": 3}))
    assert_same_episodes(read_episodes(tmp_path), list(expected))


def held_back(probe, directives):
    """Return the attempt and the episode that the manager has not begun for five repeats."""
    directives.clear()
    probe.spin_until(
        lambda: (
            len(directives) > 5
            and directives[-1] == directives[-5]
            and directives[-1].data[4] == Phase.PREPARE
        )
    )
    return directives[-1].data[2:4]


def test_the_services_start_pause_and_stop_a_run(tmp_path, processes, probe):
    directives = probe.collect(Float64MultiArray, Directive.topic, latched())
    process = processes.cbmpc(
        "run", "drone", "--episodes", 100_000, "--out", tmp_path, "--set", "ros.autostart=false"
    )

    assert held_back(probe, directives)[1] == finished(tmp_path) == 0
    values = probe.call(
        GetParameters,
        "controller/get_parameters",
        GetParameters.Request(names=["caution.c1", "method"]),
    ).values
    assert (values[0].double_value, values[1].string_value) == (100.0, "thompson")
    assert probe.call(Trigger, "cbmpc/start").success
    wait_until(lambda: finished(tmp_path) > 1)
    assert probe.call(Trigger, "cbmpc/pause").success
    paused_at = held_back(probe, directives)[1]
    assert paused_at == finished(tmp_path)
    assert probe.call(Trigger, "cbmpc/start").success
    wait_until(lambda: finished(tmp_path) > paused_at)
    assert probe.call(Trigger, "cbmpc/stop").success
    assert process.wait(60) == 0
    assert {e.trace.outcome for e in read_episodes(tmp_path)} == {"complete"}


def test_a_node_that_never_starts_is_named(tmp_path, processes, probe):
    overrides = {"out": tmp_path, "ros.node_timeout": 4, "settings.size": 2}
    for role in ("plant", "estimator"):
        processes.node(role, "thermal", overrides)
    probe.spin_until(lambda: {"plant", "estimator"} <= set(probe.node.get_node_names()))
    manager = processes.node("episode_manager", "thermal", overrides)
    assert manager.wait(60) == 1
    assert (
        "The controller node has not appeared" in manager.output
        and "Traceback" not in manager.output
    )


@pytest.mark.parametrize(
    "means,status,expected",
    [([1.0], 2, "runs with another config"), ([0.0, 0.0], 1, "Two plant nodes are running")],
)
def test_a_stranger_in_the_graph_is_refused(tmp_path, processes, means, status, expected):
    for mean in means:
        processes.node("plant", "drone", {"prior.wind.mean": mean})
    manager = processes.node("episode_manager", "drone", {"out": tmp_path})
    assert manager.wait(60) == status and expected in manager.output


def test_a_node_that_lives_but_hears_nothing_is_named(tmp_path, processes, probe):
    overrides = {"out": tmp_path, "ros.node_timeout": 4, "settings.size": 2}
    for role in ROLES[1:]:
        deaf = ["-r", "cbmpc/sample:=elsewhere"] if role == "controller" else []
        processes.node(role, "thermal", overrides, deaf)
    probe.spin_until(lambda: set(ROLES[1:]) <= set(probe.node.get_node_names()))
    manager = processes.node("episode_manager", "thermal", overrides)
    assert manager.wait(90) == 1
    assert "Nothing has come from the controller" in manager.output


def test_a_misspelt_ros_parameter_names_the_nearest(processes):
    node = processes.node("plant", "drone", ros_arguments=["-p", "caution.c3:=1.0"])
    assert node.wait(60) == 2 and "Did you mean 'caution.c" in node.output


class RealTime:
    """A real-time graph of separate nodes, with steps long enough for a loaded machine."""

    def __init__(self, processes, folder, **more):
        self.processes, self.folder = processes, folder
        self.overrides = {
            "settings.size": 2,
            "settings.dt": 0.2,
            "episodes": 1,
            "realtime": True,
            "out": folder,
            "resume": True,
            **more,
        }
        self.nodes = {role: processes.node(role, "thermal", self.overrides) for role in ROLES}
        wait_until(lambda: steps_stored(folder) >= 2)

    def restart(self, *roles):
        """Kill nodes, and start them again once the episode has gone on without them."""
        for role in roles:
            self.nodes[role].kill()
        time.sleep(3 * self.overrides["settings.dt"])
        for role in roles:
            self.nodes[role] = self.processes.node(role, "thermal", self.overrides)

    def result(self):
        assert self.nodes["episode_manager"].wait(120) == 0
        return read_episodes(self.folder)


def test_in_real_time_an_episode_outlives_its_manager_and_its_estimator(tmp_path, processes):
    graph = RealTime(processes, tmp_path, **{"settings.steps": 21})
    graph.restart("episode_manager", "estimator")
    (episode,) = graph.result()
    assert episode.trace.outcome == "complete" and np.isfinite(episode.trace.states).all()


def test_in_real_time_a_restarted_controller_takes_over_from_the_safe_input(tmp_path, processes):
    graph = RealTime(processes, tmp_path, **{"ros.max_misses": 100, "settings.steps": 41})
    graph.restart("controller")
    (episode,) = graph.result()
    missed = episode.trace.statuses == Status.MISSED
    assert episode.trace.outcome == "complete" and missed.any() and not missed[-5:].all()
    np.testing.assert_array_equal(episode.trace.inputs[missed], 10.0)


def test_in_real_time_a_restarted_plant_leaves_its_steps_to_be_learnt(tmp_path, processes):
    graph = RealTime(processes, tmp_path, episodes=2, **{"settings.steps": 13})
    graph.restart("plant")
    cut, whole = graph.result()
    assert (cut.trace.outcome, whole.trace.outcome) == ("interrupted", "complete")
    assert 2 <= len(cut.trace.table) < 12 and whole.sample.std.sum() < cut.sample.std.sum()


@pytest.mark.parametrize(
    "role,most,outcome", [("plant", 100, "complete"), ("controller", 3, "controller silent")]
)
def test_a_stalled_process_shows_as_missed_deadlines(tmp_path, processes, role, most, outcome):
    graph = RealTime(processes, tmp_path, **{"ros.max_misses": most, "settings.steps": 16})
    graph.nodes[role].send_signal(signal.SIGSTOP)
    time.sleep(1.1)
    graph.nodes[role].send_signal(signal.SIGCONT)
    (episode,) = graph.result()
    missed = episode.trace.statuses == Status.MISSED
    assert episode.trace.outcome == outcome and episode.summary()["missed_deadlines"] >= min(
        most, 4
    )
    assert (episode.trace.latencies[~missed] <= 0.21).all()


def test_in_real_time_stop_keeps_the_steps_so_far(tmp_path, processes, probe):
    graph = RealTime(processes, tmp_path, **{"settings.steps": 300, "horizon": 5})
    assert probe.call(Trigger, "cbmpc/stop").success
    (episode,) = graph.result()
    assert episode.trace.outcome == "stopped" and len(episode.trace.table) >= 2


@pytest.mark.parametrize("autostart", [False, True])
def test_a_restarted_manager_begins_no_episode_that_was_held_back(
    tmp_path, processes, probe, autostart
):
    overrides = {
        "settings.size": 1,
        "settings.steps": 3,
        "settings.dt": 0.2,
        "episodes": 1000,
        "realtime": True,
        "out": tmp_path,
        "resume": True,
        "ros.autostart": autostart,
    }
    setup = load("thermal", overrides)
    with RunWriter(setup, tmp_path) as store:
        store.begin(0, Learner(setup).sample(), np.zeros(1))
    directives = probe.collect(Float64MultiArray, Directive.topic, latched())
    nodes = {role: processes.node(role, "thermal", overrides) for role in ROLES}
    if autostart:
        wait_until(lambda: finished(tmp_path))
        assert probe.call(Trigger, "cbmpc/pause").success
    attempt, episode = held_back(probe, directives)
    nodes["episode_manager"].kill()
    processes.node("episode_manager", "thermal", overrides)
    probe.spin_until(lambda: directives[-1].data[2] > attempt)
    assert held_back(probe, directives)[1] == episode == finished(tmp_path)
