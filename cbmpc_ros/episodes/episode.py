"""What happened in an episode, and what it was worth."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.learning.observer import FilteredState
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.regression import Transitions, paired
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import SIGNALS, contexts, ending
from cbmpc_ros.mpc.controller import Status
from cbmpc_ros.mpc.margins.tightening import penalty, slack
from cbmpc_ros.scene.scene import Trajectory

COMPLETE = "complete"
# An episode in which a vehicle was sent nothing, and which so holds no data.
DRY_RUN = "dry run"


@dataclass(frozen=True)
class Step:
    """One transition: the input that was really applied, and what came of it.

    `reward` is as measured, or NaN. `latency` is the seconds from observation to command at the
    plant, and NaN where none came. `measurement` is what the plant reported in place of the state,
    for a task with measurements or a delay.
    """

    input: Array
    next_state: Array
    reward: float
    status: Status = Status.SOLVED
    solve_time: float = 0.0
    slack: float = 0.0
    latency: float = np.nan
    measurement: Array | None = None

    @property
    def reading(self) -> Array:
        return self.next_state if self.measurement is None else self.measurement

    def row(self) -> Array:
        scalars = self.reward, self.status, self.solve_time, self.slack, self.latency
        return np.concatenate([scalars, self.input, self.next_state])

    @classmethod
    def from_row(cls, row: Array, inputs: int) -> "Step":
        reward, status, *timing = row[:SCALARS].tolist()
        vectors = row[SCALARS : SCALARS + inputs], row[SCALARS + inputs :]
        return cls(*vectors, reward, Status(int(status)), *timing)


SCALARS = 5


@dataclass(frozen=True)
class Trace:
    """An episode as the plant saw it. `table` holds each step's `row()`.

    `final_reward` is the measured terminal reward. `mean_reward` is the sum of the measured
    rewards' true means, which only a simulation knows. Either may be NaN.

    For a task with measurements or a delay, `measurements` has a row for each state, and is all
    that the plant reported. The states are then for scoring alone, and NaN unless simulated.
    For a task with signals, `signals` has a row of their values for each state.
    """

    start: Array
    table: Array
    outcome: str = COMPLETE
    final_reward: float = np.nan
    mean_reward: float = np.nan
    measurements: Array | None = None
    signals: Array | None = None

    @property
    def states(self) -> Array:
        return np.vstack([self.start, self.table[:, -self.start.size :]])

    @property
    def inputs(self) -> Array:
        return self.table[:, SCALARS : -self.start.size]

    @property
    def rewards(self) -> Array:
        return self.table[:, 0]

    @property
    def statuses(self) -> Array:
        return self.table[:, 1]

    @property
    def solve_times(self) -> Array:
        return self.table[:, 2]

    @property
    def latencies(self) -> Array:
        return self.table[:, 4]

    def during(self, timeline: Array) -> "Trace":
        """Return the trace with the signals of these contexts, if there are any."""
        signals = timeline[: len(self.table) + 1, SIGNALS]
        return replace(self, signals=signals.copy()) if signals.size else self

    def readings(self) -> Readings:
        """Return all that may be learnt from."""
        data = self.transitions()
        values = self.states if self.measurements is None else self.measurements
        return Readings(data.steps, values, data.inputs, data.rewards, signals=self.signals)

    def transitions(self) -> Transitions:
        rewards = np.column_stack([self.rewards, np.full(len(self.table), np.nan)])
        rewards[-1:, 1] = self.final_reward
        states = self.states
        steps = np.arange(len(self.table), dtype=float)
        signals = paired(states[:, :0] if self.signals is None else self.signals)
        return Transitions(steps, states[:-1], self.inputs, states[1:], rewards, signals)

    def contexts(self) -> Array:
        """Return that of each state. Only a complete episode has a last one."""
        signals = self.states[:, :0] if self.signals is None else self.signals
        rows = contexts(np.arange(len(signals)), signals)
        return ending(rows) if self.outcome == COMPLETE else rows


@dataclass(frozen=True)
class Episode:
    """A finished episode.

    `reward` is the reward less the known cost: its true mean in simulation, and else as measured.
    `penalty` and `max_slack` are taken with δ₀ on the visited states. `margin` is the least
    1 − g(x), and negative in an unsafe episode.
    """

    index: int
    reward: float
    penalty: float
    max_slack: float
    margin: float
    trace: Trace
    sample: Sample

    @property
    def unsafe(self) -> bool:
        return self.margin < 0

    @property
    def value(self) -> float:
        return self.reward - self.penalty

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(self.index, self.trace.states, self.trace.inputs, self.unsafe)

    def summary(self) -> dict[str, Any]:
        """Return the episode's figures as plain values."""
        statuses = self.trace.statuses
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
        }

    def line(self, total: int) -> str:
        """Describe the episode in one line."""
        figures = self.summary()
        notes = ["UNSAFE"] if self.unsafe else []
        if self.trace.outcome != COMPLETE:
            notes.append(f"aborted after {figures['steps']} steps: {self.trace.outcome}")
        for key in ("solver_failures", "missed_deadlines", "unconverged_solves"):
            if figures[key]:
                notes.append(f"{key.replace('_', ' ')}: {figures[key]}")
        return (
            f"episode {self.index + 1:>{len(str(total))}}/{total}  reward {self.reward:9.3f}  "
            f"penalty {self.penalty:8.3f}  margin {self.margin:6.3f}  {', '.join(notes)}"
        ).rstrip()


def known_states(model: Model, trace: Trace) -> Array:
    """Return an episode's states or, if the plant knew none of them, an estimate."""
    if trace.measurements is None or np.isfinite(trace.states).any():
        return trace.states
    if not model.sensors:
        return np.hstack([trace.measurements, model.delay.memory(trace.inputs)])
    observer = FilteredState(model, model.sensors.noise)
    prior = model.prior
    readings = trace.measurements
    at = trace.contexts()
    first = observer.begin(Sample(prior.mean, prior.mean, prior.std), readings[0], at[0])
    return np.array([first, *map(observer.advance, trace.inputs, readings[1:], at[1:])])


def score(
    model: Model,
    caution: Caution,
    index: int,
    trace: Trace,
    sample: Sample,
    truth: Array | None = None,
) -> Episode:
    """Judge a trace. Steps that were lost, and so are NaN, count for nothing.

    Costs and constraints with parameters are taken at the `truth`, or else at the belief's mean.
    """
    states = known_states(model, trace)
    count = len(trace.table)
    at = trace.contexts()
    theta = sample.mean if truth is None else truth
    _, stage_costs = model.stage.batch(count, at[:-1], states[:-1], trace.inputs, theta)
    cost = np.nansum(stage_costs)
    if trace.outcome == COMPLETE:
        _, (terminal_cost,) = model.terminal(at[-1], states[-1], theta)
        cost += terminal_cost
    measured = np.nansum(np.append(trace.rewards, trace.final_reward))
    reward = trace.mean_reward if np.isfinite(trace.mean_reward) else measured
    # Without a step, as in a dry run, the plant is wherever its operator has put it.
    visited = np.isfinite(np.hstack([states, at])).all(axis=1) & (count > 0)
    g = model.constraints(states[visited], theta, at[visited])
    # A constraint that cannot be evaluated has not been shown to hold.
    g = np.where(np.isnan(g), 2.0, g)
    rho = slack(g, caution.delta)
    return Episode(
        index,
        float(reward - cost),
        penalty(rho, caution.c1, caution.c2),
        float(rho.max(initial=0.0)),
        float(1 - g.max()) if g.size else 1.0,
        trace,
        sample,
    )
