"""One episode on a vehicle: cuts the odometry into steps, and records what really acted."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.episode import COMPLETE, SCALARS, Lag, Step, Trace
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.plants.steps import StepCutter
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.sampler import EARLY, GridSampler
from cbmpc_ros.tasks.drone import hover
from cbmpc_ros.tasks.flight import dynamics

# After these, the steps since the last report of the right mode may have been someone else's.
_UNCONFIRMED = faults.PILOT, faults.FAILSAFE, faults.AUTOPILOT_FENCE, faults.LINK, faults.STALLED
# In steps. Across a longer gap a state is made up, and the commands may have been lost too.
_LONGEST_GAP = 1.5
_MOTION = len(hover.STATES)


def flight_box(model: Model) -> tuple[Array, Array]:
    """Return the bounds on position, after checking that a vehicle can fly the task."""
    if model.state_names not in (hover.STATES, dynamics.STATES) or (
        model.input_names != hover.INPUTS
    ):
        raise InputError(
            f"The task '{model.name}' cannot be flown: a vehicle needs the states and inputs of "
            "the task `flight`. Use that task, or `plant: simulation`."
        )
    lower = model.state_lower[:3]
    upper = model.state_upper[:3]
    if not np.isfinite(upper - lower).all():
        raise InputError(
            f"The task '{model.name}' has no flight box to put a geofence round. "
            "Bound px, py and pz on both sides."
        )
    start = model.draw_start(np.random.default_rng(0))[:3]
    if (start <= lower).any() or (start >= upper).any():
        raise InputError(
            f"The start {start.tolist()} is not inside the flight box. Move 'settings.start'."
        )
    return lower, upper


def task_state(model: Model, motion: Array, acting: Array) -> Array:
    return np.concatenate([motion, acting])[: model.nx]


class Flight(StepCutter):
    """The controller is asked for each step's command in time for that to arrive.

    If the state has not been measured by then, on a late link or in a gap, it is given what the
    learnt model predicts, with the `Lag` that it needs to learn and to predict for itself. The
    trace has only what was measured.

    A command takes effect when it arrives. Until then the last one goes on, and after a step
    without any, the task's safe input.

    Attributes:
        wanted: the input to send.
        acting: what the caller last sent.
        lead: the seconds of the link's round trip that the task does not model.
        theta: the parameters to predict with.
        timeline: the episode's contexts.
    """

    def __init__(
        self, model: Model, config: Config, odometry: Odometry, acting: Array, lead: float = 0.0
    ) -> None:
        # The vehicle is at rest, so it will still be where it is when the first command arrives.
        start = task_state(model, odometry.motion(), acting)
        super().__init__(model, config, odometry.stamp + lead, start)
        self._sampler = GridSampler(odometry, self._began, model.dt)
        self._measured = self._sampler.add(odometry)
        self._doubtful: set[int] = set()
        self._period = model.dt
        # When each state was reported, on the caller's clock, and how many as they were measured.
        self._reported: list[float] = []
        self._told = 0
        self.lead = lead
        self.theta = model.prior.mean
        self.timeline = model.timeline()
        self.wanted = self.acting = acting
        self._reward = self.final_reward = np.nan
        self._most_misses = config.vehicle.max_missed * (model.steps - 1)
        self._misses = self._confirmed = 0

    @property
    def outcome(self) -> str | None:
        """Why the episode is over, or None while it goes on."""
        outcome = self.recorder.outcome
        if outcome in (None, COMPLETE) and self._misses > self._most_misses:
            return faults.MISSED
        return outcome

    @property
    def lateness(self) -> str:
        """Say how many commands were late, if any."""
        return f"{self._misses} of {self.step} commands were late" if self._misses else ""

    @property
    def confirmed(self) -> bool:
        """Whether the autopilot has said that it obeyed through every step so far."""
        return self._confirmed == self.step

    def confirm(self) -> None:
        """Note that the autopilot has obeyed up to now."""
        self._confirmed = self._steps_measured

    @property
    def _steps_measured(self) -> int:
        return max(min(len(self._measured) - 1, self.step), 0)

    def command(self, command: Command, latency: float) -> None:
        timely = latency <= self._deadline
        self._receive(command, latency, timely)
        if timely:
            self.wanted = self._model.clip(command.input)

    def sense(self, reward: float) -> None:
        """Take a reading: for the present step or, after the last, for the final state."""
        stage, terminal = self._model.prior.noise[REWARDS] > 0
        if self.recorder.outcome is None:
            self._reward = reward if stage else np.nan
        elif terminal and np.isnan(self.final_reward):
            self.final_reward = reward

    def measure(self, odometry: Odometry) -> None:
        sampler = self._sampler
        self._measured += sampler.add(odometry)
        self._period = min(sampler.gap, 1.1 * self._period)
        dt = self._model.dt
        if sampler.gap > _LONGEST_GAP * dt:
            # What was sent in the gap would have acted a round trip later.
            end = sampler.stamp - self._began
            first = math.floor((end - sampler.gap) / dt)
            self._doubtful.update(range(first, math.ceil((end + self.lead) / dt)))

    def doubt(self, since: float, until: float) -> None:
        """Note that what was sent between two times may not have acted as it should."""
        first, last = (bisect_right(self._reported, time) for time in (since, until))
        self._doubtful.update(range(first, last + 1))

    def due(self, now: float, silence: float) -> Iterator[Step]:
        """Close the steps whose next command must go now, so long after the last sample came."""
        model = self._model
        # A sample that is less than its period late is waited for.
        ahead = self.lead + max(silence - self._period, 0.0)
        while self.outcome is None:
            number = self.step + 1
            is_measured = number < len(self._measured)
            if not is_measured and self._time_of(number) > self._sampler.stamp + ahead:
                return
            if silence > _LONGEST_GAP * model.dt:
                self._doubtful.add(self.step)
            motion = self._measured[number] if is_measured else self._predicted()
            following = self.acting
            if self._command is None:
                self._misses += 1
                self.wanted = model.safe_input(task_state(model, motion, self.acting), self.step)
                following = self.wanted
            is_sure = is_measured and self._told == self.step and self.step not in self._doubtful
            step = self._close(self.acting, task_state(model, motion, following), self._reward)
            self._reward = np.nan
            self._reported.append(now)
            lag = None if is_sure else self._lag()
            self._told = self._steps_measured
            yield replace(step, lag=lag)

    def trace(self, outcome: str, steps: int | None = None) -> Trace:
        """Return the episode with the steps that its outcome leaves true, or with so many."""
        # Between samples that are far apart, the states are made up.
        if outcome in (*faults.UNTRUE, faults.SLOW):
            steps = 0
        elif outcome in _UNCONFIRMED and steps is None:
            steps = self._confirmed
        trace = self.recorder.trace(outcome, self.final_reward if steps is None else np.nan)
        count = self._steps_measured if steps is None else steps
        table = trace.table[:count]
        states = trace.states[: count + 1]
        for state, motion in zip(states, self._measured, strict=False):
            state[: motion.size] = motion
        first_state = SCALARS + self._model.nu
        table[:, first_state:] = states[1:]
        table[[step for step in self._doubtful if 0 <= step < count], SCALARS:first_state] = np.nan
        return replace(trace, start=states[0], table=table)

    def _lag(self) -> Lag:
        model = self._model
        steps = self.recorder.steps
        measured = {}
        for number in range(self._told, self._steps_measured):
            step = steps[number]
            state = task_state(model, self._measured[number + 1], step.next_state[_MOTION:])
            # The first state was reported a lead before it was measured.
            is_doubtful = number in self._doubtful or (not number and self.lead)
            applied = np.full(model.nu, np.nan) if is_doubtful else step.input
            measured[number] = replace(step, input=applied, next_state=state)
        pending = [step.input for step in steps[self._steps_measured :]]
        return Lag(measured, np.reshape(pending, (-1, model.nu)))

    def _predicted(self) -> Array:
        """Return the motion at the present step's end, from the last that was measured."""
        steps = self.recorder.steps
        known = max(len(self._measured) - 1, 0)
        state = (steps[known - 1].next_state if known else self.recorder.start).copy()
        if self._measured:
            state[:_MOTION] = self._measured[known]
        inputs = np.array([*(step.input for step in steps[known:]), self.acting])
        end = self._model.rollout(state, inputs, self.theta, self.timeline[known:])[-1]
        return (end if np.isfinite(end).all() else state)[:_MOTION]


def modelled_delay(settings: dict[str, Any]) -> float:
    """Return the seconds by which a task's own dynamics delay its inputs, as `flight` states it."""
    delay = settings.get("delay")
    return float(delay) if isinstance(delay, int | float) else 0.0


def lead_for(round_trip: float, modelled: float, dt: float) -> float:
    """Return the part of a round trip to predict over, beyond the delay that the task models."""
    return round_trip - modelled if round_trip - modelled > EARLY * dt else 0.0
