"""Gaussian posteriors over a task's parameters."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning import truncation
from cbmpc_ros.learning.blocks import RESIDUAL, Blocks, RevisableBlocks, Rows
from cbmpc_ros.learning.regression import UNPADDED, Regression, Transitions
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior


class Posterior:
    """The belief about θ and, with `learn_noise`, about each block's noise level.

    A block's noise is then s times the stated one, with s² inverse-gamma, and its parameters are
    Gaussian given s. Where parameters have bounds, the Gaussian is cut off at them: `mean` is then
    its most likely value, and `std` stays that of the whole Gaussian.

    Parameters are one flat vector, each entry in its own parameter's unit. `model.unpack` splits
    such a vector by name.

    Args:
        model: The task's model.
        prior: The belief before any data.
        learning: The config's section of that name.
        regression: The model's regression about that prior, if one has been built already.
        revisable: Whether updates can be made again, if the model is not linear in θ.

    Attributes:
        prior: The belief before any data.
        learns_noise: Whether the noise levels are learnt too.
        ranges: The parameters' bounds.
        regression: The model's measurements as regressions for θ.
        blocks: The independent posteriors, in batches of one shape.
    """

    def __init__(
        self,
        model: Model,
        prior: Prior,
        learning: Learning,
        regression: Regression | None = None,
        revisable: bool = False,
    ) -> None:
        self.prior = prior
        self._learning = learning
        self.learns_noise = learning.learn_noise
        self.ranges = model.ranges
        self.regression = regression or Regression(model, prior)
        self._columns: dict[int, tuple[int, list[Array | None]]] = {}
        padded = prior.covariance.copy()
        padded.resize(prior.mean.size + 1, prior.mean.size + 1)
        kind = RevisableBlocks if revisable and not model.is_linear else Blocks
        self.blocks = [kind(batch, padded) for batch in self.regression.batches]
        noise = np.append(self.regression.noise, 0.0)
        self._weights = np.divide(1.0, noise, out=np.zeros_like(noise), where=noise > 0)

    def start_from(self, covariance: Array | sparse.csr_matrix) -> None:
        """Take a belief that has the prior's mean, and lies within it, in the place of no data.

        Args:
            covariance: A sparse matrix, or the dense columns of a square root. What it says of the
                correlations between blocks is dropped.
        """
        size = self.prior.mean.size + 1
        for blocks in self.blocks:
            if isinstance(covariance, np.ndarray):
                root = np.pad(covariance, ((0, 1), (0, 0)))[blocks.batch.parameters]
                blocks.start_from(root @ root.transpose(0, 2, 1))
            else:
                padded = covariance.copy()
                padded.resize(size, size)
                blocks.start_from(np.asarray(padded[blocks.pairs]).reshape(blocks.root.shape))

    def update(self, data: Transitions) -> None:
        """Learn transitions as the regression linearises them.

        Args:
            data: The steps, which are not checked. A measurement that involves NaN or infinity is
                left out.
        """
        if not len(data.steps):
            return
        batches = self.rows(*self.regression.evaluate(data))
        for blocks, rows in zip(self.blocks, batches, strict=True):
            blocks.update(rows)

    def rows(self, residuals: Array, features: Array) -> list[Rows]:
        """Sort a regression's residuals and features into the rows of each batch of blocks.

        Args:
            residuals: y − ŷ, in the outputs' units, of shape (steps, outputs).
            features: The nonzeros of Φ, of shape (steps, nonzeros).

        Returns:
            The rows of each entry of `blocks`, in units of their noise.
        """
        return [blocks.rows(residuals, features, self._weights) for blocks in self.blocks]

    def by_output(self, parts: list[Array] | list[Mask], fill: float = 0.0) -> Array:
        """Gather arrays as `rows` lays them out into one by step and output.

        Args:
            parts: For each batch, an array by block, step and output.
            fill: The value of an output that is in no block.
        """
        whole = np.full((parts[0].shape[1], self._weights.size), fill)
        for blocks, part in zip(self.blocks, parts, strict=True):
            whole[:, blocks.batch.outputs] = part.transpose(1, 0, 2)
        return whole[:, UNPADDED]

    def of_blocks(self, values: list[NDArray[Any]]) -> Array:
        """Return, by output, a value of the block that it is in, or 0.

        Args:
            values: For each batch, an array with an entry for each block.
        """
        return self.by_output([own[:, None, None] for own in values])[0]

    def by_block(self, whole: NDArray[Any]) -> list[NDArray[Any]]:
        """Undo `by_output`.

        Args:
            whole: An array by output, or by step and output. The padding gets zeros.
        """
        padded = np.concatenate([whole, np.zeros_like(whole[..., :1])], axis=-1)
        parts = [padded[..., blocks.batch.outputs] for blocks in self.blocks]
        return [part.swapaxes(0, 1) if whole.ndim > 1 else part for part in parts]

    @property
    def triangles(self) -> list[Array]:
        """The belief of each batch of blocks."""
        return [blocks.triangle for blocks in self.blocks]

    def theta_at(self, centres: list[Array], clipped: bool = True) -> Array:
        """Return the θ that a value of each block's z stands for.

        Args:
            centres: For each batch, an array of shape (blocks, parameters of a block).
            clipped: Whether θ is kept within its bounds.
        """
        pairs = zip(self.blocks, centres, strict=True)
        theta = self.prior.mean + self.scatter([(b.root @ z[..., None])[..., 0] for b, z in pairs])
        return self.ranges.clip(theta) if clipped else theta

    def forget(self) -> None:
        """Fade the data so far by the forgetting factor. The prior never fades."""
        if self._learning.forgetting < 1:
            for blocks in self.blocks:
                blocks.forget(self._learning.forgetting)

    @property
    def mean(self) -> Array:
        """The mean of θ or, under bounds, its most likely value, of shape (parameters,)."""
        free = self.prior.mean + self.scatter([blocks.shift for blocks in self.blocks])
        if not (self.ranges.stated and np.count_nonzero(self.ranges.clip(free) - free)):
            return free
        shifts = [blocks.shift.copy() for blocks in self.blocks]
        for blocks, shift in zip(self.blocks, shifts, strict=True):
            for block, *bounds in self.beyond_bounds(blocks, shift):
                factor = blocks.factor[block]
                shift[block] += factor @ truncation.mode(shift[block], factor, *bounds)
        return self.ranges.clip(self.prior.mean + self.scatter(shifts))

    def beyond_bounds(self, blocks: Blocks, shifts: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield each block whose shift from the prior mean is too far, and the shift's bounds.

        Args:
            blocks: One entry of `blocks`.
            shifts: θ less the prior mean, of shape (blocks, parameters of a block).
        """
        if self.ranges.stated:
            least, most = self.ranges.inner
            lower = np.append(least - self.prior.mean, 0.0)[blocks.batch.parameters]
            upper = np.append(most - self.prior.mean, 0.0)[blocks.batch.parameters]
            for block in np.flatnonzero(((shifts < lower) | (shifts > upper)).any(axis=1)).tolist():
                yield block, lower[block], upper[block]

    @property
    def std(self) -> Array:
        """The standard deviations of θ, of shape (parameters,). A known parameter has 0."""
        return self.scatter([np.linalg.norm(self._factor(b), axis=2) for b in self.blocks])

    @property
    def noise(self) -> Array:
        """The noise's standard deviations a step, as stated or as learnt, of shape (nx + 2,).

        They are those of each state, the stage reward and the terminal reward, in their units.
        """
        scale = np.ones(self.prior.noise.size + 1)
        if self.learns_noise:
            for blocks in self.blocks:
                scale[blocks.batch.outputs] = self.noise_scale(blocks)[:, None]
        return self.prior.noise * scale[UNPADDED]

    def noise_scale(self, blocks: Blocks) -> Array:
        """Return each block's s, which is 1 unless the noise is learnt.

        Args:
            blocks: One entry of `blocks`.
        """
        if not self.learns_noise:
            return np.ones(len(blocks.triangle))
        return np.sqrt(np.divide(*self._noise_evidence(blocks)))

    def sample(self, rng: np.random.Generator) -> Array:
        """Draw θ.

        Args:
            rng: The source of random numbers.

        Returns:
            The parameters, within their bounds, of shape (parameters,).
        """
        draws = []
        for blocks in self.blocks:
            draw = (blocks.factor @ rng.standard_normal((*blocks.shift.shape, 1)))[..., 0]
            scales = np.ones(len(draw))
            if self.learns_noise:
                squares, freedom = self._noise_evidence(blocks)
                scales = np.sqrt(squares / rng.chisquare(freedom))
            draws.append(blocks.shift + draw * scales[:, None])
            for block, lower, upper in self.beyond_bounds(blocks, draws[-1]):
                centre = blocks.shift[block]
                factor = scales[block] * blocks.factor[block]
                z = truncation.draw(centre, factor, lower, upper, rng)
                draws[-1][block] = centre + factor @ z
        return self.ranges.clip(self.prior.mean + self.scatter(draws))

    def directions(self, width: int) -> Array:
        """Return D, of about `width` columns, with D·Dᵀ the covariance of what safety rests on.

        Those are the parameters of the dynamics, the measurements and the constraints.
        If they outnumber the columns, each block is turned into the shared columns by a fixed
        random rotation. Blocks stay exact, and the terms between them have mean zero. There is
        always one column.

        Args:
            width: The most columns wanted. A larger block has as many as it needs.

        Returns:
            D, of shape (parameters, columns).
        """
        if width not in self._columns:
            self._columns[width] = self._shared_columns(width)
        width, columns = self._columns[width]
        result = np.zeros((self.prior.mean.size + 1, width))
        for blocks, shared in zip(self.blocks, columns, strict=True):
            if shared is not None:
                result[blocks.batch.parameters] = self._factor(blocks) @ shared
        return result[UNPADDED]

    def as_prior(self) -> Prior:
        """Return this belief as the prior of a later run."""
        size = self.prior.mean.size + 1
        covariance = sparse.csr_matrix((size, size))
        for blocks in self.blocks:
            factor = self._factor(blocks)
            entries = (factor @ factor.transpose(0, 2, 1)).ravel()
            covariance += sparse.csr_matrix((entries, blocks.pairs), shape=(size, size))
        # The Gaussian's own centre, which may lie beyond a bound.
        centre = self.prior.mean + self.scatter([blocks.shift for blocks in self.blocks])
        return Prior(centre, covariance[UNPADDED, UNPADDED], self.noise)

    def scatter(self, values: list[Array]) -> Array:
        """Put a value for each parameter of each batch of blocks into the order of θ.

        Args:
            values: For each batch, an array of shape (blocks, parameters of a block).

        Returns:
            A vector of shape (parameters,), with 0 for the known ones.
        """
        result = np.zeros(self.prior.mean.size + 1)
        for blocks, value in zip(self.blocks, values, strict=True):
            result[blocks.batch.parameters] = value
        return result[UNPADDED]

    def _noise_evidence(self, blocks: Blocks) -> tuple[Array, Array]:
        weight = self._learning.noise_weight
        return weight + blocks.triangle[RESIDUAL] ** 2, weight + blocks.measurements

    def _factor(self, blocks: Blocks) -> Array:
        """Return the square root of the covariance, with the noise level integrated out."""
        if not self.learns_noise:
            return blocks.factor
        squares, freedom = self._noise_evidence(blocks)
        return blocks.factor * np.sqrt(squares / (freedom - 2))[:, None, None]

    def _shared_columns(self, width: int) -> tuple[int, list[Array | None]]:
        """Return the width, and for each batch the orthonormal rows that place its blocks."""
        count = self.prior.mean.size
        dynamic = np.append(self.regression.critical, False)
        batches = [blocks.batch.parameters for blocks in self.blocks]
        sizes = [(own < count).sum(axis=1) * dynamic[own].any(axis=1) for own in batches]
        total = int(sum(size.sum() for size in sizes))
        width = max(min(width, total), 1, *(int(size.max()) for size in sizes))
        columns: list[Array | None] = []
        used = 0
        number = 0
        for own, lengths in zip(batches, sizes, strict=True):
            shared = np.zeros((*own.shape, width))
            for block in np.flatnonzero(lengths):
                size = int(lengths[block])
                exact = total <= width
                shared[block, :size] = (
                    np.eye(size, width, used) if exact else _rotation(number, size, width)
                )
                used += size
                number += 1
            columns.append(shared if lengths.any() else None)
        return width, columns


@cache
def _rotation(number: int, rows: int, columns: int) -> Array:
    return np.linalg.qr(np.random.default_rng(number).standard_normal((columns, rows)))[0].T
