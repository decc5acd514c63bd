"""A million steps without an end, on a carriage whose load drifts and jumps.

python benchmarks/long_run.py [--steps 1000000] [--seed 0]

The carriage is sent to goals on either side, a third of which lie beyond its stops. Its load
wanders, follows a slow wave, and jumps every 100 s or so. The task is told of the drift alone.
"""

import argparse
import time

import numpy as np
import psutil
from scipy.linalg import expm

from cbmpc_ros import Agent, Task, load

DT = 0.02
NOISE = np.array([1e-4, 2e-3])
# In newtons: the standard deviation of the load's change in a second, and the largest jump.
DRIFT = 0.05
JUMP = 0.8
JUMP_STEPS = 5000


def carriage():
    task = Task("carriage", states=["place", "speed"], inputs=["force"], dt=DT, steps=None)
    speed = task["speed"]
    mass = task.parameter("mass", mean=1.0, std=0.3, positive=True)
    drag = task.parameter("drag", mean=0.3, std=0.2, lower=0.0)
    pull = task.parameter("load", std=0.7, drift=DRIFT)
    rate = [speed, (task["force"] - drag * speed + pull) / mass]
    task.set_dynamics(rate, noise=NOISE, continuous=True, substeps=1)
    error = task["place"] - task.signal("goal", 0.0)
    task.set_cost(stage=error**2 + 0.03 * speed**2 + 1e-3 * task["force"] ** 2)
    task.bound("place", -1, 1)
    task.bound("force", -5, 5)
    task.set_start(0)
    return task


class Carriage:
    """The exact step of a mass of 1.3 kg with a drag of 0.2."""

    def __init__(self, rng):
        self._rng = rng
        self._step = expm(DT * np.array([[0, 1, 0], [0, -0.2 / 1.3, 1 / 1.3], [0, 0, 0]]))[:2]
        self._wander = 0.0
        self._level = 0.0
        self.state = np.zeros(2)
        self.load = 0.0
        self.jumps = 0

    def step(self, step, force):
        rng = self._rng
        self._wander += -self._wander * DT / 100 + DRIFT * DT**0.5 * rng.normal()
        if rng.random() * JUMP_STEPS < 1:
            self._level = rng.uniform(-JUMP, JUMP) / 2 if self._level else JUMP / 2
            self.jumps += 1
        self.load = self._wander + self._level + 0.3 * np.sin(step * DT / 50)
        self.state = rng.normal(self._step @ np.r_[self.state, force + self.load], NOISE)


def yardstick(matrix):
    """Return the seconds of a fixed piece of work, which follow the host's speed."""
    began = time.process_time()
    for _ in range(20):
        np.linalg.qr(matrix)
    return time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    setup = load(carriage(), {"method": "adaptive", "horizon": 10})
    agent = Agent(setup, log=None)
    plant = Carriage(rng)
    matrix = rng.normal(size=(12, 12))
    stretch = setup.model.steps - 1
    unsafe = set()
    tenth = options.steps // 10
    goal = 0.0
    print(
        "| Tenth | ms a step | over the yardstick | longest, ms | MB | largest place "
        "| load's error |"
    )
    print("|---|---|---|---|---|---|---|")
    for part in range(10):
        spent = 0.0
        longest = 0.0
        reference = []
        farthest = 0.0
        errors = []
        for step in range(part * tenth, (part + 1) * tenth):
            goal = rng.uniform(-1.5, 1.5) if step % 250 == 0 else goal
            began = time.process_time()
            command = agent.step(plant.state, signals={"goal": goal})
            took = time.process_time() - began
            spent += took
            longest = max(longest, took * (step > 0))
            plant.step(step, command.input[0])
            farthest = max(farthest, abs(plant.state[0]))
            if abs(plant.state[0]) > 1 or command.status.failed:
                unsafe.add(step // stretch)
            if step % 100 == 0:
                reference.append(yardstick(matrix))
                errors.append((agent.posterior.mean[2] - plant.load) / agent.posterior.std[2])
        print(
            f"| {part + 1} | {1e3 * spent / tenth:.2f} | {spent / tenth / np.mean(reference):.2f} "
            f"| {1e3 * longest:.0f} | {psutil.Process().memory_info().rss / 1e6:.1f} "
            f"| {farthest:.3f} | {np.mean(np.abs(errors) < 1.96):.0%} within 95% |",
            flush=True,
        )
    count = options.steps // stretch
    print(f"Unsafe stretches: {len(unsafe)} of {count}, for a risk of {setup.config.caution.risk}.")
    print(f"Jumps: {plant.jumps}. Warnings: {[warning.kind for warning in agent.warnings]}.")
    print(f"Mass and drag: {agent.posterior.mean[:2]} ± {agent.posterior.std[:2]}.")


if __name__ == "__main__":
    main()
