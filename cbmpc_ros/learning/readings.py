"""An episode or a log, as its sensors gave it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.angles import on_branch
from cbmpc_ros.learning.regression import Transitions, paired
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS, STAGE_REWARD
from cbmpc_ros.model.signals import contexts


class Break(NamedTuple):
    """A reading that does not follow from the one before it.

    Attributes:
        begins: No step leads to it.
        at_start: It is an episode's first, so the task's start holds and no input is under way.
        breadth: How many times its usual reach the state may have jumped.
    """

    begins: bool = True
    at_start: bool = False
    breadth: float = 0.0


START = Break(at_start=True)
GAP = Break(breadth=1.0)


@dataclass(frozen=True)
class Readings:
    """Some steps in a row, in the task's units. NaN marks what was not measured.

    A mask of faults is by step and output: the readings that the step led to, and then the rewards.

    Attributes:
        steps: Each step's number in its episode, of shape (n,). A lone reading may have its own.
        values: The readings before and after the steps, of shape (n + 1, ny).
        inputs: The inputs that were applied, of shape (n, nu).
        rewards: Each step's stage reward and terminal reward, of shape (n, 2).
        signals: Their values at each reading, of shape (n + 1, signals).
        breaks: By their row in `values`. Without one at 0, these steps go on from earlier ones.
    """

    steps: Array
    values: Array
    inputs: Array
    rewards: Array
    signals: Array | None = None
    breaks: Mapping[int, Break] = field(default_factory=lambda: {0: START})

    def __len__(self) -> int:
        return len(self.inputs)

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        """Return one record. A part that begins anew is linked on by an empty step."""
        first = parts[0]
        steps = [first.steps[: len(first)]]
        values = [first.values]
        inputs = [first.inputs]
        rewards = [first.rewards]
        signals = [first._signals]
        breaks = dict(first.breaks)
        count = len(first)
        for part in parts[1:]:
            begins = 0 in part.breaks
            if begins:
                steps.append(part.steps[:1] - 1)
                inputs.append(np.full((1, part.inputs.shape[1]), np.nan))
                rewards.append(np.full((1, part.rewards.shape[1]), np.nan))
                count += 1
            breaks |= {count + row: kind for row, kind in part.breaks.items()}
            steps.append(part.steps[: len(part)])
            inputs.append(part.inputs)
            rewards.append(part.rewards)
            values.append(part.values[not begins :])
            signals.append(part._signals[not begins :])
            count += len(part)
        columns = [np.concatenate(own) for own in (steps, values, inputs, rewards)]
        return cls(columns[0], columns[1], columns[2], columns[3], np.concatenate(signals), breaks)

    @property
    def contexts(self) -> Array:
        """That of each reading."""
        steps = np.append(self.steps, self.steps[-1:] + 1 if self.steps.size else 0.0)
        return contexts(steps[: len(self.values)], self._signals)

    @property
    def _signals(self) -> Array:
        return np.empty((len(self.values), 0)) if self.signals is None else self.signals

    def along(self, states: Array) -> Transitions:
        """Return the steps between these states."""
        signals = paired(self._signals)
        steps = self.steps[: len(self)]
        return Transitions(steps, states[:-1], self.inputs, states[1:], self.rewards, signals)

    def between(self, first: int, last: int | None = None) -> "Readings":
        """Return some of the steps. A break at a later `first` belongs to the steps before it."""
        last = len(self) if last is None else last
        rows = slice(first, last)
        states = slice(first, last + 1)
        own = {
            row - first: kind
            for row, kind in self.breaks.items()
            if first < row <= last or row == first == 0
        }
        columns = self.steps[rows], self.values[states], self.inputs[rows], self.rewards[rows]
        return Readings(*columns, self._signals[states], own)

    def without(self, faults: Mask) -> "Readings":
        """Blank readings, which also takes them out of the next step's regressors."""
        wrong = np.pad(faults[:, : self.values.shape[1]], ((1, 0), (0, 0)))
        rewards = np.where(faults[:, REWARDS], np.nan, self.rewards)
        return replace(self.without_values(wrong), rewards=rewards)

    def without_values(self, faults: Mask) -> "Readings":
        """Blank readings that are marked as in `values`, with a row for the first one too."""
        return replace(self, values=np.where(faults, np.nan, self.values))

    def without_inputs(self, faults: Mask) -> "Readings":
        """Blank inputs, which are marked by step and input."""
        return replace(self, inputs=np.where(faults, np.nan, self.inputs))

    def with_jumps(self, rows: Sequence[int], breadth: float) -> "Readings":
        """Let the state be far from its prediction at these readings."""
        onward = Break(begins=False)
        jumps = {row: self.breaks.get(row, onward)._replace(breadth=breadth) for row in rows}
        return replace(self, breaks={**self.breaks, **jumps})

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
        same = np.zeros((len(self), outputs), bool)
        same[:, : self.values.shape[1]] = self.values[1:] == self.values[:-1]
        stage = self.rewards[:, STAGE_REWARD]
        same[1:, STAGE_REWARD] = stage[1:] == stage[:-1]
        same[[row - 1 for row, kind in self.breaks.items() if row and kind.begins]] = False
        return same


def runs_of(mask: Mask, least: int = 1) -> list[tuple[int, slice]]:
    """Return the column and the rows of each run of at least this many true entries."""
    padded = np.zeros((len(mask) + 2, mask.shape[1]), np.int8)
    padded[1:-1] = mask
    edges = np.diff(padded, axis=0).T
    columns, firsts = np.nonzero(edges > 0)
    _, ends = np.nonzero(edges < 0)
    runs = zip(columns.tolist(), firsts.tolist(), ends.tolist(), strict=True)
    return [(column, slice(first, end)) for column, first, end in runs if end - first >= least]
