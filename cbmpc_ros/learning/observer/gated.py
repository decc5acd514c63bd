"""The state of a task that reads it directly."""

from collections import deque
from functools import cache, cached_property, partial

import numpy as np

from cbmpc_ros.learning.angles import is_periodic, on_branch
from cbmpc_ros.learning.kalman import PATIENCE, WILD, StateSpace
from cbmpc_ros.learning.observer.filtered import RETURN
from cbmpc_ros.learning.observer.frozen import CLEAR, Frozen, step_variance
from cbmpc_ros.learning.readings import Ticks
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import TURN, whole_turns

# An error up to this many times the recent largest is the plant's usual misfit, and not wild.
_USUAL = 4.0
# The recent largest error halves in seven steps.
_FADING = 0.9
# An error is not wild if one of this many earlier inputs, acting late, could have caused it.
_LATE_INPUTS = 4


class GatedState:
    """For a task whose states are read directly: the reading, bit for bit, unless it is wild.

    The model's prediction stands in for a wild entry. If the next readings follow from the wild
    one, the plant really did jump, and the sensors are believed again. It stands in for a stuck
    entry too, except on a `vehicle`.
    """

    covariance = parameters = None

    def __init__(self, model: Model, vehicle: bool) -> None:
        # A vehicle's supervisor watches its estimate, and its model is too rough to coast on.
        self._model = model
        self._vehicle = vehicle
        self._patience = 1 if vehicle else PATIENCE
        noise = model.prior.noise[: model.ny]
        # Of a state without noise there is no telling what error is ordinary.
        self._noise = np.where(noise > 0, noise, np.inf)
        self._quiet = WILD * self._noise
        self._is_periodic = cache(partial(is_periodic, model))

    @cached_property
    def _space(self) -> StateSpace:
        return StateSpace(self._model)

    def begin(self, sample: Sample, reading: Array, context: Array) -> Array:
        model = self._model
        self._sample = sample
        self._streak = 0
        self._first = context[0] == 0
        self._at = self._context = context
        self._inputs = deque([model.delay.initial], maxlen=_LATE_INPUTS)
        self._usual = self._jump = self._offset = np.zeros(model.ny)
        state = np.append(reading, np.tile(model.delay.initial, model.delay.length))
        for index in model.angles:
            state[index] = on_branch(model, index, state[index])
        self._state = self._raw = state
        self._ticks = Ticks(reading)
        self._frozen = Frozen(model, self._noise, sample, state)
        # Where the state would be without the jump that was last believed, for a few steps.
        self._sceptic = state
        self._doubts = 0
        return state

    def advance(self, applied: Array, reading: Array, context: Array) -> Array:
        self._at = self._context
        self._context = context
        model = self._model
        size = self._model.ny
        predicted = model.step(self._at, self._state, applied, self._sample.mean)[0]
        raw = np.concatenate([reading, predicted[size:]])
        if model.angles.size:
            raw[model.angles] -= whole_turns((raw - predicted)[model.angles])
        stuck = self._frozen.stuck
        if not self._vehicle and np.abs(reading).max() < model.largest:
            raw = self._thawed(applied, reading, raw)
        if self._doubts:
            self._sceptic = model.step(self._at, self._sceptic, applied, self._sample.mean)[0]
            self._doubts -= 1
        with np.errstate(invalid="ignore"):
            error = np.abs(raw[:size] - predicted[:size])
        state = raw
        if (self._frozen.stuck != stuck).any():
            # The last state was off, by a stuck reading or by the shadow's drift.
            self._streak = 0
        elif (error <= self._quiet).all():
            self._streak = 0
            self._usual = np.maximum(_FADING * self._usual, error)
        elif not np.abs(reading).max() < model.largest:
            # The controller has its own answer to a state that is no number.
            self._state = self._raw = predicted
            return raw
        elif np.abs(predicted).max() < model.largest:
            state = self._doubted(applied, raw, predicted)
        self._state = state
        self._raw = raw
        self._first = False
        self._inputs.append(np.array(applied))
        return state

    def _thawed(self, applied: Array, reading: Array, raw: Array) -> Array:
        repeated = self._ticks.take(reading) & np.isfinite(self._noise)
        if not repeated.any():
            self._frozen.restart(raw)
            return raw
        self._frozen.at = self._at
        return self._frozen.advance(self._space, self._state, applied, raw, repeated, self._ticks)

    def _doubted(self, applied: Array, raw: Array, predicted: Array) -> Array:
        model = self._model
        size = self._model.ny
        sample = self._sample
        deviation = np.sqrt(
            self._noise**2 + step_variance(self._space, sample, self._at, self._state, applied)
        )
        limit = np.maximum(WILD * deviation, _USUAL * self._usual)
        for earlier in self._inputs:
            late = model.step(self._at, self._state, earlier, sample.mean)[0] - predicted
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
        jump = (raw - model.step(self._at, self._raw, applied, sample.mean)[0])[:size]
        if wild.any() and self._doubts:
            steps = RETURN - self._doubts + self._patience
            if (np.abs(raw - self._sceptic)[:size] < np.fmin(limit * steps, np.abs(error) / 4))[
                wild
            ].all():
                self._streak = self._doubts = 0
                return raw
        # By how much the plant's jump, or its next, explains this better than the last spike again.
        real = np.minimum(jump**2, (jump - self._jump) ** 2)
        odds = (((error - self._offset) ** 2 - real) / deviation**2).sum()
        if wild.any() and not self._is_real(raw, wild, jump, limit, odds):
            self._streak = self._streak + 1
            self._jump = jump
            self._offset = wild * error
            return np.append(np.where(wild, predicted[:size], raw[:size]), predicted[size:])
        if wild.any() and not self._first:
            self._sceptic = predicted
            self._doubts = RETURN
        usual = np.fmin(np.abs(error), np.abs(jump))
        self._streak = 0
        self._usual = np.maximum(_FADING * self._usual, usual)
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
        likely = odds > (CLEAR if self._streak == 1 else -CLEAR)
        return self._streak >= self._patience or bool(self._streak and follows and likely)
