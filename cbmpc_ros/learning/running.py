"""The belief within an episode: the estimator's, narrowed by each step as it happens.

It is the controller's own, and is dropped at the episode's end. The estimator then learns the same
steps with all its checks, which need the whole episode.
"""

from dataclasses import astuple
from functools import partial

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.blocks import (
    MATRIX,
    REGRESSORS,
    TARGET,
    VECTOR,
    Blocks,
    Rows,
    stacked_qr,
    transposed,
)
from cbmpc_ros.learning.linearisation import Linearisation
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import UNPADDED, Regression, Transitions
from cbmpc_ros.learning.sampling import SPREAD_COLUMNS
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

# A measurement this many standard deviations from its prediction is left out: clean data do that
# once in 10⁷. It still counts towards the noise level, so a lasting error is soon let in again.
_OUTLIER = 5.3
# The stated noise counts as this many residuals, so that two or three large ones outweigh it.
_STATED = 4.0
# Above this correlation, further residuals would hardly count at all.
_MOST_CORRELATION = 0.9
# Clean residuals reach this variance ratio in under one episode of 10⁴.
_TOO_LARGE = 4.0
# A model that is not linear in θ is linearised again, and its steps are learnt again, when its
# tangent is off by this many standard deviations: so many times at most, and within so many steps.
_BENT = 0.3
_REVISIONS = 10
_REVISED_STEPS = 200


class _Running:
    """One batch of blocks. With θ = θ₀ + L·z as at the episode's start, z ~ N(centre, root²).

    The rows are kept as their sum of squares, so that all of them can be weighed anew when the
    residuals turn out larger than stated, or correlated.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        count, size = blocks.batch.parameters.shape
        self.centre = np.zeros((count, size, 1))
        self.root = np.tile(np.eye(size), (count, 1, 1))
        self.factor = blocks.root
        self._squares = np.zeros((count, size + 1, size + 1))
        # By block and output: the number of errors, their sum of squares, the sum of the products
        # of neighbours, and the last one.
        self._count = np.zeros(blocks.batch.outputs.shape)
        self._power = np.zeros_like(self._count)
        self._lagged = np.zeros_like(self._count)
        self._last = np.zeros_like(self._count)
        self.variance = np.ones_like(self._count)

    def update(self, rows: Rows, step: int = 0) -> bool:
        """Learn one step, and say whether all of it was believed."""
        values = rows.values[:, step]
        valid = rows.valid[:, step]
        regressors = values[REGRESSORS]
        uncertainty = np.square(regressors @ self.root).sum(axis=-1)
        error = values[TARGET] - (regressors @ self.centre)[..., 0]
        # The part of the innovation that is put down to noise.
        error /= np.sqrt(1 + uncertainty / self.variance)
        limit = _OUTLIER * np.sqrt(self.variance)
        believed = np.abs(error) <= limit
        kept = values * believed[..., None]
        error = np.minimum(np.maximum(error, -limit), limit)
        self._count += valid
        self._power += error**2
        self._lagged += error * self._last
        self._last = error
        self._squares += transposed(kept) @ kept

        self.variance = np.maximum((_STATED + self._power) / (_STATED + self._count), 1.0)
        alike = np.minimum(np.maximum(self._lagged / (_STATED + self._power), 0), _MOST_CORRELATION)
        discount = (self.variance * (1 + alike) / (1 - alike)).max(axis=1)
        squares = self._squares / discount[:, None, None]
        # The symmetric root leaves an offset as it is in the directions that nothing has measured.
        information, axes = np.linalg.eigh(squares[MATRIX])
        self.root = axes / np.sqrt(1 + np.maximum(information, 0))[:, None] @ transposed(axes)
        self.centre = self.root @ (self.root @ squares[VECTOR])
        self.factor = self.blocks.root @ self.root
        return bool(believed.all())


class RunningBelief:
    """θ ~ N(mean, F·Fᵀ). F is square, and continuous from step to step.

    Args:
        model: The task's model.
        belief: The estimator's, at the episode's start.
        regression: The model's regression about that belief, on known states.
    """

    def __init__(self, model: Model, belief: Prior, regression: Regression) -> None:
        self._start = Posterior(model, belief, Learning.model_validate({}), regression)
        self._batches = [_Running(blocks) for blocks in self._start.blocks]
        self.mean = self._start.mean
        # The θ at which the steps are linearised.
        self._tangent = self.mean
        self._revisions = 0 if model.is_linear else _REVISIONS
        self._seen = list[tuple[Array, ...]]()

    def update(self, step: Transitions) -> None:
        """Learn one transition."""
        tangents = self._rows(step)
        believed = self._learn(tangents, 0)
        if not self._revisions or len(self._seen) >= _REVISED_STEPS:
            return
        self._seen.append(astuple(step))
        parts = zip(self._batches, tangents, self._rows(step, self.mean), strict=True)
        gaps = [a.residuals(b.centre[..., 0]) - c.residuals(b.centre[..., 0]) for b, a, c in parts]
        if not believed or any(np.abs(gap).max() > _BENT for gap in gaps):
            self._revise()

    def _revise(self) -> None:
        seen = Transitions(*map(np.concatenate, zip(*self._seen, strict=True)))
        level = np.ones(self._start.prior.noise.size)
        self._tangent = Linearisation(self._start).estimate(partial(self._rows, seen), level)
        self.mean = self._tangent
        self._revisions -= 1
        self._batches = [_Running(blocks) for blocks in self._start.blocks]
        rows = self._rows(seen)
        for number in range(len(self._seen)):
            self._learn(rows, number)

    def _learn(self, batches: list[Rows], step: int) -> bool:
        start = self._start
        pairs = zip(self._batches, batches, strict=True)
        believed = [batch.update(rows, step) for batch, rows in pairs if rows.valid[:, step].any()]
        shifts = [(batch.blocks.root @ batch.centre)[..., 0] for batch in self._batches]
        self.mean = start.ranges.clip(start.prior.mean + start.scatter(shifts))
        return all(believed)

    @property
    def spread(self) -> Array:
        """A square root of the covariance of the dynamics' parameters, as the guard takes it."""
        return self._start.directions(SPREAD_COLUMNS, [batch.factor for batch in self._batches])

    @property
    def variance_ratios(self) -> Array | None:
        """Each output's variance over the stated one, if any is clearly larger."""
        if not any(batch.variance.max() > _TOO_LARGE for batch in self._batches):
            return None
        ratios = np.ones(self._start.prior.noise.size + 1)
        for batch in self._batches:
            large = batch.variance > _TOO_LARGE
            ratios[batch.blocks.batch.outputs] = np.where(large, batch.variance, 1)
        return ratios[UNPADDED]

    def offset(self, standard: Array) -> Array:
        """Return F·ξ, which is a draw's distance from the mean if ξ is standard normal."""
        return self._times([batch.factor for batch in self._batches], standard)

    def standardised(self, gradient: Array) -> Array:
        """Return Fᵀ·g, whose length is the standard deviation of gᵀθ."""
        return self._times([transposed(batch.factor) for batch in self._batches], gradient)

    def dimension(self, weights: Array) -> float:
        """Return in how many directions the weighted parameters are uncertain: (Σλ)²/Σλ²."""
        padded = np.append(weights, 0.0)
        total = 0.0
        squares = 0.0
        for batch in self._batches:
            if (own := padded[batch.blocks.batch.parameters]).any():
                factor = own[..., None] * batch.factor
                total += np.square(factor).sum()
                squares += np.square(factor @ transposed(factor)).sum()
        return total**2 / squares if squares else 1.0

    def unresolved(self, gradient: Array, steps: Transitions) -> float:
        """Return the variance of gᵀθ that the first belief would keep after these steps."""
        padded = np.append(gradient, 0.0)
        variance = 0.0
        for blocks, rows in zip(self._start.blocks, self._rows(steps), strict=True):
            regressors = rows.flat[REGRESSORS]
            size = blocks.root.shape[-1]
            own = transposed(blocks.root) @ padded[blocks.batch.parameters][..., None]
            if own.any():
                stacked = np.concatenate([regressors, blocks.unit[:, :size, :size]], axis=1)
                root = transposed(stacked_qr(stacked))
                variance += float(np.square(np.linalg.solve(root, own)).sum())
        return variance

    def _rows(self, steps: Transitions, theta: Array | None = None) -> list[Rows]:
        at = self._tangent if theta is None else theta
        return self._start.rows(*self._start.regression.evaluate(steps, at))

    def _times(self, matrices: list[Array], vector: Array) -> Array:
        padded = np.append(vector, 0.0)
        pairs = zip(matrices, self._start.blocks, strict=True)
        return self._start.scatter(
            [(matrix @ padded[own.batch.parameters][..., None])[..., 0] for matrix, own in pairs]
        )
