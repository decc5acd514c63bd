"""Outliers: the rows that a fit, which they cannot bend, leaves beyond the one limit."""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.odds import CLEAR, PROOF
from cbmpc_ros.learning.readings import runs_of
from cbmpc_ros.learning.trial_fit import Solution, TrialFit, typical_size
from cbmpc_ros.model.arrays import Array, Mask

# A median of fewer measurements says too little about their noise.
LEAST_FOR_SCALE = 5
# A sensor's spike spoils two steps, with errors of both signs. So three of one sign are the
# plant's.
LASTING = 3
_MOST_REWEIGHTINGS = 6


class RobustFit(NamedTuple):
    """A batch's fit without its outliers, and by block, step and output each row's surprise."""

    trial: TrialFit
    solution: Solution
    surprises: Array
    outliers: Mask


def robust_fit(triangle: Array, rows: Rows, floor: Array, limit: float) -> RobustFit:
    """Fit by reweighted least squares, and call what is over `limit` deviations off an outlier.

    A row's surprise is its error as predicted by the belief and all the other rows. The noise's
    scale is `floor`, by block and output, or the residuals' median if that says more.
    """
    trial = TrialFit(triangle, rows)
    valid = rows.valid
    least = floor[:, None, :]
    solution = trial.solve(1 / least**2)
    surprises = solution.left_out(least)
    outliers = ~(np.abs(surprises) <= limit)
    if not outliers.any():
        return RobustFit(trial, solution, surprises, outliers)
    counts = valid.sum(axis=1, keepdims=True)
    # The first weights come from the belief alone, which no outlier has touched.
    errors = trial.foreseen(least)
    scale = least
    for _ in range(_MOST_REWEIGHTINGS):
        before = scale
        scale = np.maximum(least, scale * typical_size(errors, valid) * (counts >= LEAST_FOR_SCALE))
        weights = 1 / (1 + (2 * errors * before / scale / limit) ** 2)
        errors = trial.solve(weights / scale**2).left_out(scale)
        if (np.abs(weights - 1 / (1 + (2 * errors / limit) ** 2)) < 1 / limit).all():
            break
    # A scale from n residuals may be too low by a few times 1/n, which must not make outliers.
    reach = limit * np.where(scale > least, 1 + LEAST_FOR_SCALE / np.maximum(counts, 1), 1.0)
    outliers = valid & ~(np.abs(errors) <= reach)
    solution = trial.solve(~outliers / scale**2)
    return RobustFit(trial, solution, solution.left_out(scale), outliers)


def charges(outliers: Mask, surprises: Array) -> Array:
    """Return what each outlier costs, by step and output.

    Those of a run of steps are one event. Each has any size, so its likelihood falls as one over
    its size, or as one over its difference from the last if that is less.
    """
    cost = np.zeros(outliers.shape)
    if outliers.any():
        sizes = np.nan_to_num(surprises, posinf=1e100, neginf=-1e100).clip(-1e100, 1e100)
        goes_on = np.vstack([np.zeros_like(outliers[:1]), outliers[:-1]])
        sizes = np.fmin(np.abs(sizes), np.abs(sizes - goes_on * np.roll(sizes, 1, axis=0)))
        steps = outliers.sum(axis=1) > 0
        begins = (steps & ~np.r_[False, steps[:-1]])[:, None] & (outliers.cumsum(axis=1) == 1)
        cost = outliers * (np.where(begins, PROOF, CLEAR) + np.log1p(sizes**2))
    return cost


def lasting(outliers: Mask, residuals: Array) -> Mask:
    """Mark the outliers that speak against the model, and not against a sensor."""
    found = np.zeros_like(outliers)
    for sign in (-1, 1) if outliers.any() else ():
        for output, run in runs_of(outliers & (sign * residuals > 0), LASTING):
            found[run, output] = True
    return found


def sensor_faults(outliers: Mask, residuals: Array) -> Mask:
    """Mark the steps that led to a faulty reading of a state.

    A jump that the output's next outlier undoes was an offset of the sensor. The steps between are
    faulty too, if to leave them out costs less than the second event would.
    """
    faults = outliers & ~lasting(outliers, residuals)
    for output in np.flatnonzero(faults.any(axis=0)).tolist():
        steps = np.flatnonzero(faults[:, output]).tolist()
        errors = residuals[:, output]
        while len(steps) > 1:
            first = steps.pop(0)
            undone = abs(errors[steps[0]] + errors[first]) < abs(errors[first]) / 2
            if undone and steps[0] - first < PROOF / 2:
                faults[first : steps.pop(0), output] = True
    return faults
