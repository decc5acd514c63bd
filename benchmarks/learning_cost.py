"""What learning and caution cost: `adaptive` against `nominal`, and against plain acados."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import robots
from plain_loop import hushed
from plain_rti import PlainLoop
from solvers import heading, row

from cbmpc_ros import Controller, Learner, load
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.native import twins
from cbmpc_ros.system import cache_folder

# All that is built before a first command, in a process and a cache of its own.
FIRST_PLAN = """
import resource, sys, time
import numpy as np
from cbmpc_ros import Controller, Learner
from learning_cost import setup_of
began = time.perf_counter()
setup = setup_of(sys.argv[1], "adaptive")
start = setup.model.draw_start(np.random.default_rng(0))
Controller(setup.model, setup.config).begin(Learner(setup).sample(), start)
seconds = time.perf_counter() - began
# Its own `ru_maxrss` would be that of the process which started it.
own = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(seconds, (own + resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1024)
"""


def setup_of(name, method):
    if name == "drone":
        return load("drone", {"method": method})
    task, horizon, truth = {
        "quadrotor": (robots.quadrotor, robots.QUADROTOR_HORIZON, robots.QUADROTOR_TRUTH),
        "arm": (robots.arm, robots.ARM_HORIZON, robots.ARM_TRUTH),
    }[name]
    return load(task(), {"method": method, "horizon": horizon, "truth": truth, "episodes": 10})


class Simulated:
    """The package's own plant, which is as the task states it."""

    def __init__(self, setup):
        self._plant = SimulatedPlant(setup)

    def reset(self, episode):
        self._plant.reset(episode)
        return self._plant.reading

    def apply(self, applied):
        self._plant.apply(Command(applied, Status.SOLVED))
        return self._plant.reading, self._plant.reward


class InMujoco:
    def __init__(self, setup):
        self._arm = robots.MujocoArm()

    def reset(self, episode):
        self._arm.reset()
        return self._arm.state

    def apply(self, applied):
        self._arm.advance(applied, round(robots.DT / robots.TICK))
        return self._arm.state, np.nan


class Loop:
    """One method's run, an episode at a time."""

    def __init__(self, setup, plant):
        self.setup = setup
        self.plant = plant(setup)
        self.controller = Controller(setup.model, setup.config, log=None)
        self.learner = Learner(setup, log=None)
        self.first_plan = None

    def episode(self, index):
        """Return the steps' seconds with their preparation, the pause's, and the true value."""
        states, inputs, rewards, steps = [self.plant.reset(index)], [], [], []
        began = time.perf_counter()
        self.controller.begin(self.learner.sample(), states[0], index)
        pause = time.perf_counter() - began
        self.first_plan = self.controller.plan
        for step in range(self.setup.model.steps - 1):
            began = time.perf_counter()
            self.controller.prepare()
            command = self.controller.command(step, states[-1], reward=(rewards or [None])[-1])
            steps.append(time.perf_counter() - began)
            state, reward = self.plant.apply(command.input)
            states.append(state)
            inputs.append(command.input)
            rewards.append(reward)
        began = time.perf_counter()
        self.learner.observe(states, inputs, rewards)
        pause += time.perf_counter() - began
        # Step 0 only hands out the first plan.
        return steps[1:], pause, value_of(self.setup, states, inputs)


def value_of(setup, states, inputs):
    return setup.model.values(np.array(states), np.array(inputs), setup.truth()).sum()


def plain_episode(plain, setup, plant, first_plan, index):
    states, inputs, steps = [plant.reset(index)], [], []
    plain.begin(first_plan)
    for step in range(setup.model.steps - 1):
        applied, seconds = plain.command(step, states[-1])
        states.append(plant.apply(applied)[0])
        inputs.append(applied)
        steps.append(seconds)
    return steps[1:], 0.0, value_of(setup, states, inputs)


def compare(name, episodes, plants):
    setup = setup_of(name, "oracle")
    # This also loads acados' libraries.
    oracle = Loop(setup, Simulated)
    oracle.episode(0)
    with tempfile.TemporaryDirectory() as folder, hushed():
        plain = PlainLoop(setup, setup.truth(), Path(folder), is_least_squares=name != "drone")
    for title, plant in plants.items():
        loops = {method: Loop(setup_of(name, method), plant) for method in ("nominal", "adaptive")}
        results = defaultdict(list)
        with hushed():
            for index in range(episodes):
                for method, loop in loops.items():
                    results[method].append(loop.episode(index))
                found = plain_episode(plain, setup, plant(setup), oracle.first_plan, index)
                results["plain"].append(found)
        # The first episode builds things, as in the other parts.
        results = {key: runs[1:] for key, runs in results.items()}
        steps = {key: [t for own, _, _ in runs for t in own] for key, runs in results.items()}
        notes = {
            key: f"mean {1e3 * np.mean(steps[key]):.2f} ms, last value {runs[-1][2]:.4g}"
            for key, runs in results.items()
        }
        adaptive = steps["adaptive"]
        heading(f"{title}: a step")
        row("nominal", steps["nominal"], note=notes["nominal"])
        row(
            "plain acados, true model",
            steps["plain"],
            note=f"{notes['plain']}, {plain.failures} failed",
        )
        row("adaptive, against nominal", adaptive, steps["nominal"], notes["adaptive"])
        spread = np.percentile(adaptive, 99) / np.median(adaptive)
        row("adaptive, against plain acados", adaptive, steps["plain"], f"p99 {spread:.1f}x median")
        pauses = [pause for _, pause, _ in results["adaptive"]]
        length = setup.model.dt * (setup.model.steps - 1)
        row("its pause between episodes", pauses, note=f"{np.median(pauses) / length:.3f} of one")
    return plain.compile_seconds


def compiling(plain_seconds, repeats=3):
    """The package's own C code is compiled once for a machine, and so is copied in."""
    twins.load()
    results = defaultdict(list)
    for name in [*plain_seconds] * repeats:
        with tempfile.TemporaryDirectory() as cache:
            shutil.copytree(cache_folder() / "twins", Path(cache, cache_folder().name, "twins"))
            done = subprocess.run(
                [sys.executable, "-c", FIRST_PLAN, name],
                cwd=Path(__file__).parent,
                env=os.environ | {"XDG_CACHE_HOME": cache},
                capture_output=True,
                check=True,
            )
        results[name].append([float(word) for word in done.stdout.split()])
    heading("From a task to its first plan, nothing cached")
    drone = [seconds for seconds, _ in results["drone"]]
    for name, runs in results.items():
        seconds, megabytes = np.transpose(runs)
        note = (
            f"peak {megabytes.max():.0f} MB; plain acados compiles in {plain_seconds[name]:.1f} s"
        )
        row(name, seconds, drone, note)


def main():
    arms = {"Arm in MuJoCo": InMujoco, "Arm, simulated as stated": Simulated}
    plain_seconds = {
        "drone": compare("drone", 30, {"Drone": Simulated}),
        "quadrotor": compare("quadrotor", 4, {"Quadrotor": Simulated}),
        "arm": compare("arm", 10, arms),
    }
    compiling(plain_seconds)
