"""From readings to the state that a controller plans from."""

import math
from collections import deque
from functools import cache, partial

import numpy as np

from cbmpc_ros.learning.angles import is_periodic, on_branch
from cbmpc_ros.learning.kalman import PATIENCE, WILD, KalmanFilter, StateSpace
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.limits import LARGEST
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import TURN, whole_turns

# An error up to this many times the recent largest is the plant's usual misfit, and not wild.
_USUAL = 4.0
# The recent largest error halves in seven steps.
_FADING = 0.9
# An error is not wild if one of this many earlier inputs, acting late, could have caused it.
_LATE_INPUTS = 4


class FilteredState:
    """For a task with measurements. The filter starts each episode from the posterior."""

    def __init__(self, model: Model, sensor_noise: Array) -> None:
        self._space, self._noise = StateSpace(model), (model.prior.noise[:-2], sensor_noise)

    @property
    def covariance(self) -> Array | None:
        return self._filter.total_covariance

    def begin(self, sample: Sample, step: int, reading: Array) -> Array:
        spread, std = sample.spread, sample.std
        if not spread.shape[1]:
            unknown = [index for index in self._space.dynamic if std[index] > 0]
            spread = np.zeros((std.size, len(unknown)))
            spread[unknown, range(len(unknown))] = std[unknown]
        self._filter = KalmanFilter(self._space, sample.mean, self._noise, spread)
        self._filter.begin(_sane(reading), at_start=step == 0)
        return self._filter.state

    def advance(self, applied: Array, reading: Array) -> Array:
        self._filter.predict(applied)
        # Readings alone cannot tell a burst from a real push, and to coast through a push is worse.
        self._filter.correct_unless_wild(_sane(reading), patience=1)
        return self._filter.state


class GatedState:
    """For a task whose states are read directly: the reading, bit for bit, unless it is wild.

    The model's prediction stands in for a wild entry. If the next reading follows from the wild
    one, the plant really did jump, and the sensors are believed again.
    """

    covariance = None

    def __init__(self, model: Model, patience: int = PATIENCE) -> None:
        self._model, self._patience = model, patience
        noise = model.prior.noise[: model.ny]
        # Of a state without noise there is no telling what error is ordinary.
        self._noise = np.where(noise > 0, noise, np.inf)
        self._quiet = WILD * self._noise
        self._space: StateSpace | None = None
        self._is_periodic = cache(partial(is_periodic, model))

    def begin(self, sample: Sample, step: int, reading: Array) -> Array:
        model = self._model
        self._sample, self._streak, self._first = sample, 0, step == 0
        self._inputs = deque([model.delay.initial], maxlen=_LATE_INPUTS)
        self._usual = self._jump = np.zeros(model.ny)
        state = np.append(reading, np.tile(model.delay.initial, model.delay.length))
        for index in model.angles:
            state[index] = on_branch(model, index, state[index])
        self._state = self._raw = state
        return state

    def advance(self, applied: Array, reading: Array) -> Array:
        model, size = self._model, self._model.ny
        predicted = model.step(0, self._state, applied, self._sample.mean)[0]
        raw = np.concatenate([reading, predicted[size:]])
        if model.angles.size:
            raw[model.angles] -= whole_turns((raw - predicted)[model.angles])
        with np.errstate(invalid="ignore"):
            error = np.abs(raw[:size] - predicted[:size])
        state = raw
        if (error <= self._quiet).all():
            self._streak, self._usual = 0, np.maximum(_FADING * self._usual, error)
        elif not np.abs(reading).max() < LARGEST:
            # The controller has its own answer to a state that is no number.
            self._state = self._raw = predicted
            return raw
        elif np.abs(predicted).max() < LARGEST:
            state = self._doubted(applied, raw, predicted)
        self._state, self._raw, self._first = state, raw, False
        self._inputs.append(np.array(applied))
        return state

    def _doubted(self, applied: Array, raw: Array, predicted: Array) -> Array:
        model, size, sample = self._model, self._model.ny, self._sample
        self._space = self._space or StateSpace(model)
        variance = self._space.parameter_variance(self._state, applied, sample.mean, sample.std)
        if sample.excess_noise is not None:
            variance += sample.excess_noise**2
        deviation = np.sqrt(self._noise**2 + variance[:size])
        limit = np.maximum(WILD * deviation, _USUAL * self._usual)
        for earlier in self._inputs:
            late = model.step(0, self._state, earlier, sample.mean)[0] - predicted
            limit = np.fmax(limit, np.abs(late[:size]) + WILD * deviation)
        error = (raw - predicted)[:size]
        wrapped = (np.abs(error) > limit) & (np.abs(error - whole_turns(error)) < limit)
        wrapped &= (limit < TURN / 4) & (np.abs(raw[:size]) <= TURN)
        for index in np.flatnonzero(wrapped):
            if self._is_periodic(index, goal=False):
                # Where a turn makes no difference to the task, undoing it keeps the plan valid.
                raw[index] -= whole_turns(error[index]) * self._is_periodic(index, goal=True)
                error[index] = 0.0
        wild = np.abs(error) > limit * (1 + self._streak)
        jump = (raw - model.step(0, self._raw, applied, sample.mean)[0])[:size]
        if wild.any() and not self._is_real(raw, wild, jump, limit):
            self._streak, self._jump = self._streak + 1, jump
            return np.append(np.where(wild, predicted[:size], raw[:size]), predicted[size:])
        usual = np.fmin(np.abs(error), np.abs(jump))
        self._streak, self._usual = 0, np.maximum(_FADING * self._usual, usual)
        return raw

    def _is_real(self, raw: Array, wild: Mask, jump: Array, limit: Array) -> bool:
        """Say whether to believe a wild reading. `jump` is its error as predicted by the last."""
        if self._first and self._space:
            # Nothing vouches for an episode's first reading but the task's start.
            now, before = (np.abs(s - self._space.start)[: wild.size] for s in (raw, self._raw))
            return bool((now < before)[wild].all())
        # A jump that stays leaves no further error, and a wrong model leaves the same one again.
        again = np.abs(jump - self._jump) <= np.abs(self._jump) / 2
        follows = ((np.abs(jump) <= limit) | again)[wild].all()
        return self._streak >= self._patience or bool(self._streak and follows)


class Observer:
    """Keeps a state in step with readings that may be repeated or skipped."""

    def __init__(self, model: Model, vehicle: bool) -> None:
        self._unread = np.full(model.ny, np.nan)
        # A vehicle's supervisor watches its estimate, and its model is too rough to coast on.
        self._source = (
            FilteredState(model, model.sensors.noise)
            if model.sensors
            else GatedState(model, 1 if vehicle else PATIENCE)
        )
        self._model, self._indirect = model, model.indirect
        self.sent: Array | None = None

    @property
    def covariance(self) -> Array | None:
        """That of the state's error, or None if the state is read directly."""
        return self._source.covariance

    def begin(self, sample: Sample, step: int, reading: Array) -> Array:
        self._sample, self._step, self._reading, self.sent = sample, step, reading, None
        self._state = self._source.begin(sample, step, reading)
        count = math.ceil(sample.delay)
        self._under_way = deque([self._model.delay.initial] * count, maxlen=count)
        return self._state

    def state(self, step: int, reading: Array, applied: Array | None) -> Array:
        """Return the state at a step. `applied` led to it; by default that is what was `sent`."""
        gap, applied = step - self._step, self.sent if applied is None else applied
        if not gap and np.array_equal(reading, self._reading):
            return self._state
        if gap < 1 or applied is None or (gap > 1 and not self._indirect):
            return self.begin(self._sample, step, reading)
        for _ in range(gap - 1):
            self._source.advance(applied, self._unread)
        self._step, self._reading = step, reading
        self._state = self._source.advance(applied, reading)
        self._under_way.extend([np.array(applied)] * gap)
        return self._state

    def ahead(self) -> Array:
        """Return the state at which the next input will act, if the data show it to act late."""
        state, share = self._state, self._sample.delay % 1 or 1.0
        for applied in self._under_way:
            following = self._model.step(0, state, applied, self._sample.mean)[0]
            state, share = state + share * (following - state), 1.0
        return state


def _sane(reading: Array) -> Array:
    return np.where(np.abs(reading) < LARGEST, reading, np.nan)
