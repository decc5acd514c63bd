"""The search itself, which the simulated drone and the real vehicle share."""

from functools import partial
from typing import Annotated

import casadi as ca
from pydantic import Field

from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.drone.bumps import Bumps
from cbmpc_ros.tasks.drone.hover import STATES, braking
from cbmpc_ros.tasks.drone.log_rules import DroneRules
from cbmpc_ros.tasks.drone.plots import plot
from cbmpc_ros.tasks.drone.scene import DroneScene

Point = tuple[float, float, float]
Sites = Annotated[list[Point], Field(min_length=1, max_length=200)]
Heights = Annotated[list[float], Field(min_length=1, max_length=50)]


def set_search(
    task: Task,
    *,
    sites: list[Point],
    site_width: float,
    wind: Bumps,
    reward_noise: float,
    start: Point,
    box: tuple[Point, Point],
    max_tilt: float,
    max_inputs: tuple[float, float],
) -> None:
    """Give a drone its reward, limits, start and views. `max_inputs` are for tilt and climbing."""
    field = Bumps(sites, site_width)
    information = task.parameter("information", len(sites), mean=5.0, std=3.0)
    task.set_reward(terminal=ca.dot(information, field(task.x[:3])), noise=reward_noise)
    for name, lower, upper in zip(STATES[:3], *box, strict=True):
        task.bound(name, lower, upper)
    for angle in ("roll", "pitch"):
        task.bound(angle, -max_tilt, max_tilt)
        task.bound(f"{angle}_command", -max_inputs[0], max_inputs[0])
    task.bound("vertical_acceleration", -max_inputs[1], max_inputs[1])
    task.set_start([*start, *[0.0] * (len(task.states) - 3)])
    task.set_safe_input(braking(task.x[3:6], max_tilt / 2))
    task.set_search_targets([dict(zip(STATES[:3], site, strict=True)) for site in sites])
    task.set_scene(partial(DroneScene, sites=field, wind=wind))
    task.set_plots("Flights and wind", partial(plot, sites=field, wind=wind))
    task.set_log_rules(DroneRules)
