"""From readings to the state that a controller plans from."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.checks.settings import EXACT_MODEL, CheckSettings
from cbmpc_ros.learning.observer.filtered import FilteredState
from cbmpc_ros.learning.observer.gated import GatedState
from cbmpc_ros.learning.observer.model_cache import ModelCache
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import whole_turns


class Move(NamedTuple):
    """One step, with NaN for what cannot be learnt from."""

    step: int
    state: Array
    applied: Array
    next_state: Array


class Observer:
    """Keeps a state in step with readings that may be repeated or skipped.

    Call `begin` for each episode, and then `state` for each reading.

    Args:
        model: The task's model.
        checks: How far the model may stand in for a faulty reading.

    Attributes:
        sent: The latest command, which is taken to have acted unless `state` is told otherwise.
        timeline: The episode's contexts. It may be replaced from the next reading's step on.
    """

    def __init__(self, model: Model, checks: CheckSettings = EXACT_MODEL) -> None:
        self._model = model
        self._checks = checks
        self._cache = ModelCache(model)
        self._indirect = model.indirect
        self._unread = np.full(model.ny, np.nan)
        self.sent: Array | None = None
        self.timeline = model.timeline()

        # Until an episode begins, nothing has been read and the belief is the task's.
        self._sample = Sample(model.prior.mean, model.prior.mean, model.prior.std)
        self._source: FilteredState | GatedState | None = None
        self._step = 0
        self._reading = self._unread
        self._state = np.full(model.nx, np.nan)
        # The state, the reading and the input of the step before, if that was seen.
        self._before: tuple[Array, Array, Array] | None = None
        # The inputs that have not acted yet, under a delay that the data showed.
        self._under_way: deque[Array] = deque()

    @property
    def covariance(self) -> Array | None:
        """That of the state's error, or None if the state is read directly."""
        return self._source.covariance if self._source else None

    @property
    def parameters(self) -> tuple[Array, Array] | None:
        """What a filter has made of the dynamics' parameters: their mean and their spread."""
        return self._source.parameters if self._source else None

    def last_move(self) -> Move | None:
        """Return the step that the latest call of `state` saw, if it saw exactly one."""
        if self._before is None:
            return None
        state, reading, applied = self._before
        model = self._model
        following = np.full(model.nx, np.nan)
        if not model.sensors:
            state = self._believed(state, reading)
            if not self._sample.delay:
                following = self._believed(self._state, self._reading)
                # The sensor may be stuck.
                following[: model.ny][self._reading == reading] = np.nan
        return Move(self._step - 1, state, applied, following)

    def _believed(self, state: Array, reading: Array) -> Array:
        """Blank the entries for which the model has stood in."""
        believed = state.copy()
        gap = state[: reading.size] - np.where(np.isinf(reading), np.nan, reading)
        if gap.any():
            believed[: reading.size][~(np.abs(gap - whole_turns(gap)) < 1e-9)] = np.nan
        return believed

    def begin(self, sample: Sample, step: int, reading: Array) -> Array:
        """Start anew from a reading at a step, and return the state there."""
        self._sample = sample
        self._step = step
        self._reading = reading
        self.sent = None
        context = self.timeline[step]
        if self._model.sensors:
            self._source = FilteredState(self._cache, sample, reading, context)
        else:
            self._source = GatedState(self._cache, self._checks, sample, reading, context)
        self._state = self._source.state
        self._before = None
        count = math.ceil(sample.delay)
        self._under_way = deque([self._model.delay.initial] * count, maxlen=count)
        return self._state

    def state(self, step: int, reading: Array, applied: Array | None) -> Array:
        """Return the state at a step. `applied` led to it; by default that is what was `sent`."""
        gap = step - self._step
        applied = self.sent if applied is None else applied
        self._before = None
        if not gap and np.array_equal(reading, self._reading):
            return self._state
        if not self._source or gap < 1 or applied is None or (gap > 1 and not self._indirect):
            return self.begin(self._sample, step, reading)
        for context in self.timeline[self._step + 1 : step]:
            self._source.advance(applied, self._unread, context)
        if gap == 1:
            self._before = self._state, self._reading, np.array(applied, dtype=float)
        self._step = step
        self._reading = reading
        self._state = self._source.advance(applied, reading, self.timeline[step])
        self._under_way.extend([np.array(applied)] * gap)
        return self._state

    def follow(self, learnt: Sample) -> None:
        """Take what the sample has become within the episode. A filter learns by itself."""
        if isinstance(self._source, GatedState):
            self._source.learnt = learnt

    def ahead(self) -> Array:
        """Return the state at which the next input will act, if the data show it to act late."""
        state = self._state
        share = self._sample.delay % 1 or 1.0
        context = self.timeline[self._step]
        for applied in self._under_way:
            following = self._model.step(context, state, applied, self._sample.mean)[0]
            state = state + share * (following - state)
            share = 1.0
        return state
