"""Trial fits of an episode's rows, plain and robust, that leave the posterior as it is."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.learning.blocks import Rows, transposed, upper_triangle
from cbmpc_ros.model.arrays import Array, Mask

# A median of fewer measurements says too little about their noise.
LEAST_FOR_SCALE = 5
# The median of |N(0, 1)|.
_MEDIAN = 0.6745
# Cauchy's weight with this width is 95% efficient on Gaussian noise.
_CAUCHY = 2.385
_REWEIGHTINGS = 6


class Trial:
    """Rows in coordinates in which a belief is N(0, I): target = regressors·ζ + noise."""

    def __init__(self, triangle: Array, rows: Rows) -> None:
        self.valid = rows.valid
        flat = rows.flat
        self.regressors = flat[..., :-1] @ np.linalg.inv(triangle[:, :-1, :-1])
        self.targets = flat[..., -1] - (self.regressors @ triangle[:, :-1, -1:])[..., 0]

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


@dataclass(frozen=True)
class RobustFit:
    """`cost` is −2·log likelihood by block, with an outlier charged as a residual at the limit."""

    outliers: Mask  # (blocks, steps, outputs)
    residuals: Array  # (blocks, steps, outputs)
    scale: Array  # (blocks, outputs)
    cost: Array  # (blocks,)
    volume: Array  # (blocks,), as in `Solution`


def robust_fit(
    triangle: Array, rows: Rows, floor: Array, limit: float, rescale: bool = True
) -> RobustFit:
    """Fit by reweighted least squares, and call what is over `limit` deviations off an outlier.

    The noise's scale is `floor` or, with `rescale`, the residuals' median if that says more. The
    first weights come from the belief alone, which no outlier has touched.
    """
    trial = Trial(triangle, rows)
    valid = rows.valid
    least = floor[:, None, :]
    counts = valid.sum(axis=1, keepdims=True)
    solution = trial.solve(np.zeros(valid.shape))
    scale = least
    for _ in range(_REWEIGHTINGS):
        errors = solution.left_out(scale)
        if rescale:
            typical = np.where(counts >= LEAST_FOR_SCALE, typical_size(errors, valid), 0.0)
            before = scale
            scale = np.maximum(least, scale * typical)
            errors = errors * before / scale
        solution = trial.solve(1 / (scale**2 * (1 + (errors / _CAUCHY) ** 2)))
    # A scale from n residuals may be too low by a few times 1/n, which must not make outliers.
    reach = limit * np.where(scale > least, 1 + LEAST_FOR_SCALE / np.maximum(counts, 1), 1.0)
    for _ in range(2):
        outliers = valid & ~(np.abs(solution.left_out(scale)) <= reach)
        solution = trial.solve(~outliers / scale**2)
    charges = np.where(valid, 2 * np.log(scale) + outliers * limit**2, 0.0).sum(axis=(1, 2))
    cost = solution.deviance + charges
    return RobustFit(outliers, solution.residuals, scale[:, 0], cost, solution.volume)


def typical_size(errors: Array, valid: Mask) -> Array:
    """Return the standard deviation that the valid errors' median size over the steps implies."""
    ordered = np.sort(np.where(valid, np.abs(errors), np.inf), axis=1)
    counts = valid.sum(axis=1, keepdims=True)
    low, high = (
        np.take_along_axis(ordered, middle, axis=1)
        for middle in (np.maximum(counts - 1, 0) // 2, counts // 2)
    )
    return np.where(counts > 0, (low + high) / 2, 0.0) / _MEDIAN
