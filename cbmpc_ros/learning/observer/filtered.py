"""The state of a task with measurements."""

import numpy as np

from cbmpc_ros.learning.angles import TURNS
from cbmpc_ros.learning.checks.gate import InnovationGate
from cbmpc_ros.learning.checks.settings import RETURN, WILD
from cbmpc_ros.learning.checks.start import take_first_reading
from cbmpc_ros.learning.checks.stuck import Ticks
from cbmpc_ros.learning.kalman import KalmanFilter, Noise
from cbmpc_ros.learning.observer.model_cache import ModelCache
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.signals import STEP

# The median surprise of clean readings is 0.67. Three times that, and the filter is too sure.
_SURPRISED = 2.0


class FilteredState:
    """One episode of a task with measurements, followed by a filter that starts from the posterior.

    Args:
        cache: That of the task's model.
        sample: The episode's belief.
        reading: The first reading, of shape (ny,).
        context: That of the first reading.
    """

    def __init__(self, cache: ModelCache, sample: Sample, reading: Array, context: Array) -> None:
        model = cache.model
        assert model.sensors
        self._cache = cache
        self._noise = Noise(model.prior.state_noise, model.sensors.noise)
        reading = self._sane(reading)
        spread = _spread_of(sample, cache.space.dynamic)
        kalman = KalmanFilter(cache.space, sample.mean, self._noise, spread)
        disputed = take_first_reading(kalman, reading, context, at_start=context[STEP] == 0)
        self._gate = InnovationGate(kalman, disputed)
        self._ticks = Ticks(reading)
        # What is taken off each reading to undo its wraps.
        self._turns = np.zeros(len(reading))
        # The error of the last reading, if that was wild.
        self._offset: Array | None = None
        # A filter that has taken no reading since a jump was believed, for so many more steps.
        self._without_jump: InnovationGate | None = None
        self._steps_to_return = 0

    @property
    def state(self) -> Array:
        return self._gate.kalman.state

    @property
    def covariance(self) -> Array | None:
        return self._gate.kalman.total_covariance

    @property
    def parameters(self) -> tuple[Array, Array] | None:
        """The filter's θ and a root of its covariance, unless the readings contradict it."""
        gate = self._gate
        if gate.recent and np.median(gate.recent, axis=0).max() > _SURPRISED:
            return None
        return gate.kalman.theta, gate.kalman.parameter_spread

    def advance(self, applied: Array, reading: Array, context: Array) -> Array:
        """Return the state after a step, given its input, and the next reading and its context."""
        self._gate.predict(applied, context)
        reading = self._unwrapped(self._fresh(self._sane(reading)))
        self._reconsider(applied, reading, context)
        before = self._gate.fork()
        error, deviation = self._gate.kalman.innovation(reading)
        # Readings alone cannot tell a burst from a real push, and to coast through a push is worse.
        # But a push's error grows, and that of a spike which comes twice stays as it was.
        twice = self._offset is not None and (np.abs(error - self._offset) < 3 * deviation).all()
        decision = self._gate.correct(reading, patience=2 if twice else 1)
        self._offset = np.where(decision.wild, error, 0.0) if decision.wild.any() else None
        if decision.gave_in.any() and not self._without_jump:
            self._without_jump = before
            self._steps_to_return = RETURN
        return self.state

    def _fresh(self, reading: Array) -> Array:
        """Blank the repeats of a sensor so fine that its noise would show even at rest."""
        if not (repeated := self._ticks.take(reading)).any():
            return reading
        resolution = self._ticks.resolution(self._noise.sensors)
        fine = (resolution > 0) & (resolution < self._noise.sensors / 2)
        return np.where(repeated & fine, np.nan, reading)

    def _unwrapped(self, reading: Array) -> Array:
        """Follow a measurement over a jump by a turn, though the task names no such angle."""
        kalman = self._gate.kalman
        error, deviation = kalman.innovation(reading - self._turns)
        for turn in TURNS:
            near = (np.abs(np.abs(error) - turn) < turn / 10) & (WILD * deviation < turn / 2)
            for index in np.flatnonzero(near & (np.abs(reading) <= turn)).tolist():
                if (move := self._cache.turned_by(index, turn)) is None:
                    continue
                # Where a turn makes no difference to the task, undoing it keeps the plan valid.
                if self._cache.is_periodic(int(np.abs(move).argmax()), move.sum(), goal=True):
                    self._turns[index] += np.sign(error[index]) * turn
                else:
                    kalman.state = kalman.state + np.sign(error[index]) * move
        return reading - self._turns

    def _reconsider(self, applied: Array, reading: Array, context: Array) -> None:
        """Undo a jump that was believed, if the readings are back where they would have been."""
        if not (without_jump := self._without_jump):
            return
        without_jump.predict(applied, context)
        self._steps_to_return -= 1
        surprise = without_jump.kalman.innovation(reading).surprise
        if surprise.any() and (surprise < WILD / 2).all():
            self._gate = without_jump
            self._offset = None
            self._steps_to_return = 0
        if not self._steps_to_return:
            self._without_jump = None

    def _sane(self, reading: Array) -> Array:
        return np.where(np.abs(reading) < self._cache.model.largest, reading, np.nan)


def _spread_of(sample: Sample, dynamic: Indices) -> Array:
    """Return the sample's spread or, if it has none, a column for each unknown of the dynamics."""
    if sample.spread.shape[1]:
        return sample.spread
    unknown = [index for index in dynamic if sample.std[index] > 0]
    spread = np.zeros((sample.std.size, len(unknown)))
    spread[unknown, range(len(unknown))] = sample.std[unknown]
    return spread
