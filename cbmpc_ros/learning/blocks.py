"""A batch of independent Gaussian posteriors, in square-root information form."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cbmpc_ros.learning.regression import Batch
from cbmpc_ros.model.arrays import Array, Mask

# The NumPy of Ubuntu 22.04 factorises one matrix at a time.
_STACKED_QR = np.lib.NumpyVersion(np.__version__) >= "1.22.0"

# The parts of rows [regressors, target]. A target that is kept as a column suits a product.
REGRESSORS = np.s_[..., :-1]
TARGET = np.s_[..., -1]
TARGET_COLUMN = np.s_[..., -1:]
# The parts of a stack of triangles [[R, d], [0, e]]: R, the column d, and e.
MATRIX = np.s_[:, :-1, :-1]
VECTOR = np.s_[:, :-1, -1:]
RESIDUAL = np.s_[:, -1, -1]


@dataclass(frozen=True)
class Rows:
    """Measurements as [regressors of z, target], in units of their noise. Invalid rows are zero."""

    values: Array  # (blocks, steps, outputs, parameters + 1)
    valid: Mask  # (blocks, steps, outputs)

    @property
    def flat(self) -> Array:
        """The values with steps and outputs on one axis: (blocks, rows, parameters + 1)."""
        return self.values.reshape(len(self.values), -1, self.values.shape[-1])

    def residuals(self, centres: Array) -> Array:
        """Return the targets less their predictions by each block's z."""
        return self.values[TARGET] - (self.values[REGRESSORS] @ centres[:, None, :, None])[..., 0]

    def only(self, kept: Mask) -> "Rows":
        """Return these rows with all but the `kept` ones made invalid."""
        valid = self.valid & kept
        return Rows(np.where(valid[..., None], self.values, 0.0), valid)

    def of(self, blocks: Mask) -> "Rows":
        """Return the rows of the marked blocks."""
        return Rows(self.values[blocks], self.valid[blocks])

    def over(self, scales: Array) -> "Rows":
        """Divide by a scale for each block and output."""
        return Rows(self.values / scales[:, None, :, None], self.valid)


class Blocks:
    """The posteriors of one batch of blocks.

    With θ = θ₀ + L·z and z ~ N(0, I) a priori, a singular prior needs no inverse. The triangle
    [[R, d], [0, e]] says that z ~ N(R⁻¹d, (RᵀR)⁻¹), with e² the sum of squared residuals. Data
    enter by a QR factorisation, which never squares the condition number.

    Args:
        batch: The blocks' parameters and outputs.
        covariance: The prior's, with a further row and column of zeros for the padding.

    Attributes:
        root: L. This and the others have the blocks along their first axis.
        triangle: The present belief.
        unit: The triangle of the prior as stated.
        empty: The triangle to which forgetting returns: the prior, as a change may have widened it.
        inverse: R⁻¹.
        factor: A square root of θ's covariance.
        shift: The mean of θ − θ₀.
        measurements: How many have been learnt, each by its weight.
        pairs: The row and the column, in θ's covariance, of each entry of each block.
    """

    def __init__(self, batch: Batch, covariance: sparse.csr_matrix) -> None:
        self.batch = batch
        count, size = batch.parameters.shape
        self.pairs = (
            np.repeat(batch.parameters, size, 1).ravel(),
            np.tile(batch.parameters, size).ravel(),
        )
        self.root = _square_root(np.asarray(covariance[self.pairs]).reshape(count, size, size))
        self.unit = np.tile(np.diag([1.0] * size + [0.0]), (count, 1, 1))
        self.empty = self.unit
        self.triangle = upper_triangle(self.unit)
        self.measurements = np.zeros(count)
        self._drift = np.zeros((count, size))
        self.inverse, self.factor, self.shift = self._solved()

    @property
    def centre(self) -> Array:
        """The mean of z."""
        return (self.inverse @ self.triangle[VECTOR])[..., 0]

    def rows(self, residuals: Array, features: Array, weights: Array) -> Rows:
        """Sort a regression's residuals and features into blocks, each output times its weight."""
        count, size = self.batch.parameters.shape
        regressors = features[:, self.batch.features].transpose(1, 0, 2, 3).reshape(count, -1, size)
        targets = residuals[:, self.batch.outputs].transpose(1, 0, 2).reshape(count, -1, 1)
        scales = np.tile(weights[self.batch.outputs], len(residuals))[..., None]
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.concatenate([regressors @ self.root, targets], axis=2) * scales
        # The comparison is false for NaN too; the limit keeps the squares finite.
        valid = (np.abs(rows) < 1e100).all(axis=2, keepdims=True) & (scales > 0)
        shape = count, len(residuals), self.batch.outputs.shape[1]
        return Rows(np.where(valid, rows, 0.0).reshape(*shape, size + 1), valid.reshape(shape))

    def update(self, rows: Rows, discount: Array | None = None) -> None:
        """Learn rows. With a `discount` for each block and output, that many count as one."""
        counts = rows.valid.sum(axis=1)
        if discount is not None:
            rows = rows.over(np.sqrt(discount))
            counts = counts / discount
        self.measurements = self.measurements + counts.sum(axis=1)
        self._add(rows.flat)

    def forget(self, kept: Array | float) -> None:
        """Keep a share of each block's data. The prior never fades."""
        share = np.reshape(kept, (-1, 1, 1))
        self.triangle = np.sqrt(share) * self.triangle
        self.measurements = kept * self.measurements
        self._add(np.sqrt(1 - share) * self.empty)

    def reopen(self, which: Mask, breadth: Array | None = None) -> None:
        """Drop some blocks' data, and make their prior `breadth` times as wide as it was stated."""
        if breadth is not None:
            self.empty = np.where(
                which[:, None, None], self.unit / breadth[:, None, None], self.empty
            )
        if which.any():
            self.forget(np.where(which, 0.0, 1.0))

    def allow_drift(self, drift: Array) -> None:
        """Widen what is reported by v·vᵀ, for a move v of each block's z. No data are lost."""
        if drift.any() or self._drift.any():
            self._drift = drift
            self.inverse, self.factor, self.shift = self._solved()

    def _add(self, rows: Array) -> None:
        self.triangle = upper_triangle(np.concatenate([self.triangle, rows], axis=1))
        self.inverse, self.factor, self.shift = self._solved()

    def _solved(self) -> tuple[Array, Array, Array]:
        """Return `inverse`, `factor` and `shift` for the present triangle."""
        inverse = np.asarray(np.linalg.inv(self.triangle[MATRIX]))
        factor = self.root @ inverse
        shift = (factor @ self.triangle[VECTOR])[..., 0]
        if (moving := self._drift.any(axis=1)).any():
            both = np.concatenate([inverse, self._drift[..., None]], axis=2)[moving]
            factor[moving] = self.root[moving] @ transposed(upper_triangle(transposed(both)))
        return inverse, factor, shift


class RevisableBlocks(Blocks):
    """Blocks whose latest updates can be made again with other rows.

    `weights` has, for each such update, what is left of each row's weight.
    """

    def __init__(self, batch: Batch, covariance: sparse.csr_matrix) -> None:
        super().__init__(batch, covariance)
        self._settled = self.empty
        self.weights: list[Array] = []

    def update(self, rows: Rows, discount: Array | None = None) -> None:
        super().update(rows, discount)
        self.weights.append(rows.valid / np.sqrt(1.0 if discount is None else discount[:, None]))

    def forget(self, kept: Array | float) -> None:
        super().forget(kept)
        share = np.reshape(kept, (-1, 1, 1))
        root = np.sqrt(share)
        rest = np.sqrt(1 - share)
        self._settled = upper_triangle(np.hstack([root * self._settled, rest * self.empty]))
        self.weights = [root * weights for weights in self.weights]

    def revise(self, updates: list[Rows]) -> None:
        """Replace the rows of all these updates."""
        self.triangle = self._settled
        self._add(np.hstack([self.empty[:, :0], *map(_weighted, updates, self.weights)]))

    def settle(self, index: int, rows: Rows) -> None:
        """Make one update final, with the rows that it has now."""
        weighted = _weighted(rows, self.weights.pop(index))
        self._settled = upper_triangle(np.hstack([self._settled, weighted]))


def _weighted(rows: Rows, weights: Array) -> Array:
    return Rows(rows.values * weights[..., None], rows.valid).flat


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def stacked_qr(matrices: Array) -> Array:
    """Return the R of each matrix's QR factorisation, with the signs that LAPACK gives."""
    if _STACKED_QR:
        return np.asarray(np.linalg.qr(matrices, mode="r"))
    count, rows, columns = matrices.shape
    triangles = [np.linalg.qr(matrix, mode="r") for matrix in matrices]
    return np.array(triangles).reshape(count, min(rows, columns), columns)


def upper_triangle(matrices: Array) -> Array:
    """Return the R of each matrix's QR factorisation, with no negative entry on its diagonal."""
    triangle = stacked_qr(matrices)
    # QR leaves each row's sign open, and rounding in the data must not flip a sample.
    return triangle * np.where(np.einsum("bii->bi", triangle) < 0, -1, 1)[..., None]


def _square_root(covariance: Array) -> Array:
    """Return L with L·Lᵀ = covariance, for singular matrices and mixed units too.

    The symmetric root of the correlation is unique, so a seed means the same on every machine.
    """
    std = np.sqrt(np.einsum("bii->bi", covariance))
    scale = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale[:, :, None] / scale[:, None, :])
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    return std[:, :, None] * root
