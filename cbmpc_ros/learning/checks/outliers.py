"""Outliers in a whole episode, found by a fit that they cannot bend."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.checks.settings import LEAST_FOR_SCALE
from cbmpc_ros.learning.trial_fit import TrialFit, typical_size
from cbmpc_ros.model.arrays import Array, Mask

# Cauchy's weight with this width is 95% efficient on Gaussian noise.
_CAUCHY = 2.385
_REWEIGHTINGS = 6
# The longest stretch between a jump and its undoing that counts as one fault of a sensor.
_LONGEST_OFFSET = 12
# A sensor's spike makes errors of both signs. This many of one sign in a row come from the plant.
_LASTING = 3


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
    trial = TrialFit(triangle, rows)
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


def sort_outliers(outliers: Mask, residuals: Array, readings: int) -> tuple[Mask, Mask]:
    """Return the faults of sensors, and the lasting errors that speak against the model instead.

    A jump that is later undone was an offset of the sensor, so the steps between are faulty too.
    """
    offsets = np.zeros_like(outliers)
    for output in np.flatnonzero(outliers[:, :readings].any(axis=0)).tolist():
        steps = np.flatnonzero(outliers[:, output])
        errors = residuals[:, output]
        for first in steps:
            later = steps[(steps > first) & (steps <= first + _LONGEST_OFFSET)]
            undone = later[np.abs(errors[later] + errors[first]) < abs(errors[first]) / 2]
            if undone.size and not offsets[first, output]:
                offsets[first : undone[0] + 1, output] = True
    lasting = np.zeros_like(outliers)
    for sign in (-1, 1):
        for output, run in runs_of(outliers & ~offsets & (sign * residuals > 0), _LASTING):
            lasting[run, output] = True
    return (outliers | offsets) & ~lasting, lasting


def runs_of(mask: Mask, least: int) -> list[tuple[int, slice]]:
    """Return the column and the rows of each run of at least this many true entries."""
    edges = np.diff(np.pad(mask, ((1, 1), (0, 0))).astype(np.int8), axis=0).T
    columns, firsts = np.nonzero(edges > 0)
    _, ends = np.nonzero(edges < 0)
    runs = zip(columns.tolist(), firsts.tolist(), ends.tolist(), strict=True)
    return [(column, slice(first, end)) for column, first, end in runs if end - first >= least]
