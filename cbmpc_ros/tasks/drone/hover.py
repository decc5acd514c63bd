"""A quadrotor near hover, under attitude control."""

import casadi as ca
import numpy as np
from scipy.linalg import expm

from cbmpc_ros.model.arrays import Array

GRAVITY = 9.81
STATES = ["px", "py", "pz", "vx", "vy", "vz", "roll", "pitch", "roll_rate", "pitch_rate"]
INPUTS = ["roll_command", "pitch_command", "vertical_acceleration"]


def hover_model(stiffness: float, damping: float, dt: float) -> tuple[Array, Array, Array]:
    """Return A, B and E of x⁺ = A·x + B·u + E·(acceleration), by an exact zero-order hold.

    The frame is ENU at zero yaw. Each angle follows θ̈ = stiffness·(command − θ) − damping·θ̇.
    """
    rate = np.zeros((16, 16))
    rate[[0, 1, 2, 6, 7], [3, 4, 5, 8, 9]] = 1
    rate[3, 7] = GRAVITY
    rate[4, 6] = -GRAVITY
    rate[[8, 9], [6, 7]] = -stiffness
    rate[[8, 9], [10, 11]] = stiffness
    rate[[8, 9], [8, 9]] = -damping
    rate[[5, 3, 4, 5], [12, 13, 14, 15]] = 1
    step = expm(rate * dt)[:10]
    step[np.abs(step) < 1e-14] = 0
    return step[:, :10], step[:, 10:13], step[:, 13:]


def times(matrix: Array, vector: ca.SX) -> ca.SX:
    """Multiply, keeping the matrix's zeros out of the expression."""
    return ca.sparsify(ca.DM(matrix)) @ vector


def braking(velocity: ca.SX, max_tilt: float) -> ca.SX:
    """Return the input that brings a velocity to rest with a time constant of half a second."""
    wanted = -2 * velocity
    tilt = ca.fmin(ca.fmax(ca.vertcat(-wanted[1], wanted[0]) / GRAVITY, -max_tilt), max_tilt)
    return ca.vertcat(tilt, wanted[2])
