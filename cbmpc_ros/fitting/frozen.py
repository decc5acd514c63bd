"""Columns that freeze without being states: commands, and what states are converted from.

A run's checks see only states that repeat. A frozen gyro or command leaves those moving.
"""

from dataclasses import replace

import numpy as np

from cbmpc_ros.fitting.channels import Channels
from cbmpc_ros.fitting.column_maps import REWARD
from cbmpc_ros.fitting.estimate import FitProblem, update
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.screening import STUCK
from cbmpc_ros.fitting.steps import select
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.logs.table import Concern, listing
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.tasks.series import Series

# A suspect holds one value for this many steps, and this many times as long as it usually does.
_LEAST_STEPS = 15
_UNUSUAL = 10
# A command may well be constant. It is frozen if the errors then vary this many times as much.
_WORSE = 2.0


def without_frozen(regression: Regression, before: Prior, log: Log, shift: float) -> Log:
    """Drop the steps in which a column kept one value while the plant went on as if it had not."""
    if log.channels is None:
        return log
    rules = log.channels.rules
    steps = log.steps
    model = rules.model
    rows = steps.rows
    suspects: dict[bytes, tuple[Mask, list[str]]] = {}
    for name, series in log.channels.raw.items():
        is_state = (
            name in model.reading_names and log.channels.converted.signals.get(name) is series
        )
        if not is_state and name not in (*rules.steady, REWARD):
            held = _held(series, steps.times[rows] - shift * (name in rules.commands), model.dt)
            long = _LEAST_STEPS <= held.sum() <= rows.size - _LEAST_STEPS
            if long and _matters(log.channels, name):
                suspects.setdefault(held.tobytes(), (held, []))[1].append(name)
    if not suspects:
        return log
    problem = FitProblem(regression, before, steps.transitions())
    frozen = np.zeros(rows.size, bool)
    concerns = list(log.concerns)
    for held, names in suspects.values():
        others = select(problem.data, np.flatnonzero(~held))
        belief = update(model, regression, before, others).as_prior()
        errors = np.nan_to_num(problem.residuals(belief.mean))
        usual = errors[~held].var(axis=0) + np.nan_to_num(problem.variances(belief))[held].mean(0)
        if (_spread(errors[held]) > _WORSE * np.sqrt(usual))[before.noise > 0].any():
            frozen |= held
            columns = listing([f"'{log.channels.sources[name]}'" for name in names])
            message = (
                f"{log.path}: {columns} kept one value for {held.sum() * model.dt:.1f} s, from "
                f"{steps.times[rows[held][0]]:.6g} s on, while the plant moved as if it had not. "
                "Those steps are left out. Check the sensor or the logger."
            )
            concerns.append(Concern("stuck", message))
    if not frozen.any() or frozen.sum() > rows.size - _LEAST_STEPS:
        return replace(log, concerns=concerns)
    linked = steps.linked.copy()
    linked[rows[frozen]] = False
    dropped = {**steps.dropped, STUCK: float(frozen.sum() * model.dt)}
    return replace(log, steps=replace(steps, linked=linked, dropped=dropped), concerns=concerns)


def _held(series: Series, times: Array, dt: float) -> Mask:
    """Mark the steps that touch an unusually long run of one value, or remember its end."""
    edges = np.r_[series.times[np.r_[True, np.diff(series.values) != 0]], series.times[-1]]
    lengths = np.diff(edges)
    long = lengths > max(_LEAST_STEPS * dt, _UNUSUAL * np.median(lengths))
    runs = np.searchsorted(edges, [times - dt, times + dt], "right").clip(1, lengths.size) - 1
    return np.asarray(long[runs].any(axis=0))


def _matters(channels: Channels, name: str) -> bool:
    """A map may name columns that the rules pass over, such as angles beside a quaternion."""
    raw = channels.raw
    before = channels.converted.signals
    changed = {**raw, name: raw[name].like(raw[name].values + 0.1)}
    after = channels.rules.convert(changed, channels.columns.options).signals
    return any(
        key not in after or not np.array_equal(series.values, after[key].values)
        for key, series in before.items()
    )


def _spread(errors: Array) -> Array:
    """Return a standard deviation that one jump does not sway."""
    return np.asarray(1.4826 * np.median(np.abs(errors - np.median(errors, axis=0)), axis=0))
