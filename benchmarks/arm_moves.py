"""The six-joint arm makes ten moves in MuJoCo, over DDS at 50 Hz and by the wall clock.

All that is judged is the arm's own: its true state, and the times at which commands reached it.
"""

import argparse
import gc
import os
import signal
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.setdefault("ROS_DOMAIN_ID", "16")

import numpy as np
import rclpy
import robots
import yaml
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger

from cbmpc_ros import read_episodes

JOINTS = [f"joint{number}" for number in range(6)]
# Seconds between two joint states.
PERIOD = 0.002
# At full torque the arm gains over half of its top speed in one step, so a command that comes a few
# milliseconds late overshoots. With this weight on its torques, it takes about five steps.
EFFORT = 20


def config(moves):
    states = {
        f"{letter}{number}": {"topic": "joint_states", "joint": joint, "field": field}
        for letter, field in (("q", "position"), ("v", "velocity"))
        for number, joint in enumerate(JOINTS)
    }
    effort = {"topic": "commands", "type": "std_msgs/Float64MultiArray", "safe": 0}
    inputs = {f"u{number}": effort | {"field": f"data.{number}"} for number in range(6)}
    robot = {"states": states, "inputs": inputs, "enable": "always"}
    return {
        "task": f"{Path(robots.__file__).absolute()}:arm",
        "settings": {"effort": EFFORT},
        "method": "adaptive",
        "horizon": robots.ARM_HORIZON,
        "episodes": moves,
        "plant": "robot",
        "robot": robot | {"reset": "service", "reset_service": "reset"},
    }


class ArmNode:
    """Its brakes hold it while all torques are zero, which is the safe command.

    Attributes:
        moves: For each, the times at which its commands came.
    """

    def __init__(self, node, count):
        self.arm = robots.MujocoArm()
        self.moves = []
        self._node = node
        self._count = count
        self._torques = np.zeros(6)
        self._now = time.monotonic()
        self._joints = node.create_publisher(JointState, "joint_states", qos_profile_sensor_data)
        node.create_subscription(Float64MultiArray, "commands", self._command, 1)
        node.create_service(Trigger, "reset", self._reset)
        node.create_timer(PERIOD, self._publish)

    def _catch_up(self):
        ticks = round((time.monotonic() - self._now) / robots.TICK)
        self._now += ticks * robots.TICK
        if self._torques.any():
            self.arm.advance(self._torques, ticks)

    def _command(self, message):
        self._catch_up()
        if any(message.data):
            if not self._torques.any():
                self.moves.append([])
            self.moves[-1].append(time.monotonic())
        else:
            self.arm.data.qvel[:] = 0
        self._torques = np.array(message.data)

    def _reset(self, _, response):
        self.arm.reset()
        response.success = True
        return response

    def _publish(self):
        stamp = self._node.get_clock().now().to_msg()
        self._catch_up()
        angles, speeds = np.split(self.arm.state, 2)
        if self._count:
            angles = np.round(angles / self._count) * self._count
        message = JointState(name=JOINTS, position=angles.tolist(), velocity=speeds.tolist())
        message.header.stamp = stamp
        self._joints.publish(message)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moves", type=int, default=10)
    parser.add_argument("--count", type=float, default=0.0, help="the encoders' count, in rad")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    rclpy.init(args=[])
    node = rclpy.create_node("arm")
    simulator = ArmNode(node, options.count)
    # A collection would hold the simulator up for half a step, which no real arm does.
    gc.disable()
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "arm.yaml")
        path.write_text(yaml.safe_dump(config(options.moves)))
        command = [sys.executable, "-m", "cbmpc_ros.cli", "run", path, "--out", f"{scratch}/run"]
        with subprocess.Popen([*command, *(f"--set={own}" for own in options.set)]) as process:
            # An arm that waits for an operator would wait for ever.
            node.create_timer(60 + 5 * options.moves, lambda: process.send_signal(signal.SIGINT))
            while process.poll() is None:
                rclpy.spin_once(node, timeout_sec=0.01)
        if process.returncode:
            return process.returncode
        episodes = list(read_episodes(f"{scratch}/run"))
    summaries = [episode.summary() for episode in episodes]
    moves = simulator.moves
    gaps = 1e3 * np.concatenate([np.diff(move) for move in moves])
    pauses = [later[0] - move[-1] for move, later in pairwise(moves)]
    misses = [np.abs(episode.trace.states[-1, :6] - robots.PLACE).max() for episode in episodes]
    print(f"{len(moves)} moves, {len(episodes)} stored, which end up to {max(misses):.3f} rad off")
    print(f"{gaps.size + len(moves)} commands, {gaps.min():.1f} to {gaps.max():.1f} ms apart")
    print(f"from one move to the next: median {np.median(pauses):.2f} s, most {max(pauses):.2f} s")
    print(f"nearest to a limit, where 1 is the limit: {simulator.arm.worst:.3f}")
    for key in ("missed_deadlines", "solver_failures", "unsafe"):
        print(f"{key}: {sum(summary[key] for summary in summaries)}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
