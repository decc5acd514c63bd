"""The paper's drone search: find the most informative site, in wind that depends on altitude."""

from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field, PositiveFloat
from scipy.linalg import expm

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.task import Task

GRAVITY = 9.81
STATES = ["px", "py", "pz", "vx", "vy", "vz", "roll", "pitch", "roll_rate", "pitch_rate"]
INPUTS = ["roll_command", "pitch_command", "vertical_acceleration"]

Point = tuple[float, float, float]
Sites = Annotated[list[Point], Field(min_length=1, max_length=200)]
Heights = Annotated[list[float], Field(min_length=1, max_length=50)]


def hover_model(stiffness: float, damping: float, dt: float) -> tuple[Array, Array, Array]:
    """Return A, B and E of x⁺ = A·x + B·u + E·(acceleration), by an exact zero-order hold.

    The frame is ENU at zero yaw. Each angle follows θ̈ = stiffness·(command − θ) − damping·θ̇.
    """
    rate = np.zeros((16, 16))
    rate[[0, 1, 2, 6, 7], [3, 4, 5, 8, 9]] = 1
    rate[3, 7], rate[4, 6] = GRAVITY, -GRAVITY
    rate[[8, 9], [6, 7]], rate[[8, 9], [10, 11]] = -stiffness, stiffness
    rate[[8, 9], [8, 9]] = -damping
    rate[[5, 3, 4, 5], [12, 13, 14, 15]] = 1
    step = expm(rate * dt)[:10]
    step[np.abs(step) < 1e-14] = 0
    return step[:, :10], step[:, 10:13], step[:, 13:]


def times(matrix: Array, vector: ca.SX) -> ca.SX:
    """Multiply, keeping the matrix's zeros out of the expression."""
    return ca.sparsify(ca.DM(matrix)) @ vector


def bumps(position: ca.SX, centres: list[Point] | list[float], width: float) -> ca.SX:
    """Return a Gaussian radial basis function for each centre."""
    squares = ca.vertcat(*(ca.sumsqr(position - ca.DM(centre)) for centre in centres))
    return ca.exp(-squares / (2 * width**2))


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
    gust = wind @ bumps(task["pz"], wind_heights, wind_width)
    task.set_dynamics(
        times(a, task.x) + times(b, task.u) + times(e[:, :2], gust),
        noise=np.repeat(noise, [3, 3, 2, 2]),
    )
    task.set_cost(stage=effort * ca.sumsqr(task.u))
    set_search(
        task,
        sites=sites,
        site_width=site_width,
        reward_noise=reward_noise,
        start=start,
        box=(box_lower, box_upper),
        max_tilt=np.radians(max_tilt_degrees),
        max_inputs=(max_tilt_command, max_vertical_acceleration),
    )
    task.view |= {"wind_heights": wind_heights, "wind_width": wind_width}
    return task


def set_search(
    task: Task,
    *,
    sites: list[Point],
    site_width: float,
    reward_noise: float,
    start: Point,
    box: tuple[Point, Point],
    max_tilt: float,
    max_inputs: tuple[float, float],
) -> None:
    """Give a drone its reward, limits and start. `max_inputs` are for tilt and for climbing."""
    information = task.parameter("information", len(sites), mean=5.0, std=3.0)
    task.set_reward(
        terminal=ca.dot(information, bumps(task.x[:3], sites, site_width)), noise=reward_noise
    )
    for name, lower, upper in zip(STATES[:3], *box, strict=True):
        task.bound(name, lower, upper)
    for angle in ("roll", "pitch"):
        task.bound(angle, -max_tilt, max_tilt)
        task.bound(f"{angle}_command", -max_inputs[0], max_inputs[0])
    task.bound("vertical_acceleration", -max_inputs[1], max_inputs[1])
    task.set_start([*start, *[0.0] * (len(task.states) - 3)])
    task.set_safe_input(braking(task.x[3:6], max_tilt / 2))
    task.set_search_targets([dict(zip(STATES[:3], site, strict=True)) for site in sites])
    task.view = {"kind": "drone", "sites": sites, "site_width": site_width}


def braking(velocity: ca.SX, max_tilt: float) -> ca.SX:
    """Return the input that brings a velocity to rest with a time constant of half a second."""
    wanted = -2 * velocity
    tilt = ca.fmin(ca.fmax(ca.vertcat(-wanted[1], wanted[0]) / GRAVITY, -max_tilt), max_tilt)
    return ca.vertcat(tilt, wanted[2])
