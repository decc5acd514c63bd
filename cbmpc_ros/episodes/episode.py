"""What happened in an episode."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.learning.readings import GAP, START, Readings
from cbmpc_ros.learning.regression import Transitions, paired
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.outputs import TERMINAL_REWARD
from cbmpc_ros.model.signals import SIGNALS, contexts, ending
from cbmpc_ros.mpc.binding import Binding
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.scene.scene import Trajectory

COMPLETE = "complete"
# An episode in which a vehicle was sent nothing, and which so holds no data.
DRY_RUN = "dry run"


class StepColumn(IntEnum):
    """The numbers that a step's row begins with. Its input and its next state follow them."""

    REWARD = 0
    STATUS = 1
    SOLVE_TIME = 2
    SLACK = 3
    LATENCY = 4


SCALARS = len(StepColumn)


@dataclass(frozen=True)
class Step:
    """One transition: the input that was really applied, and what came of it.

    Attributes:
        input: In the inputs' units.
        next_state: In the states' units, and NaN where the plant does not know it.
        reward: The stage reward as measured, or NaN.
        status: Where the input came from.
        solve_time: The seconds that it took to find.
        slack: The largest of its plan, in parts of a constraint's scale.
        latency: The seconds from observation to command at the plant, and NaN where none came.
        measurement: What the plant reported in place of the state, for a task with measurements
            or a delay.
        lag: What is really known, if the state is a prediction or the input may not have arrived.
            The step itself is then neither stored nor learnt from.
    """

    input: Array
    next_state: Array
    reward: float
    status: Status = Status.SOLVED
    solve_time: float = 0.0
    slack: float = 0.0
    latency: float = np.nan
    measurement: Array | None = None
    lag: "Lag | None" = None

    @property
    def reading(self) -> Array:
        """What the plant reported at the step's end."""
        return self.next_state if self.measurement is None else self.measurement

    def row(self) -> Array:
        """Return the step's numbers, in the order of `StepColumn`."""
        scalars = self.reward, self.status, self.solve_time, self.slack, self.latency
        return np.concatenate([scalars, self.input, self.next_state])

    @classmethod
    def from_row(cls, row: Array, inputs: int) -> "Step":
        """Return the step of a row, for a task with so many inputs."""
        reward, status, solve_time, slack, latency = row[:SCALARS].tolist()
        applied = row[SCALARS : SCALARS + inputs]
        next_state = row[SCALARS + inputs :]
        return cls(applied, next_state, reward, Status(int(status)), solve_time, slack, latency)


class Lag(NamedTuple):
    """How far a plant's measurements are behind its steps.

    Attributes:
        measured: By number, the steps that have been measured since the last was reported. An
            input that may not have arrived is NaN.
        pending: The inputs of the steps after those, a row each.
    """

    measured: dict[int, Step]
    pending: Array

    @property
    def readings(self) -> list[tuple[int, Array, Array, float]]:
        """The measured steps as `Controller.catch_up` takes them."""
        return [(n + 1, s.next_state, s.input, s.reward) for n, s in self.measured.items()]


class Excursion(NamedTuple):
    """A constraint that a vehicle broke outside an episode's steps.

    Attributes:
        limit: The constraint's name.
        margin: The least distance to it, in parts of its scale, which is negative.
        stage: What the vehicle's supervisor was doing.
    """

    limit: str
    margin: float
    stage: str

    def __str__(self) -> str:
        return f"'{self.limit}' broken in {self.stage}"

    @staticmethod
    def worst(*excursions: "Excursion | None") -> "Excursion | None":
        """Return the one with the least margin, if there is any."""
        return min(filter(None, excursions), key=lambda found: found.margin, default=None)


@dataclass(frozen=True)
class Trace:
    """An episode of n steps, as the plant saw it. A step that was lost is NaN.

    Attributes:
        start: The first state, in the states' units.
        table: A row for each step. `states`, `inputs`, `rewards` and the others name its columns.
        outcome: "complete", or why the episode ended early.
        final_reward: The terminal reward as measured, or NaN.
        mean_reward: The sum of the measured rewards' true means. It is NaN unless simulated.
        measurements: For a task with measurements or a delay, all that the plant reported: n + 1
            rows, in the measurements' units. The states are then for scoring alone, and NaN unless
            simulated.
        signals: For a task with signals, their values: n + 1 rows, and a column for each signal.
        first: The number of its first step. It is 0, but for a stretch that follows another.
        goes_on: Whether it is a stretch of a task without an end, which the plant went on from.
        frozen: The steps at which the belief was frozen and thawed, by turns.
        excursion: The worst on a vehicle's way to the start, or in the stop after the last step.
    """

    start: Array
    table: Array
    outcome: str = COMPLETE
    final_reward: float = np.nan
    mean_reward: float = np.nan
    measurements: Array | None = None
    signals: Array | None = None
    first: int = 0
    goes_on: bool = False
    frozen: tuple[int, ...] = ()
    excursion: Excursion | None = None

    @property
    def learnt(self) -> list[tuple[int, int]]:
        """The first step and the end of each run of steps in which the belief was not frozen."""
        count = len(self.table)
        edges = [0, *(min(step, count) for step in self.frozen), count]
        return [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=False) if a < b]

    @property
    def is_final(self) -> bool:
        """Whether its last state ends an episode, so that all that is terminal applies there."""
        return self.outcome == COMPLETE and not self.goes_on

    @property
    def states(self) -> Array:
        """n + 1 rows, in the states' units. Any inputs that the task remembers come last."""
        return np.vstack([self.start, self.table[:, -self.start.size :]])

    @property
    def inputs(self) -> Array:
        """What was really applied: n rows, in the inputs' units."""
        return self.table[:, SCALARS : -self.start.size]

    @property
    def rewards(self) -> Array:
        """The n stage rewards as measured, and NaN where there was none."""
        return self.table[:, StepColumn.REWARD]

    @property
    def statuses(self) -> Array:
        """Where each of the n inputs came from, as the number of its `Status`."""
        return self.table[:, StepColumn.STATUS]

    @property
    def solve_times(self) -> Array:
        """The seconds that each of the n inputs took to find."""
        return self.table[:, StepColumn.SOLVE_TIME]

    @property
    def latencies(self) -> Array:
        """The seconds from each observation to its command, and NaN where none was timed."""
        return self.table[:, StepColumn.LATENCY]

    def during(self, timeline: Array) -> "Trace":
        """Return the trace with the signals that held, if the task has any.

        Args:
            timeline: The episode's contexts, a row for each step.
        """
        signals = timeline[: len(self.table) + 1, SIGNALS]
        return replace(self, signals=signals.copy()) if signals.size else self

    def readings(self) -> Readings:
        """Return all that may be learnt from."""
        data = self.transitions()
        values = self.states if self.measurements is None else self.measurements
        breaks = {0: GAP if self.first else START}
        whole = Readings(data.steps, values, data.inputs, data.rewards, self.signals, breaks)
        if not self.frozen:
            return whole
        parts = [whole.between(*span) for span in self.learnt or [(0, 0)]]
        return Readings.joined([replace(part, breaks=part.breaks or {0: GAP}) for part in parts])

    def transitions(self) -> Transitions:
        """Return the steps, each with the state before it and after it."""
        rewards = np.column_stack([self.rewards, np.full(len(self.table), np.nan)])
        rewards[-1:, TERMINAL_REWARD] = self.final_reward
        states = self.states
        steps = self.first + np.arange(len(self.table), dtype=float)
        signals = paired(self._signal_columns())
        return Transitions(steps, states[:-1], self.inputs, states[1:], rewards, signals)

    def contexts(self) -> Array:
        """Return that of each state. Only a complete episode has a last one."""
        signals = self._signal_columns()
        rows = contexts(self.first + np.arange(len(signals)), signals)
        return ending(rows) if self.is_final else rows

    def _signal_columns(self) -> Array:
        return np.empty((len(self.table) + 1, 0)) if self.signals is None else self.signals


@dataclass(frozen=True)
class Episode:
    """A finished episode.

    Attributes:
        index: Its number in the run, from 0.
        reward: The reward less the known cost, summed over the episode. It is the true mean in
            simulation, and else as measured.
        penalty: c₁·Σρ + c₂·ρᵀρ, in the reward's unit. ρ is by how much each visited state passed
            each constraint, once that is tightened by δ₀.
        max_slack: The largest ρ, in parts of its constraint's scale.
        margin: The least distance from a visited state to a constraint, in parts of that
            constraint's scale. It is negative in an unsafe episode. An `excursion` counts too.
        trace: The states, inputs and rewards, step by step.
        sample: The parameters that it was planned with, and the posterior that they came from.
        bindings: Under `guarded` and `adaptive`, the limits that held its plans back most often,
            each with what set its margin.
    """

    index: int
    reward: float
    penalty: float
    max_slack: float
    margin: float
    trace: Trace
    sample: Sample
    bindings: tuple[Binding, ...] = ()

    @property
    def unsafe(self) -> bool:
        """Whether a visited state broke a constraint."""
        return self.margin < 0

    @property
    def value(self) -> float:
        """The reward less the penalty, which is what regret is measured in."""
        return self.reward - self.penalty

    @property
    def trajectory(self) -> Trajectory:
        """What a scene or a plot is given of the episode."""
        return Trajectory(self.index, self.trace.states, self.trace.inputs, self.unsafe)

    def summary(self) -> dict[str, Any]:
        """Return the episode's figures as plain values."""
        statuses = self.trace.statuses
        foremost = self.bindings[0] if self.bindings else None
        return {
            "index": self.index,
            "reward": self.reward,
            "penalty": self.penalty,
            "unsafe": self.unsafe,
            "max_slack": self.max_slack,
            "margin": self.margin,
            "outcome": self.trace.outcome,
            "aborted": self.trace.outcome != COMPLETE,
            "steps": len(statuses),
            "solver_failures": int(np.isin(statuses, [Status.FALLBACK, Status.SAFE]).sum()),
            "missed_deadlines": int((statuses == Status.MISSED).sum()),
            "unconverged_solves": int((statuses == Status.UNCONVERGED).sum()),
            "binding_limit": foremost and foremost.limit,
            "binding_cause": foremost and foremost.cause,
            "binding_margin": foremost and foremost.margin,
        }

    def line(self, total: int) -> str:
        """Describe the episode in one line.

        Args:
            total: The number of episodes in the run.
        """
        figures = self.summary()
        notes = ["UNSAFE"] if self.unsafe else []
        if excursion := self.trace.excursion:
            notes.append(str(excursion))
        if self.trace.outcome != COMPLETE:
            notes.append(f"aborted after {figures['steps']} steps: {self.trace.outcome}")
        for key in ("solver_failures", "missed_deadlines", "unconverged_solves"):
            if figures[key]:
                notes.append(f"{key.replace('_', ' ')}: {figures[key]}")
        notes += map(str, self.bindings[:1])
        return (
            f"episode {counted(self.index, total)}  reward {self.reward:9.3f}  "
            f"penalty {self.penalty:8.3f}  margin {self.margin:6.3f}  {', '.join(notes)}"
        ).rstrip()


def switched(frozen: tuple[int, ...], step: int, is_frozen: bool) -> tuple[int, ...]:
    """Return a `Trace.frozen` under which the belief is frozen from a step on, or is not."""
    return frozen if len(frozen) % 2 == is_frozen else (*frozen, max((step, *frozen)))


def counted(index: int, total: int) -> str:
    """Return an episode's number from 1, out of the run's unless that lasts until stopped."""
    return str(index + 1) if total == limits.EPISODES else f"{index + 1:>{len(str(total))}}/{total}"
