"""A wheeled base with odometry and cmd_vel, whose clock the test turns, through the whole graph."""

import time

import numpy as np
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.qos import QoSProfile, qos_profile_sensor_data
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Joy
from std_msgs.msg import Float32
from std_srvs.srv import SetBool, Trigger
from support import finished, steps_stored

from cbmpc_ros import read_episodes
from cbmpc_ros.nodes.protocol.messages import latched

TICK, GAIN, SAFE = 0.02, 0.8, 0.125
TASK = {
    "states": ["heading"],
    "inputs": ["turn"],
    "dt": 0.1,
    "steps": 13,
    "A": {"mean": 1},
    "B": {"mean": 0.1, "std": 0.03},
    "noise": 0.005,
    "start": 3.0,
    "cost": {"stage": {"heading": {"weight": 1, "target": "goal"}}},
    "bounds": {"turn": {"lower": -1, "upper": 1}},
}


class Base:
    """It turns on the spot."""

    def __init__(self, probe, processes, folder, kind=TwistStamped, qos=1):
        self.probe, self.processes, self.folder, node = probe, processes, folder, probe.node
        self.time, self.heading, self.sensing, self.button = 100.0, 3.0, True, None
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
        stated = {
            "states": {"heading": {"topic": "odom", "field": "pose.pose.orientation.yaw"}},
            "signals": {"goal": {"topic": "goal", "scale": 0.1}},
            "inputs": {"turn": {"topic": "cmd_vel", "field": self.field, "safe": SAFE}},
            "timeout": 0.6,
        }
        ros = {"use_sim_time": True, "visualiser": False, "max_misses": 20, **values.pop("ros", {})}
        config = {"task": "linear", "settings": TASK | (task or {}), "signals": {"goal": 0}}
        config |= {"plant": "robot", "robot": stated | (robot or {}), "ros": ros, **values}
        (self.folder / "base.yaml").write_text(yaml.safe_dump(config))
        self.run = self.processes.cbmpc("run", self.folder / "base.yaml", "--out", self.folder)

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
        if self.sensing:
            message = Odometry()
            message.header.stamp, q = stamp, message.pose.pose.orientation
            q.z, q.w = np.sin(self.heading / 2), np.cos(self.heading / 2)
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
            assert (time.monotonic() < end and self.run.poll() is None) or condition(), self.advice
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


def test_a_switch_is_consent_only_when_turned_on_and_a_dead_sensor_ends_that(
    probe, processes, tmp_path
):
    base = Base(probe, processes, tmp_path, Twist, qos_profile_sensor_data)
    base.button = 1
    base.start({"switch": {"topic": "joy", "field": "buttons.1"}, "reset": "none"}, {"steps": 200})

    def toggle():
        base.until(lambda: "from off to on" in base.advice)
        base.wait(0.5)
        assert not base.moving()
        base.button = 0
        base.wait(0.2)
        base.button = 1
        base.until(base.moving)

    base.until(lambda: "from off to on" in base.advice)
    assert not base.commands and not base.call(SetBool, "enable", data=True).success
    toggle()
    base.sensing = False
    base.until(lambda: finished(tmp_path) == 1 and base.turns[-1] == SAFE)
    assert "nothing new has come on /odom ('robot.states.heading')" in base.run.output
    base.sensing = True
    toggle()
    base.button = 0
    base.until(lambda: finished(tmp_path) == 2)
    base.wait(0.5)
    count = len(base.commands)
    base.wait(1.0)
    assert len(base.commands) == count and base.turns[-1] == SAFE
    assert [e.trace.outcome for e in read_episodes(tmp_path)] == ["stale data", "disabled"]


def test_a_pause_of_the_clock_costs_nothing_and_a_clock_that_goes_back_ends_the_episode(base):
    robot = {"enable": "always", "reset": "start", "start_tolerance": {"heading": 0.5}}
    base.heading = 1.0
    base.start(robot | {"hold": False}, {"steps": 200}, episodes=1)
    base.until(lambda: "'heading' is 1, and must come to 3 ± 0.5" in base.advice)
    assert not base.commands
    base.heading = 2.8
    base.until(base.moving)
    base.probe.spin_until(lambda: "stands still" in base.advice and base.turns[-1] == SAFE)
    base.until(base.moving)
    base.wait(0.3)
    assert not finished(base.folder)
    base.time = 1.0
    assert base.ended() == 0 and base.turns[-1] == SAFE
    assert read_episodes(base.folder)[0].trace.outcome == "clock jumped"


def test_a_process_that_never_stops_runs_on_with_a_slow_measurement(base):
    sensor = {"topic": "odom", "field": "pose.pose.orientation.yaw", "timeout": 2}
    robot = {"enable": "always", "reset": "none", "states": {}, "measurements": {"heading": sensor}}
    base.start(robot, {"measurements": {"heading": {"noise": 0.01}}}, episodes=3)
    while base.run.poll() is None and base.time < 300:
        base.sensing = round(base.time / TICK) % 15 == 0
        base.tick()
    episodes = read_episodes(base.folder)
    assert base.run.poll() == 0 and {e.trace.outcome for e in episodes} == {"complete"}
    assert all(0.4 < np.isnan(e.trace.measurements).mean() < 0.8 for e in episodes)
    assert episodes[2].sample.mean[0] == pytest.approx(0.1 * GAIN, rel=0.15)


def test_a_dry_run_shows_its_commands_elsewhere_and_stores_no_step(base):
    shown = base.probe.collect(TwistStamped, "cbmpc/robot/dry_run/cmd_vel", 10)
    base.start({"dry_run": True}, episodes=1)
    assert base.ended() == 0
    assert not base.commands and max(message.twist.angular.z for message in shown) > 0.9
    (episode,) = read_episodes(base.folder)
    assert episode.trace.outcome == "dry run" and not episode.trace.table.size


@pytest.mark.parametrize(
    ("robot", "ros", "qos", "expected"),
    [
        ({"states": {"heading": {"topic": "odom", "field": "pose.x"}}}, {}, 1, "no field 'x'"),
        ({"states": {"heading": "odo"}}, {}, 1, "Did you mean /odom?"),
        (
            {"states": {"heading": {"topic": "odom", "type": "std_msgs/Float64"}}},
            {},
            1,
            "has /odom as nav_msgs/msg/Odometry",
        ),
        ({}, {}, QoSProfile(depth=1, deadline=Duration(seconds=1)), "QoS with a deadline"),
        ({}, {"use_sim_time": False}, 1, "For a simulator, set `use_sim_time`"),
    ],
)
def test_a_wrong_topic_field_qos_or_clock_is_named(
    probe, processes, tmp_path, robot, ros, qos, expected
):
    base = Base(probe, processes, tmp_path, qos=qos)
    base.start(robot | {"enable": "always", "reset": "none"}, ros=ros)

    def named():
        # Twice as fast as it would be, so that it is far from the wall clock's pace.
        base.time += TICK * bool(ros)
        return expected in base.run.output

    base.until(named)
    assert not base.commands and "Traceback" not in base.run.output


def test_the_simulated_plant_follows_the_clock_too(base):
    base.start(plant="simulation", realtime=True, episodes=1)
    base.probe.spin_until(lambda: "/clock stands still" in base.run.output)
    base.probe.spin_for(1.5)
    assert not steps_stored(base.folder)
    began = base.time
    base.until(lambda: finished(base.folder))
    assert base.time - began > 1.19
