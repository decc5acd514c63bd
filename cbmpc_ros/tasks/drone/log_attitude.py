"""A multirotor's attitude and rates, in whichever frame and form a log has them."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from cbmpc_ros.config.section import Section
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.tasks.series import Series

SPIN = ("wx", "wy", "wz")
# rad/s: the least that a vehicle in flight turns.
_TURNING = 0.01
Channels = Mapping[str, Series]


class Options(Section):
    """`enu` goes with a forward-left-up body, and `ned` with a forward-right-down one."""

    frame: Literal["enu", "ned"] = "enu"
    velocity: Literal["world", "body"] = "world"
    rates: Literal["world", "body"] = "body"
    min_height: float = 0.3
    hover_thrust: PositiveFloat | None = None
    thrust: Literal["body", "vertical"] = "body"
    command_smoothing: NonNegativeFloat = 0.0


class Attitude:
    """Rotations from the log's body frame to its world frame, as matrices on a clock."""

    def __init__(self, clock: Series, matrices: Array, options: Options) -> None:
        self.clock = clock
        self.matrices = matrices
        self._options = options
        # The thrust axis in ENU. Heading does not move it, so it gives the tilt at zero yaw.
        self.axis = to_enu(matrices[:, :, 2], options) * (-1 if options.frame == "ned" else 1)

    @classmethod
    def of(
        cls,
        signals: Channels,
        quaternion: tuple[str, ...],
        euler: tuple[str, ...],
        heading_from: "Attitude | None",
        options: Options,
    ) -> "Attitude | None":
        # Old PX4 versions leave a quaternion that they do not use at zero.
        if all(n in signals for n in quaternion) and any(
            signals[n].values.any() for n in quaternion
        ):
            clock = signals[quaternion[0]]
            matrices = _from_quaternions(stacked(signals, quaternion, clock.times))
        elif euler[0] in signals and euler[1] in signals:
            clock = signals[euler[0]]
            yaw = np.zeros(len(clock))
            if euler[2] in signals:
                yaw = signals[euler[2]].like(np.unwrap(signals[euler[2]].values)).at(clock.times)
            elif heading_from is not None:
                yaw = heading_from.yaw().at(clock.times)
            matrices = _from_euler(clock.values, signals[euler[1]].at(clock.times), yaw)
        else:
            return None
        return cls(clock, matrices, options)

    def tilt(self) -> tuple[Series, Series]:
        x, y, z = self.axis.T
        return self.clock.like(-np.arcsin(np.clip(y, -1, 1))), self.clock.like(np.arctan2(x, z))

    def yaw(self) -> Series:
        wrapped = self.clock.like(np.arctan2(self.matrices[:, 1, 0], self.matrices[:, 0, 0]))
        return wrapped.like(np.unwrap(wrapped.values))

    def at(self, columns: Array, times: Array) -> Array:
        return np.column_stack([self.clock.like(column).at(times) for column in columns.T])

    def to_world(self, vectors: Array, times: Array, frame: str) -> Array:
        if frame == "body":
            matrices = self.at(self.matrices.reshape(-1, 9), times).reshape(-1, 3, 3)
            vectors = np.einsum("nij,nj->ni", matrices, vectors)
        return to_enu(vectors, self._options)


def tilt_rates(
    signals: Channels, attitude: Attitude, options: Options
) -> tuple[Series, ...] | None:
    """Return the rates of the zero-yaw angles, from how the angular velocity turns the axis."""
    if all(name in signals for name in SPIN):
        clock = signals["wx"]
        spin = attitude.to_world(stacked(signals, SPIN, clock.times), clock.times, options.rates)
    elif all(name in signals for name in ("roll_rate", "pitch_rate")):
        # Euler rates turn about the body's x, the heading's y and the world's z.
        clock = signals["roll_rate"]
        heading = attitude.yaw()
        yaw = heading.at(clock.times)
        nothing = np.zeros(len(clock))
        spin = attitude.at(attitude.matrices[:, :, 0], clock.times) * clock.values[:, None]
        across = np.column_stack([-np.sin(yaw), np.cos(yaw), nothing])
        spin += across * signals["pitch_rate"].at(clock.times)[:, None]
        spin[:, 2] += heading.rate().at(clock.times)
        spin = to_enu(spin, options)
    else:
        return None
    axis = attitude.at(attitude.axis, clock.times)
    (x, _, z) = axis.T
    (dx, dy, dz) = np.cross(spin, axis).T
    square = np.maximum(x**2 + z**2, 1e-6)
    return clock.like(-dy / np.sqrt(square)), clock.like((z * dx - x * dz) / square)


def dead_gyro(signals: Channels, attitude: Attitude) -> str | None:
    """Return a rate that stands still for nearly all of the log, though the attitude shows one."""
    matrices = attitude.matrices
    pauses = np.diff(attitude.clock.times)
    # The turn from each attitude to the next, in the body's frame.
    turns = np.einsum("nji,njk->nik", matrices[:-1], matrices[1:])
    for names, (row, column) in ((("wx", "roll_rate"), (2, 1)), (("wy", "pitch_rate"), (0, 2))):
        name = next((name for name in names if name in signals), None)
        if name and len(signals[name]) > 2 and np.mean(np.diff(signals[name].values) == 0) > 0.95:
            rates = np.nan_to_num(turns[:, row, column] / pauses)
            if rates.size and np.std(rates) > max(_TURNING, 5 * np.std(signals[name].values)):
                return name
    return None


def stacked(signals: Channels, names: tuple[str, ...], times: Array) -> Array:
    return np.column_stack([signals[name].at(times) for name in names])


# SciPy's Rotation refuses NaN, and is too slow for the many readings of the search for mistakes.
def _from_quaternions(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    x, y, z, w = rows.T / np.where(lengths > 1e-6, lengths, np.nan)
    halves = [
        [0.5 - y * y - z * z, x * y - z * w, x * z + y * w],
        [x * y + z * w, 0.5 - x * x - z * z, y * z - x * w],
        [x * z - y * w, y * z + x * w, 0.5 - x * x - y * y],
    ]
    return 2 * np.transpose(halves, (2, 0, 1))


def _from_euler(roll: Array, pitch: Array, yaw: Array) -> Array:
    """Turn by yaw about z, then by pitch about the new y, then by roll about the new x."""
    (sr, sp, sy) = np.sin([roll, pitch, yaw])
    (cr, cp, cy) = np.cos([roll, pitch, yaw])
    entries = [
        [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
        [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
        [-sp, cp * sr, cp * cr],
    ]
    return np.transpose(entries, (2, 0, 1))


def to_enu(vectors: Array, options: Options) -> Array:
    return vectors[:, [1, 0, 2]] * [1, 1, -1] if options.frame == "ned" else vectors
