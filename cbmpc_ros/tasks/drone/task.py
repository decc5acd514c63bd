"""The statement of the drone search, whose numbers are in config/drone.yaml."""

import casadi as ca
import numpy as np
from pydantic import PositiveFloat

from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.drone.bumps import Bumps
from cbmpc_ros.tasks.drone.hover import INPUTS, STATES, hover_model, times
from cbmpc_ros.tasks.drone.search import Heights, Point, Sites, set_search


def build(
    sites: Sites,
    wind_heights: Heights,
    site_width: PositiveFloat = 1.2,
    wind_width: PositiveFloat = 0.5,
    dt: PositiveFloat = 0.1,
    steps: int = 30,
    start: Point = (0.0, 0.0, 1.0),
    box_lower: Point = (-3.2, -3.2, 0.5),
    box_upper: Point = (3.2, 3.2, 3.5),
    max_tilt_degrees: PositiveFloat = 30.0,
    max_tilt_command: PositiveFloat = 0.61,
    max_vertical_acceleration: PositiveFloat = 4.0,
    attitude_stiffness: PositiveFloat = 80.0,
    attitude_damping: PositiveFloat = 8.0,
    noise: tuple[float, float, float, float] = (0.002, 0.02, 0.002, 0.02),
    reward_noise: PositiveFloat = 0.3,
    effort: PositiveFloat = 0.01,
) -> Task:
    """State the task. `noise` is for position, velocity, angle and rate."""
    task = Task("drone", states=STATES, inputs=INPUTS, dt=dt, steps=steps)
    wind = task.parameter("wind", (2, len(wind_heights)), std=1.5)
    a, b, e = hover_model(attitude_stiffness, attitude_damping, dt)
    wind_basis = Bumps(wind_heights, wind_width)
    gust = wind @ wind_basis(task["pz"])
    task.set_dynamics(
        times(a, task.x) + times(b, task.u) + times(e[:, :2], gust),
        noise=np.repeat(noise, [3, 3, 2, 2]),
    )
    task.set_cost(stage=effort * ca.sumsqr(task.u))
    set_search(
        task,
        sites=sites,
        site_width=site_width,
        wind=wind_basis,
        reward_noise=reward_noise,
        start=start,
        box=(box_lower, box_upper),
        max_tilt=np.radians(max_tilt_degrees),
        max_inputs=(max_tilt_command, max_vertical_acceleration),
    )
    return task
