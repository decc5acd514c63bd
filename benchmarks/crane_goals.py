"""The MuJoCo crane follows goals from a topic over DDS, through a change of its load.

Halfway, the load goes from 1.4 to 2.4 kg. At the end the run is killed, and resumed. All that is
judged is the crane's own: its true state, and the times at which commands reached it.
"""

import argparse
import gc
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.setdefault("ROS_DOMAIN_ID", "17")

import mujoco
import numpy as np
import rclpy
from std_msgs.msg import Float64, Float64MultiArray

from cbmpc_ros import load, read_episodes
from cbmpc_ros.nodes.protocol.messages import Commanded, Ready, Sampled, latched

EXAMPLE = Path(__file__).parents[1] / "examples" / "crane"
CONFIG = EXAMPLE / "goals.yaml"
GOAL_SECONDS = 6.0
HEAVIER = 2.4


class Watched(runpy.run_path(str(EXAMPLE / "mujoco_crane.py"))["Crane"]):
    def __init__(self, node):
        super().__init__(node, None)
        self.commanded = []
        self.path = []

    def command(self, message):
        self.commanded.append(time.monotonic())
        super().command(message)

    def advance(self, seconds):
        super().advance(seconds)
        self.path.append(self.data.qpos.copy())

    def carry(self, mass):
        self.model.body("load").mass[:] = mass
        mujoco.mj_setConst(self.model, mujoco.MjData(self.model))


class Trial:
    def __init__(self, folder, overrides):
        rclpy.init(args=[])
        self.node = rclpy.create_node("crane")
        self.crane = Watched(self.node)
        self.model = load(CONFIG).model
        self.goals = self.node.create_publisher(Float64, "goal", latched())
        self.rng = np.random.default_rng(0)
        self.errors = []
        self.heard = {kind: [] for kind in (Sampled, Ready, Commanded)}
        for kind in self.heard:
            self.node.create_subscription(Float64MultiArray, kind.topic, self.ear(kind), latched())
        self.command = [sys.executable, "-m", "cbmpc_ros.cli", "run", str(CONFIG), "--resume"]
        self.command += ["--out", str(folder), *(f"--set={own}" for own in overrides)]

    def ear(self, kind):
        return lambda raw: self.heard[kind].append((time.monotonic(), kind.decode(raw, self.model)))

    def start(self):
        for messages in self.heard.values():
            messages.clear()
        process = subprocess.Popen(self.command, start_new_session=True)
        self.spin(lambda: self.heard[Commanded] or process.poll() is not None)
        return process

    def spin(self, done):
        while not done():
            rclpy.spin_once(self.node, timeout_sec=0.01)

    def wait(self, seconds):
        end = time.monotonic() + seconds
        self.spin(lambda: time.monotonic() > end)

    def follow(self, seconds):
        """Give goals, of which some lie beyond the rail's limits, and note how each move ends."""
        for _ in range(round(seconds / GOAL_SECONDS)):
            goal = self.rng.uniform(-0.7, 1.9)
            self.goals.publish(Float64(data=goal))
            self.wait(GOAL_SECONDS)
            if -0.3 < goal < 1.5:
                self.errors.append(abs(self.crane.data.qpos[0] - goal))

    def belief(self, index):
        sample = self.heard[Sampled][index][1].sample
        pairs = zip(self.model.parameter_names, sample.mean, sample.std, strict=True)
        return ", ".join(f"{name} {mean:.3f} ± {std:.3f}" for name, mean, std in pairs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20.0)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.out or Path(scratch) / "run"
        trial = Trial(folder, options.set)
        crane = trial.crane
        # A collection would hold the simulator up for half a step, which no real crane does.
        gc.disable()
        process = trial.start()
        try:
            crane.commanded.clear()
            trial.follow(30 * options.minutes)
            before = trial.belief(-1)
            crane.carry(HEAVIER)
            # Half a stretch more, so that the kill leaves steps that no checkpoint has.
            trial.follow(30 * options.minutes + 30)
            after = trial.belief(-1)
            gaps = np.diff(crane.commanded)
            attempts = {message.tag.attempt for _, message in trial.heard[Commanded]}
            os.killpg(process.pid, signal.SIGKILL)
            trial.wait(3.0)
            killed = time.monotonic()
            process = trial.start()
            back, planned, commanded = (own[0][0] - killed for own in trial.heard.values())
            resumed = trial.belief(0)
            trial.follow(2 * GOAL_SECONDS)
        finally:
            process.terminate()
            trial.spin(lambda: process.poll() is not None)
        summaries = [episode.summary() for episode in read_episodes(folder)]
    places, swings = np.array(crane.path).T
    print(f"place: {places.min():.3f} to {places.max():.3f} m, of -0.5 to 1.7")
    print(f"swing: up to {np.abs(swings).max():.3f} rad, of 0.25")
    print(
        f"error after a move: median {np.median(trial.errors):.4f}, most {max(trial.errors):.4f} m"
    )
    print(f"commands: {gaps.size + 1} in {len(attempts)} attempt, at most {gaps.max():.3f} s apart")
    for key in ("missed_deadlines", "solver_failures", "unsafe"):
        print(f"{key}: {sum(summary[key] for summary in summaries)}")
    print(f"belief before the change: {before}\nafter it: {after}\nresumed: {resumed}")
    print(f"resumed: belief after {back:.1f} s, plan {planned:.1f} s, command {commanded:.1f} s")


if __name__ == "__main__":
    main()
