"""The robot's supervisor with a base that turns on the spot, in one process and on a fake clock."""

import math

import numpy as np
import yaml

from cbmpc_ros import Controller, Learner, load
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.robot.ports import FieldValue, ResetReply, RobotPorts
from cbmpc_ros.plants.robot.status import robot_status
from cbmpc_ros.plants.robot.supervisor import RobotStage, RobotSupervisor

TICK = 0.02
TICKS_AN_INSPECTION = 10
GAIN = 0.8
SAFE = 0.125
START = 3.0
YAW = {"topic": "odom", "field": "pose.pose.orientation.yaw"}
BUTTON = {"topic": "joy", "field": "buttons.1"}
SERVICE = {"reset": "service", "reset_service": "reset"}
TASK = {
    "states": ["heading"],
    "inputs": ["turn"],
    "dt": 0.1,
    "steps": 13,
    "A": {"mean": 1},
    "B": {"mean": 0.1, "std": 0.03},
    "noise": 0.005,
    "start": START,
    "cost": {"stage": {"heading": {"weight": 1, "target": "goal"}}},
    "bounds": {"turn": {"lower": -1, "upper": 1}},
}
# Its safe input is a feedback, which turns it to a heading of 0.
HOMING = """
from cbmpc_ros import Task

def build():
    task = Task("base", states=["heading"], inputs=["turn"], dt=0.1, steps=30)
    task.set_dynamics(task.x + task.parameter("gain", mean=0.1, std=0.01) * task.u, noise=0.005)
    task.set_cost(stage=(task.x - task.signal("goal", 0)) ** 2)
    task.bound("turn", -1, 1)
    task.set_start([3])
    task.set_safe_input(-5 * task.x)
    return task
"""


def base_config(folder, robot=None, task=None, field="twist.angular.z", **values):
    """Write the base's config, and return its file. `task` is Python, or changes to TASK."""
    stated = {
        "states": {"heading": YAW},
        "signals": {"goal": {"topic": "goal", "scale": 0.1}},
        "inputs": {"turn": {"topic": "cmd_vel", "field": field, "safe": SAFE}},
        "timeout": 0.6,
    }
    ros = {"use_sim_time": True, "visualiser": False, "max_misses": 20, **values.pop("ros", {})}
    config = {"plant": "robot", "robot": stated | (robot or {}), "signals": {"goal": 0}, "ros": ros}
    if isinstance(task, str):
        (folder / "base.py").write_text(task)
        config["task"] = "base.py"
    else:
        config |= {"task": "linear", "settings": TASK | (task or {})}
    (folder / "base.yaml").write_text(yaml.safe_dump(config | values))
    return folder / "base.yaml"


class FakeTime:
    """The wall clock, and a /clock that may be `paused`, set or not `published`."""

    def __init__(self, simulated):
        self.simulated = simulated
        self.published = simulated
        self.paused = False
        self.wall = 5000.0
        self.seconds = 100.0

    def steady(self):
        return self.wall

    def stamp(self):
        return self.seconds

    def is_published(self):
        return self.published


class FakeReadings:
    def __init__(self):
        self.missing = set()
        self.nodes = ["base"]

    def connect(self, topic):
        return f"nothing publishes /{topic}" if topic in self.missing else ""

    def name(self, topic):
        return f"/{topic}"

    def senders(self, topic):
        return self.nodes


class FakeCommands:
    """`turns` are all that were sent, and `told` is the guardian's last news."""

    def __init__(self):
        self.problem = ""
        self.turns = []
        self.told = None
        self.on_send = lambda turn: None

    def connect(self):
        return self.problem

    def send(self, inputs, stamp):
        self.on_send(inputs[0])
        self.turns.append(inputs[0])
        return inputs

    def tell_guardian(self, state):
        self.told = state


class FakeReset:
    """It gives its `answer` to each call, or none while that is None."""

    name = "/reset"

    def __init__(self):
        self.problem = ""
        self.answer = ResetReply(True)
        self.calls = 0

    def connect(self):
        return self.problem

    def call(self):
        self.calls += 1

    def reply(self):
        return self.answer


class Rig:
    """It is the supervisor's listener. `policy(step, state)` stands for the controller.

    The policy may return None. `extra` has further fields to send with each tick, by key, and
    `stamp_of` turns the base's time into its odometry's stamp.
    """

    def __init__(self, config):
        self.setup = load(config)
        self.model = self.setup.model
        self.time = FakeTime(self.setup.config.ros.use_sim_time)
        self.readings = FakeReadings()
        self.commands = FakeCommands()
        self.reset = FakeReset()
        self.turns = self.commands.turns
        self.heading = START
        self.gain = GAIN
        self.sensing = True
        self.ticks_a_sample = 1
        self.button = None
        self.extra = {"signals.goal": 250.0}
        self.stamp_of = lambda seconds: seconds
        self.policy = constant(1.0)
        self.timeline = self.model.timeline()
        self.at_start = None
        self.asked = None
        self.step = None
        self.last = None
        self.clearance = None
        self.signals = {}
        self.may_go_on = True
        self.traces = []
        self.warnings = []
        self._ticks = 0
        services = "/cbmpc/robot/enable", "/cbmpc/robot/ready"
        ports = RobotPorts(self.readings, self.commands, self.reset, *services)
        self.supervisor = RobotSupervisor(self.setup, PlantClock(self.time), ports, self)
        self.stages = [self.stage]

    def keep_clear(self, distances):
        self.clearance = distances

    def wait_at(self, state):
        self.at_start = state

    def observe(self, step, state, last, wants_command):
        self.step = step
        self.last = last
        self.asked = (step, state) if wants_command else None

    def finish(self, trace):
        self.traces.append(trace.during(self.timeline))
        self.asked = None
        self.step = None

    def warn(self, text):
        self.warnings.append(text)

    def offer_signal(self, name, values):
        if not (values.size and np.isfinite(values).all()):
            return "it is empty, NaN or infinite"
        self.signals[name] = values
        return ""

    def fix_signals(self, step):
        pass

    def go_on(self, trace):
        self.traces.append(trace.during(self.timeline))
        self.timeline = self.model.timeline(first=trace.first + len(trace.table))

    @property
    def stage(self):
        return self.supervisor.stage

    @property
    def advice(self):
        return self.supervisor.advice

    @property
    def status(self):
        return robot_status(self.supervisor, self.setup)

    @property
    def outcomes(self):
        return [trace.outcome for trace in self.traces]

    def moving(self):
        return bool(self.turns) and self.turns[-1] > 0.9

    def warned(self, text):
        return sum(text in warning for warning in self.warnings)

    def stall(self, seconds):
        """Let the world go on without the supervisor."""
        self.time.wall += seconds
        if not self.time.paused:
            self.time.seconds += seconds
            self.heading += seconds * self.gain * (self.turns[-1] if self.turns else 0)

    def tick(self):
        self.stall(TICK)
        self._ticks += 1
        for stamp, field in self.messages():
            self._act(self.supervisor.receive, stamp, [field])
        self._act(self.supervisor.tick)
        if self._ticks % TICKS_AN_INSPECTION == 0:
            self._act(self.supervisor.inspect)
        asked = self.asked
        self.asked = None
        if asked and (command := self.policy(*asked)):
            self.supervisor.command(command)

    def until(self, condition, seconds=30):
        end = self.time.wall + seconds
        while not condition():
            assert self.time.wall < end, (self.stage, self.advice)
            self.tick()

    def wait(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.tick()

    def prepare(self):
        self.at_start = None
        self.supervisor.prepare()

    def run(self):
        self._act(self.supervisor.run)

    def stop(self, **options):
        self._act(lambda: self.supervisor.stop(**options))

    def enable(self):
        """Do as the operator does, with the service."""
        self.until(lambda: self.supervisor.switch.request(True)[0])

    def press(self):
        """Do as the operator does, with the button."""
        self.button = 0
        self.wait(0.2)
        self.button = 1
        self.tick()

    def get_ready(self):
        self.prepare()
        self.enable()
        self.until(lambda: self.stage is RobotStage.READY)

    def begin(self, steps=0):
        """Run the first steps of an episode."""
        self.get_ready()
        self.run()
        self.until(lambda: self.step == steps)

    def learn(self, count):
        """Yield episodes that are run with the real estimator and controller."""
        setup = self.setup
        learner = Learner(setup)
        controller = Controller(self.model, setup.config)

        def policy(step, state):
            applied = self.last.input if self.last else None
            return controller.command(step, state, applied)

        self.policy = policy
        for index in range(count):
            self.get_ready()
            sample = learner.sample()
            controller.begin(sample, self.at_start, index)
            self.run()
            self.until(lambda index=index: len(self.traces) > index)
            learner.learn(self.traces[-1])
            yield setup.score(index, self.traces[-1], sample)

    def messages(self):
        """Yield the stamp and the field of each message of this tick."""
        if self.button is not None:
            yield None, FieldValue("switch", self.button)
        if self.time.paused:
            return
        if self.sensing and self._ticks % self.ticks_a_sample == 0:
            key = "measurements.heading" if self.model.sensors else "states.heading"
            yaw = math.remainder(self.heading, 2 * math.pi)
            yield self.stamp_of(self.time.seconds), FieldValue(key, yaw, is_angle=True)
        for key, value in self.extra.items():
            yield None, FieldValue(key, value)

    def _act(self, call, *arguments):
        call(*arguments)
        if self.stage is not self.stages[-1]:
            self.stages.append(self.stage)


def constant(turn, **report):
    return lambda step, state: Command(np.array([turn], dtype=float), **report)


def silent(step, state):
    return None
