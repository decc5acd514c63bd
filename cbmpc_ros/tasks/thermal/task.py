"""The paper's cooling grid: keep every unit below its limit, at the least cost."""

from functools import partial
from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.thermal.plots import plot
from cbmpc_ros.tasks.thermal.scene import ThermalScene

Normal = tuple[float, NonNegativeFloat]


def build(
    size: Annotated[int, Field(ge=1, le=64)] = 10,
    steps: int = 10,
    dt: PositiveFloat = 0.5,
    start: float = 95.0,
    limit: PositiveFloat = 100.0,
    max_cooling: PositiveFloat = 10.0,
    retention: float = 0.99,
    coupling: Normal = (0.2, 0.001),
    cooling: Normal = (-1.0, 0.05),
    load: Normal = (3.0, 0.2),
    old_price: Normal = (1.3, 0.4),
    noise: PositiveFloat = 0.1,
    reward_noise: PositiveFloat = 0.5,
) -> Task:
    """State the task for `size` by `size` units. A pair is a prior's mean and std."""
    cells = [(row, column) for row in range(size) for column in range(size)]
    task = Task(
        "thermal",
        states=[f"temperature_{row}_{column}" for row, column in cells],
        inputs=[f"cooling_{row}_{column}" for row, column in cells],
        dt=dt,
        steps=steps,
    )
    links = [
        (unit, r * size + c)
        for unit, (row, column) in enumerate(cells)
        for r, c in ((row - 1, column), (row, column - 1), (row, column + 1), (row + 1, column))
        if 0 <= r < size and 0 <= c < size
    ]
    count = len(cells)
    neighbours = np.bincount([unit for unit, _ in links], minlength=count)
    own = task.parameter("own", count, mean=retention - coupling[0] * neighbours, std=coupling[1])
    gain = task.parameter("cooling", count, mean=cooling[0], std=cooling[1])
    heat = task.parameter("load", count, mean=load[0], std=load[1])
    following = ca.vertsplit(own * task.x + gain * task.u + heat)
    if links:
        shares = task.parameter("coupling", len(links), mean=coupling[0], std=coupling[1])
        for share, (unit, other) in zip(ca.vertsplit(shares), links, strict=True):
            following[unit] += share * task[task.states[other]]
    task.set_dynamics(following, noise=noise)

    old = np.array([(row + column) % 2 == 1 for row, column in cells])
    price = task.parameter(
        "price", count, mean=np.where(old, old_price[0], 1.0), std=old * old_price[1]
    )
    task.set_reward(stage=-ca.dot(price, task.u), noise=reward_noise)

    for temperature, effort in zip(task.states, task.inputs, strict=True):
        task.bound(temperature, upper=limit)
        task.bound(effort, 0.0, max_cooling)
    task.set_start(start)
    task.set_safe_input([max_cooling] * count)
    task.set_scene(partial(ThermalScene, size=size))
    task.set_plots("The grid", partial(plot, size=size))
    return task
