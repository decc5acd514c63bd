"""Collects an episode's steps at the plant, and says when the episode must end."""

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.episode import COMPLETE, SCALARS, Step, Trace
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.controller import Status


class Recorder:
    """The running episode of any plant, simulated or real."""

    def __init__(
        self, model: Model, config: Config, start: Array, measurement: Array | None = None
    ) -> None:
        self._model = model
        self._config = config
        self.start = self.state = start
        self.reading = start if measurement is None else measurement
        self._measurement = measurement
        self.steps: list[Step] = []
        self._failures = self._misses = 0

    def add(self, step: Step) -> None:
        self.steps.append(step)
        self.state = step.next_state
        self.reading = step.reading
        self._misses = self._misses + 1 if step.status is Status.MISSED else 0
        if step.status is not Status.MISSED:
            self._failures = self._failures + 1 if step.status.failed else 0

    @property
    def outcome(self) -> str | None:
        """Why the episode is over, or None while it goes on."""
        if len(self.steps) == self._model.steps - 1:
            return COMPLETE
        if self._failures >= self._config.max_solver_failures:
            return "solver failed"
        if self._misses >= self._config.ros.max_misses:
            return "controller silent"
        return None

    def trace(
        self, outcome: str, final_reward: float = np.nan, mean_reward: float = np.nan
    ) -> Trace:
        width = SCALARS + self._model.nu + self._model.nx
        table = np.array([step.row() for step in self.steps]).reshape(-1, width)
        measurements = None
        if self._measurement is not None:
            measurements = np.array([self._measurement, *(step.reading for step in self.steps)])
        return Trace(self.start, table, outcome, final_reward, mean_reward, measurements)
