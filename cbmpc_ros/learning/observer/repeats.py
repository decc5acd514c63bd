"""Stuck sensors, as a controller has to find them: from the past alone."""

from collections import deque
from collections.abc import Callable

import numpy as np

from cbmpc_ros.learning.checks.sensor_noise import resolutions
from cbmpc_ros.learning.checks.stuck import must_have_moved
from cbmpc_ros.learning.odds import CLEAR, PROOF, WINDOW
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model


class Repeats:
    """Follows the readings as they come.

    Args:
        reading: The first.
        reach: How far each may range, which bounds the counts of a sensor that has not moved yet.

    Attributes:
        repeated: Marks the latest entries that equal their last reading, to the bit.
        resolution: The size of the counts of each sensor that has repeated.
    """

    def __init__(self, reading: Array, reach: Array) -> None:
        self._reach = reach
        self._readings = deque([reading], maxlen=WINDOW)
        self.repeated = np.zeros(reading.size, bool)
        self.resolution = np.zeros(reading.size)

    def take(self, reading: Array) -> None:
        last = self._readings[-1]
        repeated = reading == last
        self._readings.append(np.where(np.isfinite(reading), reading, last))
        if np.count_nonzero(repeated) and (new := repeated & ~self.repeated).any():
            self.resolution[new] = resolutions(np.array(self._readings)[:, new], self._reach[new])
        self.repeated = repeated

    def despite(self, noise: Array) -> Mask:
        """Mark the repeats of sensors so fine that this noise would show, even at rest."""
        return np.asarray(self.repeated & (self.resolution < noise / 2))


class StuckDetector:
    """Tells a stuck sensor from a plant that rests against a stop, or between two counts.

    Its own reading cannot, so the others must bear the model out: they go on as if the state had
    moved, or they give a rate at which it must have. A shadow of the state follows the model
    for as long as the reading repeats.

    Args:
        model: That of a task whose states are read directly.
        noise: Each reading's standard deviation a step, or infinity where none is stated.
        state: The episode's first state.

    Attributes:
        stuck: Marks the sensors that are taken for stuck at present.
    """

    def __init__(self, model: Model, noise: Array, state: Array) -> None:
        self._model = model
        self._noise = noise
        self._shadow = state
        self._read = state
        # For each run of repeats: its length, and how far the other readings speak for a fault.
        self._steps = np.zeros(model.ny)
        self._support = np.zeros(model.ny)
        # Whether it began with an impact, and whether it began with a leap of the reading.
        self._struck = np.zeros(model.ny, bool)
        self._leapt = np.zeros(model.ny, bool)
        self.stuck = np.zeros(model.ny, bool)

    def advance(
        self,
        predict: Callable[[Array], Array],
        deviation: Callable[[Array], Array],
        last: Array,
        read: Array,
        repeats: Repeats,
    ) -> Array:
        """Judge a step.

        Args:
            predict: Gives the state after it, from one before it.
            deviation: Gives the standard deviation of that prediction's readings.
            last: The state that was believed before it.
            read: The state after it, as read.
            repeats: What the readings have shown, this one included.

        Returns:
            The state as read, with the shadow in the place of the stuck entries.
        """
        repeated = repeats.repeated & np.isfinite(self._noise)
        going = repeated & (self._steps > 0)
        self._steps = repeated * (self._steps + 1)
        earlier = self._read
        self._read = read
        if not np.count_nonzero(repeated):
            self.stuck = repeated
            return read
        model = self._model
        size = model.ny
        self._leapt = np.where(going, self._leapt, (last != earlier)[:size])
        before = np.append(np.where(going, self._shadow[:size], last[:size]), last[size:])
        self._shadow = predict(before)
        still = predict(earlier)
        variance = deviation(before) ** 2 + repeats.resolution**2 / 6
        moving, resting = (
            np.where(repeated, 0.0, (read - guess)[:size] ** 2 / variance)
            for guess in (self._shadow, still)
        )
        self._support = going * self._support + (resting - moving).sum()
        # A stop takes the speed away, which a stuck sensor does not.
        self._struck = (going & self._struck) | (np.fmin(moving, resting).max() > PROOF)
        drift = self._noise * np.sqrt(np.maximum(self._steps, 1))
        moved = repeated & must_have_moved((self._shadow - read)[:size], drift, repeats.resolution)
        # A state that comes back past its stuck reading has still moved.
        moved |= going & self.stuck
        stuck = moved & (self._support > 2 * CLEAR)
        inside = (model.state_lower[:size] < read[:size]) & (read < model.state_upper)[:size]
        undecided = moved & going & ~stuck & ~self._struck & (inside | self._leapt)
        # Each costs a step of the model, and a fault seldom freezes more sensors than these.
        for index in np.flatnonzero(undecided & (self._support > -2 * CLEAR))[:WINDOW].tolist():
            value = earlier[index]
            # The others are its rate if it would stay put were they zero. A speed of exactly zero
            # is rest, whatever force a position that rests too gives rise to.
            kept = np.arange(size) == index if value else repeated
            alone = predict(np.append(kept * earlier[:size], earlier[size:]))[index]
            stuck[index] = abs(alone - value) < abs(still[index] - value) / 2
        # One driver may serve all the sensors.
        self.stuck = moved if stuck.any() and repeated[np.isfinite(self._noise)].all() else stuck
        return np.append(np.where(self.stuck, self._shadow[:size], read[:size]), read[size:])
