"""Stuck sensors: in a whole episode, and as a controller has to find them, from the past alone."""

import numpy as np

from cbmpc_ros.learning.checks.outliers import runs_of
from cbmpc_ros.learning.checks.settings import WILD
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model

# A coarse sensor repeats itself too, so a repeat must also be this many deviations off the model.
_STUCK = 5.0
# So many steps of a quantised sensor share no factor but its resolution, 99 times in 100.
_TICKS = 8
# What one account of the readings must gain over another, in −2·log likelihood: 400 to 1.
CLEAR = 12.0
# A sensor that has not moved yet is taken to have at least this many counts within a state's reach.
_COUNTS = 10
# Each costs a step of the model, and a fault seldom freezes more sensors than its driver serves.
_MOST_FROZEN = 12


def stuck_runs(repeats: Mask, errors: Array) -> Mask:
    """Mark the runs of two or more repeats during which the model expected the reading to move.

    `errors` are in standard deviations.
    """
    found = np.zeros_like(repeats)
    for output, run in runs_of(repeats, 2):
        own = np.nan_to_num(errors[run, output])
        found[run, output] = max(np.abs(own).max(), abs(own.sum()) / own.size**0.5) > _STUCK
    return found


class Ticks:
    """Follows the readings as they come: which repeat, and how fine each sensor's steps are."""

    def __init__(self, reading: Array) -> None:
        self.last = np.array(reading)
        self._steps = np.zeros((_TICKS, len(reading)))

    def take(self, reading: Array) -> Mask:
        """Return the entries that equal their last reading, to the bit."""
        repeated = reading == self.last
        known = np.isfinite(reading)
        moved = known & np.isfinite(self.last) & ~repeated
        if moved.all():
            # The usual case, on the way from a state to its command.
            self._steps[:-1] = self._steps[1:]
            self._steps[-1] = np.abs(reading - self.last)
            self.last = reading.copy()
            return np.asarray(repeated)
        steps = np.abs(reading[moved] - self.last[moved])
        self._steps[:, moved] = np.vstack([self._steps[1:, moved], steps])
        self.last = np.where(known, reading, self.last)
        return np.asarray(repeated)

    def resolution(self, noise: Array) -> Array:
        """Return the greatest common divisor of the recent steps, or 0 if there were none.

        Euclid's algorithm stops at a twentieth of the noise, where a fine sensor's steps end up.
        """
        divisor = np.zeros(noise.size)
        for step in self._steps:
            rest: Array = step
            while (going := rest > noise / 20).any():
                left = np.fmod(divisor, np.where(going, rest, 1.0))
                divisor = np.where(going, rest, divisor)
                rest = np.fmin(left, rest - left) * going
        return divisor


class StuckDetector:
    """Tells a stuck sensor from a plant that rests against a stop, or between two counts.

    Its own reading cannot, so the others must bear the model out: they go on as if the state had
    moved, or they give a rate at which it must have. A shadow of the state follows the model
    for as long as the reading repeats.

    Args:
        model: That of a task whose states are read directly.
        noise: Each reading's standard deviation a step, or infinity where none is stated.
        sample: The episode's belief.
        state: The episode's first state.

    Attributes:
        stuck: Marks the sensors that are taken for stuck at present.
    """

    def __init__(self, model: Model, noise: Array, sample: Sample, state: Array) -> None:
        self._model = model
        self._noise = noise
        self._sample = sample
        self._shadow = state
        self._read = state
        # For each run of repeats: its length, and how far the other readings speak for a fault.
        self._steps = np.zeros(model.ny)
        self._support = np.zeros(model.ny)
        # Whether it began with an impact, and whether it began with a leap of the reading.
        self._struck = np.zeros(model.ny, bool)
        self._leapt = np.zeros(model.ny, bool)
        self.stuck = np.zeros(model.ny, bool)

    def restart(self, read: Array) -> None:
        """Take a state of which no reading repeats."""
        self._read = read
        self._steps[:] = 0
        self.stuck = np.zeros_like(self.stuck)

    def advance(
        self,
        space: StateSpace,
        at: Array,
        last: Array,
        applied: Array,
        read: Array,
        repeated: Mask,
        ticks: Ticks,
    ) -> Array:
        """Judge a step in which some readings repeat.

        Args:
            space: The model, with its derivatives.
            at: The context of the step.
            last: The state that was believed before it.
            applied: Its input.
            read: The state after it, as read.
            repeated: Marks the readings that equal their last.
            ticks: What the readings have shown of the sensors' resolution.

        Returns:
            The state as read, with the shadow in the place of the stuck entries.
        """
        model = self._model
        size = model.ny
        mean = self._sample.mean
        resolution = ticks.resolution(self._noise)
        going = repeated & (self._steps > 0)
        self._leapt = np.where(going, self._leapt, (last != self._read)[:size])
        before = np.append(np.where(going, self._shadow[:size], last[:size]), last[size:])
        self._shadow = model.step(at, before, applied, mean)[0]
        still = model.step(at, self._read, applied, mean)[0]
        variance = step_variance(space, self._sample, at, before, applied) + resolution**2 / 6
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
            stuck[index] = self._has_rate(index, at, applied, still[index], repeated)
        # One driver may serve all the sensors.
        self.stuck = moved if stuck.any() and repeated[np.isfinite(self._noise)].all() else stuck
        self._read = read
        return np.append(np.where(self.stuck, self._shadow[:size], read[:size]), read[size:])

    def _has_rate(
        self, index: int, at: Array, applied: Array, expected: float, repeated: Mask
    ) -> bool:
        """Say whether the other readings are the rate of this one: at zero, it would stay put."""
        model = self._model
        value = self._read[index]
        # A speed of exactly zero is rest, whatever force a position that rests too gives rise to.
        kept = np.arange(model.ny) == index if value else repeated
        state = np.append(kept * self._read[: model.ny], self._read[model.ny :])
        alone = model.step(at, state, applied, self._sample.mean)[0][index]
        return bool(abs(alone - value) < abs(expected - value) / 2)


def step_variance(
    space: StateSpace, sample: Sample, at: Array, state: Array, applied: Array
) -> Array:
    """Return the variance of a step's readings beyond the stated noise."""
    variance = space.parameter_variance(at, state, applied, sample.mean, sample.std)
    if sample.excess_noise is not None:
        variance += sample.excess_noise**2
    return np.where(np.isnan(variance), 0.0, variance)[: space.model.ny]
