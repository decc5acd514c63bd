"""The shipped RViz layouts against a live run. RViz itself is not needed, and not run."""

import math

import pytest
import yaml
from nav_msgs.msg import Odometry, Path
from rclpy.expand_topic_name import expand_topic_name
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy
from support import ROOT
from viewing import assert_rviz_accepts
from visualization_msgs.msg import Marker, MarkerArray

from cbmpc_ros import InputError, Scene, load
from cbmpc_ros.nodes.views.default_scene import DefaultScene
from cbmpc_ros.scene.layout import layout_file

TYPES = {
    "rviz_default_plugins/MarkerArray": MarkerArray,
    "rviz_default_plugins/Odometry": Odometry,
    "rviz_default_plugins/Path": Path,
}
HISTORY = {"Keep Last": HistoryPolicy.KEEP_LAST}
RELIABILITY = {"Reliable": ReliabilityPolicy.RELIABLE, "Best Effort": ReliabilityPolicy.BEST_EFFORT}
DURABILITY = {
    "Transient Local": DurabilityPolicy.TRANSIENT_LOCAL,
    "Volatile": DurabilityPolicy.VOLATILE,
}
DRONE = {
    *("box", "margin", "belief", "uncertainty", "site labels", "target"),
    *("wind", "earlier", "vehicle", "caption"),
}
THERMAL = {"temperature", "cooling", "limit", "margin", "key", "figures", "caption"}
CHARTS = {"axes", "titles", "values", "limit", "earlier", "episode", "caption"}
PANEL = {"alarm", "learning", "solver", "legend"}


def manager(path):
    return yaml.safe_load(path.read_text())["Visualization Manager"]


def is_whole(message, parts):
    if isinstance(message, MarkerArray):
        shown = {marker.ns for marker in message.markers if marker.action == Marker.ADD}
        return shown >= parts or shown >= PANEL
    return isinstance(message, Odometry) or len(message.poses) > 1


@pytest.mark.parametrize(
    ("task", "settings", "parts", "count"),
    [
        ("drone", [], DRONE, 5),
        ("thermal", ["--set", "settings.size=3"], THERMAL, 2),
        (ROOT / "examples/heater.yaml", [], CHARTS, 2),
    ],
    ids=["drone", "thermal", "heater"],
)
def test_every_display_gets_its_type_qos_and_frame_from_a_run_in_a_namespace(
    task, settings, parts, count, processes, probe, tmp_path
):
    model = load(task).model
    layout = manager(layout_file(model.scene and model.scene(model)))
    processes.cbmpc(
        *("run", task, "--episodes", 100_000, "--out", tmp_path / "run"),
        *("--set", "ros.namespace=/lab/one", *settings),
    )
    displays = []
    for display in layout["Displays"]:
        kind = TYPES[display["Class"]]
        # The default layout's paths are for a scene with a body.
        if model.scene or kind is MarkerArray:
            topic = display["Topic"]
            qos = QoSProfile(
                depth=topic["Depth"],
                history=HISTORY[topic["History Policy"]],
                reliability=RELIABILITY[topic["Reliability Policy"]],
                durability=DURABILITY[topic["Durability Policy"]],
            )
            name = expand_topic_name(topic["Value"], "rviz", "/lab/one")
            displays.append((name, kind, qos, probe.collect(kind, name, qos)))
    assert len(displays) == count

    probe.spin_until(lambda: all(any(is_whole(m, parts) for m in d[-1]) for d in displays), 120)

    frame = layout["Global Options"]["Fixed Frame"]
    for name, kind, qos, messages in displays:
        (publisher,) = probe.spin_until(lambda n=name: probe.node.get_publishers_info_by_topic(n))
        assert publisher.topic_type == f"{kind.__module__.split('.')[0]}/msg/{kind.__name__}"
        offered = publisher.qos_profile
        assert (offered.reliability, offered.durability) == (qos.reliability, qos.durability)
        for message in messages:
            stamped = message.markers if kind is MarkerArray else [message]
            stamped = [*stamped, *getattr(message, "poses", [])]
            assert {part.header.frame_id for part in stamped} == {frame}
            if kind is MarkerArray:
                assert_rviz_accepts(message.markers)


@pytest.mark.parametrize("task", ["drone", "thermal", "task"])
def test_a_shipped_layout_has_its_scenes_camera(task):
    model = load("drone" if task == "task" else task).model
    scene = DefaultScene(model) if task == "task" else model.scene(model)
    assert layout_file(scene) == ROOT / "config" / f"{task}.rviz"


def test_a_users_scene_gets_the_default_layout_with_its_camera_and_the_runs_frame():
    scene = Scene(None)
    scene.camera = {"focus": (1, 2, 3), "height": 10, "yaw": 0, "pitch": 0}
    layout = manager(layout_file(scene, "lab/task"))
    assert layout["Displays"] == manager(ROOT / "config/task.rviz")["Displays"]
    assert layout["Global Options"]["Fixed Frame"] == "lab/task"
    view = layout["Views"]["Current"]
    # The picture's middle is right of the scene's, since the panel stands there.
    assert view["Focal Point"] == {"X": 1, "Y": 4.4, "Z": 3}
    assert 2 * view["Distance"] * math.tan(math.pi / 8) == pytest.approx(10, abs=1e-3)


def test_a_users_layout_without_a_camera_is_opened_as_it_is(tmp_path):
    scene = Scene(None)
    scene.layout = tmp_path / "own.rviz"
    scene.layout.write_text("Visualization Manager: {Global Options: {Fixed Frame: map}}")
    assert layout_file(scene) == layout_file(scene, "lab/task") == scene.layout


@pytest.mark.parametrize(
    ("camera", "layout", "message"),
    [
        ({"height": 0}, None, "a height above 0"),
        ({"pitch": 30}, None, "a pitch in radians"),
        ({"focus": (0, 0)}, None, "focus has shape"),
        ({}, ROOT / "absent.rviz", "Cannot read the layout"),
        ({"height": 2}, ROOT / "config/drone.yaml", "not an RViz config"),
    ],
)
def test_a_bad_camera_or_layout_is_explained(camera, layout, message):
    scene = Scene(None)
    scene.camera, scene.layout = camera, layout
    with pytest.raises(InputError, match=message):
        layout_file(scene)
