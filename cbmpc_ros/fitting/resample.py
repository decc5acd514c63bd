"""Columns on their own clocks, brought to the task's step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from cbmpc_ros.fitting.column_maps import REWARD
from cbmpc_ros.fitting.steps import Steps
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model
from cbmpc_ros.tasks.log_rules import Converted
from cbmpc_ros.tasks.series import Series

# A signal that is logged by a clock is lost once a sample is so many usual intervals old.
_LATE = 1.8
# Steps between samples, beyond which a log is too slow to trust, and too slow to interpolate.
SLOW = 1.5
TOO_SLOW = 5


@dataclass(frozen=True)
class Grid:
    """Times a step apart. `follows` is false at the last of each stretch between gaps."""

    times: Array
    follows: Mask
    # The seconds that a reader put between the stretches of a clock that restarts.
    padding: float = 0.0


def remembered_inputs(model: Model) -> dict[int, int]:
    """Return the states that only hold an earlier step's input, each with that input."""
    if model.sensors:
        return {}
    if model.delay.length:
        return {state: (state - model.ny) % model.nu for state in range(model.ny, model.nx)}
    inputs = {symbol.element_hash(): j for j, symbol in enumerate(ca.vertsplit(model.u))}
    rows = enumerate(ca.vertsplit(model.dynamics))
    return {i: inputs[row.element_hash()] for i, row in rows if row.element_hash() in inputs}


def slow_readings(model: Model, log: Converted) -> list[str]:
    """Name the readings that count only at the steps with a sample, and are not interpolated.

    Something in the log must come at each step. If nothing does, its time is in the wrong unit.
    """
    paces = {
        name: log.signals[name].interval / model.dt if len(log.signals[name]) > 1 else np.inf
        for name in (*model.reading_names, *model.input_names)
        if len(log.signals.get(name, ()))
    }
    readings = [name for name in model.reading_names if name in paces]
    # A filter needs no reading at most steps, and a regression on the states needs some at all.
    brisk = paces if model.sensors else readings
    if min((paces[name] for name in brisk), default=np.inf) > SLOW:
        return []
    return [name for name in readings if paces[name] > SLOW]


def make_grid(clock: Series, dt: float) -> Grid:
    """Start anew after each gap, so that a gap costs no memory and samples stay on the grid."""
    breaks = np.flatnonzero(clock.gaps)
    starts = clock.times[np.r_[0, breaks + 1]]
    ends = clock.times[np.r_[breaks, -1]]
    counts = np.floor((ends - starts) / dt + 1e-4).astype(np.intp) + 1
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return Grid(np.repeat(starts, counts) + dt * within, within < np.repeat(counts, counts) - 1)


def resample(
    model: Model,
    log: Converted,
    grid: Grid,
    *,
    held: bool,
    shift: float = 0.0,
    valid: Sequence[Series] = (),
    resets: Sequence[Series] = (),
) -> Steps:
    """Interpolate the states, and average each input over the step `shift` seconds earlier."""
    times = grid.times
    dt = model.dt
    signals = log.signals
    absent = np.full(times.size, np.nan)
    slow = slow_readings(model, log)

    def averaged(name: str, earlier: float) -> Array:
        return signals[name].mean(times - earlier, dt, held) if name in signals else absent

    def interpolated(index: int, name: str) -> Array:
        if name not in signals:
            return absent
        series = signals[name]
        series = series.like(np.unwrap(series.values)) if index in model.angles else series
        return _at_nearest(series, times, dt) if name in slow else series.at(times)

    names = model.reading_names if model.sensors else model.state_names
    states = np.column_stack([interpolated(*pair) for pair in enumerate(names)])
    inputs = np.column_stack([averaged(name, shift) for name in model.input_names])
    for state, index in remembered_inputs(model).items():
        age = 1 + max(state - model.ny, 0) // model.nu
        states[:, state] = averaged(model.input_names[index], shift + age * dt)
    # A log has no step numbers, so it says nothing of a reward that depends on them.
    reward = absent if depends(model.stage_reward, model.t) else averaged(REWARD, 0.0)
    if shift > 0 and model.prior.stage_reward_noise and depends(model.stage_reward, model.u):
        # A reward sees an input when it is sent, so it moves with it, unless it sees a state too.
        others = ca.vertcat(model.context, model.x[: model.nx_task])
        reward = absent if depends(model.stage_reward, others) else averaged(REWARD, shift)
    known = np.column_stack(
        [states[:, :0], *(_held(signals.get(n), times, dt) for n in model.signals)]
    )

    measured = ca.vertcat(model.dynamics, model.reading)
    needed = np.array([depends(measured, signal.symbol) for signal in model.signals.values()], bool)
    whole = _whole(np.hstack([states[:, [name not in slow for name in names]], known[:, needed]]))
    linked = grid.follows & whole & np.roll(whole, -1) & _whole(inputs)
    steady = np.ones(times.size, bool)
    for counter in resets:
        # The margin covers the samples that the interpolation draws on.
        before = times - counter.interval
        after = times + dt + counter.interval
        steady &= counter.latest(before) == counter.latest(after)
    conditions = {reason: series.latest(times) > 0 for reason, series in log.conditions.items()}
    conditions["marked as not valid"] = np.all(
        [np.ones(times.size, bool), *(flag.latest(times) != 0 for flag in valid)], axis=0
    )
    tests = {reason: holds & np.roll(holds, -1) for reason, holds in conditions.items()}
    dropped = _account({**tests, "around resets": steady, "in gaps": linked}, grid, dt)
    usable = np.all(list(conditions.values()), axis=0)
    rewards = np.column_stack([reward, absent])
    numbers = np.zeros(times.size)
    return Steps(times, numbers, states, inputs, rewards, known, linked & steady, usable, dropped)


def _at_nearest(series: Series, times: Array, dt: float) -> Array:
    """Return each sample at the step that is nearest to it, and NaN at the other steps."""
    found = np.full(times.size, np.nan)
    nearest = np.searchsorted(times, series.times - dt / 2).clip(max=times.size - 1)
    near = np.abs(times[nearest] - series.times) <= dt / 2
    found[nearest[near]] = series.values[near]
    return found


def _held(series: Series | None, times: Array, dt: float) -> Array:
    """Return a task's signal at each time. One that is logged only as it changes has no gaps."""
    if series is None or not len(series):
        return np.full(times.size, np.nan)
    times = times + dt / 100
    ages = times - series.like(series.times).latest(times)
    pauses = np.diff(series.times)
    longest = _LATE * series.interval
    clocked = pauses.size > 2 and pauses[pauses <= longest].sum() > pauses.sum() / 2
    return np.where((ages < 0) | (clocked and ages > longest), np.nan, series.latest(times))


def _whole(columns: Array) -> Mask:
    finite = np.isfinite(columns)
    return np.asarray(finite[:, finite.any(axis=0)].all(axis=1))


def _account(tests: Mapping[str, Mask], grid: Grid, dt: float) -> dict[str, float]:
    """Count each dropped step once, under the first test that it fails."""
    left = grid.follows
    dropped = {}
    for reason, passed in tests.items():
        dropped[reason] = float((left & ~passed).sum() * dt)
        left = left & passed
    pauses = float(np.diff(grid.times)[~grid.follows[:-1]].sum())
    dropped["in gaps"] += max(0.0, round(pauses - grid.padding, 6))
    return {reason: seconds for reason, seconds in dropped.items() if seconds}
