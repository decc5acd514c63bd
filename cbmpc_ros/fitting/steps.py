"""A recording at the task's step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.model.arrays import Array, Indices, Mask
from cbmpc_ros.model.signals import contexts


@dataclass(frozen=True)
class Steps:
    """A row for each state, with its signals, and the input and the rewards of
    the step that leaves it.

    `linked` says that the next row follows from this one with nothing missing, and `usable` that
    the model holds at this row. A quantity that was not recorded at all is NaN throughout.
    `dropped` gives the seconds left out, by reason.
    """

    times: Array
    numbers: Array
    states: Array
    inputs: Array
    rewards: Array
    signals: Array
    linked: Mask
    usable: Mask
    dropped: dict[str, float] = field(default_factory=dict)

    @property
    def rows(self) -> Indices:
        """The rows whose step can be learnt from."""
        return np.flatnonzero(self.linked[:-1] & self.usable[:-1] & self.usable[1:])

    @property
    def contexts(self) -> Array:
        return contexts(self.numbers, self.signals)

    def transitions(self, rows: Indices | None = None) -> Transitions:
        rows = self.rows if rows is None else rows
        states = self.states
        return Transitions(
            self.numbers[rows],
            states[rows],
            self.inputs[rows],
            states[rows + 1],
            self.rewards[rows],
            np.stack([self.signals[rows], self.signals[rows + 1]], axis=1),
        )


def join(parts: Sequence[Transitions]) -> Transitions:
    names = [field.name for field in fields(Transitions)]
    return Transitions(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def select(data: Transitions, rows: Indices | slice) -> Transitions:
    return Transitions(*(getattr(data, field.name)[rows] for field in fields(Transitions)))


def spread_over(count: int, most: int) -> Indices:
    """Return at most `most` of the numbers below `count`, evenly apart."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)
