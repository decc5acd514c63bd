"""The state of a task that reads it directly."""

from collections import deque

import numpy as np

from cbmpc_ros.learning.angles import on_branch
from cbmpc_ros.learning.checks.settings import RETURN, WILD, CheckSettings
from cbmpc_ros.learning.checks.stuck import CLEAR, StuckDetector, Ticks, step_variance
from cbmpc_ros.learning.edges import edges
from cbmpc_ros.learning.observer.model_cache import ModelCache
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.sensing import TURN, whole_turns
from cbmpc_ros.model.signals import STEP

# An error up to this many times the recent largest is the plant's usual misfit, and not wild.
_USUAL = 4.0
# The recent largest error halves in seven steps.
_FADING = 0.9
# An error is not wild if one of this many earlier inputs, acting late, could have caused it.
_LATE_INPUTS = 4
# Near a pole a belief allows any error. A mass that is known to 40% is this many deviations off
# if it is 120 times too light, which is what gentle first moves allow for at a risk of 1%.
_FARTHEST = 300.0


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
        learnt: What the sample has become within the episode, if its method adapts.
    """

    # No filter runs.
    covariance = None
    parameters = None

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
        self.learnt = sample if sample.method.adapts else None
        noise = model.prior.noise[: model.ny]
        # Of a state without noise there is no telling what error is ordinary.
        self._noise = np.where(noise > 0, noise, np.inf)
        self._ordinary = WILD * self._noise

        self.state = np.append(reading, np.tile(model.delay.initial, model.delay.length))
        for index in model.angles:
            self.state[index] = on_branch(model, index, self.state[index])
        # The state as it was read, its context, and whether it is the episode's first.
        self._raw = self.state
        self._context = context
        self._first = context[STEP] == 0
        self._inputs = deque([model.delay.initial], maxlen=_LATE_INPUTS)
        # The recent largest error that was believed.
        self._usual = np.zeros(model.ny)

        # How many wild readings in a row were replaced, and the last one's errors: as predicted
        # from the reading before it, and as predicted from the state that was believed.
        self._streak = 0
        self._jump = np.zeros(model.ny)
        self._offset = np.zeros(model.ny)
        # Where the state would be without the jump that was last believed, for so many more steps.
        self._without_jump = self.state
        self._steps_to_return = 0

        self._ticks = Ticks(reading)
        self._detector = StuckDetector(model, self._noise, sample, self.state)

    def advance(self, applied: Array, reading: Array, context: Array) -> Array:
        """Return the state after a step, given its input, and the next reading and its context."""
        at = self._context
        self._context = context
        model = self._model
        size = model.ny
        predicted = model.step(at, self.state, applied, self._sample.mean)[0]
        raw = np.concatenate([reading, predicted[size:]])
        if model.angles.size:
            raw[model.angles] -= whole_turns((raw - predicted)[model.angles])
        stuck = self._detector.stuck
        if self._settings.replaces_stuck and np.abs(reading).max() < model.largest:
            raw = self._without_stuck(at, applied, reading, raw)
        if self._steps_to_return:
            self._without_jump = model.step(at, self._without_jump, applied, self._sample.mean)[0]
            self._steps_to_return -= 1
        with np.errstate(invalid="ignore"):
            error = np.abs(raw[:size] - predicted[:size])
        state = raw
        if (self._detector.stuck != stuck).any():
            # The last state was off, by a stuck reading or by the shadow's drift.
            self._streak = 0
        elif (error <= self._ordinary).all():
            self._streak = 0
            self._usual = np.maximum(_FADING * self._usual, error)
        elif not np.abs(reading).max() < model.largest:
            # The controller has its own answer to a state that is no number.
            self.state = predicted
            self._raw = predicted
            return raw
        elif np.abs(predicted).max() < model.largest:
            state = self._gated(at, applied, raw, predicted)
        self.state = state
        self._raw = raw
        self._first = False
        self._inputs.append(np.array(applied))
        return state

    def _without_stuck(self, at: Array, applied: Array, reading: Array, raw: Array) -> Array:
        repeated = self._ticks.take(reading) & np.isfinite(self._noise)
        if not repeated.any():
            self._detector.restart(raw)
            return raw
        return self._detector.advance(
            self._cache.space, at, self.state, applied, raw, repeated, self._ticks
        )

    def _gated(self, at: Array, applied: Array, raw: Array, predicted: Array) -> Array:
        """Return the state to believe, where the reading is far from its prediction."""
        model = self._model
        size = model.ny
        sample = self._sample
        deviation = np.sqrt(
            self._noise**2 + step_variance(self._cache.space, sample, at, self.state, applied)
        )
        limit = np.maximum(WILD * deviation, _USUAL * self._usual)
        for earlier in self._inputs:
            late = model.step(at, self.state, earlier, sample.mean)[0] - predicted
            limit = np.fmax(limit, np.abs(late[:size]) + WILD * deviation)
        error = (raw - predicted)[:size]
        if self.learnt and not model.is_linear:
            possible = self._possible_errors(self.learnt, at, applied, predicted)
            farthest = np.fmax.reduce(np.sign(error) * possible) + self._ordinary
            limit = np.fmax(limit, np.minimum(farthest, _FARTHEST * deviation))
        wrapped = (np.abs(error) > limit) & (np.abs(error - whole_turns(error)) < limit)
        wrapped &= (limit < TURN / 4) & (np.abs(raw[:size]) <= TURN)
        for index in np.flatnonzero(wrapped):
            if self._cache.is_periodic(index, goal=False):
                # Where a turn makes no difference to the task, undoing it keeps the plan valid.
                raw[index] -= whole_turns(error[index]) * self._cache.is_periodic(index, goal=True)
                error[index] = 0.0
        wild = np.abs(error) > limit * (1 + self._streak)
        jump = (raw - model.step(at, self._raw, applied, sample.mean)[0])[:size]
        if wild.any() and self._steps_to_return:
            steps = RETURN - self._steps_to_return + self._settings.patience
            back = np.abs(raw - self._without_jump)[:size] < np.fmin(
                limit * steps, np.abs(error) / 4
            )
            if back[wild].all():
                self._streak = 0
                self._steps_to_return = 0
                return raw
        # By how much the plant's jump, or its next, explains this better than the last spike again.
        real = np.minimum(jump**2, (jump - self._jump) ** 2)
        odds = (((error - self._offset) ** 2 - real) / deviation**2).sum()
        if wild.any() and not self._is_real(raw, wild, jump, limit, odds):
            self._streak += 1
            self._jump = jump
            self._offset = wild * error
            return np.append(np.where(wild, predicted[:size], raw[:size]), predicted[size:])
        if wild.any() and not self._first:
            self._without_jump = predicted
            self._steps_to_return = RETURN
        usual = np.fmin(np.abs(error), np.abs(jump))
        self._streak = 0
        self._usual = np.maximum(_FADING * self._usual, usual)
        return raw

    def _possible_errors(self, belief: Sample, at: Array, applied: Array, mean: Array) -> Array:
        """Return the errors at the belief's edges, a row each, of which a tangent may see little.

        Without them, a plant that is far lighter than the mean would be taken for a faulty sensor,
        and never learnt.
        """
        model = self._model
        # Beyond a pole the error changes sign, so shorter ways are taken too.
        ways = np.vstack([WILD / part * belief.spread.T for part in (1, 2, 4, -1, -2, -4)])
        thetas = np.vstack(list(edges(model.ranges, belief.mean, ways)))
        following = model.steps_from(at, np.tile(self.state, (len(thetas), 1)), applied, thetas)
        return np.asarray((following - mean)[:, : model.ny])

    def _is_real(self, raw: Array, wild: Mask, jump: Array, limit: Array, odds: float) -> bool:
        """Say whether to believe a wild reading. `jump` is its error as predicted by the last."""
        if self._first:
            # Nothing vouches for an episode's first reading but the task's start.
            start = self._cache.space.start
            now = np.abs(raw - start)[: wild.size]
            before = np.abs(self._raw - start)[: wild.size]
            return bool((now < before)[wild].all())
        # A jump that stays leaves no further error, and a wrong model leaves the same one again.
        again = np.abs(jump - self._jump) <= np.abs(self._jump) / 2
        follows = ((np.abs(jump) <= limit) | again)[wild].all()
        # Two readings must rule a repeated spike out, and three need only not speak for one.
        likely = odds > (CLEAR if self._streak == 1 else -CLEAR)
        return self._streak >= self._settings.patience or bool(self._streak and follows and likely)
