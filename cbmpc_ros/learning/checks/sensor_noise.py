"""Readings that the task takes for exact, and that are noisy or a difference of noisy ones."""

import numpy as np
from scipy.optimize import nnls

from cbmpc_ros.learning.checks.residuals import ResidualStatistics
from cbmpc_ros.learning.kalman import Noise
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.arrays import Array, Mask

# Standard errors by which the correlation must speak for sensor noise, at first and to go on.
_ENTER = 2.5
_STAY = 1.0
# The steps at which the dynamics are linearised.
_PROBES = 8


def slopes(space: StateSpace, data: Transitions, theta: Array) -> Array:
    """Return A = ∂f/∂x among the states that are read, at a few of the steps that are whole."""
    size = space.model.ny
    whole = np.flatnonzero(np.isfinite(np.hstack([data.states, data.inputs])).all(axis=1))
    probes = whole[:: max(1, whole.size // _PROBES)]
    along = data.contexts[probes], data.states[probes], data.inputs[probes]
    found = [space.move(*point, theta)[1][:size, :size] for point in zip(*along, strict=True)]
    return np.nan_to_num(found or [np.zeros((size, size))], posinf=0.0, neginf=0.0)


def find_difference(
    values: Array, errors: Array, a: Array, suspect: Mask
) -> tuple[int, int] | None:
    """Return (i, j) if the reading of state j is the last change of state i over the time step.

    Then the next reading of j predicts i far better than the present one, as the model has it.
    """
    changes = np.diff(values, axis=0)
    for i, j in zip(*np.nonzero(a * suspect[:, None] * (1 - np.eye(len(a)))), strict=True):
        both = np.abs([errors[:, i], errors[:, i] - a[i, j] * changes[:, j]])
        both = both[:, np.isfinite(both).all(axis=0)]
        # Three times better in the median is beyond chance for ten steps.
        if both.shape[1] >= 8 and 3 * np.median(both[1]) < np.median(both[0]):
            return int(i), int(j)
    return None


def split_noise(
    statistics: ResidualStatistics, a: Array, stated: Array, found_before: bool
) -> Noise | None:
    """Find the share of the residuals' excess variance that comes from the sensors.

    With sensor noise v of variance R, a residual is wₖ + vₖ₊₁ − A·vₖ. So its variance is
    Q + R + (A∘A)·R, and its covariance with the next is −Aⱼⱼ·Rⱼ. The first gives R if the sensors
    explain it all, and the second, by regression on what that R predicts, how much they do.
    """
    size = stated.size
    suspect = statistics.inconsistent[:size] & (stated > 0)
    if not suspect.any():
        return None
    variance = statistics.variance[:size] * stated**2
    excess = np.where(suspect, variance - stated**2, 0.0)
    sensors = np.zeros(size)
    mixing = (np.eye(size) + (a**2).mean(axis=0))[np.ix_(suspect, suspect)]
    total = variance[suspect]
    sensors[suspect] = total * nnls(mixing * total / total[:, None], excess[suspect] / total)[0]
    expected = -np.diag(a.mean(axis=0)) * sensors / np.where(suspect, variance, 1.0)
    weights = statistics.pairs[:size] * expected**2
    if not weights.sum() > 0:
        return None
    own = statistics.correlation[:size] / np.where(expected != 0, expected, np.inf)
    pooled = weights @ own / weights.sum()
    # A state goes by all of them, unless its own correlation clearly says otherwise.
    apart = np.abs(own - pooled) * np.sqrt(weights) > 3
    share = np.where(apart, own, pooled)
    certainty = np.where(apart, weights, weights.sum()) ** 0.5
    shown = share * certainty > (_STAY if found_before else _ENTER)
    share = np.where((1 - share) * certainty < 2, 1.0, share) * shown
    if not (share * sensors).any():
        return None
    sensors *= share
    rest = np.zeros(size)
    rest[suspect] = np.maximum(excess[suspect] - mixing @ sensors[suspect], 0.0)
    return Noise(np.sqrt(stated**2 + rest), np.sqrt(sensors))
