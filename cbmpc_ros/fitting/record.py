"""Logs as the one record that the checks of the data read."""

from collections.abc import Iterator, Sequence

import numpy as np

from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.steps import select
from cbmpc_ros.learning.readings import GAP, START, Readings
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.model.arrays import Array, Indices, Mask
from cbmpc_ros.model.model import Model

# In the place of a log's number, for the step that links two stretches.
_LINK = -1


def stretches(
    model: Model, log: Log, longest: float = np.inf
) -> Iterator[tuple[Indices, Readings]]:
    """Yield the rows of each unbroken stretch, and its readings. A long one is cut up."""
    steps = log.steps
    rows = log.steps.rows
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        for own in np.array_split(run, round(run.size / longest) or 1) if run.size else []:
            states = slice(own[0], own[-1] + 2)
            first = START if log.channels is None and steps.numbers[own[0]] == 0 else GAP
            parts = steps.numbers[own], steps.states[states, : model.ny], steps.inputs[own]
            yield own, Readings(*parts, steps.rewards[own], steps.signals[states], {0: first})


class LogRecord:
    """Some logs' stretches, one after the other.

    Attributes:
        parts: The readings of each stretch.
        whole: Those of them all.
    """

    def __init__(self, model: Model, logs: Sequence[Log], longest: float) -> None:
        self._model = model
        self._logs = logs
        self.parts = []
        owners = []
        times = []
        remembered = []
        for number, log in enumerate(logs):
            for rows, readings in stretches(model, log, longest):
                states = slice(rows[0], rows[-1] + 2)
                self.parts.append(readings)
                owners.append(np.append(np.full(rows.size, number), _LINK))
                times.append(log.steps.times[states])
                remembered.append(log.steps.states[states, model.ny :])
        self.whole = Readings.joined(self.parts)
        self._owners = np.concatenate(owners)[:-1]
        self._times = np.concatenate(times)
        self._remembered = np.concatenate(remembered)

    @property
    def has_slow_state(self) -> bool:
        """Whether some state is read, but never twice in a row."""
        read = np.isfinite(self.whole.values)
        return bool((read.any(axis=0) & ~(read[1:] & read[:-1]).any(axis=0)).any())

    def place(self, step: int) -> str:
        """Name the time and the log of a step."""
        step += self._owners[step] == _LINK
        return f"{self._times[step]:.6g} s of {self._logs[self._owners[step]].path.name}"

    def lost(self, kept: Readings) -> list[int]:
        """Return, for each log, how many steps lack something that they had."""
        whole = self.whole
        blanked = [
            _blanked(kept.values[1:], whole.values[1:]),
            _blanked(kept.inputs, whole.inputs),
            _blanked(kept.rewards, whole.rewards),
        ]
        owners = self._owners[np.hstack(blanked).any(axis=1)]
        return [int(np.count_nonzero(owners == number)) for number in range(len(self._logs))]

    def transitions(self, kept: Readings) -> Transitions:
        """Return the steps that are left of the record."""
        model = self._model
        remembered = self._remembered.copy()
        if model.delay.length and not model.sensors:
            false = np.where(_blanked(kept.inputs, self.whole.inputs), np.nan, 0.0)
            remembered[np.isnan(model.delay.memory(false))] = np.nan
        steps = kept.along(np.hstack([kept.values, remembered]))
        return select(steps, np.flatnonzero(self._owners != _LINK))


def _blanked(kept: Array, given: Array) -> Mask:
    return np.asarray(np.isnan(kept) & ~np.isnan(given))
