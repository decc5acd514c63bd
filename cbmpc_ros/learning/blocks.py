"""A batch of independent Gaussian posteriors, in square-root information form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from cbmpc_ros.learning.regression import Batch
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.native.twins import twin

# The NumPy of Ubuntu 22.04 factorises one matrix at a time.
_STACKED_QR = np.lib.NumpyVersion(np.__version__) >= "1.22.0"

# From this many parameters on, a block is worth routines of its own, for triangles and few rows.
WIDE = 64
# How many reflections LAPACK applies at a time.
_REFLECTIONS = 16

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

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of steps that follow each other."""
        values = np.concatenate([rows.values for rows in parts], axis=1)
        return cls(values, np.concatenate([rows.valid for rows in parts], axis=1))

    def after(self, count: int) -> "Rows":
        """Return those of all but the first so many steps."""
        return Rows(self.values[:, count:], self.valid[:, count:])

    def only(self, kept: Mask) -> "Rows":
        """Return these rows with all but the `kept` ones made invalid."""
        valid = self.valid & kept
        return Rows(np.where(valid[..., None], self.values, 0.0), valid)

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
        factor: A square root of θ's covariance, as it is reported.
        shift: The mean of θ − θ₀.
        measurements: How many have been learnt, each by its weight.
        pairs: The row and the column, in θ's covariance, of each entry of each block.
        drift: If the parameters drift, it learns rows step by step, with a time update after each.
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
        self.drift: Callable[[Array, Array], Array] | None = None
        self._widening: tuple[Array, Array] | None = None
        self.inverse, self.factor, self.shift = self._solved()

    @property
    def unmixing(self) -> Array:
        """L's pseudo-inverse, which takes a move of θ to that of z."""
        scale, back = self._scaled_inverse()
        return back / transposed(scale)

    def start_from(self, covariance: Array) -> None:
        """Take θ's covariance, about the prior's mean. Forgetting then returns to that."""
        scale, back = self._scaled_inverse()
        # A direction of z that moves no parameter stays as it was.
        idle = np.eye(scale.shape[1]) - back @ (self.root / scale)
        values, axes = np.linalg.eigh(
            back @ (covariance / scale / transposed(scale)) @ transposed(back) + idle
        )
        self.empty = np.zeros(self.unit.shape)
        self.empty[MATRIX] = upper_triangle(
            transposed(axes) / np.sqrt(np.maximum(values, 1e-16))[..., None]
        )
        self.restore(self.empty, self.measurements)

    def rows(self, residuals: Array, features: Array, weights: Array) -> Rows:
        """Sort a regression's residuals and features into blocks, each output times its weight."""
        return Rows(*self._sorted(residuals, features, weights))

    @twin("block_rows")
    def _sorted(self, residuals: Array, features: Array, weights: Array) -> tuple[Array, Mask]:
        padding = np.zeros((len(residuals), 1))
        residuals = np.hstack([residuals, padding])
        features = np.hstack([features, padding])
        count, size = self.batch.parameters.shape
        shape = count, len(residuals), self.batch.outputs.shape[1]
        flat = count, shape[1] * shape[2]
        regressors = features[:, self.batch.features].transpose(1, 0, 2, 3).reshape(*flat, size)
        targets = residuals[:, self.batch.outputs].transpose(1, 0, 2).reshape(*flat, 1)
        scales = np.tile(weights[self.batch.outputs], len(residuals))[..., None]
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.concatenate([regressors @ self.root, targets], axis=2) * scales
        # The comparison is false for NaN too; the limit keeps the squares finite.
        valid = (np.abs(rows) < 1e100).all(axis=2, keepdims=True) & (scales > 0)
        return np.where(valid, rows, 0.0).reshape(*shape, size + 1), valid.reshape(shape)

    @twin("foreseen_rows")
    def foreseen(self, rows: Rows, found: Array) -> Array:
        """Return the errors of one step's rows at the mean, and the variance that θ adds to each.

        They are by output. Those of other blocks' outputs are taken from `found`.
        """
        whitened = rows.values[:, 0][REGRESSORS] @ self.inverse
        errors = rows.values[:, 0][TARGET] - (whitened @ self.triangle[VECTOR])[..., 0]
        padded = np.pad(found, ((0, 0), (0, 1)))
        padded[:, self.batch.outputs] = errors, np.square(whitened).sum(axis=-1)
        return padded[:, :-1]

    def update(self, rows: Rows, discount: Array | None = None) -> None:
        """Learn rows. With a `discount` for each block and output, that many count as one."""
        discount = np.ones(self.batch.outputs.shape) if discount is None else discount
        values, counts = _discounted(rows, discount)
        self.measurements = self.measurements + counts
        if self.drift:
            self.restore(self.drift(self.triangle, values), self.measurements)
        else:
            self._add(values.reshape(len(values), -1, values.shape[-1]))

    def move_to(self, triangle: Array) -> None:
        """Take the belief about parameters that have just varied."""
        self.restore(triangle, self.measurements)

    def forget(self, kept: Array | float) -> None:
        """Keep a share of each block's data. The prior never fades."""
        share = np.reshape(kept, (-1, 1, 1))
        parts = np.sqrt(share) * self.triangle, np.sqrt(1 - share) * self.empty
        self.restore(upper_triangle(np.hstack(parts)), kept * self.measurements)

    def reopen(self, breadths: Array) -> None:
        """Allow for a change of each block's z, of so many of the prior's standard deviations."""
        # Forgetting must not pull the belief back from a plant that has left the prior.
        wider = self.unit / np.maximum(breadths, 1.0)[:, None, None]
        self.empty = np.where((breadths > 1)[:, None, None], wider, self.empty)
        self.restore(widened(self.triangle, breadths), self.measurements)

    def restore(self, triangle: Array, measurements: Array) -> None:
        """Return to a belief that was held before."""
        self.triangle = triangle
        self.measurements = measurements
        self.inverse, self.factor, self.shift = self._solved()

    def tempered(self, doubt: Array) -> Array:
        """Return the triangle whose data count `doubt` times less, about the same mean."""
        if (doubt == 1).all():
            return self.triangle
        share = 1 / doubt[:, None, None]
        parts = np.sqrt(share) * self.triangle[MATRIX], np.sqrt(1 - share) * self.empty[MATRIX]
        triangle = self.triangle.copy()
        triangle[MATRIX] = upper_triangle(np.concatenate(parts, axis=1))
        triangle[VECTOR] = triangle[MATRIX] @ centre_of(self.triangle)[..., None]
        return triangle

    def report(self, doubt: Array, move: Array) -> None:
        """Widen what is reported: as `tempered` does, and by v·vᵀ for a possible move v of z.

        No data are lost, and the mean stays.
        """
        if self._widening or (doubt > 1).any() or move.any():
            self._widening = (doubt, move) if (doubt > 1).any() or move.any() else None
            self.inverse, self.factor, self.shift = self._solved()

    def _scaled_inverse(self) -> tuple[Array, Array]:
        """Return each parameter's unit, and the pseudo-inverse of L in those units."""
        std = np.linalg.norm(self.root, axis=2, keepdims=True)
        scale = np.where(std > 0, std, 1.0)
        return scale, np.asarray(np.linalg.pinv(self.root / scale, 1e-8))

    def _add(self, rows: Array) -> None:
        if are_few(*rows.shape[1:]) and not self._widening:
            parts = map(_with_few_rows, self.triangle, self.inverse, self.factor, rows)
            self.triangle, self.inverse, self.factor = map(np.array, zip(*parts, strict=True))
            self.shift = (self.factor @ self.triangle[VECTOR])[..., 0]
            return
        triangle = upper_triangle(np.concatenate([self.triangle, rows], axis=1))
        self.restore(triangle, self.measurements)

    def _solved(self) -> tuple[Array, Array, Array]:
        """Return `inverse`, `factor` and `shift` for the present triangle."""
        inverse, factor, shift = _solution(self.root, self.triangle)
        if self._widening:
            doubt, move = self._widening
            own = (doubt > 1) | move.any(axis=1)
            both = np.concatenate([inverse_of(self.tempered(doubt)[MATRIX]), move[..., None]], 2)
            columns = np.asarray(both[own])
            factor[own] = self.root[own] @ transposed(upper_triangle(transposed(columns)))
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

    def reopen(self, breadths: Array) -> None:
        """All updates must have been made final."""
        super().reopen(breadths)
        self._settled = self.triangle

    def move_to(self, triangle: Array) -> None:
        """All updates must have been made final."""
        super().move_to(triangle)
        self._settled = triangle

    def revise(self, updates: list[Rows]) -> None:
        """Replace the rows of all these updates."""
        rows = np.hstack([self._settled, *map(_weighted, updates, self.weights)])
        self.restore(upper_triangle(rows), self.measurements)

    def settle(self, index: int, rows: Rows) -> None:
        """Make one update final, with the rows that it has now."""
        weighted = _weighted(rows, self.weights.pop(index))
        self._settled = upper_triangle(np.hstack([self._settled, weighted]))


@twin("discounted")
def _discounted(rows: Rows, discount: Array) -> tuple[Array, Array]:
    """Return the rows' values where so many count as one, and what they count as by block."""
    return rows.over(np.sqrt(discount)).values, (rows.valid.sum(axis=1) / discount).sum(axis=1)


@twin("solved")
def _solution(root: Array, triangle: Array) -> tuple[Array, Array, Array]:
    """Return R⁻¹, L·R⁻¹ and L·R⁻¹·d."""
    inverse = inverse_of(triangle[MATRIX])
    factor = root @ inverse
    return inverse, factor, (factor @ triangle[VECTOR])[..., 0]


def _weighted(rows: Rows, weights: Array) -> Array:
    return Rows(rows.values * weights[..., None], rows.valid).flat


@twin("centre_of")
def centre_of(triangle: Array) -> Array:
    """Return the mean of each block's z."""
    return divided(triangle[MATRIX], triangle[VECTOR])[..., 0]


def are_few(rows: int, parameters: int) -> bool:
    """Say whether so many rows speak of only a small part of a wide block's directions."""
    return parameters >= WIDE and 0 < 2 * rows < parameters


def divided(matrices: Array, columns: Array, is_transposed: bool = False) -> Array:
    """Return R⁻¹, or its transpose, times some columns, for a stack of upper triangles R."""
    if matrices.shape[-1] < WIDE:
        return np.asarray(
            np.linalg.solve(transposed(matrices) if is_transposed else matrices, columns)
        )
    pairs = zip(matrices, columns, strict=True)
    return np.array(
        [solve_triangular(*pair, int(is_transposed), check_finite=False) for pair in pairs]
    )


def inverse_of(matrices: Array) -> Array:
    """Return the inverse of each upper triangle of a stack."""
    if matrices.shape[-1] < WIDE:
        return np.asarray(np.linalg.inv(matrices))
    return np.array([lapack.dtrtri(matrix)[0] for matrix in matrices])


def _with_few_rows(
    triangle: Array, inverse: Array, factor: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """Return one block's triangle, R⁻¹ and L·R⁻¹ after some rows, for the cost of those rows.

    If [R; rows] = Q·[R⁺; 0], then R = Q₁₁·R⁺. So the same reflections take R⁻¹ to R⁻¹·Q₁₁.
    """
    size = len(inverse)
    triangle, reflections, blocked, _ = lapack.dtpqrt(0, _REFLECTIONS, triangle, rows)
    signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)
    both = np.zeros((2 * size, size + 1), order="F")
    both[:size, :size] = inverse
    both[size:, :size] = factor
    below = np.zeros((2 * size, len(rows)))
    both, _, _ = lapack.dtpmqrt(0, reflections, blocked, both, below, side="R", overwrite_a=True)
    both *= signs
    return signs[:, None] * triangle, both[:size, :size], both[size:, :size]


def widened(triangle: Array, breadths: Array) -> Array:
    """Return the belief about z + δ, with δ ~ N(0, breadth²·I) for each block.

    In the rows δ/breadth ≈ 0 and R·(z + δ) − R·δ ≈ d, a QR factorisation eliminates δ.
    """
    which = breadths > 0
    result = triangle.copy()
    if which.any():
        own = triangle[which]
        size = own.shape[-1] - 1
        first = np.eye(size, 2 * size + 1) / breadths[which, None, None]
        both = np.concatenate([first, np.concatenate([-own[REGRESSORS], own], axis=2)], axis=1)
        result[which] = upper_triangle(both)[:, size:, size:]
    return result


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def _stacked_qr(matrices: Array) -> Array:
    """Return the R of each matrix's QR factorisation, with the signs that LAPACK gives."""
    if _STACKED_QR:
        return np.asarray(np.linalg.qr(matrices, mode="r"))
    count, rows, columns = matrices.shape
    triangles = [np.linalg.qr(matrix, mode="r") for matrix in matrices]
    return np.array(triangles).reshape(count, min(rows, columns), columns)


@twin("upper_triangle")
def upper_triangle(matrices: Array) -> Array:
    """Return the R of each matrix's QR factorisation, with no negative entry on its diagonal."""
    triangle = _stacked_qr(matrices)
    # QR leaves each row's sign open, and rounding in the data must not flip a sample.
    return triangle * np.where(triangle.diagonal(axis1=1, axis2=2) < 0, -1, 1)[..., None]


def _square_root(covariance: Array) -> Array:
    """Return L with L·Lᵀ = covariance, for singular matrices and mixed units too.

    The symmetric root of the correlation is unique, so a seed means the same on every machine.
    """
    std = np.sqrt(np.einsum("bii->bi", covariance))
    scale = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale[:, :, None] / scale[:, None, :])
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    return std[:, :, None] * root
