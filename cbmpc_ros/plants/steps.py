"""Cutting a real plant's readings into an episode's steps."""

import math

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.episode import Step
from cbmpc_ros.episodes.recorder import Recorder
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.command import Command, Status


class StepCutter:
    """One episode's steps, on a grid in time. Each has one command, or else counts as missed.

    A subclass says when the readings for a step's end are there, and what they and the input were.

    Args:
        model: the task.
        config: the run's config, for the deadline and for when an episode must end.
        began: the time of state 0, in seconds on the readings' clock.
        start: state 0, shape (nx,), with NaN for what is not read directly.
        measurement: the reading at state 0, shape (ny,), if that is not the state.
    """

    def __init__(
        self,
        model: Model,
        config: Config,
        began: float,
        start: Array,
        measurement: Array | None = None,
    ) -> None:
        self._model = model
        self._began = began
        self._deadline = config.ros.deadline * model.dt
        self.recorder = Recorder(model, config, start, measurement)
        # The present step's command if it came in time, and its latency in any case.
        self._command: Command | None = None
        self._latency = math.nan

    @property
    def step(self) -> int:
        """The number of the last state, and so of the present step."""
        return len(self.recorder.steps)

    def go_on(self) -> None:
        """Begin the next stretch of a task without an end, on the same grid."""
        self._began = self._time_of(self.step)
        self.recorder.go_on()

    def _time_of(self, state: int) -> float:
        return self._began + state * self._model.dt

    def _receive(self, command: Command, latency: float, timely: bool) -> None:
        self._latency = latency
        if timely:
            self._command = command

    def _close(
        self, applied: Array, state: Array, reward: float, measurement: Array | None = None
    ) -> Step:
        """Record the present step with the state that it led to, and begin the next."""
        command = self._command or Command(applied, Status.MISSED)
        report = command.status, command.solve_time, command.slack, self._latency
        step = Step(applied, state, reward, *report, measurement)
        self.recorder.add(step)
        self._command = None
        self._latency = math.nan
        return step
