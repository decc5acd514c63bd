"""Closed-form posteriors over a task's parameters."""

from functools import cache

import numpy as np
from scipy import sparse

from cbmpc_ros.learning.blocks import Blocks, Rows
from cbmpc_ros.learning.regression import Regression, Transitions
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.config import Learning
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior


class Posterior:
    """The belief about θ and, with `learn_noise`, about each block's noise level.

    A block's noise is then s times the stated one, with s² inverse-gamma, and its parameters are
    Gaussian given s.
    """

    def __init__(self, model: Model, prior: Prior, learning: Learning) -> None:
        self.prior, self._learning = prior, learning
        self.regression = Regression(model, prior)
        padded = sparse.block_diag([prior.covariance, [[0.0]]], format="csr")
        self.blocks = [Blocks(batch, padded) for batch in self.regression.batches]
        noise = np.append(self.regression.noise, 0.0)
        self._weights = np.divide(1.0, noise, out=np.zeros_like(noise), where=noise > 0)

    def update(self, data: Transitions) -> None:
        """Learn from transitions. A measurement that involves NaN or infinity is left out."""
        if not len(data.steps):
            return
        for blocks, rows in zip(
            self.blocks, self.rows(*self.regression.evaluate(data)), strict=True
        ):
            blocks.update(rows)

    def rows(self, residuals: Array, features: Array) -> list[Rows]:
        """Sort a regression's residuals and features into the rows of each batch of blocks."""
        residuals, features = (np.pad(a, ((0, 0), (0, 1))) for a in (residuals, features))
        return [blocks.rows(residuals, features, self._weights) for blocks in self.blocks]

    def forget(self) -> None:
        """Fade the data so far by the forgetting factor. The prior never fades."""
        if self._learning.forgetting < 1:
            for blocks in self.blocks:
                blocks.forget(self._learning.forgetting)

    @property
    def mean(self) -> Array:
        return self.prior.mean + self._scatter([blocks.shift for blocks in self.blocks])

    @property
    def std(self) -> Array:
        return self._scatter([np.linalg.norm(self._factor(b), axis=2) for b in self.blocks])

    @property
    def noise(self) -> Array:
        """The noise levels: as stated, or as learnt."""
        scale = np.ones(self.prior.noise.size + 1)
        if self._learning.learn_noise:
            for blocks in self.blocks:
                scale[blocks.batch.outputs] = self.noise_scale(blocks)[:, None]
        return self.prior.noise * scale[:-1]

    def noise_scale(self, blocks: Blocks) -> Array:
        """Return each block's s, which is 1 unless the noise is learnt."""
        if not self._learning.learn_noise:
            return np.ones(len(blocks.triangle))
        return np.sqrt(np.divide(*self._noise_evidence(blocks)))

    def sample(self, rng: np.random.Generator) -> Array:
        """Draw θ."""
        draws = []
        for blocks in self.blocks:
            draw = (blocks.factor @ rng.standard_normal((*blocks.shift.shape, 1)))[..., 0]
            if self._learning.learn_noise:
                squares, freedom = self._noise_evidence(blocks)
                draw *= np.sqrt(squares / rng.chisquare(freedom))[:, None]
            draws.append(blocks.shift + draw)
        return self.prior.mean + self._scatter(draws)

    def directions(self, width: int) -> Array:
        """Return D, of about `width` columns, with D·Dᵀ the covariance of the dynamics' parameters.

        If they outnumber the columns, each block is turned into the shared columns by a fixed
        random rotation. Blocks stay exact, and the terms between them have mean zero.
        """
        dynamic = np.append(self.regression.dynamic, False)
        chosen = [
            (indices[real], factor[real])
            for blocks in self.blocks
            for indices, factor in zip(blocks.batch.parameters, self._factor(blocks), strict=True)
            if dynamic[indices].any() and (real := indices < self.prior.mean.size).any()
        ]
        total = sum(indices.size for indices, _ in chosen)
        width = max([min(width, total), *(factor.shape[1] for _, factor in chosen)])
        result, used = np.zeros((self.prior.mean.size, width)), 0
        for number, (indices, factor) in enumerate(chosen):
            if total <= width:
                result[indices, used : used + indices.size] = _triangle(factor.T).T
                used += indices.size
            else:
                result[indices] = factor @ _rotation(number, factor.shape[1], width)
        return result

    def as_prior(self) -> Prior:
        """Return this belief as the prior of a later run."""
        size = self.prior.mean.size + 1
        covariance = sparse.csr_matrix((size, size))
        for blocks in self.blocks:
            factor = self._factor(blocks)
            entries = (factor @ factor.transpose(0, 2, 1)).ravel()
            covariance += sparse.csr_matrix((entries, blocks.pairs), shape=(size, size))
        return Prior(self.mean, covariance[:-1, :-1], self.noise)

    def _noise_evidence(self, blocks: Blocks) -> tuple[Array, Array]:
        weight = self._learning.noise_weight
        return weight + blocks.triangle[:, -1, -1] ** 2, weight + blocks.measurements

    def _factor(self, blocks: Blocks) -> Array:
        """Return the square root of the covariance, with the noise level integrated out."""
        if not self._learning.learn_noise:
            return blocks.factor
        squares, freedom = self._noise_evidence(blocks)
        return blocks.factor * np.sqrt(squares / (freedom - 2))[:, None, None]

    def _scatter(self, values: list[Array]) -> Array:
        result = np.zeros(self.prior.mean.size + 1)
        for blocks, value in zip(self.blocks, values, strict=True):
            result[blocks.batch.parameters] = value
        return result[:-1]


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@cache
def _rotation(number: int, rows: int, columns: int) -> Array:
    return np.linalg.qr(np.random.default_rng(number).standard_normal((columns, rows)))[0].T
