"""The robot's node, over real DDS. The test is the robot, the manager and the controller."""

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import TwistStamped
from released.endpoints import LATCHED, RELIABLE, assert_endpoints, loop_endpoints, qos
from released.pins import assert_has, write_yaml
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64, Float64MultiArray
from std_srvs.srv import SetBool, Trigger

pytestmark = pytest.mark.slow

# A step is so long that no deadline comes.
ARM = {
    "states": ["angle"],
    "inputs": ["turn"],
    "dt": 600.0,
    "steps": 3,
    "A": {"mean": 1},
    "B": {"mean": 0.1, "std": 0.03},
    "noise": 0.01,
    "start": 2.0,
    "cost": {"stage": {"angle": {"weight": 1}}},
    "bounds": {"turn": {"lower": -1, "upper": 1}},
}
ANGLE = {
    "topic": "joint_states",
    "type": "sensor_msgs/JointState",
    "joint": "elbow",
    "field": "position",
    "scale": 2,
    "offset": 1,
    "timeout": 600,
    "shared": True,
}
TURN = {
    "topic": "cmd_vel",
    "type": "geometry_msgs/TwistStamped",
    "field": "twist.angular.z",
    "scale": 0.5,
    "offset": 0.25,
    "safe": 0,
}
DRIVEN = {
    "states": {"angle": ANGLE},
    "inputs": {"turn": TURN},
    "constants": {"cmd_vel": {"header.frame_id": "base_link"}},
    "start_tolerance": {"angle": 0.1},
}
# The keys that the other leaves out.
DRY = {
    "dry_run": True,
    "measurements": {"encoder": ANGLE},
    "signals": {"goal": "goal"},
    "reward": "earned",
    "terminal_reward": "prize",
    "inputs": {"turn": TURN},
    "switch": {"topic": "switch", "timeout": 600},
    "reset": "service",
    "reset_service": "reset",
    "reset_request": {"data": True},
}
SENSED_ARM = ARM | {
    "measurements": {"encoder": {"terms": {"angle": 1}, "noise": 0.01}},
    "cost": {"stage": {"angle": {"weight": 1, "target": "goal"}}},
    "reward": {"stage": {"angle": 1}, "terminal": {"angle": 1}, "noise": 0.1},
}
OWN = [
    ("robot", "out", "cbmpc/robot/status", "diagnostic_msgs/msg/DiagnosticStatus", LATCHED),
    *loop_endpoints("robot", ["directive", "command"], ["presence", "observation", "record"]),
    *loop_endpoints("robot", [], ["clearance"]),
]


def write_config(path, settings, robot, **more):
    config = {"task": "linear", "settings": settings, "plant": "robot", "robot": robot, **more}
    return write_yaml(path, config)


def test_a_robot_has_the_released_mapping_topics_services_and_stages(processes, probe, tmp_path):
    processes.node("robot", write_config(tmp_path / "arm.yaml", ARM, DRIVEN))
    joints = probe.node.create_publisher(JointState, "joint_states", qos(RELIABLE))
    reading = JointState(name=["wrist", "elbow"], position=[9.0, 0.5])
    probe.node.create_timer(0.02, lambda: joints.publish(reading))
    sent = probe.collect(TwistStamped, "cmd_vel", qos(RELIABLE))
    statuses = probe.collect(DiagnosticStatus, "cbmpc/robot/status", qos(LATCHED))
    observations = probe.collect(Float64MultiArray, "cbmpc/observation", qos(LATCHED))
    records = probe.collect(Float64MultiArray, "cbmpc/record", qos(LATCHED))
    directives = probe.node.create_publisher(Float64MultiArray, "cbmpc/directive", qos(LATCHED, 1))
    commands = probe.node.create_publisher(Float64MultiArray, "cbmpc/command", qos(LATCHED, 1))
    header = [1.0, 7.0, 1.0, 0.0]
    directives.publish(Float64MultiArray(data=[*header, 0.0]))
    assert_endpoints(probe, OWN)

    def facts():
        return {value.key: value.value for value in statuses[-1].values}

    probe.spin_until(lambda: statuses and "cbmpc/robot/enable" in facts()["advice"])
    assert_has(facts(), ["advice", "readings", "inputs"])
    assert statuses[-1].message == "waiting" and not sent
    assert probe.call(SetBool, "cbmpc/robot/enable", SetBool.Request(data=True)).success
    assert probe.call(Trigger, "cbmpc/robot/ready").success
    probe.spin_until(lambda: statuses[-1].message == "ready" and observations and sent)
    assert list(observations[0].data) == [*header, 0, 0, 2.0]
    assert (sent[0].twist.angular.z, sent[0].header.frame_id) == (-0.5, "base_link")

    directives.publish(Float64MultiArray(data=[*header, 1.0]))
    probe.spin_until(lambda: statuses[-1].message == "running" and observations[-1].data[5])
    commands.publish(Float64MultiArray(data=[*header, 0.0, 0.0, 0.001, 0.0, 0.75]))
    probe.spin_until(lambda: sent[-1].twist.angular.z == 1.0)
    assert probe.call(SetBool, "cbmpc/robot/enable", SetBool.Request(data=False)).success
    assert probe.spin_until(lambda: records)[0].layout.dim[0].label == "disabled"
    probe.spin_until(lambda: sent[-1].twist.angular.z == -0.5)


def test_a_dry_run_reads_every_released_source_and_shows_its_commands(processes, probe, tmp_path):
    config = write_config(tmp_path / "arm.yaml", SENSED_ARM, DRY, signals={"goal": 0})
    processes.node("robot", config, {}, ["-r", "__ns:=/lab"])
    sources = dict.fromkeys(["goal", "earned", "prize", "switch"], Float64)
    sources["joint_states"] = JointState
    for topic, kind in sources.items():
        probe.node.create_publisher(kind, f"/lab/{topic}", qos(RELIABLE))
    shown = "cbmpc/robot/dry_run/cmd_vel", "geometry_msgs/msg/TwistStamped", RELIABLE
    assert_endpoints(probe, [*OWN, ("robot", "out", *shown)], "/lab")
    probe.spin_until(lambda: all(probe.node.count_subscribers(f"/lab/{t}") for t in sources))
    assert not probe.node.count_publishers("/lab/cmd_vel")
