"""One episode on a robot: cuts the readings into steps, and records what was really sent."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cbmpc_ros.episodes.episode import COMPLETE, Step, Trace
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.plants.robot.channel import REACH, Channel
from cbmpc_ros.plants.steps import StepCutter

STALE = "stale data"
# The part of a step after which a sensor is taken to show the new input.
_SETTLING = 0.1


@dataclass(frozen=True)
class Instruments:
    """`readings` are in the task's order."""

    readings: list[Channel]
    reward: Channel | None = None
    terminal_reward: Channel | None = None

    @property
    def time(self) -> float:
        """That of the newest sample of any reading."""
        return max(channel.time for channel in self.readings)

    def at(self, instant: float, near: Array) -> Array:
        """Return the readings at an instant, each angle on the turn that is nearest to `near`."""
        return self._turned(np.array([channel.at(instant) for channel in self.readings]), near)

    def latest(self, now: float, near: Array) -> Array:
        """Return the newest readings, and NaN for those that are stale."""
        values = [c.value if now - c.time <= c.timeout else math.nan for c in self.readings]
        return self._turned(np.array(values), near)

    def _turned(self, values: Array, near: Array) -> Array:
        for index, channel in enumerate(self.readings):
            if channel.wraps and np.isfinite(gap := values[index] - near[index]):
                values[index] -= channel.turn * round(gap / channel.turn)
        return values


class Sent:
    """The inputs that were sent, and when."""

    def __init__(self, first: Array) -> None:
        self._changes = deque([(-math.inf, first)])

    @property
    def latest(self) -> Array:
        return self._changes[-1][1]

    def note(self, now: float, inputs: Array, keep: float) -> None:
        self._changes.append((now, inputs))
        while self._changes[1][0] < now - keep:
            self._changes.popleft()

    def mean(self, begin: float, end: float) -> Array:
        edges = np.clip([time for time, _ in self._changes] + [end], begin, end)
        return np.asarray(np.diff(edges) @ [inputs for _, inputs in self._changes] / (end - begin))


class RobotEpisode(StepCutter):
    """Step k ends at `began` + (k + 1)·dt. A reading that no sample is near to is NaN.

    A command acts from when it arrives, so a step's input is the mean of what was sent during it.
    A task that remembers its inputs gets the command itself, and can state the latency as a delay.

    Args:
        setup: the task and the config.
        instruments: what is read.
        sent: the inputs that go out, which the caller keeps up to date.
        began: the time of state 0, in seconds of the plant's clock.
        reading: the readings then, shape (ny,).
    """

    def __init__(
        self, setup: Setup, instruments: Instruments, sent: Sent, began: float, reading: Array
    ) -> None:
        model = setup.model
        start = (np.full(model.nx, np.nan), reading) if model.indirect else (reading, None)
        super().__init__(model, setup.config, began, *start)
        self._instruments = instruments
        self._sent = sent
        self.first = self.near = reading
        self._reward_needs_input = depends(model.stage_reward, model.u)
        # The last step's command, and the state that it began at.
        self.commanded: Command | None = None
        self.before = self.recorder.state
        self._due = math.inf
        self._overdue = False
        self._asked = math.nan
        self._arrived = math.inf

    @property
    def time(self) -> float:
        """That of the last state."""
        return self._time_of(self.step)

    @property
    def outcome(self) -> str | None:
        outcome = self.recorder.outcome
        # The controller makes no new plan from a state that it lacks.
        blind = outcome == "solver failed" and np.isnan(self.recorder.reading).any()
        return STALE if blind and not self._model.sensors else outcome

    def ask(self, now: float) -> None:
        """Note that the controller has been asked for this step's command."""
        self._due = now + self._deadline
        self._asked = now
        self._overdue = False

    def falls_due(self, now: float) -> bool:
        """Say, once a step, that its command is too late."""
        late = now > self._due and not (self._command or self._overdue or self.outcome)
        self._overdue = self._overdue or late
        return late

    def accept(self, command: Command, now: float) -> bool:
        """Say whether a command has come in time."""
        timely = now <= self._due
        self._receive(command, now - self._asked, timely)
        if timely:
            self._arrived = now
        return timely

    def advance(self, now: float) -> Iterator[Step]:
        """Close the steps whose readings have come, or are too late by `now` to be waited for."""
        model = self._model
        instruments = self._instruments
        while self.outcome is None:
            end = self.time + model.dt
            # Slow sensors alone cover an instant long before it has come.
            due = now >= end or instruments.time > end - REACH * model.dt
            covered = due and all(channel.covers(end) for channel in self._awaited())
            if not covered and now < end + REACH * model.dt:
                return
            reading = instruments.at(end, self.near)
            self.near = np.where(np.isnan(reading), self.near, reading)
            self.commanded = self._command
            self.before = self.recorder.state
            step = self._close_at(end, reading)
            self._arrived = math.inf
            yield step

    @property
    def final_reward(self) -> float:
        """Its reading at the last state or else the first one after that, or NaN."""
        channel = self._instruments.terminal_reward
        end = self.time
        if channel is None:
            return math.nan
        value = channel.at(end) if channel.covers(end) else math.nan
        return channel.first(end) if math.isnan(value) else value

    def awaits_final_reward(self, now: float) -> bool:
        channel = self._instruments.terminal_reward
        if channel is None or self.outcome != COMPLETE or self.recorder.goes_on:
            return False
        return math.isnan(self.final_reward) and now < self.time + channel.timeout

    def trace(self, outcome: str) -> Trace:
        is_final = outcome == COMPLETE and not self.recorder.goes_on
        return self.recorder.trace(outcome, self.final_reward if is_final else math.nan)

    def go_on(self) -> None:
        super().go_on()
        self.first = self.recorder.reading

    def _close_at(self, end: float, reading: Array) -> Step:
        model = self._model
        begin = end - model.dt
        applied = self._sent.latest if model.delay.length else self._sent.mean(begin, end)
        if model.indirect:
            return self._close(applied, np.full(model.nx, np.nan), self._reward(begin), reading)
        return self._close(applied, reading, self._reward(begin))

    def _reward(self, begin: float) -> float:
        """Return the reading at the step's first state, or the first one that shows its input."""
        channel = self._instruments.reward
        if channel is None or not self._reward_needs_input:
            return math.nan if channel is None else channel.at(begin)
        settled = channel.first(self._arrived + _SETTLING * self._model.dt)
        return channel.first(self._arrived) if math.isnan(settled) else settled

    def _awaited(self) -> list[Channel]:
        reward = self._instruments.reward
        readings = self._instruments.readings
        unread = reward and self._reward_needs_input and math.isnan(reward.first(self._arrived))
        return [*readings, reward] if reward and unread else readings
