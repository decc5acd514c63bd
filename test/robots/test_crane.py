"""The robot node against MuJoCo's crane, which keeps its last command for ever."""

import os
import runpy
import signal
import sys
import time

import numpy as np
import pytest
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from robots.rig import TICK, Rig, constant, silent
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from support import ROOT, finished, steps_stored, wait_until

from cbmpc_ros import Controller, Learner, load, read_episodes
from cbmpc_ros.mpc.backends import make_backend
from cbmpc_ros.nodes.protocol.messages import Commanded, Observation, latched
from cbmpc_ros.plants.robot.ports import FieldValue

mujoco = pytest.importorskip("mujoco")
CRANE = ROOT / "examples" / "crane"
CONFIG = CRANE / "robot.yaml"
EXAMPLE = runpy.run_path(CRANE / "mujoco_crane.py")
# A busy machine may hold any process up, which is not what these tests are about.
PATIENT = {"robot.timeout": 1.0, "ros.max_misses": 10, "ros.visualiser": False, "robot.brake": 0.3}
# Against the wall clock. Even the longest wait stays within one of the crane's ticks.
CREEP = 2e-5


def flags(values):
    return [f"--set={key}={value}" for key, value in values.items()]


def cost_in_lockstep(sample):
    """Drive MuJoCo, which waits for each command, so that a busy machine cannot change the cost."""
    setup = load(CONFIG, {"learning.probe": False})
    model = mujoco.MjModel.from_xml_string(EXAMPLE["CRANE"])
    data, controller, cost = mujoco.MjData(model), Controller(setup.model, setup.config), 0.0
    controller.begin(sample, np.zeros(4), 0)
    for step in range(40):
        data.ctrl[:] = controller.command(step, np.r_[data.qpos, data.qvel]).input
        cost += (data.qpos[0] - 1.5) ** 2 + 1e-3 * data.ctrl[0] ** 2
        mujoco.mj_step(model, data, 50)
        assert abs(data.qpos[1]) < 0.25
    return cost


class PatientCrane:
    """The example's crane with its /clock, which the test turns and which waits for each command.

    So no command is late, however busy the machine is.
    """

    def __init__(self, probe):
        self._probe = probe
        self._model = load(CONFIG).model
        self._crane = EXAMPLE["Crane"](probe.node, speed=1.0)
        for timer in probe.node.timers:
            timer.cancel()
        self._messages = {
            kind: probe.collect(Float64MultiArray, kind.topic, latched(10))
            for kind in (Observation, Commanded)
        }

    def drive(self, episode):
        # The episode then begins on the sample at which the clock has stopped.
        self.idle_until(lambda: self._latest(Observation, episode))
        for step in range(self._model.steps - 1):
            self._hold_until(lambda step=step: self._acts(episode, step))
            self._advance(self._model.dt)

    def idle_until(self, condition):
        """Go on at about the wall clock's pace."""

        def go_on():
            self._advance(EXAMPLE["PERIOD"])
            self._probe.spin_for(EXAMPLE["PERIOD"])

        wait_until(condition, 180, go_on)

    def _advance(self, seconds):
        for _ in range(round(seconds / EXAMPLE["TICK"])):
            self._crane.tick()

    def _hold_until(self, condition):
        """The clock creeps meanwhile, since one that stands still would pause the episode."""
        crane = self._crane
        began = time.monotonic()

        def creep():
            seconds = crane.epoch + crane.elapsed + CREEP * (time.monotonic() - began)
            crane.clock.publish(Clock(clock=Time(nanoseconds=round(seconds * 1e9)).to_msg()))
            self._probe.executor.spin_once(0.01)

        wait_until(condition, 180, creep)

    def _latest(self, kind, episode):
        messages = self._messages[kind]
        message = kind.decode(messages[-1], self._model, lossy=True) if messages else None
        return message if message and message.tag.episode == episode else None

    def _acts(self, episode, step):
        """Say whether the motor has been given this step's command."""
        commanded = self._latest(Commanded, episode)
        if not commanded or commanded.step != step:
            return False
        return np.array_equal(self._crane.data.ctrl, self._model.clip(commanded.command.input))


def start_crane(processes):
    code = f"import runpy; runpy.run_path({str(CRANE / 'mujoco_crane.py')!r}, run_name='__main__')"
    processes.start([sys.executable, "-c", code])


def start_run(processes, folder, simulated):
    values = PATIENT | {"ros.use_sim_time": simulated, "episodes": 2, "max_aborted_episodes": 9}
    return processes.cbmpc("run", CONFIG, "--out", folder, *flags(values))


def test_by_the_wall_clock_the_crane_is_learnt(tmp_path, processes):
    processes.start([sys.executable, CRANE / "mujoco_crane.py"])
    run = start_run(processes, tmp_path, simulated=False)
    assert run.wait(180) == 0, run.output
    assert_learnt(read_episodes(tmp_path))


def test_by_its_own_clock_the_crane_is_learnt_and_then_driven_better(tmp_path, processes, probe):
    crane = PatientCrane(probe)
    run = start_run(processes, tmp_path, simulated=True)
    for episode in range(2):
        crane.drive(episode)
    crane.idle_until(lambda: run.poll() is not None)
    assert run.returncode == 0, run.output
    episodes = read_episodes(tmp_path)
    assert_learnt(episodes)
    assert episodes[1].reward > episodes[0].reward


def assert_learnt(episodes):
    learner = Learner(load(CONFIG))
    before = cost_in_lockstep(learner.sample())
    for episode in episodes:
        learner.learn(episode.trace)
    assert [episode.trace.outcome for episode in episodes] == ["complete"] * 2
    # From a prior of 2, 1 and 1.
    np.testing.assert_allclose(learner.posterior.mean[[0, 2]], [2.6, 0.7], rtol=0.15)
    assert episodes[1].sample.mean[2] == pytest.approx(0.7, rel=0.15)
    assert cost_in_lockstep(learner.sample()) < before - 0.3


class CraneRig(Rig):
    """The supervisor with MuJoCo's crane in the base's place, on a fake clock."""

    def __init__(self):
        super().__init__(CONFIG)
        self._physics = mujoco.MjModel.from_xml_string(EXAMPLE["CRANE"])
        self._data = mujoco.MjData(self._physics)
        self.speeds = []

    def stall(self, seconds):
        super().stall(seconds)
        self._data.ctrl[:] = self.turns[-1] if self.turns else 0.0
        mujoco.mj_step(self._physics, self._data, round(seconds / self._physics.opt.timestep))
        self.speeds.append(self._data.qvel[0])

    def messages(self):
        state = np.r_[self._data.qpos, self._data.qvel]
        for name, value in zip(self.model.state_names, state, strict=True):
            yield self.time.seconds, FieldValue(f"states.{name}", value)


def test_without_its_controller_the_crane_is_braked_to_rest():
    rig = CraneRig()
    rig.policy = constant(8.0)
    rig.begin(5)
    rig.policy = silent
    rig.until(lambda: rig.traces)
    assert rig.outcomes == ["controller silent"] and max(rig.speeds) > 1
    rig.until(lambda: np.abs(rig.speeds[-25:]).max() < 0.1)
    # Its own friction would have stopped it too, but beyond the rail's end.
    assert TICK * np.cumsum(rig.speeds).max() < 1.0


def is_braking(joints):
    """Say whether the force is the task's safe input at one of these samples."""
    force = joints[-1].effort[1]
    return any(force == pytest.approx(-10 * message.velocity[1]) for message in joints)


@pytest.mark.parametrize(
    ("victim", "how", "said"),
    [
        ("controller", signal.SIGKILL, "controller silent"),
        ("robot", signal.SIGKILL, "The robot node has died"),
        ("robot", signal.SIGSTOP, "The robot node is not responding"),
        ("robot", signal.SIGINT, "stopped"),
    ],
)
def test_a_node_that_ends_in_mid_move_leaves_the_crane_without_force(
    tmp_path, processes, probe, victim, how, said
):
    setup = load(CONFIG)
    make_backend(setup.model, setup.config)
    start_crane(processes)
    joints = probe.collect(JointState, "joint_states", qos_profile_sensor_data)
    values = PATIENT | {"out": tmp_path, "episodes": 1, "ros.max_misses": 5}
    roles = "robot", "controller", "estimator", "episode_manager"
    nodes = {role: processes.node(role, CONFIG, values) for role in roles}
    probe.spin_until(lambda: steps_stored(tmp_path) > 3 and abs(joints[-1].effort[1]) > 1)
    os.kill(nodes[victim].pid, how)

    def told():
        outcomes = [e.trace.outcome for e in read_episodes(tmp_path)] if finished(tmp_path) else []
        return said in nodes["robot"].output or said in outcomes

    probe.spin_until(told)
    if victim == "controller":
        # The node lives, and so brakes with the task's safe input.
        probe.spin_until(lambda: is_braking(joints[-25:]))
    else:
        probe.spin_until(lambda: all(message.effort[1] == 0 for message in joints[-25:]))
    os.kill(nodes[victim].pid, signal.SIGCONT)
