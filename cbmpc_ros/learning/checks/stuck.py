"""Stuck sensors: readings that repeat to the bit, where the stream expected them to move."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.explanation import Noise
from cbmpc_ros.learning.odds import PROOF, WILD
from cbmpc_ros.learning.readings import Readings, runs_of
from cbmpc_ros.learning.trial_fit import TrialFit
from cbmpc_ros.model.arrays import Array, Mask


def must_have_moved(expected: Array, deviation: Array, resolution: Array) -> Mask:
    """Say which sensors would have shown a move that is expected with this standard deviation."""
    return np.asarray(np.abs(expected) > WILD * deviation + resolution)


def find_stuck(account: Account) -> Mask:
    """Mark the runs of two or more repeats that no parameters explain, by step and output.

    A sound reading repeats too: behind a coarse sensor, at rest, or as a reward that is zero. So
    each run is judged by the belief that all other readings lead to, and that belief may bend to
    it.
    """
    readings = account.readings
    repeats = readings.repeats(account.valid.shape[1]) & (account.stream.regression.noise > 0)
    found = np.zeros_like(repeats)
    if not (runs := runs_of(repeats, 2)):
        return found
    for output, run in runs:
        found[run, output] = True
    account = _with_plain_counts(account)
    others = replace(account, readings=readings.without(found))
    others = others.refitted()
    believed = replace(account, tangent=others.tangent)
    posterior = account.judge.posterior
    level = np.maximum(account.judge.level, np.sqrt(others.variance))
    precisions = [1 / np.maximum(own, 1.0)[:, None] ** 2 for own in posterior.by_block(level)]
    pairs = zip(believed.rows, others.fits, strict=True)
    errors = posterior.by_output([rows.residuals(fit.solution.centre) for rows, fit in pairs])
    # A repeat spoils the rows that it is a regressor of, if the states are read.
    spoilt = believed.valid & ~others.valid & ~found
    for output, run in runs:
        own = np.zeros_like(found[run])
        own[:, output] = believed.valid[run, output]
        own |= spoilt[run] & (output < readings.values.shape[1])
        # A count's rounding may be twice as large as it is on average, all through a run.
        allowed = 2 * own.sum() + PROOF
        cost = _capped(errors[run] / level * own)
        if cost > allowed:
            cost = 0.0
            parts = zip(
                others.after, believed.rows, posterior.by_block(own), precisions, strict=True
            )
            for belief, rows, kept, precision in parts:
                part = replace(rows, values=rows.values[:, run], valid=rows.valid[:, run]).only(
                    kept
                )
                fit = TrialFit(belief, part).solve(precision)
                cost += fit.distance.sum() + _capped(fit.residuals * np.sqrt(fit.precision))
        found[run, output] = cost > allowed or _catches_up(believed, errors, run, output)
    for sensor in np.flatnonzero(found[:, : readings.values.shape[1]].any(axis=0)):
        # Gaps in a log may have cut the same fault into runs that are too short to judge.
        values = readings.values[1:, sensor]
        found[:, sensor] |= repeats[:, sensor] & np.isin(values, values[found[:, sensor]])
    return found


def without_stuck(readings: Readings, stuck: Mask) -> Readings:
    """Blank stuck readings. If a run begins with the record, its first reading is false too."""
    first = np.zeros(readings.values.shape, bool)
    first[0] = stuck[0, : readings.values.shape[1]]
    return readings.without(stuck).without_values(first)


def _catches_up(account: Account, errors: Array, run: slice, output: int) -> bool:
    """Say whether a run ends with an outlier that makes up for it, so that both are one event."""
    if run.stop == len(errors) or not account.outliers[run.stop, output]:
        return False
    leap = errors[run.stop, output]
    return bool(abs(errors[run, output].sum() + leap) < abs(leap) / 2)


def _capped(errors: Array) -> float:
    """Return the sum of squares, in which one spike of another sensor proves nothing."""
    return float(np.fmin(errors**2, PROOF).sum())


def _with_plain_counts(account: Account) -> Account:
    """Give each repeat of a coarse sensor its full weight, since it is what is on trial."""
    resolution = account.stream.explanation.resolution
    noise = account.stream.noise
    if resolution is None or noise is None:
        return account
    sensors = np.sqrt(noise.sensors**2 + resolution**2 / 6)
    return account.explained(noise=Noise(noise.process, sensors), resolution=None)
