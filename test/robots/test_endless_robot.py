"""A robot whose task has no end, ends on a condition, or filters another controller's commands."""

import runpy
import shutil
import sys

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from robots.rig import GAIN, HOMING, SAFE, START, constant, silent
from std_srvs.srv import Trigger
from support import ROOT

from cbmpc_ros import InputError, load, read_episodes
from cbmpc_ros.mpc.backends import Backends
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.mpc.loaded import with_loads
from cbmpc_ros.nodes.protocol.messages import latched
from cbmpc_ros.plants.robot.checks import check_robot
from cbmpc_ros.plants.robot.supervisor import RobotStage

BASE = ROOT / "examples" / "base"
ENDLESS = {"task": {"steps": None}, "horizon": 5, "stretch": 1.0}
JOYSTICK = {"proposal": {"turn": {"topic": "joy_vel", "field": "angular.z", "scale": 2}}}
ENDING = """
from cbmpc_ros import Task

def build():
    task = Task("base", states=["heading", "hidden"], inputs=["turn"], dt=0.1, steps=30)
    task.set_dynamics([task["heading"] + 0.1 * task.u, 0.5 * task["hidden"]], noise=0.005)
    task.set_measurements({"heading": task["heading"]}, noise=0.001)
    task.set_cost(stage=task.u**2)
    task.end_when(task[%r] > task.signal("goal", 3.5))
    task.bound("turn", -1, 1)
    task.set_start([3, 0])
    return task
"""
MEASURED = {"states": {}, "measurements": {"heading": {"topic": "odom", "field": "yaw"}}}


def test_the_robot_does_not_notice_a_boundary(running):
    robot = running(**ENDLESS)
    sent = len(robot.turns)
    robot.until(lambda: len(robot.traces) == 3)
    assert set(robot.turns[sent:]) == {1.0} and robot.stages[-1] is RobotStage.RUNNING
    assert [(trace.first, trace.goes_on) for trace in robot.traces] == [
        (k, True) for k in (0, 10, 20)
    ]
    headings = np.concatenate([trace.states[:-1, 0] for trace in robot.traces])
    np.testing.assert_allclose(np.diff(headings)[1:], 0.1 * GAIN, atol=1e-9)
    assert not robot.warnings

    robot.may_go_on = False
    robot.until(lambda: len(robot.traces) == 4)
    assert robot.stage is RobotStage.WAITING and robot.turns[-1] == SAFE


def test_missed_commands_count_on_over_a_boundary(running):
    robot = running(**ENDLESS)
    robot.policy = silent
    robot.until(lambda: not robot.supervisor.in_episode)
    assert robot.outcomes == ["complete", "complete", "controller silent"]


def test_an_episode_ends_on_its_condition(rig):
    robot = rig(MEASURED, ENDING % "heading", signals={"goal": 3.5})
    robot.policy = constant(1.0)
    robot.begin()
    robot.until(lambda: robot.traces)
    (trace,) = robot.traces
    assert trace.is_final and START < trace.measurements[-2, 0] <= 3.5 < trace.measurements[-1, 0]
    assert robot.turns[-1] == SAFE


def test_a_condition_on_a_state_that_is_not_measured_is_refused(rig):
    with pytest.raises(InputError, match=r"line \d+: .*condition that needs 'hidden'"):
        check_robot(rig(MEASURED, ENDING % "hidden").setup)


def test_a_proposal_counts_only_while_it_is_fresh_and_a_number(rig):
    robot = rig(JOYSTICK, **ENDLESS)
    robot.readings.missing.add("joy_vel")
    robot.begin(3)

    def proposal():
        values, fault = robot.supervisor.proposal()
        return values.tolist(), fault

    assert proposal() == ([SAFE], "nothing publishes /joy_vel")
    assert "nothing publishes /joy_vel" in robot.status.line
    robot.extra["proposal.turn"] = 0.3
    robot.tick()
    assert proposal() == ([0.6], "") and not robot.status.line
    robot.extra["proposal.turn"] = np.nan
    robot.tick()
    assert proposal()[0] == [SAFE] and "NaN" in proposal()[1]
    robot.extra["proposal.turn"] = -0.3
    robot.tick()
    del robot.extra["proposal.turn"]
    robot.wait(0.5)
    assert proposal() == ([-0.6], "")
    robot.wait(0.2)
    assert proposal()[0] == [SAFE] and "for 0.6 s" in robot.status.facts["proposal"]
    assert robot.supervisor.in_episode


def test_a_position_that_is_held_for_a_stale_proposal_does_not_follow_its_own_sag(rig):
    inputs = {"turn": {"topic": "cmd_vel", "field": "twist.angular.z", "safe": "last"}}
    holding = HOMING.replace("-5 * task.x", "task.x - 3")
    robot = rig(JOYSTICK | {"inputs": inputs}, holding)
    robot.policy = lambda step, state: Command(robot.supervisor.proposal()[0])
    robot.extra["proposal.turn"] = 0.1
    robot.begin(3)
    del robot.extra["proposal.turn"]
    robot.until(lambda: robot.supervisor.proposal()[1])
    robot.wait(0.2)
    held = robot.turns[-1]
    heading = robot.heading
    robot.wait(1.0)
    assert robot.supervisor.in_episode and robot.heading > heading + 0.05
    assert robot.turns[-1] == held == pytest.approx(heading - 3, abs=0.05)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("cmd_vel_wanted", "/cmd_vel", "is also where the commands go"),
        ("    wanted_turn: {topic: cmd_vel_wanted, field: angular.z}\n", "", "wanted_turn must be"),
        ("  proposal:\n    wanted_speed", "  proposal:\n    speed", "Did you mean 'wanted_speed'"),
    ],
)
def test_a_mistake_in_the_proposals_is_named_with_its_line(tmp_path, old, new, expected):
    shutil.copytree(BASE, tmp_path, dirs_exist_ok=True)
    config = tmp_path / "robot.yaml"
    config.write_text(config.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"robot.yaml, line \d+: .*{expected}"):
        check_robot(load(config))


def test_a_task_without_a_cost_needs_proposals():
    with pytest.raises(InputError, match="can only filter"):
        check_robot(load(BASE / "robot.yaml", {"robot.proposal": {}}))


@pytest.mark.slow
def test_the_base_is_kept_off_an_obstacle_that_its_joystick_drives_at(tmp_path, processes, probe):
    # A busy machine may hold any process up, which is not what this test is about.
    patient = {"robot.timeout": 1.0, "ros.max_misses": 20, "ros.visualiser": False, "stretch": 2.0}
    setup = load(BASE / "robot.yaml", patient)
    Backends(with_loads(setup.model), setup.config, setup.method)
    base = processes.start([sys.executable, BASE / "simulated_base.py"], fresh=True)
    flags = [f"--set={key}={value}" for key, value in patient.items()]
    process = processes.cbmpc("run", BASE / "robot.yaml", "--out", tmp_path / "run", *flags)
    said = probe.collect(DiagnosticStatus, "cbmpc/filter", latched(100))
    commands = probe.collect(Twist, "cmd_vel", 100)
    odometry = probe.collect(Odometry, "odom", qos_profile_sensor_data)
    joystick = probe.node.create_publisher(Twist, "cmd_vel_wanted", 1)

    def facts():
        return {entry.key: entry.value for status in said[-1:] for entry in status.values}

    def drive(speed, until):
        wanted = Twist()
        wanted.linear.x = speed
        probe.spin_until(lambda: joystick.publish(wanted) or until())

    probe.spin_until(lambda: facts().get("cause") == "stale")
    assert {command.linear.x for command in commands} == {0}
    drive(0.25, lambda: odometry[-1].pose.pose.position.x > 0.2 and commands[-1].linear.x == 0.25)
    drive(1.0, lambda: facts()["limit"] == "obstacle 0")
    steps = int(facts()["steps"])
    drive(1.0, lambda: int(facts()["steps"]) > steps + 30)
    probe.spin_until(lambda: facts()["cause"] == "stale" and commands[-1].linear.x == 0)
    assert probe.call(Trigger, "cbmpc/stop").success and process.wait(60) == 0

    x, y, radius = runpy.run_path(BASE / "wheels.py")["OBSTACLES"][0]
    places = np.array([(own.pose.pose.position.x, own.pose.pose.position.y) for own in odometry])
    assert 0 < np.hypot(*(places - (x, y)).T).min() - radius - 0.2 < 0.3
    episodes = read_episodes(tmp_path / "run")
    assert "hit something" not in base.output and not any(e.unsafe for e in episodes)
    assert len(episodes) > 2 and all(episode.trace.goes_on for episode in episodes[:-1])
    assert episodes[-1].sample.mean[2] == pytest.approx(0.9, abs=0.1)
