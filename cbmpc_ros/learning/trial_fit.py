"""Fits of an episode's rows that leave the posterior as it is."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.learning.blocks import (
    MATRIX,
    REGRESSORS,
    TARGET,
    VECTOR,
    Rows,
    are_few,
    centre_of,
    divided,
    inverse_of,
    transposed,
    upper_triangle,
)
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.native.twins import twin

# The median of |N(0, 1)|.
_MEDIAN = 0.6745


class TrialFit:
    """Rows in coordinates in which a belief is N(0, I): target = regressors·ζ + noise.

    Few rows say nothing of most of a wide block's directions. The fit then keeps to the others.

    Args:
        triangle: The belief, as in `Blocks`.
        rows: The measurements to fit.
    """

    def __init__(self, triangle: Array, rows: Rows) -> None:
        self.valid = rows.valid
        self._triangle = triangle
        self.regressors, self.targets = _whitened(triangle, rows.flat)
        # The directions of ζ that the fit keeps to, as columns.
        self._basis: Array | None = None
        if are_few(*self.regressors.shape[1:]):
            self._basis = orthonormal(transposed(np.nan_to_num(self.regressors)))
            self.regressors = self.regressors @ self._basis

    def foreseen(self, scale: Array) -> Array:
        """Return each row's error as the belief alone predicts it, in its standard deviations."""
        doubt = np.square(self.regressors).sum(axis=2).reshape(self.valid.shape)
        return np.asarray(self.targets.reshape(self.valid.shape) / np.sqrt(scale**2 + doubt))

    def solve(self, precision: Array) -> "Solution":
        """Update the belief, with a precision for each row."""
        weights = np.where(self.valid, precision, 0.0)
        residuals, spread, step, factor, distance, volume = self._solved(weights)
        moved = self._triangle.copy()
        moved[VECTOR] += step if self._basis is None else self._basis @ step
        found = residuals, spread, weights, centre_of(moved), distance, volume
        return Solution(*found, self._triangle[MATRIX], self._basis, factor)

    @twin("trial_solution")
    def _solved(self, precision: Array) -> tuple[Array, ...]:
        """Return the residuals, the spread, the move of ζ, T, the distance and the volume."""
        count, length, size = self.regressors.shape
        weights = precision.reshape(count, -1)
        stacked = np.empty((count, length + size, size))
        stacked[:, :length] = self.regressors * np.sqrt(weights)[..., None]
        stacked[:, length:] = np.eye(size)
        triangle = upper_triangle(stacked)
        inverse = np.asarray(np.linalg.inv(triangle))
        spread = self.regressors @ inverse
        move = transposed(spread) @ (weights * self.targets)[..., None]
        step = inverse @ move
        return (
            (self.targets - (spread @ move)[..., 0]).reshape(precision.shape),
            spread.reshape(*precision.shape, size),
            step,
            triangle,
            np.square(step).sum(axis=(1, 2)),
            np.log(np.square(triangle.diagonal(axis1=1, axis2=2))).sum(axis=1),
        )


@twin("whitened_rows")
def _whitened(triangle: Array, rows: Array) -> tuple[Array, Array]:
    """Return the regressors and the targets in ζ = R·z − d."""
    regressors = transposed(divided(triangle[MATRIX], transposed(rows[REGRESSORS]), True))
    return regressors, rows[TARGET] - (regressors @ triangle[VECTOR])[..., 0]


@dataclass(frozen=True)
class Solution:
    """A belief after an update. Each attribute has the blocks along its first axis.

    The weighted squares of the residuals, `distance` and `volume` add up to −2·log of the rows'
    marginal likelihood, less the terms in their noise alone.

    Attributes:
        residuals: By step and output.
        spread: Square roots of the fitted values' covariance.
        precision: Each row's weight.
        centre: The mean of z.
        distance: The square of how far the mean has moved, in the standard deviations before.
        volume: The logarithm of how far the covariance's determinant has shrunk.
        before: R, of the belief before.
        basis: The directions of ζ that the fit has kept to, as columns, or None for all.
        gained: T, where Tᵀ·T is the precision of ζ in those directions.
    """

    residuals: Array
    spread: Array
    precision: Array
    centre: Array
    distance: Array
    volume: Array
    before: Array
    basis: Array | None
    gained: Array

    def back(self) -> Array:
        """Return what takes a move of z to the columns of `spread`."""
        own = self.before if self.basis is None else transposed(self.basis) @ self.before
        return self.gained @ own

    def root(self) -> Array:
        """Return a square root of z's covariance."""
        shrunk = inverse_of(self.gained)
        if self.basis is not None:
            lost = np.eye(shrunk.shape[-1]) - shrunk
            shrunk = np.eye(self.basis.shape[1]) - self.basis @ lost @ transposed(self.basis)
        return inverse_of(self.before) @ shrunk

    def left_out(self, scale: Array) -> Array:
        """Return each row's error as predicted by all the others, in its standard deviations.

        With the leverage h, that error is r/(1 − h), so a wild row cannot hide by bending the fit.
        """
        variance = np.einsum("...i,...i->...", self.spread, self.spread)
        free = np.maximum(1 - self.precision * variance, 1e-12)
        return self.residuals / free / np.sqrt(scale**2 + variance / free)


def orthonormal(columns: Array) -> Array:
    """Return as many orthonormal columns that span these, for each matrix of a stack."""
    return np.asarray(np.linalg.svd(columns, full_matrices=False)[0])


def typical_size(errors: Array, valid: Mask) -> Array:
    """Return the standard deviation that the valid errors' median size over the steps implies."""
    ordered = np.sort(np.where(valid, np.abs(errors), np.inf), axis=1)
    counts = valid.sum(axis=1, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(counts - 1, 0) // 2, axis=1)
    high = np.take_along_axis(ordered, counts // 2, axis=1)
    return np.where(counts > 0, (low + high) / 2, 0.0) / _MEDIAN
