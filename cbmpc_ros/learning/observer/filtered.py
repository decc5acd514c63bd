"""The state of a task with measurements."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cbmpc_ros.learning.angles import TURNS, is_turn
from cbmpc_ros.learning.checks.settings import CheckSettings
from cbmpc_ros.learning.observer.model_cache import ModelCache
from cbmpc_ros.learning.odds import WILD
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.running import RunningBelief
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Array


class FilteredState:
    """Gives a belief the readings of an episode, and withholds the wild ones from its filter.

    Readings alone cannot tell a burst from a real push, and to coast through a push is worse. But a
    push's error grows, and that of a spike which comes twice stays as it was. So one wild reading
    is withheld, or two that are alike. Then they are given after all, for a review to explain.

    Args:
        cache: That of the task's model.
        settings: Those of the checks.
        belief: The episode's, which has had its first reading.

    Attributes:
        withheld: Marks the entries of a reading that has just proved to be a spike.
    """

    def __init__(self, cache: ModelCache, settings: CheckSettings, belief: RunningBelief) -> None:
        self._cache = cache
        self._settings = settings
        self._belief = belief
        model = cache.model
        # What undoes each reading's wraps, and what is put back on the state where a turn matters.
        self._turns = np.zeros(model.ny)
        self._turned = np.zeros(model.nx)
        self._is_first = True
        self.withheld = np.zeros(model.ny, bool)
        # The steps since the first wild reading: as read, and without their wild entries.
        self._read: list[Readings] = []
        self._sound: list[Readings] = []
        self._offset = np.zeros(model.ny)
        # The stream that has had only the latter, once the former are believed.
        self._without_jump: Stream | None = None

    @property
    def state(self) -> Array:
        mean = self._belief.mean
        state, _ = self._belief.stream.state(mean)
        return state[: self._turned.size] + self._turned

    @property
    def covariance(self) -> Array:
        """That of the state's error, with what the parameters add."""
        belief = self._belief
        assert belief.stream.filter
        _, errors = belief.stream.state(belief.mean, belief.spread)
        size = self._turned.size
        return np.asarray((belief.stream.filter.covariance + errors @ errors.T)[:size, :size])

    def memory(self) -> dict[str, Array]:
        """Return what it keeps of the readings, beside the filter's state."""
        return {"turns": self._turns.copy(), "turned": self._turned}

    def recall(self, kept: Mapping[str, Array]) -> None:
        """Go on from another's `memory`."""
        self._turns = kept["turns"].copy()
        self._turned = kept["turned"]
        self._is_first = False

    def advance(self, step: Readings) -> None:
        """Take a step."""
        belief = self._belief
        if not self._settings.judges:
            belief.take(step)
            return
        step = self._unwrapped(step)
        error, deviation = belief.innovation(belief.stream, step)
        # Nothing vouches for an episode's first reading, so the review decides between the two.
        wild = (np.abs(error) > WILD * deviation) & (not self._is_first)
        self._is_first = False
        sound = step.without_values(np.array([np.zeros_like(wild), wild]))
        self.withheld = (self._offset != 0) & bool(self._read and not wild.any())
        if self._without_jump:
            self._after_jump(step, is_wild=bool(wild.any()))
        elif not wild.any():
            self._read = []
            self._sound = []
            belief.take(step)
        elif not self._read or self._is_twice(error, deviation):
            self._read.append(step)
            self._sound.append(sound)
            self._offset = wild * error
            belief.take(sound)
        else:
            self._without_jump = belief.stream.advance(sound, belief.mean).following
            self._sound.append(sound)
            belief.revise(len(self._read), [*self._read, step])
            self._read = []

    def _is_twice(self, error: Array, deviation: Array) -> bool:
        alike = not (np.abs(error - self._offset) > WILD / 2 * deviation).any()
        return alike and len(self._read) < self._settings.patience - 1

    def _after_jump(self, step: Readings, is_wild: bool) -> None:
        """Undo a jump that was believed, if the readings are back where they would have been."""
        belief = self._belief
        stream = self._without_jump
        assert stream
        error, deviation = belief.innovation(stream, step)
        self._without_jump = None
        if is_wild and (np.abs(error) < WILD / 2 * deviation).all():
            belief.revise(len(self._sound), [*self._sound, step])
        else:
            belief.take(step)
            self._sound.append(step.without_values(np.ones(step.values.shape, bool)))
            # After so long, the model alone is too far off to say that they are back.
            if len(self._sound) < 3 * self._settings.patience:
                self._without_jump = stream.advance(self._sound[-1], belief.mean).following
                return
        self._sound = []

    def _unwrapped(self, step: Readings) -> Readings:
        """Follow a measurement over a jump by a turn, though the task names no such angle."""
        reading = step.values[-1]
        if self._turns.any():
            step = replace(step, values=step.values - self._turns)
        error, deviation = self._belief.innovation(self._belief.stream, step)
        if not (np.abs(error) > np.pi).any():
            return step
        before = self._turns.copy()
        for turn in TURNS:
            for index in np.flatnonzero(
                is_turn(error, deviation, turn) & (np.abs(reading) <= turn)
            ):
                if (move := self._cache.turned_by(int(index), turn)) is None:
                    continue
                self._turns[index] += np.sign(error[index]) * turn
                # Where a turn makes no difference to the task, undoing it keeps the plan valid.
                if not self._cache.is_periodic(int(np.abs(move).argmax()), move.sum(), goal=True):
                    self._turned = self._turned + np.sign(error[index]) * move
        return replace(step, values=step.values + before - self._turns)
