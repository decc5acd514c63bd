"""Stuck sensors, as a controller has to find them: at once, and from the past alone."""

import numpy as np

from cbmpc_ros.learning.kalman import WILD, StateSpace
from cbmpc_ros.learning.readings import Ticks
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model

# What one account of the readings must gain over another, in −2·log likelihood: 400 to 1.
CLEAR = 12.0
# A sensor that has not moved yet is taken to have at least this many counts within a state's reach.
_COUNTS = 10
# Each costs a step of the model, and a fault seldom freezes more sensors than its driver serves.
_MOST_FROZEN = 12


class Frozen:
    """Tells a stuck sensor from a plant that rests against a stop, or between two counts.

    Its own reading cannot, so the others must bear the model out: they go on as if the state had
    moved, or they give a rate at which it must have. A shadow of the state follows the model
    for as long as the reading repeats. `at` is the context of the step that is judged.
    """

    def __init__(self, model: Model, noise: Array, sample: Sample, state: Array) -> None:
        self._model = model
        self._noise = noise
        self._sample = sample
        self._shadow = self._read = state
        self.at = model.rows(0, 1)[0]
        self._steps, self._support = np.zeros((2, model.ny))
        self._struck, self._leapt, self.stuck = np.zeros((3, model.ny), bool)

    def restart(self, read: Array) -> None:
        """Take a state of which no reading repeats."""
        self._read = read
        self._steps[:] = 0
        self.stuck = np.zeros_like(self.stuck)

    def advance(
        self,
        space: StateSpace,
        last: Array,
        applied: Array,
        read: Array,
        repeated: Mask,
        ticks: Ticks,
    ) -> Array:
        """Set `stuck`, and return the state as `read` with the shadow in the place of those."""
        model = self._model
        size = self._model.ny
        mean = self._sample.mean
        resolution = ticks.resolution(self._noise)
        going = repeated & (self._steps > 0)
        self._leapt = np.where(going, self._leapt, (last != self._read)[:size])
        before = np.append(np.where(going, self._shadow[:size], last[:size]), last[size:])
        self._shadow = model.step(self.at, before, applied, mean)[0]
        still = model.step(self.at, self._read, applied, mean)[0]
        variance = step_variance(space, self._sample, self.at, before, applied) + resolution**2 / 6
        moving, resting = (
            np.where(repeated, 0.0, (read - guess)[:size] ** 2 / (self._noise**2 + variance))
            for guess in (self._shadow, still)
        )
        self._steps = repeated * (self._steps + 1)
        self._support = going * self._support + (resting - moving).sum()
        # A stop takes the speed away, which a stuck sensor does not.
        self._struck = (going & self._struck) | (np.fmin(moving, resting).max() > 2 * CLEAR)
        count = np.where(resolution > 0, resolution, space.reach[:size] / _COUNTS)
        slack = WILD * self._noise * np.sqrt(np.maximum(self._steps, 1)) + count
        # A state that comes back past its stuck reading has still moved.
        moved = (repeated & (np.abs(self._shadow - read)[:size] > slack)) | (going & self.stuck)
        stuck = moved & (self._support > CLEAR)
        inside = (model.state_lower[:size] < read[:size]) & (read < model.state_upper)[:size]
        open_ = moved & going & ~stuck & ~self._struck & (inside | self._leapt)
        for index in np.flatnonzero(open_ & (self._support > -CLEAR))[:_MOST_FROZEN].tolist():
            stuck[index] = self._has_rate(index, applied, still[index], repeated)
        # One driver may serve all the sensors.
        self.stuck = moved if stuck.any() and repeated[np.isfinite(self._noise)].all() else stuck
        self._read = read
        return np.append(np.where(self.stuck, self._shadow[:size], read[:size]), read[size:])

    def _has_rate(self, index: int, applied: Array, expected: float, repeated: Mask) -> bool:
        """Say whether the other readings are the rate of this one: at zero, it would stay put."""
        model = self._model
        value = self._read[index]
        # A speed of exactly zero is rest, whatever force a position that rests too gives rise to.
        kept = np.arange(model.ny) == index if value else repeated
        state = np.append(kept * self._read[: model.ny], self._read[model.ny :])
        alone = model.step(self.at, state, applied, self._sample.mean)[0][index]
        return bool(abs(alone - value) < abs(expected - value) / 2)


def step_variance(
    space: StateSpace, sample: Sample, at: Array, state: Array, applied: Array
) -> Array:
    """Return the variance of a step's readings beyond the stated noise."""
    variance = space.parameter_variance(at, state, applied, sample.mean, sample.std)
    if sample.excess_noise is not None:
        variance += sample.excess_noise**2
    return np.where(np.isnan(variance), 0.0, variance)[: space.model.ny]
