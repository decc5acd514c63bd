"""From readings to the state that a controller plans from."""

import math
from collections import deque
from copy import copy
from functools import cache, cached_property, partial

import numpy as np

from cbmpc_ros.learning.angles import TURNS, is_periodic, on_branch, turned_by
from cbmpc_ros.learning.kalman import PATIENCE, WILD, KalmanFilter, StateSpace
from cbmpc_ros.learning.readings import Ticks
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
# What one account of the readings must gain over another, in −2·log likelihood: 400 to 1.
_CLEAR = 12.0
# After this many steps the model alone is too far off to say that the readings have come back.
_RETURN = 6
# A sensor that has not moved yet is taken to have at least this many counts within a state's reach.
_COUNTS = 10
# Each costs a step of the model, and a fault seldom freezes more sensors than its driver serves.
_MOST_FROZEN = 12


class FilteredState:
    """For a task with measurements. The filter starts each episode from the posterior."""

    def __init__(self, model: Model, sensor_noise: Array) -> None:
        self._space, self._noise = StateSpace(model), (model.prior.noise[:-2], sensor_noise)
        self._turned_by = cache(partial(turned_by, model))
        self._is_periodic = cache(partial(is_periodic, model))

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
        self._ticks, self._turns = Ticks(_sane(reading)), np.zeros(len(reading))
        # The error of the last reading if that was wild, and a filter that has believed none since.
        self._offset: Array | None = None
        self._sceptic: KalmanFilter | None = None
        self._doubts = 0
        return self._filter.state

    def advance(self, applied: Array, reading: Array) -> Array:
        self._filter.predict(applied)
        reading = self._unwrapped(self._fresh(_sane(reading)))
        self._reconsider(applied, reading)
        kalman, before = self._filter, copy(self._filter)
        error, deviation = kalman.error(reading)
        # Readings alone cannot tell a burst from a real push, and to coast through a push is worse.
        # But a push's error grows, and that of a spike which comes twice stays as it was.
        twice = self._offset is not None and (np.abs(error - self._offset) < 3 * deviation).all()
        wild = kalman.correct_unless_wild(reading, patience=2 if twice else 1)
        self._offset = np.where(wild, error, 0.0) if wild.any() else None
        if kalman.gave_in.any() and not self._sceptic:
            self._sceptic, self._doubts = before, _RETURN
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

    def _reconsider(self, applied: Array, reading: Array) -> None:
        """Undo a jump that was believed, if the readings are back where they would have been."""
        if not (sceptic := self._sceptic):
            return
        sceptic.predict(applied)
        self._doubts -= 1
        surprise = sceptic.surprise(reading)
        if surprise.any() and (surprise < WILD / 2).all():
            self._filter, self._offset, self._doubts = sceptic, None, 0
        if not self._doubts:
            self._sceptic = None


class Frozen:
    """Tells a stuck sensor from a plant that rests against a stop, or between two counts.

    Its own reading cannot, so the others must bear the model out: they go on as if the state had
    moved, or they give a rate at which it must have. A shadow of the state follows the model
    for as long as the reading repeats.
    """

    def __init__(self, model: Model, noise: Array, sample: Sample, state: Array) -> None:
        self._model, self._noise, self._sample = model, noise, sample
        self._shadow = self._read = state
        self._steps, self._support = np.zeros((2, model.ny))
        self._struck, self._leapt, self.stuck = np.zeros((3, model.ny), bool)

    def restart(self, read: Array) -> None:
        """Take a state of which no reading repeats."""
        self._read, self._steps[:], self.stuck = read, 0, np.zeros_like(self.stuck)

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
        model, size, mean = self._model, self._model.ny, self._sample.mean
        resolution = ticks.resolution(self._noise)
        going = repeated & (self._steps > 0)
        self._leapt = np.where(going, self._leapt, (last != self._read)[:size])
        before = np.append(np.where(going, self._shadow[:size], last[:size]), last[size:])
        self._shadow = model.step(0, before, applied, mean)[0]
        still = model.step(0, self._read, applied, mean)[0]
        variance = _variance(space, self._sample, before, applied) + resolution**2 / 6
        moving, resting = (
            np.where(repeated, 0.0, (read - guess)[:size] ** 2 / (self._noise**2 + variance))
            for guess in (self._shadow, still)
        )
        self._steps = repeated * (self._steps + 1)
        self._support = going * self._support + (resting - moving).sum()
        # A stop takes the speed away, which a stuck sensor does not.
        self._struck = (going & self._struck) | (np.fmin(moving, resting).max() > 2 * _CLEAR)
        count = np.where(resolution > 0, resolution, space.reach[:size] / _COUNTS)
        slack = WILD * self._noise * np.sqrt(np.maximum(self._steps, 1)) + count
        # A state that comes back past its stuck reading has still moved.
        moved = (repeated & (np.abs(self._shadow - read)[:size] > slack)) | (going & self.stuck)
        stuck = moved & (self._support > _CLEAR)
        inside = (model.state_lower[:size] < read[:size]) & (read < model.state_upper)[:size]
        open_ = moved & going & ~stuck & ~self._struck & (inside | self._leapt)
        for index in np.flatnonzero(open_ & (self._support > -_CLEAR))[:_MOST_FROZEN].tolist():
            stuck[index] = self._has_rate(index, applied, still[index], repeated)
        # One driver may serve all the sensors.
        self.stuck = moved if stuck.any() and repeated[np.isfinite(self._noise)].all() else stuck
        self._read = read
        return np.append(np.where(self.stuck, self._shadow[:size], read[:size]), read[size:])

    def _has_rate(self, index: int, applied: Array, expected: float, repeated: Mask) -> bool:
        """Say whether the other readings are the rate of this one: at zero, it would stay put."""
        model, value = self._model, self._read[index]
        # A speed of exactly zero is rest, whatever force a position that rests too gives rise to.
        kept = np.arange(model.ny) == index if value else repeated
        state = np.append(kept * self._read[: model.ny], self._read[model.ny :])
        alone = model.step(0, state, applied, self._sample.mean)[0][index]
        return bool(abs(alone - value) < abs(expected - value) / 2)


class GatedState:
    """For a task whose states are read directly: the reading, bit for bit, unless it is wild.

    The model's prediction stands in for a wild entry. If the next readings follow from the wild
    one, the plant really did jump, and the sensors are believed again. It stands in for a stuck
    entry too, except on a `vehicle`.
    """

    covariance = None

    def __init__(self, model: Model, vehicle: bool) -> None:
        # A vehicle's supervisor watches its estimate, and its model is too rough to coast on.
        self._model, self._vehicle, self._patience = model, vehicle, 1 if vehicle else PATIENCE
        noise = model.prior.noise[: model.ny]
        # Of a state without noise there is no telling what error is ordinary.
        self._noise = np.where(noise > 0, noise, np.inf)
        self._quiet = WILD * self._noise
        self._is_periodic = cache(partial(is_periodic, model))

    @cached_property
    def _space(self) -> StateSpace:
        return StateSpace(self._model)

    def begin(self, sample: Sample, step: int, reading: Array) -> Array:
        model = self._model
        self._sample, self._streak, self._first = sample, 0, step == 0
        self._inputs = deque([model.delay.initial], maxlen=_LATE_INPUTS)
        self._usual = self._jump = self._offset = np.zeros(model.ny)
        state = np.append(reading, np.tile(model.delay.initial, model.delay.length))
        for index in model.angles:
            state[index] = on_branch(model, index, state[index])
        self._state = self._raw = state
        self._ticks, self._frozen = Ticks(reading), Frozen(model, self._noise, sample, state)
        # Where the state would be without the jump that was last believed, for a few steps.
        self._sceptic, self._doubts = state, 0
        return state

    def advance(self, applied: Array, reading: Array) -> Array:
        model, size = self._model, self._model.ny
        predicted = model.step(0, self._state, applied, self._sample.mean)[0]
        raw = np.concatenate([reading, predicted[size:]])
        if model.angles.size:
            raw[model.angles] -= whole_turns((raw - predicted)[model.angles])
        stuck = self._frozen.stuck
        if not self._vehicle and np.abs(reading).max() < LARGEST:
            raw = self._thawed(applied, reading, raw)
        if self._doubts:
            self._sceptic = model.step(0, self._sceptic, applied, self._sample.mean)[0]
            self._doubts -= 1
        with np.errstate(invalid="ignore"):
            error = np.abs(raw[:size] - predicted[:size])
        state = raw
        if (self._frozen.stuck != stuck).any():
            # The last state was off, by a stuck reading or by the shadow's drift.
            self._streak = 0
        elif (error <= self._quiet).all():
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

    def _thawed(self, applied: Array, reading: Array, raw: Array) -> Array:
        repeated = self._ticks.take(reading) & np.isfinite(self._noise)
        if not repeated.any():
            self._frozen.restart(raw)
            return raw
        return self._frozen.advance(self._space, self._state, applied, raw, repeated, self._ticks)

    def _doubted(self, applied: Array, raw: Array, predicted: Array) -> Array:
        model, size, sample = self._model, self._model.ny, self._sample
        deviation = np.sqrt(self._noise**2 + _variance(self._space, sample, self._state, applied))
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
        if wild.any() and self._doubts:
            steps = _RETURN - self._doubts + self._patience
            if (np.abs(raw - self._sceptic)[:size] < np.fmin(limit * steps, np.abs(error) / 4))[
                wild
            ].all():
                self._streak = self._doubts = 0
                return raw
        # By how much the plant's jump, or its next, explains this better than the last spike again.
        real = np.minimum(jump**2, (jump - self._jump) ** 2)
        odds = (((error - self._offset) ** 2 - real) / deviation**2).sum()
        if wild.any() and not self._is_real(raw, wild, jump, limit, odds):
            self._streak, self._jump, self._offset = self._streak + 1, jump, wild * error
            return np.append(np.where(wild, predicted[:size], raw[:size]), predicted[size:])
        if wild.any() and not self._first:
            self._sceptic, self._doubts = predicted, _RETURN
        usual = np.fmin(np.abs(error), np.abs(jump))
        self._streak, self._usual = 0, np.maximum(_FADING * self._usual, usual)
        return raw

    def _is_real(self, raw: Array, wild: Mask, jump: Array, limit: Array, odds: float) -> bool:
        """Say whether to believe a wild reading. `jump` is its error as predicted by the last."""
        if self._first:
            # Nothing vouches for an episode's first reading but the task's start.
            now, before = (np.abs(s - self._space.start)[: wild.size] for s in (raw, self._raw))
            return bool((now < before)[wild].all())
        # A jump that stays leaves no further error, and a wrong model leaves the same one again.
        again = np.abs(jump - self._jump) <= np.abs(self._jump) / 2
        follows = ((np.abs(jump) <= limit) | again)[wild].all()
        # Two readings must rule a repeated spike out, and three need only not speak for one.
        likely = odds > (_CLEAR if self._streak == 1 else -_CLEAR)
        return self._streak >= self._patience or bool(self._streak and follows and likely)


class Observer:
    """Keeps a state in step with readings that may be repeated or skipped."""

    def __init__(self, model: Model, vehicle: bool) -> None:
        self._unread = np.full(model.ny, np.nan)
        self._source = (
            FilteredState(model, model.sensors.noise)
            if model.sensors
            else GatedState(model, vehicle)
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


def _variance(space: StateSpace, sample: Sample, state: Array, applied: Array) -> Array:
    """Return the variance of a step's readings beyond the stated noise."""
    variance = space.parameter_variance(state, applied, sample.mean, sample.std)
    if sample.excess_noise is not None:
        variance += sample.excess_noise**2
    return variance[: space.model.ny]


def _sane(reading: Array) -> Array:
    return np.where(np.abs(reading) < LARGEST, reading, np.nan)
