"""The state of a task that reads it directly."""

from collections import deque
from functools import partial

import numpy as np

from cbmpc_ros.learning.angles import is_turn, on_branch
from cbmpc_ros.learning.checks.settings import CheckSettings
from cbmpc_ros.learning.explanation import LONGEST_DELAY
from cbmpc_ros.learning.observer.model_cache import ModelCache
from cbmpc_ros.learning.observer.repeats import Repeats, StuckDetector
from cbmpc_ros.learning.odds import CLEAR, WILD
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.sensing import TURN, whole_turns
from cbmpc_ros.model.signals import STEP

# The recent largest error halves in seven steps. The largest of seven is 1.7 standard deviations.
_FADING = 0.9
_LARGEST = 1.7


class GatedState:
    """One episode of a task whose states are read: the reading, bit for bit, unless it is wild.

    The model's prediction stands in for a wild entry. If the next readings follow from the wild
    one, the plant really did jump, and the sensors are believed again. It stands in for a stuck
    entry too, if the settings allow.

    Args:
        cache: That of the task's model.
        settings: Those of the checks.
        sample: The episode's belief.
        reading: The first reading, of shape (ny,).
        context: That of the first reading.

    Attributes:
        state: The state that is believed, of shape (nx,).
        raw: The state as it was read, with its angles unwrapped.
        was_number: Whether all of the last reading was of a size that could be real.
        theta: The parameters that the predictions are made with.
        load: The load that they add to each state.
    """

    def __init__(
        self,
        cache: ModelCache,
        settings: CheckSettings,
        sample: Sample,
        reading: Array,
        context: Array,
    ) -> None:
        model = cache.model
        self._cache = cache
        self._model = model
        self._settings = settings
        self._sample = sample
        self.theta = sample.mean
        self.load = sample.explanation.load
        noise = model.prior.noise[: model.ny]
        # Of a state without noise there is no telling what error is ordinary.
        self._noise = np.where((noise > 0) & settings.judges, noise, np.inf)

        self.state = np.append(reading, np.tile(model.delay.initial, model.delay.length))
        for index in model.angles:
            self.state[index] = on_branch(model, index, self.state[index])
        self.raw = self.state
        self.was_number = True
        self._context = context
        self._is_first = context[STEP] == 0
        self._inputs = deque([model.delay.initial], maxlen=LONGEST_DELAY)
        # The recent largest error that was believed.
        self._usual = np.zeros(model.ny)

        # How many wild readings in a row were replaced, and the last one's errors: as predicted
        # from the reading before it, and as predicted from the state that was believed.
        self._streak = 0
        self._jump = np.zeros(model.ny)
        self._offset = np.zeros(model.ny)
        # Where the state would be without the jump that was last believed, and for how many steps.
        self._without_jump: Array | None = None
        self._since_jump = 0

        self._detector = StuckDetector(model, self._noise, self.state)

    @property
    def stuck(self) -> Mask:
        """The sensors for which the model stands in because they are stuck."""
        return self._detector.stuck

    def advance(self, applied: Array, reading: Array, context: Array, repeats: Repeats) -> None:
        """Take a step's input, and the next reading with its context and its repeats."""
        model = self._model
        size = model.ny
        predict = partial(self._predict, self._context, applied)
        deviation = partial(self._deviation, self._context, applied)
        predicted = predict(self.state)
        raw = np.concatenate([reading, predicted[size:]])
        if model.angles.size:
            raw[model.angles] -= whole_turns((raw - predicted)[model.angles])
        is_number = self.was_number = bool(np.abs(reading).max() < model.largest)
        stuck = self.stuck
        if self._settings.explains and is_number:
            raw = self._detector.advance(predict, deviation, self.state, raw, repeats)
        if self._without_jump is not None:
            self._since_jump += 1
            # After so long, the model alone is too far off to say that the readings have come back.
            is_near = self._since_jump < 2 * self._settings.patience
            self._without_jump = predict(self._without_jump) if is_near else None
        with np.errstate(invalid="ignore"):
            error = np.abs(raw[:size] - predicted[:size])
        state = raw
        if np.count_nonzero(self.stuck != stuck):
            # The last state was off, by a stuck reading or by the shadow's drift.
            self._streak = 0
        elif not is_number:
            state = predicted
        elif (error <= WILD * self._noise).all():
            self._streak = 0
            self._usual = np.maximum(_FADING * self._usual, error)
        elif np.abs(predicted).max() < model.largest:
            state = self._gated(applied, raw, predicted, deviation(self.state))
        self.state = state
        self.raw = raw
        self._context = context
        self._is_first = False
        self._inputs.append(np.array(applied))

    def take(self, sample: Sample) -> None:
        """Go on with a newer belief."""
        self._sample = sample

    def believe(self) -> None:
        """Take the latest reading after all, since something else has explained it."""
        self.state = self.raw
        self._streak = 0

    def _predict(self, at: Array, applied: Array, state: Array) -> Array:
        following = self._model.step(at, state, applied, self.theta)[0]
        if self.load is not None:
            following[: self.load.size] += self.load
        return following

    def _deviation(self, at: Array, applied: Array, state: Array) -> Array:
        """Return the standard deviation of a step's readings."""
        sample = self._sample
        variance = self._cache.space.parameter_variance(at, state, applied, self.theta, sample.std)
        if sample.excess_noise is not None:
            variance += sample.excess_noise**2
        return np.asarray(np.sqrt(self._noise**2 + variance[: self._noise.size]))

    def _gated(self, applied: Array, raw: Array, predicted: Array, deviation: Array) -> Array:
        """Return the state to believe, where the reading is far from its prediction."""
        size = self._model.ny
        at = self._context
        limit = WILD * np.maximum(deviation, self._usual / _LARGEST)
        # An error is not wild if an earlier input, acting late, could have caused it.
        for earlier in self._inputs:
            late = self._predict(at, earlier, self.state) - predicted
            limit = np.fmax(limit, np.abs(late[:size]) + WILD * deviation)
        error = (raw - predicted)[:size]
        for index in np.flatnonzero(is_turn(error, deviation, TURN) & (np.abs(raw[:size]) <= TURN)):
            if self._cache.is_periodic(index, goal=False):
                # Where a turn makes no difference to the task, undoing it keeps the plan valid.
                raw[index] -= whole_turns(error[index]) * self._cache.is_periodic(index, goal=True)
                error[index] = 0.0
        wild = np.abs(error) > limit * (1 + self._streak)
        last = np.where(np.isfinite(self.raw), self.raw, self.state)
        jump = (raw - self._predict(at, applied, last))[:size]
        if wild.any() and self._without_jump is not None:
            steps = self._since_jump + self._settings.patience
            back = np.abs(raw - self._without_jump)[:size] < np.fmin(
                limit * steps, np.abs(error) / 4
            )
            if back[wild].all():
                self._streak = 0
                self._without_jump = None
                return raw
        # By how much the plant's jump, or its next, explains this better than the last spike again.
        real = np.minimum(jump**2, (jump - self._jump) ** 2)
        odds = (((error - self._offset) ** 2 - real) / deviation**2).sum()
        if wild.any() and not self._is_real(raw, wild, jump, limit, odds):
            self._streak += 1
            self._jump = jump
            self._offset = wild * error
            return np.append(np.where(wild, predicted[:size], raw[:size]), predicted[size:])
        if wild.any() and not self._is_first:
            self._without_jump = predicted
            self._since_jump = 0
        self._streak = 0
        self._usual = np.maximum(_FADING * self._usual, np.fmin(np.abs(error), np.abs(jump)))
        return raw

    def _is_real(self, raw: Array, wild: Mask, jump: Array, limit: Array, odds: float) -> bool:
        """Say whether to believe a wild reading. `jump` is its error as predicted by the last."""
        if self._is_first:
            # Nothing vouches for an episode's first reading but the task's start.
            start = self._cache.space.start
            now = np.abs(raw - start)[: wild.size]
            before = np.abs(self.raw - start)[: wild.size]
            if (now < before)[wild].all():
                return True
        # A jump that stays leaves no further error, and a wrong model leaves the same one again.
        again = np.abs(jump - self._jump) <= np.abs(self._jump) / 2
        follows = ((np.abs(jump) <= limit) | again)[wild].all()
        # Two readings must rule a repeated spike out, and three need only not speak for one.
        likely = odds > (2 if self._streak == 1 else -2) * CLEAR
        return self._streak >= self._settings.patience or bool(self._streak and follows and likely)
