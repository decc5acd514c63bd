"""Whether the estimate answers a lean the way that the learnt model says it must."""

import math
from collections import deque

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.flight import task_state
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.prediction import SentLog, as_acceleration
from cbmpc_ros.plants.vehicle.sampler import GridSampler

_WINDOW_SECONDS = 2.0
# Changes over this time are compared: long enough for a lean, and too short for the wind.
_CHANGE_SECONDS = 0.3
# Both autopilots correct a heading that is off by less, and it flies well enough.
_MOST_RADIANS = 0.45
_DEVIATIONS = 4.0
# In m/s². A fit that is better than this is luck.
_LEAST_NOISE = 0.3


class ResponseCheck:
    """Wind, drag and a payload all surprise the model, but none turns the push of a lean sideways.

    That takes an estimate whose heading is wrong, and it shows on any link.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._lag = max(round(_CHANGE_SECONDS / model.dt), 1)
        self._sampler: GridSampler | None = None
        self._before: Array | None = None
        # For each step, as east + i·north: the model's error in acceleration, lean and velocity.
        self._steps: deque[list[complex]] = deque(
            maxlen=round(_WINDOW_SECONDS / model.dt) + self._lag
        )

    def reset(self) -> None:
        self._sampler = self._before = None
        self._steps.clear()

    def see(
        self, odometry: Odometry, log: SentLog, answered: float, context: Array, theta: Array
    ) -> Fault | None:
        """Take a sample, in which the setpoint of the time `answered` had just begun to act."""
        dt = self._model.dt
        applied = log.at(answered - dt / 2)
        last = log.at(answered - 3 * dt / 2)
        sampler = self._sampler = self._sampler or GridSampler(odometry, odometry.stamp, dt)
        if not (applied and last and 0 <= odometry.stamp - sampler.stamp < _CHANGE_SECONDS):
            self.reset()
            return None
        motions = sampler.add(odometry)
        for motion in motions:
            if self._before is not None:
                state = task_state(self._model, self._before, last.input)
                expected = self._model.step(context, state, applied.input, theta)[0]
                middle = (self._before + motion) / 2
                lean = as_acceleration(middle[6:9])
                parts = (motion - expected[:10])[3:5] / dt, lean[:2], middle[3:5]
                self._steps.append([complex(*part) for part in parts])
            self._before = motion
        return self._judge() if motions and len(self._steps) > 3 * self._lag else None

    def _judge(self) -> Fault | None:
        steps = np.array(self._steps)
        error, lean, velocity = (steps[self._lag :] - steps[: -self._lag]).T
        columns = np.column_stack([lean, 1j * lean, velocity])
        features = np.vstack([columns.real, columns.imag])
        errors = np.concatenate([error.real, error.imag])
        if not np.isfinite(errors).all():
            return None
        # All three are known beforehand to within about 1.
        inverse = np.linalg.inv(features.T @ features + _LEAST_NOISE**2 * np.eye(3))
        fit = inverse @ features.T @ errors
        noise = max(float(np.std(errors - features @ fit)), _LEAST_NOISE)
        # The changes overlap, so each step's noise is in several of them.
        spread = noise * math.sqrt(self._lag * inverse[:2, :2].diagonal().max())
        along = 1 + fit[0]
        across = fit[1]
        angle = math.atan2(across, along)
        # How far the answer lies from the nearest one that would pass.
        beyond = min(abs(angle) - _MOST_RADIANS, math.pi / 2)
        if math.hypot(along, across) * math.sin(beyond) < _DEVIATIONS * spread:
            return None
        self.reset()
        return Fault(
            faults.HEADING,
            f"the vehicle moves at {abs(math.degrees(angle)):.0f}° to its lean, so its heading is "
            "wrong; check the compass, or how the odometry is aligned",
            turn=-angle,
        )
