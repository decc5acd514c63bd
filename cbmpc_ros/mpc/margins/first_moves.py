"""A limit on an input's first moves, while it may be far stronger than the margins allow for.

The margins take a parameter's effect from its tangent. That fails for a mass in a denominator: at
a tenth of its mean, an input is ten times as strong, where the tangent says twice. One full move
then throws the plant past a limit before anything can be learnt. A small move shows it safely.
"""

import math
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import find_scales
from cbmpc_ros.mpc.margins.edges import edges
from cbmpc_ros.mpc.margins.feedback import Feedback

# Near a pole an input's strength has no bound, and a move of no size would teach nothing. A normal
# mass that is cut off at zero is below 1/n of its mean with a chance of at most this over n.
_NEAR_ZERO = 0.3
# A move of this many times one that has acted is free, since a plant that it would throw past a
# limit has then gone a tenth of the way. A Gaussian belief may be too slow to rule that plant out.
_GROWTH = 10.0
# The size of a finite difference, as a part of an input's range or of the way to the belief's edge.
_SMALL = 1e-4


class FirstMoves:
    """Keeps the present input near the one that holds the plant, until its strength is known.

    Args:
        model: The task's.
        quantile: The standard deviations that the margins allow an error.
        risk: The accepted chance that a first move is too large.
        least_room: The distance to a limit that a move may always take, in parts of its scale.
    """

    def __init__(self, model: Model, quantile: float, risk: float, least_room: float) -> None:
        self._model = model
        self._quantile = quantile
        # For a strength of 1/(1 − s·ξ), the tangent at z covers ξ up to z/(1 + s·z).
        self._narrow = 1 / NormalDist().inv_cdf(1 - risk) - 1 / quantile
        self._strongest = _NEAR_ZERO / risk
        self._least_room = least_room
        self._range = model.input_upper - model.input_lower
        self._sizes = find_scales(model).states
        self._late = math.ceil(model.delay.steps)
        self._holding: Array | None = None
        # Each input's largest move so far, as of the last steps. Those of the oldest have acted.
        self._moves = [np.zeros(model.nu)]

    def begin(self) -> None:
        """Forget the moves of the last episode, which the belief has learnt."""
        self._holding = None
        self._moves = [np.zeros(self._model.nu)]

    def memory(self) -> dict[str, Array]:
        """Return the moves so far, and the input that they were made from."""
        holding = {} if self._holding is None else {"holding": self._holding}
        return {"moves": np.array(self._moves), **holding}

    def recall(self, kept: Mapping[str, Array]) -> None:
        """Go on from a `memory`."""
        self._moves = list(kept["moves"])
        self._holding = kept.get("holding")

    def note(self, applied: Array) -> None:
        """Take the input of the step that has just ended."""
        # A filter misjudges a far stronger input, so there no move vouches for a larger one.
        if self._holding is not None and not self._model.sensors:
            largest = np.maximum(self._moves[-1], np.abs(applied - self._holding))
            self._moves = [*self._moves, largest][-1 - self._late :]

    def reserves(
        self, context: Array, state: Array, feedback: Feedback, mean: Array, spread: Array
    ) -> Array | None:
        """Return how far the present input keeps from its two bounds, if it need keep away."""
        if self._model.is_linear:
            return None
        doubts = feedback.strength @ spread
        # No row is longer than all of them together.
        if np.vdot(doubts, doubts) <= self._narrow * abs(self._narrow):
            return None
        free = _GROWTH * self._moves[0]
        wide = (np.linalg.norm(doubts, axis=1) > self._narrow) & (free < self._range)
        if not wide.any():
            return None
        reserves = self._reserves(context, state, feedback, mean, spread, wide)
        return reserves if reserves.any() else None

    @np.errstate(over="ignore", invalid="ignore")
    def _reserves(
        self,
        context: Array,
        state: Array,
        feedback: Feedback,
        mean: Array,
        spread: Array,
        wide: Mask,
    ) -> Array:
        """Return them, given the inputs whose strength is in `wide` doubt."""
        model = self._model
        free = _GROWTH * self._moves[0]
        doubts = feedback.strength @ spread
        holding = self._holding_input(context, state, mean, feedback)
        self._holding = holding
        (g,) = model.constraints(state[None], mean, context)
        room = np.fmax(1 - g, self._least_room)
        limits = np.full((2, model.nu), np.inf)
        for i in np.flatnonzero(wide).tolist():
            ways = self._stronger(doubts[i]) @ spread.T
            near = mean + _SMALL * ways[:, None]
            thetas = np.hstack([near, edges(model.ranges, mean, ways)])
            effects = self._pulses(context, state, holding, i, np.vstack([mean, *thetas]))
            for side, sign in enumerate((-1, 1)):
                excess = self._beyond_tangent(feedback, sign * effects, len(ways))[: model.ng]
                limits[side, i] = 1 / max((excess / room).max(), 1e-100)
        reach = np.array([holding - model.input_lower, model.input_upper - holding])
        return np.asarray(np.maximum(reach - np.maximum(limits, free), 0.0))

    def _holding_input(
        self, context: Array, state: Array, theta: Array, feedback: Feedback
    ) -> Array:
        """Return the input under which the plant moves least."""
        model = self._model
        own = slice(model.nx_task)
        # A delayed input acts from the memory, so it stands there too.
        effect = feedback.jacobians[0, own, model.nx_task :].reshape(model.nx_task, -1, model.nu)
        calm = model.clip(np.zeros(model.nu))
        drift = model.step(context, self._held(state, calm), calm, theta)[0] - state
        scaled = effect.sum(axis=1) / self._sizes[own, None]
        move = np.linalg.lstsq(scaled, -np.nan_to_num(drift / self._sizes)[own], rcond=None)[0]
        return model.clip(calm + move)

    def _held(self, state: Array, held: Array) -> Array:
        model = self._model
        return np.r_[state[: model.nx_task], np.tile(held, model.delay.length)]

    def _stronger(self, doubts: Array) -> Array:
        """Return the ξ at the belief's edge that make an input stronger, a row each.

        One is the steepest. The others follow an axis each, since a pole is mostly one parameter's.
        """
        alone = np.diag(np.sign(doubts))[np.abs(doubts) > self._narrow]
        return np.asarray(self._quantile * np.vstack([doubts / np.linalg.norm(doubts), alone]))

    def _pulses(self, context: Array, state: Array, holding: Array, i: int, thetas: Array) -> Array:
        """Return how a unit of one input, for one step, has moved the state once it has acted."""
        model = self._model
        size = _SMALL * self._range[i]
        count = len(thetas)
        states = np.tile(self._held(state, holding), (2 * count, 1))
        inputs = np.tile(holding, (2 * count, 1))
        inputs[count:, i] += size
        for _ in range(self._late + 1):
            states = model.steps_from(context, states, inputs, np.vstack([thetas, thetas]))
            inputs[count:, i] = holding[i]
        return np.asarray((states[count:] - states[:count]) / size)

    def _beyond_tangent(self, feedback: Feedback, effects: Array, count: int) -> Array:
        """Return how much further than its margin each constraint may rise, for a unit of a move.

        Args:
            feedback: That of the plan, which takes the errors away again.
            effects: What the move does to the state at the mean, and then along each way from it:
                first very near the mean, which gives the tangent, and then at its edge.
            count: The number of those ways.
        """
        errors = np.vstack([effects[0], effects[1:] - effects[0]]).T
        rises = np.zeros((feedback.normals.shape[1], len(effects)))
        for normals, loop in zip(feedback.normals, feedback.loops, strict=True):
            rises = np.maximum(rises, normals @ errors)
            errors = loop @ errors
        ways = rises[:, 1:].reshape(len(rises), count, -1)
        excess = (ways[..., 1:].max(axis=2) - ways[..., 0] / _SMALL).max(axis=1)
        # fmin also turns the NaN of an overflow into the cap.
        return np.asarray(np.fmin(excess, self._strongest * rises[:, 0]))
