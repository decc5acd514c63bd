"""The shipped RViz layouts against a live run. RViz itself is not needed, and not run."""

import math

import pytest
import yaml
from nav_msgs.msg import Odometry, Path
from rclpy.expand_topic_name import expand_topic_name
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy
from support import ROOT
from visualization_msgs.msg import Marker, MarkerArray

TYPES = {
    "rviz_default_plugins/Grid": None,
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


def is_whole(message, parts):
    if isinstance(message, MarkerArray):
        return {marker.ns for marker in message.markers if marker.action == Marker.ADD} == parts
    return isinstance(message, Odometry) or len(message.poses) > 1


def assert_rviz_accepts(markers):
    """The conditions on which RViz reports an error, or draws nothing."""
    assert len({(marker.ns, marker.id) for marker in markers}) == len(markers)
    for marker in (marker for marker in markers if marker.action == Marker.ADD):
        scale, turn, count = marker.scale, marker.pose.orientation, len(marker.points)
        for point in (marker.pose.position, scale, *marker.points):
            assert math.isfinite(point.x + point.y + point.z)
        assert math.hypot(turn.x, turn.y, turn.z, turn.w) == pytest.approx(1)
        assert len(marker.colors) in (0, count)
        assert all(colour.a > 0 for colour in (marker.color, *marker.colors))
        assert scale.x > 0
        if marker.type == Marker.LINE_LIST:
            assert count and count % 2 == 0
        elif marker.type == Marker.LINE_STRIP:
            assert count > 1
        elif marker.type == Marker.ARROW:
            assert count == 2 and marker.points[0] != marker.points[1]
        elif marker.type == Marker.TEXT_VIEW_FACING:
            assert scale.z > 0 and marker.text.strip() and marker.text.isascii()
        else:
            assert scale.y > 0 and scale.z > 0


@pytest.mark.parametrize(
    ("task", "settings", "parts", "count"),
    [("drone", [], DRONE, 4), ("thermal", ["--set", "settings.size=3"], THERMAL, 1)],
    ids=["drone", "thermal"],
)
def test_every_display_gets_its_type_qos_and_frame_from_a_run_in_a_namespace(
    task, settings, parts, count, processes, probe, tmp_path
):
    layout = yaml.safe_load((ROOT / "config" / f"{task}.rviz").read_text())["Visualization Manager"]
    processes.cbmpc(
        *("run", task, "--episodes", 100_000, "--out", tmp_path / "run"),
        *("--set", "ros.namespace=/lab/one", *settings),
    )
    displays = []
    for display in layout["Displays"]:
        assert display["Enabled"]
        if kind := TYPES[display["Class"]]:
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
