"""Tests for a shift of the parameters that is too small or too slow to make outliers."""

import numpy as np
from scipy.special import chdtrc

from cbmpc_ros.learning.blocks import (
    MATRIX,
    REGRESSORS,
    TARGET_COLUMN,
    VECTOR,
    Blocks,
    Rows,
    transposed,
)
from cbmpc_ros.model.arrays import Array, Mask

# The scores of about five episodes add up, which shows a drift of half a deviation an episode.
_MEMORY = 0.8
# A drift is taken to have stopped once nothing is found for twice the time that the last finding
# took, and this many episodes more.
_GRACE = 3
# Two changes further apart than this many episodes are unrelated.
_RELATED = 15
# A change was gradual if the earlier scores already leant its way by this many deviations. One
# sudden change in fifty does too.
_HINT = 2.0
# A drift that should have shown by twice the detection limit, and did not, is over.
_REFUTED = 12.0


def score(blocks: Blocks, rows: Rows) -> tuple[Array, Array]:
    """Return the score for a shift of z since the belief, and its covariance if there is none.

    With G = XᵀX, these are u = (I + G·P)⁻¹·Xᵀ(y − X·mean) and V = (I + G·P)⁻¹·G. So an episode
    that meets a vague belief says little about a shift, however much it says about z.
    """
    root = blocks.triangle[MATRIX]
    whitened = rows.flat[REGRESSORS] @ blocks.inverse
    errors = rows.flat[TARGET_COLUMN] - whitened @ blocks.triangle[VECTOR]
    both = transposed(whitened) @ np.concatenate([whitened, errors], axis=2)
    gram = both[REGRESSORS]
    # The second term keeps the matrix regular where rounding would swallow the first.
    ones = np.eye(root.shape[1]) * (1 + 1e-12 * gram)
    solved = transposed(root) @ np.linalg.solve(ones + gram, both)
    return solved[TARGET_COLUMN], solved[REGRESSORS] @ root


def shift_chance(blocks: Blocks, scores: Array, covariance: Array, unit: Array) -> Array:
    """Return the chance of so large a uᵀV⁻¹u, which is χ² or smaller if nothing has shifted."""
    # Scaled to a unit diagonal, a small ridge serves parameters of any units and V of any rank.
    size = np.sqrt(np.maximum(np.einsum("bii->bi", covariance), 1e-200))[..., None]
    scaled = covariance / size / transposed(size) + 1e-9 * np.eye(size.shape[1])
    statistic = (scores / size * np.linalg.solve(scaled, scores / size)).sum(axis=(1, 2))
    return chdtrc(np.maximum(blocks.root.any(axis=2).sum(axis=1), 1), statistic / unit**2)


class DriftTest:
    """Adds up the scores of successive episodes, which are independent if the plant is steady.

    It also follows how fast each block moves. Where changes recur, or one came on gradually, the
    plant drifts, and the belief is widened by the lag that this speed implies.
    """

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        count, size = blocks.batch.parameters.shape
        self._scores = np.zeros((count, size, 1))
        self._covariance = np.zeros((count, size, size))
        self._velocity = np.zeros((count, size))
        self._earlier = self._scores.copy(), self._covariance.copy()
        # Episodes since the block was reopened, and between that and the time before.
        self._age = np.zeros(count)
        self._interval = np.full(count, np.inf)

    @property
    def drifting(self) -> Mask:
        """The blocks whose parameters are taken to drift."""
        return np.asarray(self._velocity.any(axis=1))

    def add(self, rows: Rows, unit: Array) -> Array:
        """Return the lesser chance of these rows' score, and of the recent ones together."""
        scores, covariance = score(self._blocks, rows)
        self._scores = _MEMORY * self._scores + scores
        self._covariance = _MEMORY**2 * self._covariance + covariance
        now = shift_chance(self._blocks, scores, covariance, unit)
        lately = shift_chance(self._blocks, self._scores, self._covariance, unit)
        return np.minimum(now, lately)

    def restart(self, which: Mask) -> None:
        """Drop the evidence gathered so far on the marked blocks."""
        self._scores[which] = 0.0
        self._covariance[which] = 0.0

    def follow(self, changed: Mask, misfit: Mask, move: Array) -> None:
        """Close an episode, in which the mean of z made this move."""
        scores, covariance = self._earlier
        self._earlier = self._scores.copy(), self._covariance.copy()
        if changed.any():
            spread = np.sqrt(np.abs(np.einsum("bi,bij,bj->b", move, covariance, move)))
            gradual = ((move * scores[..., 0]).sum(axis=1) > _HINT * spread) & (self._age > 1)
            recurs = np.isfinite(self._interval) & (self._age <= _RELATED)
            # The dropped data were on average (age + 1)/2 episodes older than the new.
            speed = move / ((self._age + 1) / 2)[:, None]
            self._velocity[changed] = (speed * (recurs | gradual)[:, None])[changed]
            self._interval[changed] = self._age[changed]
        # The best fit of a wrong model moves with the path taken, which is no drift.
        self._velocity[misfit] = 0.0
        self._interval[misfit] = np.inf
        self._age = np.where(changed, 1.0, self._age + 1)
        lag = self._velocity * ((self._age + 1) / 2)[:, None]
        if lag.any():
            # What the last episode alone would have shown of that lag, in standard deviations.
            seen = np.linalg.norm(self._blocks.triangle[MATRIX] @ lag[..., None], axis=(1, 2))
            refuted = ~changed & (seen / np.sqrt(self._age) > _REFUTED)
            stopped = refuted | (self._age > 2 * self._interval + _GRACE)
            self._velocity[stopped] = 0.0
            lag[stopped] = 0.0
        self._blocks.allow_drift(lag)
