"""A quadrotor under attitude control, with its response, drag, thrust gain and wind unknown."""

import casadi as ca
import numpy as np

from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.drone.bumps import Bumps
from cbmpc_ros.tasks.drone.hover import GRAVITY, INPUTS, hover_model, times
from cbmpc_ros.tasks.drone.hover import STATES as MOTION

# The last input is a state, because a delayed command still acts during the next step.
STATES = [*MOTION, *(f"last_{name}" for name in INPUTS)]


def set_flight_dynamics(
    task: Task,
    *,
    stiffness: float,
    damping: float,
    delay: float,
    wind_basis: Bumps,
    noise: tuple[float, float, float, float],
) -> None:
    """Give a task the hover model under a command delay of up to one step, plus corrections."""
    motion = task.x[:10]
    last = task.x[10:]
    dt = task.dt
    a, b, e = hover_model(stiffness, damping, dt)
    late = hover_model(stiffness, damping, dt - delay)[1]
    following = times(a, motion) + times(late, task.u) + times(b - late, last)

    velocity = motion[3:6]
    thrust = task.u[2] + delay / dt * (last[2] - task.u[2])
    lean = GRAVITY * ca.vertcat(task["pitch"], -task["roll"])
    wanted = GRAVITY * ca.vertcat(task.u[1], -task.u[0])
    wind = task.parameter("wind", (2, len(wind_basis.centres)), std=0.5)
    horizontal = wind @ wind_basis(task["pz"])
    horizontal += task.parameter("tilt_gain", 2, std=0.1) * lean
    # A vehicle that turns faster than stated also accelerates sooner within the step.
    horizontal += task.parameter("tilt_lead", 2, std=0.1) * (wanted - lean)
    vertical = task.parameter("thrust_gain", std=0.2) * thrust
    vertical += task.parameter("thrust_lag", std=0.2) * (last[2] - task.u[2])
    acceleration = ca.vertcat(horizontal, vertical) + task.parameter("bias", 3, std=0.3)
    following += times(e, acceleration - task.parameter("drag", 3, mean=0.1, std=0.2) * velocity)

    # Columns: the command's lead over the angle, the rate, the command's change, a trim, the
    # angle (a steady gain other than 1), and the speed along the lean (the air's moment).
    spread = np.outer([1, 10], [0.08, 0.015, 0.15, 0.01, 0.06, 0.005])
    for axis, (name, speed) in enumerate((("roll", -velocity[1]), ("pitch", velocity[0]))):
        angle = motion[6 + axis]
        rate = motion[8 + axis]
        command = task.u[axis]
        features = ca.vertcat(command - angle, rate, last[axis] - command, 1, angle, speed)
        following[[6 + axis, 8 + axis]] += (
            task.parameter(f"{name}_response", spread.shape, std=spread) @ features
        )
    task.set_dynamics(
        ca.vertcat(following, task.u), noise=np.repeat([*noise, 0.0], [3, 3, 2, 2, 3])
    )
