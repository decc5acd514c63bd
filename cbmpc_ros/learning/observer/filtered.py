"""The state of a task with measurements."""

from copy import copy
from functools import cache, partial

import numpy as np

from cbmpc_ros.learning.angles import TURNS, is_periodic, turned_by
from cbmpc_ros.learning.kalman import WILD, KalmanFilter, StateSpace
from cbmpc_ros.learning.readings import Ticks
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

# After this many steps the model alone is too far off to say that the readings have come back.
RETURN = 6
# The median surprise of clean readings is 0.67. Three times that, and the filter is too sure.
_SURPRISED = 2.0


class FilteredState:
    """For a task with measurements. The filter starts each episode from the posterior."""

    def __init__(self, model: Model, sensor_noise: Array) -> None:
        self._space = StateSpace(model)
        self._noise = (model.prior.state_noise, sensor_noise)
        self._turned_by = cache(partial(turned_by, model))
        self._is_periodic = cache(partial(is_periodic, model))

    @property
    def covariance(self) -> Array | None:
        return self._filter.total_covariance

    @property
    def parameters(self) -> tuple[Array, Array] | None:
        """The filter's θ and a root of its covariance, unless the readings contradict it."""
        kalman = self._filter
        if kalman.recent and np.median(kalman.recent, axis=0).max() > _SURPRISED:
            return None
        return kalman.theta, kalman.parameter_spread

    def begin(self, sample: Sample, reading: Array, context: Array) -> Array:
        reading = self._sane(reading)
        spread = sample.spread
        std = sample.std
        if not spread.shape[1]:
            unknown = [index for index in self._space.dynamic if std[index] > 0]
            spread = np.zeros((std.size, len(unknown)))
            spread[unknown, range(len(unknown))] = std[unknown]
        self._filter = KalmanFilter(self._space, sample.mean, self._noise, spread)
        self._filter.begin(reading, context[0] == 0, context)
        self._ticks = Ticks(reading)
        self._turns = np.zeros(len(reading))
        # The error of the last reading if that was wild, and a filter that has believed none since.
        self._offset: Array | None = None
        self._sceptic: KalmanFilter | None = None
        self._doubts = 0
        return self._filter.state

    def advance(self, applied: Array, reading: Array, context: Array) -> Array:
        self._filter.predict(applied, context)
        reading = self._unwrapped(self._fresh(self._sane(reading)))
        self._reconsider(applied, reading, context)
        kalman = self._filter
        before = copy(self._filter)
        error, deviation = kalman.error(reading)
        # Readings alone cannot tell a burst from a real push, and to coast through a push is worse.
        # But a push's error grows, and that of a spike which comes twice stays as it was.
        twice = self._offset is not None and (np.abs(error - self._offset) < 3 * deviation).all()
        wild = kalman.correct_unless_wild(reading, patience=2 if twice else 1)
        self._offset = np.where(wild, error, 0.0) if wild.any() else None
        if kalman.gave_in.any() and not self._sceptic:
            self._sceptic = before
            self._doubts = RETURN
        return kalman.state

    def _fresh(self, reading: Array) -> Array:
        """Blank the repeats of a sensor so fine that its noise would show even at rest."""
        if not (repeated := self._ticks.take(reading)).any():
            return reading
        resolution = self._ticks.resolution(self._noise[1])
        fine = (resolution > 0) & (resolution < self._noise[1] / 2)
        return np.where(repeated & fine, np.nan, reading)

    def _unwrapped(self, reading: Array) -> Array:
        """Follow a measurement over a jump by a turn, though the task names no such angle."""
        error, deviation = self._filter.error(reading - self._turns)
        for turn in TURNS:
            near = (np.abs(np.abs(error) - turn) < turn / 10) & (WILD * deviation < turn / 2)
            for index in np.flatnonzero(near & (np.abs(reading) <= turn)).tolist():
                if (move := self._turned_by(index, turn)) is None:
                    continue
                # Where a turn makes no difference to the task, undoing it keeps the plan valid.
                if self._is_periodic(int(np.abs(move).argmax()), move.sum(), goal=True):
                    self._turns[index] += np.sign(error[index]) * turn
                else:
                    self._filter.state = self._filter.state + np.sign(error[index]) * move
        return reading - self._turns

    def _reconsider(self, applied: Array, reading: Array, context: Array) -> None:
        """Undo a jump that was believed, if the readings are back where they would have been."""
        if not (sceptic := self._sceptic):
            return
        sceptic.predict(applied, context)
        self._doubts -= 1
        surprise = sceptic.surprise(reading)
        if surprise.any() and (surprise < WILD / 2).all():
            self._filter = sceptic
            self._offset = None
            self._doubts = 0
        if not self._doubts:
            self._sceptic = None

    def _sane(self, reading: Array) -> Array:
        return np.where(np.abs(reading) < self._space.model.largest, reading, np.nan)
