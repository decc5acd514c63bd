"""A wheeled base with odometry and cmd_vel, whose clock the test turns, over real DDS."""

import time
from contextlib import contextmanager

import numpy as np
import pytest
import rclpy
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.qos import QoSProfile, qos_profile_sensor_data
from rclpy.time import Time
from robots.rig import BUTTON, GAIN, SAFE, START, TICK, YAW, base_config
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Joy
from std_msgs.msg import Float32, Float64MultiArray, String
from std_srvs.srv import SetBool, Trigger
from support import finished, steps_stored

from cbmpc_ros import load, read_episodes
from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.plant import PlantNode
from cbmpc_ros.nodes.protocol.messages import PRESENCE, Observation, latched
from cbmpc_ros.nodes.robot import RobotNode

UNATTENDED = {"enable": "always", "reset": "none"}


class Base:
    """It turns on the spot."""

    def __init__(self, probe, processes, folder, kind=TwistStamped, qos=1):
        self.probe = probe
        self.processes = processes
        self.folder = folder
        node = probe.node
        self.run = None
        self.time = 100.0
        self.heading = START
        self.ticks_a_sample = 1
        self.button = None
        self.commands = probe.collect(kind, "cmd_vel", qos)
        self.statuses = probe.collect(DiagnosticStatus, "cbmpc/robot/status", latched())
        self.field = "twist.angular.z" if kind is TwistStamped else "angular.z"
        self.clock = node.create_publisher(Clock, "/clock", 1)
        self.odometry = node.create_publisher(Odometry, "odom", qos_profile_sensor_data)
        self.joy = node.create_publisher(Joy, "joy", 1)
        self.power = node.create_publisher(Float32, "power", 1)
        self.goal = node.create_publisher(Float32, "goal", latched())
        self.goal.publish(Float32(data=250.0))

    def start(self, robot=None, task=None, **values):
        config = base_config(self.folder, robot, task, self.field, **values)
        self.run = self.processes.cbmpc("run", config, "--out", self.folder)

    @property
    def turns(self):
        return [getattr(command, "twist", command).angular.z for command in self.commands]

    @property
    def advice(self):
        return self.statuses[-1].values[0].value if self.statuses else ""

    def tick(self):
        self.time += TICK
        self.heading += TICK * GAIN * (self.turns[-1] if self.commands else 0)
        stamp = Time(nanoseconds=round(self.time * 1e9)).to_msg()
        self.clock.publish(Clock(clock=stamp))
        if round(self.time / TICK) % self.ticks_a_sample == 0:
            message = Odometry()
            message.header.stamp = stamp
            q = message.pose.pose.orientation
            q.z = np.sin(self.heading / 2)
            q.w = np.cos(self.heading / 2)
            self.odometry.publish(message)
            self.power.publish(Float32(data=2 * self.heading))
        if self.button is not None:
            self.joy.publish(Joy(buttons=[0, self.button]))
        end = time.monotonic() + 0.015
        while time.monotonic() < end:
            self.probe.executor.spin_once(0.003)

    def until(self, condition):
        end = time.monotonic() + 90
        while not condition():
            alive = self.run is None or self.run.poll() is None
            assert (time.monotonic() < end and alive) or condition(), self.advice
            self.tick()

    def wait(self, seconds):
        end = self.time + seconds
        self.until(lambda: self.time > end)

    def call(self, kind, name, **fields):
        client = self.probe.node.create_client(kind, f"cbmpc/robot/{name}")
        self.until(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.until(future.done)
        self.probe.node.destroy_client(client)
        return future.result()

    def moving(self):
        return self.commands and self.turns[-1] > 0.9

    def ended(self):
        self.until(lambda: self.run.poll() is not None)
        return self.run.returncode


@pytest.fixture
def base(probe, processes, tmp_path):
    return Base(probe, processes, tmp_path)


def test_it_moves_only_when_enabled_and_placed_and_reads_yaw_signals_and_reward(base):
    reward = {"stage": {"heading": {"mean": 1, "std": 1}}, "noise": 0.05}
    base.start({"reward": "power"}, {"reward": reward}, episodes=2)
    base.until(lambda: "enable the robot" in base.advice)
    base.until(lambda: "Waiting: enable the robot" in base.run.output)
    assert not base.commands
    assert base.call(SetBool, "enable", data=True).success
    base.until(lambda: finished(base.folder) == 1 and "put the robot at" in base.advice)
    base.wait(0.5)
    assert base.turns[-1] == SAFE and finished(base.folder) == 1
    base.heading = 3.0
    assert base.call(Trigger, "ready").success
    assert base.ended() == 0
    assert base.turns[-1] == SAFE
    assert 100 < base.commands[-1].header.stamp.sec <= base.time
    first, second = read_episodes(base.folder)
    headings = first.trace.states[:, 0]
    # Through π, where the yaw wraps.
    assert headings[0] < np.pi < 3.5 < np.nanmax(headings) and set(first.trace.signals.flat) == {25}
    assert np.nanmedian(np.abs(first.trace.rewards - 2 * headings[:-1])) < 0.01
    assert second.sample.mean[0] == pytest.approx(0.1 * GAIN, rel=0.15)


def test_a_button_a_slow_measurement_and_the_clocks_pause_and_jump_reach_the_supervisor(
    probe, processes, tmp_path
):
    base = Base(probe, processes, tmp_path, Twist, qos_profile_sensor_data)
    base.button = 1
    base.ticks_a_sample = 15
    sensors = {"states": {}, "measurements": {"heading": YAW | {"timeout": 2}}}
    task = {"measurements": {"heading": {"noise": 0.01}}}
    base.start(sensors | {"switch": BUTTON, "reset": "none"}, task, episodes=2)
    base.until(lambda: "from off to on" in base.advice)
    assert not base.commands and not base.call(SetBool, "enable", data=True).success
    base.button = 0
    base.wait(0.2)
    base.button = 1
    seen = probe.collect(Float64MultiArray, Observation.topic, latched())
    model = load(tmp_path / "base.yaml").model

    def in_second_episode():
        latest = seen and Observation.decode(seen[-1], model, lossy=True)
        return latest and latest.tag.episode == 1 and latest.step > 0

    base.until(lambda: in_second_episode() and base.moving())
    probe.spin_until(lambda: "stands still" in base.advice and base.turns[-1] == SAFE)
    base.until(base.moving)
    assert finished(tmp_path) == 1
    base.time = 1.0
    assert base.ended() == 0 and base.turns[-1] == SAFE
    assert "The episode ends: /clock has gone back." in base.run.output
    first, second = read_episodes(tmp_path)
    assert (first.trace.outcome, second.trace.outcome) == ("complete", "clock jumped")
    assert 0.4 < np.isnan(first.trace.measurements).mean() < 0.8


def test_a_dry_run_shows_its_commands_elsewhere_and_stores_no_step(base):
    shown = base.probe.collect(TwistStamped, "cbmpc/robot/dry_run/cmd_vel", 10)
    base.start({"dry_run": True}, episodes=1)
    assert base.ended() == 0
    assert not base.commands and max(message.twist.angular.z for message in shown) > 0.9
    (episode,) = read_episodes(base.folder)
    assert episode.trace.outcome == "dry run" and not episode.trace.table.size


def test_a_wrong_field_ends_the_run_with_its_name(base):
    base.start(UNATTENDED | {"states": {"heading": {"topic": "odom", "field": "pose.x"}}})
    assert base.ended() != 0
    assert "no field 'x'" in base.run.output
    assert not base.commands and "Traceback" not in base.run.output


@contextmanager
def alone(kind, probe, config):
    """A plant's node, in the probe's own process and with no other of the graph."""
    simulated = rclpy.Parameter("use_sim_time", value=True)
    node = rclpy.create_node("plant", context=probe.context, parameter_overrides=[simulated])
    probe.executor.add_node(node)
    plant = kind(node, load(config))
    plant.announce()
    try:
        yield plant
    finally:
        plant.close()
        probe.executor.remove_node(node)
        node.destroy_node()


@pytest.mark.parametrize(
    ("heading", "qos", "expected", "fatal"),
    [
        ("odo", 1, "Did you mean /odom?", False),
        ({"topic": "odom", "type": "std_msgs/Float64"}, 1, "/odom as nav_msgs/msg/Odometry", True),
        ("twice", 1, "is published by probe and probe", False),
        (YAW, QoSProfile(depth=1, deadline=Duration(seconds=1)), "QoS with a deadline", False),
    ],
)
def test_a_wrong_topic_type_or_qos_is_named(probe, tmp_path, heading, qos, expected, fatal):
    base = Base(probe, None, tmp_path, qos=qos)
    for _ in range(2):
        probe.node.create_publisher(Float32, "twice", 1)
    config = base_config(tmp_path, UNATTENDED | {"states": {"heading": heading}})
    # The manager prints what a sign of life says that its node waits for.
    signs = probe.collect(String, PRESENCE, latched(10))
    with alone(RobotNode, probe, config) as robot:
        base.until(lambda: robot.failure or expected in base.advice)
        base.until(lambda: robot.failure or any(expected in sign.data for sign in signs))
    if fatal:
        assert isinstance(robot.failure, InputError) and expected in str(robot.failure)
    else:
        assert robot.failure is None
    assert not base.commands


def test_a_node_that_has_closed_leaves_the_robot_to_the_next(base):
    config = base_config(base.folder, UNATTENDED)
    with alone(RobotNode, base.probe, config) as first:
        pass
    with alone(RobotNode, base.probe, config) as second:
        assert first.failure is None and second.failure is None


def test_the_simulated_plant_logs_that_the_clock_stands_still(base, capfd):
    with alone(PlantNode, base.probe, base_config(base.folder, plant="simulation", realtime=True)):
        base.probe.spin_until(lambda: "/clock stands still" in capfd.readouterr().err)


def test_the_simulated_plant_follows_the_clock_too(base):
    signs = base.probe.collect(String, PRESENCE, latched(10))
    base.start(plant="simulation", realtime=True, episodes=1)
    base.probe.spin_until(lambda: any("/clock stands still" in sign.data for sign in signs))
    base.probe.spin_for(1.5)
    assert not steps_stored(base.folder)
    began = base.time
    base.until(lambda: finished(base.folder))
    assert base.time - began > 1.19
