"""One episode on a vehicle: cuts the odometry into steps, and records what really acted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.episode import COMPLETE, Step, Trace
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.plants.steps import StepCutter
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.tasks.drone import hover
from cbmpc_ros.tasks.flight import dynamics

# After these, the steps since the last report of the right mode may have been someone else's.
_UNCONFIRMED = faults.PILOT, faults.FAILSAFE, faults.LINK, faults.STALLED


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
    """Steps follow the odometry's stamps, so that jitter on the way is not learnt as dynamics.

    A command takes effect when it arrives. Until then the last one goes on, and after a step
    without any, the task's safe input. `wanted` is the input to send, and the caller keeps
    `acting` at what it last sent.
    """

    def __init__(self, model: Model, config: Config, odometry: Odometry, acting: Array) -> None:
        motion = odometry.motion()
        super().__init__(model, config, odometry.stamp, task_state(model, motion, acting))
        self._last = odometry.stamp, motion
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
        self._confirmed = self.step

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

    def advance(self, odometry: Odometry) -> Iterator[Step]:
        """Close the steps whose ends are nearer to this sample than they will be to the next."""
        (before, old) = self._last
        new = odometry.motion()
        self._last = (odometry.stamp, new)
        gap = odometry.stamp - before
        model = self._model
        while self.outcome is None:
            end = self._time_of(self.step + 1)
            if end > odometry.stamp + min(gap / 2, model.dt / 5):
                return
            motion = old + (new - old) * (end - before) / gap
            following = self.acting
            if self._command is None:
                self._misses += 1
                self.wanted = model.safe_input(task_state(model, motion, self.acting), self.step)
                following = self.wanted
            step = self._close(self.acting, task_state(model, motion, following), self._reward)
            self._reward = np.nan
            yield step

    def trace(self, outcome: str, steps: int | None = None) -> Trace:
        """Return the episode with the steps that its outcome leaves true, or with so many."""
        # Between samples that are far apart, the states are made up.
        if outcome in (*faults.UNTRUE, faults.SLOW):
            steps = 0
        elif outcome in _UNCONFIRMED and steps is None:
            steps = self._confirmed
        if steps is None:
            return self.recorder.trace(outcome, self.final_reward)
        trace = self.recorder.trace(outcome)
        return replace(trace, table=trace.table[:steps])
