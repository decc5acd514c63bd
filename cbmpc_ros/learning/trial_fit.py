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
        flat = rows.flat
        self.regressors = flat[REGRESSORS] @ np.linalg.inv(triangle[MATRIX])
        self.targets = flat[TARGET] - (self.regressors @ triangle[VECTOR])[..., 0]

    def solve(self, precision: Array) -> "Solution":
        """Update the belief, with a precision for each row."""
        shape = self.valid.shape
        count, _, size = self.regressors.shape
        weights = np.where(self.valid, precision, 0.0).reshape(count, -1)
        weighted = self.regressors * np.sqrt(weights)[..., None]
        identity = np.broadcast_to(np.eye(size), (count, size, size))
        triangle = upper_triangle(np.concatenate([weighted, identity], axis=1))
        inverse = np.asarray(np.linalg.inv(triangle))
        spread = self.regressors @ inverse
        move = transposed(spread) @ (weights * self.targets)[..., None]
        residuals = self.targets - (spread @ move)[..., 0]
        step = (inverse @ move)[..., 0]
        volume = 2 * np.log(np.einsum("bii->bi", triangle)).sum(axis=1)
        deviance = (weights * residuals**2).sum(axis=1) + (step**2).sum(axis=1) + volume
        return Solution(
            residuals.reshape(shape),
            spread.reshape(*shape, size),
            weights.reshape(shape),
            step,
            deviance,
            volume,
            inverse,
        )


@dataclass(frozen=True)
class Solution:
    """Residuals after an update, by block, step and output.

    `spread` holds square roots of the fitted values' covariance, `step` is the mean of ζ, and
    `deviance` is −2·log of the rows' marginal likelihood, less the terms in their noise alone.
    `volume` is the part of it that is due to the belief's narrowing, and not to any error. `root`
    is a square root of ζ's covariance.
    """

    residuals: Array
    spread: Array
    precision: Array
    step: Array
    deviance: Array
    volume: Array
    root: Array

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
