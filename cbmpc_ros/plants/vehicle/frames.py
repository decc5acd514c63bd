"""Frames. Inside the package the world is east-north-up and the body forward-left-up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from cbmpc_ros.model.arrays import Array

# Each is its own inverse.
_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_FRD = np.diag([1.0, -1, -1])


@dataclass(frozen=True)
class Odometry:
    """A measured state. `stamp` is in seconds on the sender's clock.

    `velocity` is in the world, `attitude` turns body into world axes, and `rates` are about the
    body's axes. `resets` changes when the sender's estimator is reset. `added_velocity` is the part
    of the velocity that this package has added to the sender's.
    """

    stamp: float
    position: Array
    velocity: Array
    attitude: Array
    rates: Array
    resets: int = 0
    added_velocity: Array | float = 0.0

    @property
    def yaw(self) -> float:
        return math.atan2(self.attitude[1, 0], self.attitude[0, 0])

    def motion(self) -> Array:
        """Return position, velocity, roll, pitch and those angles' rates, as the tasks have them.

        Roll and pitch are those of a vehicle that faces east and has the same thrust axis, so
        that one model holds at every heading.
        """
        x, y, z = self.attitude[:, 2]
        dx, dy, dz = self.attitude @ (self.rates[1], -self.rates[0], 0.0)
        level = max(math.hypot(x, z), 1e-6)
        angles = math.atan2(-y, level), math.atan2(x, z)
        rates = -dy / level, (z * dx - x * dz) / level**2
        return np.concatenate([self.position, self.velocity, angles, rates])


def read_odometry(
    stamp: float,
    position: Sequence[float],
    quaternion: Sequence[float],
    linear: Sequence[float],
    angular: Sequence[float],
    *,
    ned: bool,
    linear_twist: str,
    angular_twist: str = "body",
    resets: int = 0,
) -> Odometry | None:
    """Convert a stack's numbers, with the quaternion as (w, x, y, z). None if they are invalid."""
    numbers = np.array([*position, *quaternion, *linear, *angular, stamp], dtype=float)
    place, q, velocity, rates = np.split(numbers[:-1], [3, 7, 10])
    if not (np.abs(numbers) < 1e12).all() or abs(np.linalg.norm(q) - 1) > 0.1:
        return None
    attitude = Rotation.from_quat(q[[1, 2, 3, 0]]).as_matrix()
    if linear_twist == "body":
        velocity = attitude @ velocity
    if angular_twist == "world":
        rates = attitude.T @ rates
    elif angular_twist == "euler":
        # Roll is about the body's x axis, pitch about y before the roll, yaw about the world's z.
        roll = math.atan2(attitude[2, 1], attitude[2, 2])
        axes = (1.0, 0.0, 0.0), (0.0, math.cos(roll), -math.sin(roll)), attitude[2]
        rates = rates @ np.array(axes)
    if ned:
        place = _NED @ place
        velocity = _NED @ velocity
        attitude = _NED @ attitude @ _FRD
        rates = _FRD @ rates
    return Odometry(stamp, place, velocity, attitude, rates, resets)


def attitude_for(roll: float, pitch: float, yaw: float) -> Array:
    """Return the attitude with a heading, and the thrust axis of a task's roll and pitch."""
    up = np.array([math.sin(pitch), -math.tan(roll), math.cos(pitch)]) * math.cos(roll)
    cos = math.cos(yaw)
    sin = math.sin(yaw)
    forward = np.array([cos * up[2], sin * up[2], -cos * up[0] - sin * up[1]])
    forward /= np.linalg.norm(forward)
    return np.column_stack([forward, np.cross(up, forward), up])


def write_quaternion(attitude: Array, *, ned: bool) -> list[float]:
    """Return an attitude as a stack's (w, x, y, z)."""
    x, y, z, w = Rotation.from_matrix(_NED @ attitude @ _FRD if ned else attitude).as_quat()
    return [float(w), float(x), float(y), float(z)]
