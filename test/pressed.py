"""Small plants that are pressed against a limit, for the tests of the stated risk."""

import numpy as np

from cbmpc_ros import Controller, Task, load
from cbmpc_ros.episodes.loop import simulate

DT = 0.05


def trolley(steps=61, target=None, brake=1.0, noise=1e-4, drag=0.0, wall=1.0, unit=1.0):
    """It needs up to 20 steps to stop. It is paid for distance, or aims at a target."""
    task = Task("trolley", states=["x", "v"], inputs=["u"], dt=DT, steps=steps)
    push = task.parameter("gain", mean=1, std=0.02) * task["u"] / unit
    if drag:
        push -= drag * task["v"] ** 3
    task.set_dynamics([task["x"] + DT * task["v"], task["v"] + DT * push], noise=noise)
    task.set_cost(stage=-task["x"] if target is None else (task["x"] - target) ** 2)
    task.bound("x", -1, wall if np.isscalar(wall) else task.signal("wall", wall), scale=1)
    task.bound("u", -brake * unit, unit)
    task.set_start(0)
    return task


def lag(pole, gain, noise, steps=31, start=0.0, lowest=-1.0, spread=0.03):
    """x⁺ = pole·x + gain·u, paid for x. An unstable one can be held below gain/(pole − 1)."""
    task = Task("lag", states=["x"], inputs=["u"], dt=1.0, steps=steps)
    effect = task.parameter("gain", mean=gain, std=spread * gain)
    task.set_dynamics(pole * task["x"] + effect * task["u"], noise=noise)
    task.set_cost(stage=-task["x"])
    task.bound("x", -1, 1)
    task.bound("u", lowest, 1)
    task.set_start(start)
    return task


def first_episodes(task, count=1, log=None, **values):
    """Return the first episode of some drawn systems, by default under `adaptive`."""
    overrides = {key.replace("__", "."): value for key, value in values.items()}
    setup = load(task, {"method": "adaptive", "episodes": 1} | overrides)
    controller = Controller(setup.model, setup.config, log=log)
    variants = (setup.variant(system, setup.config.method) for system in range(count))
    return [next(simulate(variant, controller)) for variant in variants]
