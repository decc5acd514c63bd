"""Fits of an episode's rows that leave the posterior as it is."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.learning.blocks import (
    MATRIX,
    REGRESSORS,
    TARGET,
    VECTOR,
    Rows,
    transposed,
    upper_triangle,
)
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.native.twins import twin

# The median of |N(0, 1)|.
_MEDIAN = 0.6745


class TrialFit:
    """Rows in coordinates in which a belief is N(0, I): target = regressors·ζ + noise.

    Args:
        triangle: The belief, as in `Blocks`.
        rows: The measurements to fit.
    """

    def __init__(self, triangle: Array, rows: Rows) -> None:
        self.valid = rows.valid
        self._vector = triangle[VECTOR]
        self._inverse, self.regressors, self.targets = _whitened(triangle, rows.flat)

    def foreseen(self, scale: Array) -> Array:
        """Return each row's error as the belief alone predicts it, in its standard deviations."""
        doubt = np.square(self.regressors).sum(axis=2).reshape(self.valid.shape)
        return np.asarray(self.targets.reshape(self.valid.shape) / np.sqrt(scale**2 + doubt))

    def solve(self, precision: Array) -> "Solution":
        """Update the belief, with a precision for each row."""
        weights = np.where(self.valid, precision, 0.0)
        residuals, spread, centre, root, distance, volume = self._solved(weights)
        return Solution(residuals, spread, weights, centre, root, distance, volume)

    @twin("trial_solution")
    def _solved(self, precision: Array) -> tuple[Array, ...]:
        """Return all that a `Solution` has but the precision."""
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
            (self._inverse @ (self._vector + step))[..., 0],
            self._inverse @ inverse,
            np.square(step).sum(axis=(1, 2)),
            np.log(np.square(triangle.diagonal(axis1=1, axis2=2))).sum(axis=1),
        )


@twin("whitened_rows")
def _whitened(triangle: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Return R⁻¹, and the regressors and the targets in ζ = R·z − d."""
    inverse = np.asarray(np.linalg.inv(triangle[MATRIX]))
    regressors = rows[REGRESSORS] @ inverse
    return inverse, regressors, rows[TARGET] - (regressors @ triangle[VECTOR])[..., 0]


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
        root: A square root of its covariance.
        distance: The square of how far the mean has moved, in the standard deviations before.
        volume: The logarithm of how far the covariance's determinant has shrunk.
    """

    residuals: Array
    spread: Array
    precision: Array
    centre: Array
    root: Array
    distance: Array
    volume: Array

    def left_out(self, scale: Array) -> Array:
        """Return each row's error as predicted by all the others, in its standard deviations.

        With the leverage h, that error is r/(1 − h), so a wild row cannot hide by bending the fit.
        """
        variance = np.einsum("...i,...i->...", self.spread, self.spread)
        free = np.maximum(1 - self.precision * variance, 1e-12)
        return self.residuals / free / np.sqrt(scale**2 + variance / free)


def typical_size(errors: Array, valid: Mask) -> Array:
    """Return the standard deviation that the valid errors' median size over the steps implies."""
    ordered = np.sort(np.where(valid, np.abs(errors), np.inf), axis=1)
    counts = valid.sum(axis=1, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(counts - 1, 0) // 2, axis=1)
    high = np.take_along_axis(ordered, counts // 2, axis=1)
    return np.where(counts > 0, (low + high) / 2, 0.0) / _MEDIAN
