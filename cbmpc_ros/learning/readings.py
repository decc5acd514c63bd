"""An episode as its sensors gave it."""

from dataclasses import dataclass, replace

import numpy as np

from cbmpc_ros.learning.angles import on_branch
from cbmpc_ros.learning.regression import Transitions, paired
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS, STAGE_REWARD
from cbmpc_ros.model.signals import contexts


@dataclass(frozen=True)
class Readings:
    """Some steps in a row, in the task's units. NaN marks what was not measured.

    A mask of faults is by step and output: the readings that the step led to, and then the rewards.

    Attributes:
        steps: Each step's number in its episode, of shape (n,).
        values: The readings before and after the steps, of shape (n + 1, ny).
        inputs: The inputs that were applied, of shape (n, nu).
        rewards: Each step's stage reward and terminal reward, of shape (n, 2).
        from_start: Whether the first row is an episode's start, with no inputs under way.
        start_breadth: How many times its usual reach the first state may lie from the task's
            start. At 0, the start is as stated.
        signals: Their values at each reading, of shape (n + 1, signals).
    """

    steps: Array
    values: Array
    inputs: Array
    rewards: Array
    from_start: bool = True
    start_breadth: float = 0.0
    signals: Array | None = None

    @property
    def contexts(self) -> Array:
        """That of each reading."""
        steps = np.append(self.steps, self.steps[-1:] + 1 if self.steps.size else 0.0)
        return contexts(steps, self._signals)

    @property
    def _signals(self) -> Array:
        return np.empty((len(self.values), 0)) if self.signals is None else self.signals

    def along(self, states: Array) -> Transitions:
        """Return the steps between these states."""
        signals = paired(self._signals)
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
        return replace(
            self,
            steps=self.steps[rows],
            values=self.values[states],
            inputs=self.inputs[rows],
            rewards=self.rewards[rows],
            from_start=self.from_start and not first,
            signals=None if self.signals is None else self.signals[states],
        )

    def without(self, faults: Mask) -> "Readings":
        """Blank readings, which also takes them out of the next step's regressors.

        A fault in the first step may lie at either end of it.
        """
        wrong = faults[:, : self.values.shape[1]]
        values = np.where(np.vstack([wrong[:1], wrong]), np.nan, self.values)
        return replace(
            self, values=values, rewards=np.where(faults[:, REWARDS], np.nan, self.rewards)
        )

    def without_values(self, faults: Mask) -> "Readings":
        """Blank readings that are marked as in `values`, with a row for the first one too."""
        return replace(self, values=np.where(faults, np.nan, self.values))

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
        stage = self.rewards[:, STAGE_REWARD]
        same[1:, STAGE_REWARD] = stage[1:] == stage[:-1]
        return same
