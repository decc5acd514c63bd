"""The drone search, made fit for flight: gentler limits, a learnt vehicle, and an end at rest."""

import casadi as ca
import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.drone.bumps import Bumps
from cbmpc_ros.tasks.drone.hover import GRAVITY, INPUTS
from cbmpc_ros.tasks.drone.search import Heights, Point, Sites, set_search
from cbmpc_ros.tasks.flight.dynamics import STATES, set_flight_dynamics

_REST_SECONDS = 0.5


def build(
    sites: Sites,
    wind_heights: Heights,
    site_width: PositiveFloat = 1.2,
    wind_width: PositiveFloat = 0.5,
    dt: PositiveFloat = 0.1,
    steps: int = 50,
    start: Point = (0.0, 0.0, 1.5),
    box_lower: Point = (-3.2, -3.2, 0.5),
    box_upper: Point = (3.2, 3.2, 3.5),
    max_tilt_degrees: PositiveFloat = 20.0,
    max_tilt_command: PositiveFloat = 0.3,
    max_vertical_acceleration: PositiveFloat = 2.0,
    attitude_stiffness: PositiveFloat = 80.0,
    attitude_damping: PositiveFloat = 8.0,
    delay: NonNegativeFloat = 0.0,
    noise: tuple[float, float, float, float] = (0.005, 0.03, 0.01, 0.2),
    reward_noise: PositiveFloat = 0.3,
    effort: PositiveFloat = 0.01,
    smoothness: NonNegativeFloat = 0.1,
    rest_weight: PositiveFloat = 10.0,
    max_speed: PositiveFloat | None = None,
) -> Task:
    """State the task. `noise` is for position, velocity, angle and rate.

    `smoothness` weighs the squared change of commanded acceleration from step to step, and
    `rest_weight` the squared speed at the end. `max_speed` holds along each axis.
    """
    if delay > dt:
        raise InputError(f"`delay` is {delay} s, over one step. Raise `dt` to at least the delay.")
    task = Task("flight", states=STATES, inputs=INPUTS, dt=dt, steps=steps)
    wind_basis = Bumps(wind_heights, wind_width)
    set_flight_dynamics(
        task,
        stiffness=attitude_stiffness,
        damping=attitude_damping,
        delay=delay,
        wind_basis=wind_basis,
        noise=noise,
    )
    # Asked for at the last state alone, rest would be left to a last-moment manoeuvre, with no
    # time for feedback to make up for a wrong model.
    unrest = rest_weight * ca.sumsqr(task.x[3:6])
    resting = task.t >= steps - 1 - _REST_SECONDS / dt
    # Smooth commands keep clear of the fast attitude dynamics, which are the least known.
    change = (task.u - task.x[10:]) * ca.DM([GRAVITY, GRAVITY, 1.0])
    stage = effort * ca.sumsqr(task.u) + smoothness * ca.sumsqr(change)
    task.set_cost(stage=stage + resting * dt / _REST_SECONDS * unrest, terminal=unrest)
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
    if max_speed:
        for name in STATES[3:6]:
            task.bound(name, -max_speed, max_speed)
    return task
