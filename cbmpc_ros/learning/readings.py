"""An episode as its sensors gave it, and the faults that show in the readings themselves."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from cbmpc_ros.learning.angles import on_branch
from cbmpc_ros.learning.regression import Transitions, paired
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS, STAGE_REWARD
from cbmpc_ros.model.signals import contexts

# A coarse sensor repeats itself too, so a repeat must also be this many deviations off the model.
_STUCK = 5.0
# The longest stretch between a jump and its undoing that counts as one fault of a sensor.
_LONGEST_OFFSET = 12
# A sensor's spike makes errors of both signs. This many of one sign in a row come from the plant.
_LASTING = 3
# A median of this many inputs passes over three spikes in a row.
_NEIGHBOURS = 7
# How far beyond its bounds an input is suspect, in their widths: more than a logger's overshoot.
# A pilot does command a few widths more, where a rough model errs too much to judge.
_BEYOND = 0.5
_BEYOND_ROUGH = 5.0
# An input this many times the usual size has the weight of ten rows, a third of a short episode.
_LEVERAGE = 3.0
# Each suspect costs a fit of the episode, and a spike that matters is among the largest.
_MOST_SUSPECTS = 3
# So many steps of a quantised sensor share no factor but its resolution, 99 times in 100.
_TICKS = 8


@dataclass(frozen=True)
class Readings:
    """`values` and `signals` have a row more than the others, which are as in `Transitions`.

    A mask of faults is by step and output: the readings that the step led to, and then the rewards.
    """

    steps: Array
    values: Array
    inputs: Array
    rewards: Array
    # Whether the first row is an episode's start, with no inputs under way.
    from_start: bool = True
    # How many times its usual reach the first state may lie from the task's start. At 0, the start
    # is as stated.
    astray: float = 0.0
    signals: Array | None = None

    @property
    def contexts(self) -> Array:
        """That of each reading."""
        steps = np.append(self.steps, self.steps[-1:] + 1 if self.steps.size else 0.0)
        return contexts(steps, self.values[:, :0] if self.signals is None else self.signals)

    def along(self, states: Array) -> Transitions:
        """Return the steps between these states."""
        signals = paired(self.values[:, :0] if self.signals is None else self.signals)
        return Transitions(self.steps, states[:-1], self.inputs, states[1:], self.rewards, signals)

    def transitions(self, model: Model) -> Transitions:
        """Return the steps of a task whose states are read directly."""
        memory = model.delay.memory(self.inputs)
        if not self.from_start:
            memory[: model.delay.length] = np.nan
        return self.along(np.hstack([self.values, memory]))

    def between(self, first: int, last: int | None = None) -> "Readings":
        """Return some of the steps."""
        rows = slice(first, last)
        states = slice(first, None if last is None else last + 1)
        values = self.values[states]
        signals = None if self.signals is None else self.signals[states]
        start = self.from_start and not first
        inputs = self.inputs[rows]
        rewards = self.rewards[rows]
        return Readings(self.steps[rows], values, inputs, rewards, start, self.astray, signals)

    def without(self, faults: Mask) -> "Readings":
        """Blank readings, which also takes them out of the next step's regressors.

        A fault in the first step may lie at either end of it.
        """
        wrong = faults[:, : self.values.shape[1]]
        values = np.where(np.vstack([wrong[:1], wrong]), np.nan, self.values)
        return replace(
            self, values=values, rewards=np.where(faults[:, REWARDS], np.nan, self.rewards)
        )

    def without_inputs(self, faults: Mask) -> "Readings":
        """Blank inputs, which are marked by step and input."""
        return replace(self, inputs=np.where(faults, np.nan, self.inputs))

    def unwrapped(self, model: Model) -> "Readings":
        """Make the declared angles continuous, on the branch that the controller takes."""
        values = self.values.copy()
        for index in model.angles:
            if (known := np.isfinite(values[:, index])).any():
                angle = np.unwrap(values[known, index])
                values[known, index] = angle + (on_branch(model, index, angle[0]) - angle[0])
        return replace(self, values=values)

    def repeats(self, outputs: int) -> Mask:
        """Mark the readings and stage rewards that equal the last, to the bit."""
        same = np.zeros((len(self.inputs), outputs), bool)
        same[:, : self.values.shape[1]] = self.values[1:] == self.values[:-1]
        same[1:, STAGE_REWARD] = self.rewards[1:, 0] == self.rewards[:-1, 0]
        return same


class Ticks:
    """Follows the readings as they come: which repeat, and how fine each sensor's steps are."""

    def __init__(self, reading: Array) -> None:
        self.last = np.array(reading)
        self._steps = np.zeros((_TICKS, len(reading)))

    def take(self, reading: Array) -> Mask:
        """Return the entries that equal their last reading, to the bit."""
        repeated = reading == self.last
        known = np.isfinite(reading)
        moved = known & np.isfinite(self.last) & ~repeated
        if moved.all():
            # The usual case, on the way from a state to its command.
            self._steps[:-1] = self._steps[1:]
            self._steps[-1] = np.abs(reading - self.last)
            self.last = reading.copy()
            return np.asarray(repeated)
        steps = np.abs(reading[moved] - self.last[moved])
        self._steps[:, moved] = np.vstack([self._steps[1:, moved], steps])
        self.last = np.where(known, reading, self.last)
        return np.asarray(repeated)

    def resolution(self, noise: Array) -> Array:
        """Return the greatest common divisor of the recent steps, or 0 if there were none.

        Euclid's algorithm stops at a twentieth of the noise, where a fine sensor's steps end up.
        """
        divisor = np.zeros(noise.size)
        for step in self._steps:
            rest: Array = step
            while (going := rest > noise / 20).any():
                left = np.fmod(divisor, np.where(going, rest, 1.0))
                divisor = np.where(going, rest, divisor)
                rest = np.fmin(left, rest - left) * going
        return divisor


def stuck(repeats: Mask, errors: Array) -> Mask:
    """Mark the runs of two or more repeats during which the model expected the reading to move.

    `errors` are in standard deviations.
    """
    found = np.zeros_like(repeats)
    for output, run in _runs(repeats, 2):
        own = np.nan_to_num(errors[run, output])
        found[run, output] = max(np.abs(own).max(), abs(own.sum()) / own.size**0.5) > _STUCK
    return found


def input_spikes(model: Model, inputs: Array, rough: bool) -> tuple[Mask, list[Mask]]:
    """Return the inputs that stand out far beyond their bounds, and the next likeliest spikes.

    These are only suspects: the plant's answer decides.
    """
    width = model.input_upper - model.input_lower
    known = np.where(np.isfinite(inputs), inputs, model.input_lower + width / 2)
    apart = (known - median_filter(known, (_NEIGHBOURS, 1), mode="mirror")) / width
    offsets = np.abs(known - np.median(known, axis=0))
    # The 90% quantile, rounded down. NumPy 1.21 names that option of `quantile` differently.
    usual = np.sort(offsets, axis=0)[int(0.9 * (len(offsets) - 1))]
    beyond = np.abs(known - model.clip(known)) > width * (_BEYOND_ROUGH if rough else _BEYOND)
    # Inputs in the wrong unit are all beyond their bounds, and none of them is a spike.
    gross = beyond & (np.abs(apart) * width > np.maximum(usual, width / 2))
    apart[gross | ~np.isfinite(inputs)] = 0.0
    if not model.sensors:
        # Its one wrong row shows as an outlier, unless it outweighs all the other rows.
        apart[offsets <= _LEVERAGE * usual] = 0.0
    others: list[Mask] = []
    while apart.any() and len(others) < _MOST_SUSPECTS:
        step, column = np.unravel_index(np.abs(apart).argmax(), apart.shape)
        runs = _runs(apart[:, [column]] / apart[step, column] > 1 / 2, 1)
        spike = np.zeros_like(gross)
        spike[next(run for _, run in runs if run.start <= step < run.stop), column] = True
        others.append(spike)
        apart[spike] = 0.0
    return gross, others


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
        for output, run in _runs(outliers & ~offsets & (sign * residuals > 0), _LASTING):
            lasting[run, output] = True
    return (outliers | offsets) & ~lasting, lasting


def _runs(mask: Mask, least: int) -> list[tuple[int, slice]]:
    """Return the column and the rows of each run of at least this many true entries."""
    edges = np.diff(np.pad(mask, ((1, 1), (0, 0))).astype(np.int8), axis=0).T
    (columns, firsts) = np.nonzero(edges > 0)
    (_, ends) = np.nonzero(edges < 0)
    runs = zip(columns.tolist(), firsts.tolist(), ends.tolist(), strict=True)
    return [(column, slice(first, end)) for column, first, end in runs if end - first >= least]
