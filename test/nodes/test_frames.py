"""A run's frames in TF."""

import numpy as np
import pytest
import rclpy
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from std_msgs.msg import Header
from viewing import HOVER, TAG, Loop, xyz

from cbmpc_ros import InputError, load
from cbmpc_ros.config.schema import Config
from cbmpc_ros.nodes.protocol.messages import Observation, latched
from cbmpc_ros.nodes.views.frames import Frames
from cbmpc_ros.plants.vehicle.frames import read_odometry
from cbmpc_ros.scene.sheet import Sheet

ORIGIN = 10.0, -20.0, 3.0


def frames(probe, namespace="/", ros=None, plant="vehicle", **vehicle):
    config = Config(
        task="flight", plant=plant, ros=ros or {}, vehicle={"origin": ORIGIN, **vehicle}
    )
    node = rclpy.create_node("visualiser", namespace=namespace, context=probe.context)
    found = Frames(node, config, Sheet())
    found.on_odometry(Odometry(header=Header(frame_id="odom"), child_frame_id="base_link"))
    node.destroy_node()
    return found.static


def parents(transforms):
    return {each.child_frame_id: each.header.frame_id for each in transforms}


def test_only_a_frame_of_the_runs_own_gets_a_parent(probe):
    own = {"frame": "uav/task"}
    for arguments, child, parent in [
        ({}, "cbmpc_task", "odom"),
        ({"stack": "mavlink"}, "cbmpc_task", "map"),
        ({"ros": {"parent_frame": "room"}}, "cbmpc_task", "room"),
        ({"plant": "simulation"}, "cbmpc_task", None),
        ({"plant": "simulation", "ros": {"parent_frame": "room"}}, "cbmpc_task", "room"),
        ({"ros": {"frame": "odom"}}, "odom", None),
        ({"namespace": "/uav"}, "cbmpc_task", None),
        ({"namespace": "/uav", "ros": {"parent_frame": "room"}}, "cbmpc_task", None),
        ({"namespace": "/uav", "ros": own}, "uav/task", "odom"),
        ({"namespace": "/uav", "ros": own, "stack": "px4"}, "uav/task", "uav/map"),
    ]:
        panel = "uav/" * ("namespace" in arguments) + "cbmpc_panel"
        expected = {panel: child} | ({child: parent} if parent else {})
        assert parents(frames(probe, **arguments).values()) == expected, arguments


@pytest.mark.parametrize("axes", ["enu", "ned"])
def test_the_transform_puts_the_tasks_position_where_the_stack_has_it(probe, axes):
    reported, still = [12.0, 5.0, -1.5], [0, 0, 0]
    odometry = read_odometry(
        1.0, reported, [1, 0, 0, 0], still, still, ned=axes == "ned", linear_twist="body"
    )
    tie = frames(probe, axes=axes)["cbmpc_task"].transform
    turn = Rotation.from_quat([*xyz(tie.rotation), tie.rotation.w])
    in_task = odometry.position - ORIGIN
    np.testing.assert_allclose(xyz(tie.translation) + turn.apply(in_task), reported)


def test_a_name_that_tf_would_refuse_is_an_error():
    with pytest.raises(InputError, match=r"ros\.frame"):
        load("drone", {"ros.frame": "/my frame"})


def test_two_vehicles_hang_from_their_own_odometry_frames(processes, probe):
    message = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs is not installed").TFMessage
    fixed = probe.collect(message, "/tf_static", latched(10))
    moving = probe.collect(message, "/tf", 100)
    publishers = {}
    for name in ("one", "two"):
        overrides = {"plant": "vehicle", "ros.frame": f"{name}/task"}
        processes.node("visualiser", "flight", overrides, ["-r", f"__ns:=/{name}"])
        publishers[name] = probe.node.create_publisher(Odometry, f"/{name}/vehicle/odometry", 1)
        Loop(probe, f"/{name}/").send(Observation(TAG, 0, False, np.pad(HOVER, (0, 3))))

    def edges():
        for name, publisher in publishers.items():
            publisher.publish(Odometry(header=Header(frame_id=f"{name}/odom")))
        transforms = [each for sent in fixed + moving for each in sent.transforms]
        return {(each.header.frame_id, each.child_frame_id) for each in transforms}

    probe.spin_until(lambda: len(edges()) >= 6)
    assert edges() == {
        (f"{name}/{parent}", f"{name}/{child}")
        for name in publishers
        for parent, child in (("odom", "task"), ("task", "cbmpc_vehicle"), ("task", "cbmpc_panel"))
    }
    probe.spin_until(lambda: not any(p.get_subscription_count() for p in publishers.values()))
