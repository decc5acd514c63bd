"""The nodes as processes, seen over real DDS by a node that knows only the documented layouts."""

import json
import sys

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python
from released.config_keys import GIVEN, KEYS
from released.endpoints import (
    LATCHED,
    RELIABLE,
    assert_endpoints,
    loop_endpoints,
    qos,
    spin_until_none,
)
from released.pins import SMALL, assert_has, assert_shape, meta, query, write_yaml
from std_msgs.msg import Float64, Float64MultiArray, String
from std_srvs.srv import Trigger
from support import finished
from visualization_msgs.msg import Marker, MarkerArray

from cbmpc_ros import load, read_episodes, run

# Node: what it subscribes to, and what it publishes.
LOOP = {
    "episode_manager": (
        ["presence", "request", "sample", "ready", "observation", "record"],
        ["presence", "directive", "episode"],
    ),
    "estimator": (["directive", "episode"], ["presence", "request", "sample"]),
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
    ],
    "thermal": ["temperature", "key", "cooling", "limit", "margin", "figures", "caption"],
}
DIAGNOSTICS = {
    "solver": ["status", "solve time (ms)", "longest solve of the episode (ms)", "solver failures"],
    "deadlines": ["deadline misses", "latency (ms)", "deadline (ms)"],
    "constraints": ["slack", "margin", "nearest constraint", "unsafe episodes"],
    "data": [
        "data age (s)",
        "phase",
        "finished episodes",
        "aborted episodes",
        "episodes not counted",
    ],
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
TASKS = {"drone": {}, "thermal": SMALL}
# The test ends the run, and a busy machine must not.
OPEN_ENDED = {"episodes": 10**6, "ros.autostart": False, "ros.node_timeout": 600.0}


def start(processes, config, overrides, nodes=LOOP, namespace="/"):
    remap = ["-r", f"__ns:={namespace}"]
    return [processes.node(node, config, OPEN_ENDED | overrides, remap) for node in nodes]


def trigger(probe, service):
    assert probe.call(Trigger, service).success


@pytest.mark.parametrize("task", TASKS)
def test_a_graph_in_a_namespace_has_the_released_topics_services_and_views(
    task, processes, probe, tmp_path
):
    def collect(kind, topic):
        return probe.collect(kind, f"/lab/one/cbmpc/{topic}", qos(LATCHED))

    start(processes, task, {**TASKS[task], "out": tmp_path}, namespace="/lab/one")
    scenes, presence = collect(MarkerArray, "view/markers"), collect(String, "presence")
    reports = probe.collect(DiagnosticArray, "/diagnostics", qos(RELIABLE))
    views = VIEWS + DRONE_VIEWS * (task == "drone")
    released = [end for node, topics in LOOP.items() for end in loop_endpoints(node, *topics)]
    assert_endpoints(probe, released + [("visualiser", "out", *view) for view in views], "/lab/one")

    spin_until_none(probe, lambda: LOOP.keys() - {json.loads(m.data)["role"] for m in presence})
    assert_shape([json.loads(message.data) for message in presence], [PRESENCE])

    assert not finished(tmp_path)
    trigger(probe, "/lab/one/cbmpc/start")
    probe.spin_until(lambda: finished(tmp_path) >= 2, 180)
    shown = set()

    def unseen():
        while scenes:
            for marker in scenes.pop().markers:
                if marker.action == Marker.ADD:
                    assert marker.header.frame_id == "cbmpc_task"
                    shown.add(marker.ns)
        return set(MARKERS[task]) - shown

    spin_until_none(probe, unseen)
    trigger(probe, "/lab/one/cbmpc/pause")
    statuses = {status.name: status for status in probe.spin_until(lambda: reports)[-1].status}
    for name, keys in DIAGNOSTICS.items():
        assert_has([value.key for value in statuses[f"cbmpc lab one: {name}"].values], keys)

    if task == "drone":
        odometry = collect(Odometry, "view/odometry")
        paths = [collect(Path, f"view/{name}") for name in ("flown_path", "planned_path")]
        probe.spin_until(lambda: odometry and all(paths))
        assert {seen[0].header.frame_id for seen in (odometry, *paths)} == {"cbmpc_task"}
        assert odometry[0].child_frame_id == "lab/one/cbmpc_vehicle"


def test_the_curves_carry_an_episodes_reward_regret_and_uncertainty(processes, probe, tmp_path):
    # Held before the second episode, the run has only the first to show.
    (first,) = run(load("thermal", {**SMALL, "episodes": 1, "out": tmp_path}))
    (best,) = run(load("thermal", {**SMALL, "episodes": 1, "method": "oracle"}))
    start(processes, "thermal", {**SMALL, "out": tmp_path, "resume": True})
    reward, regret, uncertainty = (
        probe.collect(Float64, f"cbmpc/view/{name}", qos(LATCHED))
        for name in ("reward", "regret", "uncertainty")
    )
    reports = probe.collect(DiagnosticArray, "/diagnostics", qos(RELIABLE))
    probe.spin_until(lambda: reward and regret and uncertainty and reports, 180)
    assert reward[0].data == first.reward and 0 < uncertainty[-1].data < 1
    assert regret[0].data == pytest.approx(best.value - first.value, abs=1e-5)
    assert_has([s.name for s in reports[0].status], [f"cbmpc: {name}" for name in DIAGNOSTICS])


def test_a_drone_is_on_tf_where_tf2_msgs_is_installed(processes, probe):
    pytest.importorskip("tf2_msgs.msg")
    start(processes, "drone", {}, ["visualiser"])
    assert_endpoints(probe, [("visualiser", "out", "/tf", "tf2_msgs/msg/TFMessage", RELIABLE)])


def test_the_plant_publishes_the_sample_for_the_oracle(processes, probe):
    start(processes, "thermal", {**SMALL, "method": "oracle"}, ["plant"])
    assert_endpoints(probe, loop_endpoints("plant", [], ["sample"]))


def values(probe, node, names):
    reply = probe.call(GetParameters, f"/{node}/get_parameters", GetParameters.Request(names=names))
    return dict(zip(names, map(parameter_value_to_python, reply.values), strict=True))


def test_every_node_has_the_released_read_only_parameters(processes, probe, tmp_path):
    config = write_yaml(tmp_path / "bare.yaml", {"task": "thermal"})
    overrides = {**GIVEN, "out": str(tmp_path / "run"), "ros.node_timeout": 600.0, "horizon": 2}
    overrides |= {"ros.autostart": False, "vehicle.hover_thrust": 0.4, "vehicle.prefix": "uav"}
    direct = ["caution.c1:=500.0", "settings.size:=1", "prior.load.std:=0.5", "truth.load:=[3.0]"]
    for node in LOOP:
        processes.node(node, config, overrides, [part for p in direct for part in ("-p", p)])
    released = {
        key: default for key, (default, _) in KEYS.items() if isinstance(default, int | float | str)
    }
    released |= overrides | {"task": "thermal", "caution.c1": 500.0}
    released |= {"config": str(config), "overrides": json.dumps(overrides)}
    # Accepted, but listed only by a run that they bear on: see test/nodes/test_parameters.py.
    idle = "vehicle.", "ros.deadline", "ros.max_misses", "ros.priority", "learning.probe"
    idle += "caution.risk", "caution.max_margin"
    released = {key: value for key, value in released.items() if not key.startswith(idle)}
    for node in LOOP:
        # A node's services come before its parameters, and its topics after them.
        assert_endpoints(probe, loop_endpoints(node, [], ["presence"]))
        names = list(released)
        assert_has(probe.call(ListParameters, f"/{node}/list_parameters").result.names, names)
        # By `repr`, which tells 1 from 1.0 and from True.
        found = values(probe, node, names)
        assert {k: repr(found[k]) for k in names} == {k: repr(released[k]) for k in names}
        request = DescribeParameters.Request(names=names)
        reply = probe.call(DescribeParameters, f"/{node}/describe_parameters", request)
        assert [each.read_only for each in reply.descriptors] == [True] * len(names)
    stored = meta(tmp_path / "run", "setup")["config"]
    assert stored["settings"]["size"] == 1 and stored["prior"]["load"]["std"] == 0.5
    assert stored["truth"] == {"load": [3.0]} and stored["vehicle"]["hover_thrust"] == 0.4


def test_a_node_without_parameters_takes_the_drone(processes, probe):
    code = "from cbmpc_ros.nodes.executables import estimator; estimator()"
    processes.start([sys.executable, "-c", code])
    assert_endpoints(probe, loop_endpoints("estimator", [], ["presence"]))
    found = values(probe, "estimator", ["config", "overrides", "task"])
    assert found == {"config": "drone", "overrides": "{}", "task": "drone"}


class Stored:
    """An episode from the run's tables, and what each topic's data must be after its header."""

    def __init__(self, folder, index):
        (self.row,) = query(folder, f"SELECT * FROM episodes WHERE episode = {index}")
        self.steps = query(folder, f"SELECT * FROM steps WHERE episode = {index} ORDER BY step")
        scalars = "reward", "status", "solve_time", "slack", "latency"
        self.rows = [numbers(step, *scalars, "input", "next_state") for step in self.steps]
        self.states = [numbers(self.row, "start"), *(numbers(s, "next_state") for s in self.steps)]

    def directive(self, data):
        assert data[0] in (0, 1, 2, 3) and np.isfinite(data).all()

    def request(self, data):
        assert not data.size

    def ready(self, data):
        assert np.isfinite(data).all()

    def sample(self, data):
        belief, std = numbers(self.row, "sample", "mean", "std"), numbers(self.row, "std")
        np.testing.assert_array_equal(data[1 : 1 + belief.size], belief)
        root = data[1 + belief.size :].reshape(std.size, int(data[0]))
        # The root leaves out the parameters that move no state.
        lengths = np.linalg.norm(root, axis=1)
        assert lengths[0] > 0
        np.testing.assert_allclose(lengths[lengths > 0], std[lengths > 0])

    def observation(self, data):
        step = int(data[0])
        assert data[1] == (step < len(self.rows)) or (step, data[1]) == (0, 0)
        np.testing.assert_array_equal(data[2:], self.rows[step - 1] if step else self.states[0])

    def command(self, data):
        step = self.steps[int(data[0])]
        np.testing.assert_array_equal(data[1:4], numbers(step, "status", "solve_time", "slack"))
        np.testing.assert_allclose(data[4:], numbers(step, "input"), atol=1e-6)

    def plan(self, data):
        step, count, ahead = data[:3].astype(int)
        size = self.states[0].size
        assert count == len(self.states) - step
        np.testing.assert_allclose(data[3 : 3 + size], self.states[step], atol=1e-6)
        # Both tasks happen to have as many state constraints as states.
        margins = data[3 + count * size :].reshape(ahead, -1)
        assert margins.shape == (count - 1, size) and (margins > 0).all() and (margins <= 1).all()

    def record(self, data):
        head = numbers(self.row, "final_reward", "mean_reward", "start")
        np.testing.assert_array_equal(data, np.concatenate([[len(self.rows)], head, *self.rows]))

    episode = record


def numbers(row, *columns):
    values = [row[column] for column in columns]
    return np.concatenate(
        [np.frombuffer(v, "<f8") if isinstance(v, bytes) else np.array([v], float) for v in values]
    )


@pytest.mark.parametrize("task", TASKS)
def test_live_messages_decoded_by_the_released_layout_equal_the_stored_run(
    task, processes, probe, tmp_path
):
    # Resumed, so that the estimator has an episode to request.
    overrides = {**TASKS[task], "method": "guarded", "out": tmp_path}
    list(run(load(task, {**overrides, "episodes": 1})))
    heard = {
        t: probe.collect(Float64MultiArray, f"cbmpc/{t}", qos(LATCHED)) for t in TOPICS.split()
    }
    loop = ["episode_manager", "estimator", "controller", "plant"]
    stop = probe.node.create_client(Trigger, "cbmpc/stop")
    nodes = start(processes, task, {**overrides, "resume": True}, loop)
    spin_until_none(probe, lambda: [t for t in ("request", "ready", "observation") if not heard[t]])
    assert probe.spin_until(lambda: heard["directive"])[0].data[4] == 0
    trigger(probe, "cbmpc/start")

    # A publisher keeps only its last message, so go on until every topic has been heard.
    def unheard():
        count = finished(tmp_path)
        lacking = [topic for topic, seen in heard.items() if not seen or seen[0].data[3] >= count]
        for topic, step in (("directive", 1), ("observation", 1)):
            if not any(m.data[4] == step and m.data[3] < count for m in heard[topic]):
                lacking.append(f"{topic} with {step}")
        return lacking

    spin_until_none(probe, unheard)
    # The manager may be gone before its reply arrives.
    probe.spin_until(stop.service_is_ready)
    stop.call_async(Trigger.Request())
    probe.spin_until(lambda: heard["directive"][-1].data[4] == 3)
    assert [node.wait(60) for node in nodes] == [0] * len(loop)

    stored = [Stored(tmp_path, episode.index) for episode in read_episodes(tmp_path)]
    run_number = meta(tmp_path, "run")
    for topic, messages in heard.items():
        for message in messages:
            version, number, attempt, episode = message.data[:4]
            assert (version, number) == (1, run_number) and attempt.is_integer()
            if episode < len(stored):
                getattr(stored[int(episode)], topic)(np.array(message.data[4:]))
                if topic in ("record", "episode"):
                    assert message.layout.dim[0].label == "complete"
    assert heard["request"][0].data[3] == 0 and heard["ready"][0].data[3] == 1
    # The controller's hint comes back with the directive to prepare the next episode.
    hints = {m.data[3] + 1: m.data[4:] for m in heard["ready"]}
    for message in heard["directive"]:
        if message.data[4] == 0 and message.data[3] in hints:
            assert message.data[5:] == hints[message.data[3]]
