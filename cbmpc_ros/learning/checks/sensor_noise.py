"""Readings that the task takes for exact, and that are noisy, coarse, or a difference of others."""

import numpy as np
from scipy.optimize import nnls

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.outliers import LEAST_FOR_SCALE
from cbmpc_ros.learning.explanation import Noise
from cbmpc_ros.learning.gauss_newton import SETTLED
from cbmpc_ros.learning.odds import CLEAR
from cbmpc_ros.learning.trial_fit import typical_size
from cbmpc_ros.limits import FILTERED_STATES, FILTERED_STATES_IN_A_STEP
from cbmpc_ros.model.arrays import Array

# A sensor that has not moved yet is taken to have at least this many counts within a state's reach.
_COUNTS = 10


def resolutions(values: Array, reach: Array) -> Array:
    """Return the size of the counts in each column of readings, or 0 if they show none."""
    found = np.zeros(values.shape[1])
    steps = np.sort(np.abs(np.diff(values, axis=0)), axis=0)
    gaps = np.diff(steps, axis=0, prepend=0.0)
    # Of a fine sensor, no two steps are alike and none is zero.
    alike = (gaps <= 1e-4 * steps).any(axis=0)
    for column in np.flatnonzero(alike).tolist():
        moves = steps[steps[:, column] > 0, column]
        if not moves.size:
            found[column] = reach[column] / _COUNTS
            continue
        distinct = gaps[gaps[:, column] > 1e-4 * steps[:, column], column]
        if steps[0, column] and distinct.size < LEAST_FOR_SCALE:
            continue
        for size in (moves[0], *(distinct.min() / np.arange(1, 4))):
            counts = np.round(moves / size)
            # A plant that moves at a steady speed would seem to make one count at each step.
            if steps[0, column] and counts[0] == counts[-1]:
                continue
            fitted = counts @ moves / (counts @ counts)
            if (np.abs(moves / fitted - counts) < SETTLED / 2).all():
                found[column] = fitted
                break
    return found


def with_resolution(account: Account) -> Account:
    """Return the account that allows for the sensors' counts, if those matter."""
    stream = account.stream
    model = stream.space.model
    values = account.readings.values
    reach = stream.space.reach[: model.ny] if not model.sensors else np.zeros(model.ny)
    sizes = resolutions(values, reach)
    known = stream.explanation.resolution
    if not sizes.any() or not (model.sensors or _may_filter(account)):
        return account
    noise = stream.regression.noise[: model.ny]
    # A count cannot be foreseen. Readings that fit far better are of a plant without noise.
    errors = np.abs(account.residuals * np.sqrt(account.innovations.variances)).max(axis=0)
    sizes = np.minimum(sizes, 4 * errors[: model.ny] * noise)
    if known is not None:
        still = np.fmax.reduce(values) == np.fmin.reduce(values)
        sizes = np.where(
            (known > 0) & (still | (sizes == 0)),
            known,
            np.where(known > 0, np.minimum(known, resolutions(values, reach)), sizes),
        )
    seen = sizes**2 if model.sensors else sizes**2 + _slopes(account) ** 2 @ sizes**2
    if not (seen / 12 > (SETTLED * noise) ** 2)[noise > 0].any():
        return account
    return account.explained(resolution=sizes).refitted()


def with_sensor_noise(account: Account) -> list[Account]:
    """Return accounts in which the readings of states are noisy, or are so no longer.

    With sensor noise v of variance R, a residual is wₖ + vₖ₊₁ − A·vₖ. Its variance Q + R + (A∘A)·R
    gives R, if the sensors have all of the excess or half of it.
    """
    stream = account.stream
    model = stream.space.model
    if model.sensors or not _may_filter(account):
        return []
    direct = as_read(account)
    stated = stream.process[: model.ny]
    typical = typical_size(direct.residuals[None], direct.valid[None])[0, 0]
    variance = np.maximum(direct.variance, typical**2)[: model.ny] * stated**2
    noisy = variance > stated**2
    errors = (direct.residuals * ~direct.outliers)[:, : model.ny]
    # Sensor noise makes neighbouring residuals oppose each other.
    opposed = (errors[1:] * errors[:-1]).sum(axis=0) < -SETTLED * np.square(errors).sum(axis=0)
    opposed = (opposed & (direct.variance[: model.ny] > 1 + CLEAR / np.sqrt(len(errors)))).any()
    options = [account.explained(noise=None)] if stream.explanation.noise else []
    if opposed and len(account.readings) >= LEAST_FOR_SCALE:
        excess = variance - stated**2
        mixing = np.eye(model.ny) + _slopes(account) ** 2
        total = variance[noisy]
        sensors = np.zeros(model.ny)
        scaled = mixing[np.ix_(noisy, noisy)] * total / total[:, None]
        sensors[noisy] = total * nnls(scaled, excess[noisy] / total)[0]
        for share in (1.0, 0.5):
            process = stream.process.copy()
            process[: model.ny] = np.sqrt(stated**2 + (1 - share) * excess)
            options.append(account.explained(noise=Noise(process, np.sqrt(share * sensors))))
    return [option.refitted() for option in options] if account.judge.hindsight else options


def find_difference(account: Account) -> tuple[int, int] | None:
    """Return (i, j) if the reading of state j is the last change of state i over the time step.

    Then the next reading of j predicts i exactly, which no measurement does.
    """
    stream = account.stream
    changes = np.diff(account.readings.values, axis=0)
    if stream.space.model.sensors or len(changes) < LEAST_FOR_SCALE:
        return None
    values = account.readings.values
    a = _slopes(account)
    for i, j in zip(*np.nonzero(a * (1 - np.eye(len(a)))), strict=True):
        gaps = np.abs(
            [
                changes[:, i] - stream.space.model.dt * rate
                for rate in (values[1:, j], values[:-1, j])
            ]
        )
        gaps = gaps[:, np.isfinite(gaps).all(axis=0) & (gaps[1] > 0)]
        if gaps.size and np.median(gaps[0]) < SETTLED * min(np.median(gaps[1]), stream.process[i]):
            return int(i), int(j)
    return None


def as_read(account: Account) -> Account:
    """Return the account that takes the readings for the states."""
    return account.explained(noise=None, resolution=None) if account.stream.noise else account


def _may_filter(account: Account) -> bool:
    most = FILTERED_STATES if account.judge.hindsight else FILTERED_STATES_IN_A_STEP
    return account.stream.space.model.nx <= most


def _slopes(account: Account) -> Array:
    """Return A = ∂f/∂x among the states that are read, where the plant usually was."""
    space = account.stream.space
    readings = account.readings
    state, applied = (
        np.nan_to_num(np.nansum(own, axis=0) / np.isfinite(own).sum(axis=0))
        for own in (account.innovations.states, readings.inputs)
    )
    size = space.model.ny
    return space.slopes(readings.contexts[0], state, applied, account.theta)[:size, :size]
