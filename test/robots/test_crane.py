"""The robot node against MuJoCo's crane, which keeps its last command for ever."""

import os
import runpy
import signal
import sys

import numpy as np
import pytest
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import JointState
from support import ROOT, finished, steps_stored

from cbmpc_ros import Controller, Learner, load, read_episodes
from cbmpc_ros.mpc.backends import make_backend

mujoco = pytest.importorskip("mujoco")
CRANE = ROOT / "examples" / "crane"
CONFIG = CRANE / "robot.yaml"
# A busy machine may hold any process up, which is not what these tests are about.
PATIENT = {"robot.timeout": 1.0, "ros.max_misses": 10, "ros.visualiser": False, "robot.brake": 0.3}


def flags(values):
    return [f"--set={key}={value}" for key, value in values.items()]


def cost_in_lockstep(sample):
    """Drive MuJoCo, which waits for each command, so that a busy machine cannot change the cost."""
    setup = load(CONFIG, {"learning.probe": False})
    model = mujoco.MjModel.from_xml_string(runpy.run_path(CRANE / "mujoco_crane.py")["CRANE"])
    data, controller, cost = mujoco.MjData(model), Controller(setup.model, setup.config), 0.0
    controller.begin(sample, np.zeros(4), 0)
    for step in range(40):
        data.ctrl[:] = controller.command(step, np.r_[data.qpos, data.qvel]).input
        cost += (data.qpos[0] - 1.5) ** 2 + 1e-3 * data.ctrl[0] ** 2
        mujoco.mj_step(model, data, 50)
        assert abs(data.qpos[1]) < 0.25
    return cost


@pytest.mark.parametrize("simulated", [False, True])
def test_the_crane_is_learnt_and_then_driven_better(tmp_path, processes, simulated):
    processes.start([sys.executable, CRANE / "mujoco_crane.py", *["--clock", 0.7] * simulated])
    values = PATIENT | {"ros.use_sim_time": simulated, "episodes": 2, "max_aborted_episodes": 9}
    run = processes.cbmpc("run", CONFIG, "--out", tmp_path, *flags(values))
    assert run.wait(180) == 0, run.output
    episodes, learner = read_episodes(tmp_path), Learner(load(CONFIG))
    before = cost_in_lockstep(learner.sample())
    for episode in episodes:
        learner.learn(episode.trace)
    assert [episode.trace.outcome for episode in episodes] == ["complete"] * 2
    # From a prior of 2, 1 and 1.
    np.testing.assert_allclose(learner.posterior.mean[[0, 2]], [2.6, 0.7], rtol=0.15)
    assert episodes[1].sample.mean[2] == pytest.approx(0.7, rel=0.15)
    assert cost_in_lockstep(learner.sample()) < before - 0.3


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
    processes.start([sys.executable, CRANE / "mujoco_crane.py"])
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
        probe.spin_until(lambda: max(abs(m.velocity[1]) for m in joints[-25:]) < 0.1)
    else:
        probe.spin_until(lambda: all(message.effort[1] == 0 for message in joints[-25:]))
    os.kill(nodes[victim].pid, signal.SIGCONT)
