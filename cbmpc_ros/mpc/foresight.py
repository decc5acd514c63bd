"""What exploration asks of a belief: draws from it, and what some steps would leave of it."""

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.blocks import MATRIX, REGRESSORS, transposed, upper_triangle
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import UNPADDED, Regression, Transitions
from cbmpc_ros.learning.running import RunningBelief
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.native.twins import twin


class Foresight:
    """θ ~ N(mean, F·Fᵀ). F is square, and continuous from step to step.

    Args:
        model: The task's model.
        belief: The episode's, which goes on learning.
        start: That belief at the episode's start, with the noise that its steps will meet.
        regression: The model's regression about `start`, on known states.
    """

    def __init__(
        self, model: Model, belief: RunningBelief, start: Prior, regression: Regression
    ) -> None:
        self._model = model
        self._belief = belief
        self._start = start
        self._regression = regression
        self._known: Posterior | None = None
        # By batch, F at the start, and what takes θ back to the ξ of that.
        self._first = [_symmetric_root(b.factor) for b in belief.posterior.blocks]

    @property
    def mean(self) -> Array:
        return self._belief.mean

    def offset(self, standard: Array) -> Array:
        """Return F·ξ, which is a draw's distance from the mean if ξ is standard normal."""
        return self._times(standard, is_transposed=False)

    def standardised(self, gradient: Array) -> Array:
        """Return Fᵀ·g, whose length is the standard deviation of gᵀθ."""
        return self._times(gradient, is_transposed=True)

    def dimension(self, weights: Array) -> float:
        """Return in how many directions the weighted parameters are uncertain: (Σλ)²/Σλ²."""
        padded = np.append(weights, 0.0)
        total = 0.0
        squares = 0.0
        for blocks in self._belief.posterior.blocks:
            if (own := padded[blocks.batch.parameters]).any():
                factor = own[..., None] * blocks.factor
                total += np.square(factor).sum()
                squares += np.square(factor @ transposed(factor)).sum()
        return total**2 / squares if squares else 1.0

    def unresolved(self, gradient: Array, steps: Transitions) -> float:
        """Return the variance of gᵀθ that the first belief would keep after these steps."""
        if self._known is None:
            self._known = Posterior(
                self._model, self._start, Learning.model_validate({}), self._regression
            )
        known = self._known
        padded = np.append(gradient, 0.0)
        variance = 0.0
        batches = known.rows(*known.regression.evaluate(steps, known.mean))
        for blocks, rows in zip(known.blocks, batches, strict=True):
            own = transposed(blocks.root) @ padded[blocks.batch.parameters][..., None]
            if own.any():
                stacked = np.concatenate([rows.flat[REGRESSORS], blocks.unit[MATRIX]], axis=1)
                root = transposed(upper_triangle(stacked))
                variance += float(np.square(np.linalg.solve(root, own)).sum())
        return variance

    def _times(self, vector: Array, is_transposed: bool) -> Array:
        """F is the first one times a symmetric root, which is I where nothing has been measured."""
        padded = np.concatenate([vector, [0.0]])
        result = np.zeros(padded.size)
        for blocks, (first, back) in zip(self._belief.posterior.blocks, self._first, strict=True):
            own = padded[blocks.batch.parameters]
            if np.count_nonzero(own):
                shrunk = back @ blocks.factor
                factor = first @ _root(shrunk @ transposed(shrunk))
                factor = transposed(factor) if is_transposed else factor
                result[blocks.batch.parameters] = (factor @ own[..., None])[..., 0]
        return result[UNPADDED]


def _symmetric_root(factor: Array) -> tuple[Array, Array]:
    """Return F₀, from the symmetric root of the correlation, and its pseudo-inverse."""
    std = np.linalg.norm(factor, axis=2, keepdims=True)
    scale = np.where(std > 0, std, 1.0)
    root = _root(factor / scale @ transposed(factor / scale))
    return std * root, np.linalg.pinv(root, 1e-7) / transposed(scale)


@twin("symmetric_root")
def _root(squares: Array) -> Array:
    values, axes = np.linalg.eigh(squares)
    return np.asarray(axes * np.sqrt(np.maximum(values, 0.0))[:, None] @ transposed(axes))
