"""Collects an episode's steps at the plant, and says when the episode must end."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.episode import COMPLETE, SCALARS, Step, Trace
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.command import Status


class Recorder:
    """The running episode of any plant, simulated or real.

    Args:
        model: The task's.
        config: It says how many failures and misses end an episode.
        start: The first state.
        measurement: What the plant reported in its place, for a task with measurements or a delay.
        first: The number of its first step, if it is a stretch that follows another.

    Attributes:
        state: The latest.
        reading: What the plant reported of it.
        steps: Those so far.
    """

    def __init__(
        self,
        model: Model,
        config: Config,
        start: Array,
        measurement: Array | None = None,
        first: int = 0,
    ) -> None:
        self.first = first
        self._has_ended = False
        self._model = model
        self._config = config
        self.start = start
        self.state = start
        self.reading = start if measurement is None else measurement
        self._measurement = measurement
        self.steps: list[Step] = []
        # Made step by step, since a plant that goes on has no time for all of them at once.
        self._rows: list[Array] = []
        # Both count the steps in a row.
        self._failures = 0
        self._misses = 0

    def add(self, step: Step) -> None:
        """Record the next step."""
        self.steps.append(step)
        self._rows.append(step.row())
        self.state = step.next_state
        self.reading = step.reading
        self._misses = self._misses + 1 if step.status is Status.MISSED else 0
        if step.status is not Status.MISSED:
            self._failures = self._failures + 1 if step.status.failed else 0

    def go_on(self) -> None:
        """Begin the next stretch where this one has ended. Failures in a row count on."""
        self.first += len(self.steps)
        self.start = self.state
        self._measurement = None if self._measurement is None else self.reading
        self.steps = []
        self._rows = []

    def look_for_end(self, state: Array, context: Array) -> None:
        """End the episode if the latest state meets the task's condition."""
        self._has_ended = self._model.ends_at(state, context)

    @property
    def goes_on(self) -> bool:
        """Whether this is a whole stretch of a task without an end, which another is to follow."""
        return self._model.endless and self.outcome == COMPLETE and not self._has_ended

    @property
    def outcome(self) -> str | None:
        """Why the episode is over, or None while it goes on."""
        if self._has_ended or len(self.steps) == self._model.steps - 1:
            return COMPLETE
        if self._failures >= self._config.max_solver_failures:
            return "solver failed"
        if self._misses >= self._config.ros.max_misses:
            return "controller silent"
        return None

    def trace(
        self, outcome: str, final_reward: float = np.nan, mean_reward: float = np.nan
    ) -> Trace:
        """Return the steps so far as a `Trace`, whose fields the arguments are."""
        width = SCALARS + self._model.nu + self._model.nx
        table = np.array(self._rows).reshape(-1, width)
        measurements = None
        if self._measurement is not None:
            measurements = np.array([self._measurement, *(step.reading for step in self.steps)])
        trace = Trace(self.start, table, outcome, final_reward, mean_reward, measurements)
        return replace(trace, first=self.first, goes_on=self.goes_on and outcome == COMPLETE)
