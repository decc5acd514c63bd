"""Closed-form posteriors over a task's parameters, in square-root information form."""

from functools import cache

import numpy as np
from scipy import sparse

from cbmpc_ros.learning.regression import Batch, Regression, Transitions
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.config import Learning
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior


class _Blocks:
    """The posteriors of one batch of blocks.

    With θ = θ₀ + L·z and z ~ N(0, I) a priori, a singular prior needs no inverse. The triangle
    [[R, d], [0, e]] says that z ~ N(R⁻¹d, (RᵀR)⁻¹), with e² the sum of squared residuals. Data
    enter by a QR factorisation, which never squares the condition number.
    """

    def __init__(self, batch: Batch, covariance: sparse.csr_matrix) -> None:
        self.batch = batch
        count, size = batch.parameters.shape
        self.pairs = (
            np.repeat(batch.parameters, size, 1).ravel(),
            np.tile(batch.parameters, size).ravel(),
        )
        self.root = _square_root(np.asarray(covariance[self.pairs]).reshape(count, size, size))
        self.empty = np.tile(np.diag([1.0] * size + [0.0]), (count, 1, 1))
        self.triangle = self.empty
        self.measurements = np.zeros(count)
        self.absorb(self.empty[:, :0])

    def absorb(self, rows: Array) -> None:
        triangle = _triangle(np.concatenate([self.triangle, rows], axis=1))
        # QR leaves each row's sign open, and rounding in the data must not flip a sample.
        self.triangle = triangle * np.where(np.einsum("bii->bi", triangle) < 0, -1, 1)[..., None]
        self.factor = self.root @ np.linalg.inv(self.triangle[:, :-1, :-1])
        self.shift = (self.factor @ self.triangle[:, :-1, -1:])[..., 0]

    def update(self, residuals: Array, features: Array, weights: Array) -> None:
        count, size = self.batch.parameters.shape
        regressors = features[:, self.batch.features].transpose(1, 0, 2, 3).reshape(count, -1, size)
        targets = residuals[:, self.batch.outputs].transpose(1, 0, 2).reshape(count, -1, 1)
        scales = np.tile(weights[self.batch.outputs], len(residuals))[..., None]
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.concatenate([regressors @ self.root, targets], axis=2) * scales
        # The comparison is false for NaN too; the limit keeps the squares finite.
        valid = (np.abs(rows) < 1e100).all(axis=2, keepdims=True) & (scales > 0)
        self.measurements = self.measurements + valid.sum(axis=(1, 2))
        self.absorb(np.where(valid, rows, 0.0))

    def forget(self, kept: float) -> None:
        self.triangle = np.sqrt(kept) * self.triangle
        self.measurements = kept * self.measurements
        self.absorb(np.sqrt(1 - kept) * self.empty)


class Posterior:
    """The belief about θ and, with `learn_noise`, about each block's noise level.

    A block's noise is then s times the stated one, with s² inverse-gamma, and its parameters are
    Gaussian given s.
    """

    def __init__(self, model: Model, prior: Prior, learning: Learning) -> None:
        self.prior, self._learning = prior, learning
        self.regression = Regression(model, prior)
        padded = sparse.block_diag([prior.covariance, [[0.0]]], format="csr")
        self._blocks = [_Blocks(batch, padded) for batch in self.regression.batches]
        noise = np.append(prior.noise, 0.0)
        self._weights = np.divide(1.0, noise, out=np.zeros_like(noise), where=noise > 0)

    def update(self, data: Transitions) -> None:
        """Learn from transitions. A measurement that involves NaN or infinity is left out."""
        if not len(data.steps):
            return
        residuals, features = (np.pad(a, ((0, 0), (0, 1))) for a in self.regression.evaluate(data))
        for blocks in self._blocks:
            blocks.update(residuals, features, self._weights)

    def learn_episode(self, data: Transitions) -> None:
        """Fade what came before, then learn one episode's transitions."""
        self.forget()
        self.update(data)

    def forget(self) -> None:
        """Fade the data so far by the forgetting factor. The prior never fades."""
        if self._learning.forgetting < 1:
            for blocks in self._blocks:
                blocks.forget(self._learning.forgetting)

    @property
    def mean(self) -> Array:
        return self.prior.mean + self._scatter([blocks.shift for blocks in self._blocks])

    @property
    def std(self) -> Array:
        return self._scatter([np.linalg.norm(self._factor(b), axis=2) for b in self._blocks])

    @property
    def noise(self) -> Array:
        """The noise levels: as stated, or as learnt."""
        scale = np.ones(self.prior.noise.size + 1)
        if self._learning.learn_noise:
            for blocks in self._blocks:
                squares, freedom = self._noise_evidence(blocks)
                scale[blocks.batch.outputs] = np.sqrt(squares / freedom)[:, None]
        return self.prior.noise * scale[:-1]

    def sample(self, rng: np.random.Generator) -> Array:
        """Draw θ."""
        draws = []
        for blocks in self._blocks:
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
        states = self.prior.noise.size - 2
        chosen = [
            (indices[real], factor[real])
            for blocks in self._blocks
            for indices, outputs, factor in zip(
                blocks.batch.parameters, blocks.batch.outputs, self._factor(blocks), strict=True
            )
            if outputs[0] < states and (real := indices < self.prior.mean.size).any()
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
        for blocks in self._blocks:
            factor = self._factor(blocks)
            entries = (factor @ factor.transpose(0, 2, 1)).ravel()
            covariance += sparse.csr_matrix((entries, blocks.pairs), shape=(size, size))
        return Prior(self.mean, covariance[:-1, :-1], self.noise)

    def _noise_evidence(self, blocks: _Blocks) -> tuple[Array, Array]:
        weight = self._learning.noise_weight
        return weight + blocks.triangle[:, -1, -1] ** 2, weight + blocks.measurements

    def _factor(self, blocks: _Blocks) -> Array:
        """Return the square root of the covariance, with the noise level integrated out."""
        if not self._learning.learn_noise:
            return blocks.factor
        squares, freedom = self._noise_evidence(blocks)
        return blocks.factor * np.sqrt(squares / (freedom - 2))[:, None, None]

    def _scatter(self, values: list[Array]) -> Array:
        result = np.zeros(self.prior.mean.size + 1)
        for blocks, value in zip(self._blocks, values, strict=True):
            result[blocks.batch.parameters] = value
        return result[:-1]


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _square_root(covariance: Array) -> Array:
    """Return L with L·Lᵀ = covariance, for singular matrices and mixed units too.

    The symmetric root of the correlation is unique, so a seed means the same on every machine.
    """
    std = np.sqrt(np.einsum("bii->bi", covariance))
    scale = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale[:, :, None] / scale[:, None, :])
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    return std[:, :, None] * root


@cache
def _rotation(number: int, rows: int, columns: int) -> Array:
    return np.linalg.qr(np.random.default_rng(number).standard_normal((columns, rows)))[0].T
