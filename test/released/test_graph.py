"""The nodes as processes, seen over real DDS by a node that knows only the documented layouts."""

import json

import pytest
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry, Path
from released.endpoints import (
    LATCHED,
    RELIABLE,
    assert_endpoints,
    loop_endpoints,
    qos,
    spin_until_none,
)
from released.layouts import StoredWithSensorsAndSignals, assert_layouts, label
from released.pins import NUMBER, SMALL, assert_has, assert_shape, write_yaml
from sensor_msgs.msg import JointState
from std_msgs.msg import Float32, Float64, Float64MultiArray, String
from std_srvs.srv import Trigger
from support import assert_same_episodes, finished
from visualization_msgs.msg import Marker, MarkerArray

from cbmpc_ros import load, read_episodes, run

pytestmark = pytest.mark.slow

# Node: what it subscribes to, and what it publishes.
LOOP = {
    "episode_manager": (
        ["presence", "request", "sample", "ready", "observation", "record"],
        ["presence", "directive", "episode"],
    ),
    "estimator": (["directive", "episode"], ["presence", "request", "sample", "warnings"]),
    "controller": (
        ["directive", "sample", "observation"],
        ["presence", "ready", "command", "plan"],
    ),
    "plant": (["directive", "command"], ["presence", "observation", "record"]),
    "visualiser": (["directive", "episode", "observation", "sample", "plan"], ["presence"]),
}
VIEWS = [
    ("cbmpc/view/markers", "visualization_msgs/msg/MarkerArray", LATCHED),
    ("cbmpc/view/reward", "std_msgs/msg/Float64", LATCHED),
    ("cbmpc/view/uncertainty", "std_msgs/msg/Float64", LATCHED),
    ("cbmpc/view/regret", "std_msgs/msg/Float64", LATCHED),
    ("cbmpc/view/panel", "visualization_msgs/msg/MarkerArray", LATCHED),
    ("cbmpc/view/state", "sensor_msgs/msg/JointState", RELIABLE),
    ("cbmpc/view/input", "sensor_msgs/msg/JointState", RELIABLE),
    ("cbmpc/view/parameters/mean", "sensor_msgs/msg/JointState", LATCHED),
    ("cbmpc/view/parameters/std", "sensor_msgs/msg/JointState", LATCHED),
    ("cbmpc/view/parameters/sample", "sensor_msgs/msg/JointState", LATCHED),
    ("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray", RELIABLE),
]
DRONE_VIEWS = [
    ("cbmpc/view/flown_path", "nav_msgs/msg/Path", LATCHED),
    ("cbmpc/view/planned_path", "nav_msgs/msg/Path", LATCHED),
    ("cbmpc/view/odometry", "nav_msgs/msg/Odometry", LATCHED),
]
MARKERS = {
    "drone": [
        "vehicle",
        "earlier",
        "box",
        "margin",
        "belief",
        "uncertainty",
        "site labels",
        "target",
        "wind",
        "caption",
        "altitude",
        "floor",
        "notes",
    ],
    "thermal": ["temperature", "key", "cooling", "limit", "margin", "figures", "caption"],
}
DIAGNOSTICS = {
    "solver": [
        "status",
        "solve time (ms)",
        "longest solve of the episode (ms)",
        "solver failures",
        "unconverged solves",
    ],
    "deadlines": ["deadline misses", "latency (ms)", "deadline (ms)"],
    "constraints": ["slack", "margin", "nearest constraint", "unsafe episodes"],
    "data": [
        "data age (s)",
        "phase",
        "finished episodes",
        "aborted episodes",
        "episodes not counted",
    ],
    "model": ["readings left out"],
    "nodes": ["gone", "not yet heard"],
}
PRESENCE = {
    "role": str,
    "identity": str,
    "config": str,
    "waiting_for": str,
    "busy": bool,
    "left": bool,
}
TOPICS = "directive request sample ready observation command plan record episode"
# Task: its overrides, its namespace, and how its diagnostics' names begin there.
TASKS = {"drone": ({}, "/lab/one", "cbmpc lab one"), "thermal": (SMALL, "/", "cbmpc")}
# Its true gain is so far outside the prior that the first episode draws a warning.
MOTOR = {
    "task": "linear",
    "method": "adaptive",
    "settings": {
        "states": ["speed"],
        "inputs": ["torque"],
        "dt": 0.1,
        "steps": 12,
        "A": {"mean": 0.8},
        "B": {"mean": 0.3, "std": 0.002},
        "noise": 0.01,
        "start": 0,
        "cost": {"stage": {"speed": {"weight": 1, "target": "goal"}}},
        "bounds": {"speed": {"lower": -5, "upper": 5}, "torque": {"lower": -2, "upper": 2}},
        "measurements": {"tacho": {"terms": {"speed": 2}, "noise": 0.01}},
        "delay": 1,
    },
    "signals": {"goal": {"values": 1, "topic": "goal"}},
    "truth": {"B": [[0.15]]},
}
# The test ends the run, and a busy machine must not.
OPEN_ENDED = {"episodes": 10**6, "ros.autostart": False, "ros.node_timeout": 600.0}


class Graph:
    """Every node of a simulation, held before its next episode, and what is heard of them."""

    def __init__(self, processes, probe, config, overrides, namespace):
        self.probe = probe
        self.namespace = namespace
        self.folder = overrides["out"]
        self.prefix = f"{namespace.rstrip('/')}/cbmpc"
        self.reports = probe.collect(DiagnosticArray, "/diagnostics", qos(RELIABLE))
        self._stop = probe.node.create_client(Trigger, f"{self.prefix}/stop")
        remap = ["-r", f"__ns:={namespace}"]
        self._nodes = [processes.node(name, config, OPEN_ENDED | overrides, remap) for name in LOOP]

    def collect(self, kind, topic, policies=LATCHED):
        return self.probe.collect(kind, f"{self.prefix}/{topic}", qos(policies))

    def trigger(self, service):
        assert self.probe.call(Trigger, f"{self.prefix}/{service}").success

    def hear_all(self, heard):
        """Go on until each topic was heard of a finished episode, since only the last is kept."""

        def unheard():
            count = finished(self.folder)
            lacking = [t for t, seen in heard.items() if not seen or seen[0].data[3] >= count]
            for topic in ("directive", "observation"):
                if not any(m.data[4] == 1 and m.data[3] < count for m in heard[topic]):
                    lacking.append(f"{topic} with 1")
            return lacking

        spin_until_none(self.probe, unheard)

    def diagnostics(self):
        """Return the values of each status in the latest report."""
        report = self.probe.spin_until(lambda: self.reports, 180)[-1]
        return {each.name: {v.key: v.value for v in each.values} for each in report.status}

    def stop(self, directives):
        # The manager may be gone before its reply arrives.
        self.probe.spin_until(self._stop.service_is_ready)
        self._stop.call_async(Trigger.Request())
        self.probe.spin_until(lambda: directives[-1].data[4] == 3)
        assert [node.wait(60) for node in self._nodes] == [0] * len(LOOP)


def assert_topics(graph, views):
    presence = graph.collect(String, "presence")
    released = [end for name, topics in LOOP.items() for end in loop_endpoints(name, *topics)]
    released += [("visualiser", "out", *view) for view in views]
    assert_endpoints(graph.probe, released, graph.namespace)
    spin_until_none(
        graph.probe, lambda: LOOP.keys() - {json.loads(m.data)["role"] for m in presence}
    )
    assert_shape([json.loads(message.data) for message in presence], [PRESENCE])


def assert_curves(graph, first, best):
    """Held before its second episode, the run has only the first to show."""
    reward, regret, uncertainty = (
        graph.collect(Float64, f"view/{name}") for name in ("reward", "regret", "uncertainty")
    )
    graph.probe.spin_until(lambda: reward and regret and uncertainty, 180)
    assert reward[0].data == first.reward and 0 < uncertainty[-1].data < 1
    assert regret[0].data == pytest.approx(best.value - first.value, abs=1e-5)


def assert_markers(probe, scenes, released):
    shown = set()

    def unseen():
        while scenes:
            for marker in scenes.pop().markers:
                if marker.action == Marker.ADD:
                    assert marker.header.frame_id == "cbmpc_task"
                    shown.add(marker.ns)
        return set(released) - shown

    spin_until_none(probe, unseen)


def assert_body(graph):
    odometry = graph.collect(Odometry, "view/odometry")
    paths = [graph.collect(Path, f"view/{name}") for name in ("flown_path", "planned_path")]
    graph.probe.spin_until(lambda: odometry and all(paths))
    assert {seen[0].header.frame_id for seen in (odometry, *paths)} == {"cbmpc_task"}
    assert odometry[0].child_frame_id == "lab/one/cbmpc_vehicle"


def assert_hints_return(heard):
    """The controller's hint comes back with the directive to prepare the next episode."""
    hints = {m.data[3] + 1: m.data[4:] for m in heard["ready"]}
    for message in heard["directive"]:
        if message.data[4] == 0 and message.data[3] in hints:
            assert message.data[5:] == hints[message.data[3]]


@pytest.mark.parametrize("task", TASKS)
def test_a_graph_has_the_released_topics_layouts_services_and_views(
    task, processes, probe, tmp_path
):
    settings, namespace, lead = TASKS[task]
    overrides = {**settings, "method": "guarded"}
    # Resumed, so that the estimator has an episode to request.
    (first,) = run(load(task, {**overrides, "episodes": 1, "out": tmp_path}))
    graph = Graph(processes, probe, task, {**overrides, "out": tmp_path, "resume": True}, namespace)
    heard = {topic: graph.collect(Float64MultiArray, topic) for topic in TOPICS.split()}
    scenes = graph.collect(MarkerArray, "view/markers")
    assert_topics(graph, VIEWS + DRONE_VIEWS * (task == "drone"))
    if task == "thermal":
        (best,) = run(load(task, {**settings, "episodes": 1, "method": "oracle"}))
        assert_curves(graph, first, best)
    spin_until_none(probe, lambda: [t for t in ("request", "ready", "observation") if not heard[t]])
    assert probe.spin_until(lambda: heard["directive"])[0].data[4] == 0
    assert finished(tmp_path) == 1

    graph.trigger("start")
    graph.hear_all(heard)
    assert_markers(probe, scenes, MARKERS[task])
    graph.trigger("pause")
    statuses = graph.diagnostics()
    for name, keys in DIAGNOSTICS.items():
        assert_has(statuses[f"{lead}: {name}"], keys)
    if task == "drone":
        assert_body(graph)
    graph.stop(heard["directive"])

    assert_layouts(heard, tmp_path)
    assert heard["request"][0].data[3] == 0 and heard["ready"][0].data[3] == 1
    assert_hints_return(heard)
    unbroken = list(run(load(task, {**overrides, "episodes": 2})))
    assert_same_episodes(read_episodes(tmp_path)[:2], unbroken)


def test_sensors_signals_warnings_and_an_adaptive_sample_have_the_released_layouts(
    processes, probe, tmp_path
):
    config = write_yaml(tmp_path / "motor.yaml", MOTOR)
    graph = Graph(processes, probe, config, {"out": tmp_path, "ros.frame": "lab/task"}, "/")
    topics = "directive", "sample", "observation", "command", "record", "episode"
    heard = {topic: graph.collect(Float64MultiArray, topic) for topic in topics}
    warnings = graph.collect(Float64MultiArray, "warnings")
    panels = graph.collect(MarkerArray, "view/panel")
    names = {"state": "speed", "input": "torque", "measurement": "tacho", "signal": "goal"}
    views = {topic: graph.collect(JointState, f"view/{topic}", RELIABLE) for topic in names}
    for part in ("mean", "std", "sample"):
        names[part] = "B[0,0]"
        views[part] = graph.collect(JointState, f"view/parameters/{part}")
    probe.node.create_publisher(Float32, "goal", qos(RELIABLE))
    assert_endpoints(probe, [("plant", "in", "goal", "std_msgs/msg/Float32", RELIABLE)])
    probe.spin_until(lambda: heard["sample"] and views["mean"] and views["std"])
    assert not finished(tmp_path)

    graph.trigger("start")
    graph.hear_all(heard)
    spin_until_none(probe, lambda: [topic for topic, seen in views.items() if not seen])
    graph.trigger("pause")
    assert {topic: seen[0].name for topic, seen in views.items()} == {
        topic: [name] for topic, name in names.items()
    }
    assert [views[topic][0].position[0] for topic in ("signal", "mean", "std")] == [1, 0.3, 0.002]
    assert probe.spin_until(lambda: panels)[0].markers[-1].header.frame_id == "lab/task"

    warned = probe.spin_until(lambda: [message for message in warnings if label(message)])[0]
    assert_shape(label(warned), [{"kind": str, "text": str, "episode": int}])
    assert len(warned.data) == 5 and warned.data[3] > label(warned)[0]["episode"]
    probe.spin_until(lambda: label(warned)[0]["kind"] in graph.diagnostics()["cbmpc: model"])
    graph.stop(heard["directive"])

    assert_layouts(heard, tmp_path, StoredWithSensorsAndSignals)
    first = label(heard["sample"][0])
    assert (first["noise"], first["delay"], first["outlook"][0]) == (None, 0, 0)
    assert_shape(first["outlook"], [NUMBER])
    assert len(first["outlook"]) == 3


def test_a_drone_is_on_tf_where_tf2_msgs_is_installed(processes, probe):
    pytest.importorskip("tf2_msgs.msg")
    processes.node("visualiser", "drone", OPEN_ENDED)
    topics = {"/tf": RELIABLE, "/tf_static": LATCHED}
    kind = "tf2_msgs/msg/TFMessage"
    assert_endpoints(probe, [("visualiser", "out", t, kind, own) for t, own in topics.items()])
