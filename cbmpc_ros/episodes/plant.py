"""The simulated plant: the task's own model, with the true parameters and noise."""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.episodes.episode import COMPLETE, Step, Trace
from cbmpc_ros.episodes.proposals import reckless_proposals
from cbmpc_ros.episodes.recorder import Recorder
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import RandomStream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import SIGNALS, ending
from cbmpc_ros.mpc.backends import filters
from cbmpc_ros.mpc.command import Command

_DIVERGED = 1e30


class Boundary(NamedTuple):
    """Where one stretch has left the plant for the next.

    Attributes:
        step: The number of the next step.
        state: The true state.
        reading: What the plant reported of it.
        reward: That of the step which led there, as measured.
    """

    step: int
    state: Array
    reading: Array
    reward: float

    @classmethod
    def after(cls, trace: Trace) -> "Boundary | None":
        """Return the end of a stretch, if the plant went on from it."""
        if not trace.goes_on:
            return None
        state = trace.states[-1]
        reading = state if trace.measurements is None else trace.measurements[-1]
        return cls(trace.first + len(trace.table), state, reading, float(trace.rewards[-1]))


class SimulatedPlant:
    """An episode's start and noise depend on its number alone, so every method meets the same.

    Attributes:
        truths: The true parameters at each of the episode's states.
        timeline: The episode's contexts, whose signals may be replaced while it runs.
        recorder: The episode so far.
    """

    # An episode's own, and so set by `reset`.
    timeline: Array
    truths: Array
    _proposals: Array | None
    _last_reward: float | None
    recorder: Recorder
    _noise: np.random.Generator
    _sensor_noise: np.random.Generator | None
    _earned: float
    _diverged: bool

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._model = setup.model
        self.reset(0)

    def reset(
        self, episode: int, timeline: Array | None = None, boundary: Boundary | None = None
    ) -> None:
        """Start the episode with this number.

        Args:
            episode: Its number, from 0.
            timeline: Other contexts than its own.
            boundary: Where the plant is, if this is a stretch that follows another.
        """
        setup = self._setup
        model = self._model
        first = boundary.step if boundary else 0
        self.truths = setup.truths(episode, first)
        self._proposals = None
        if filters(model, setup.config):
            rng = setup.generator(RandomStream.PROPOSALS, episode)
            self._proposals = reckless_proposals(model, rng)
        self._noise = setup.generator(RandomStream.NOISE, episode)
        self._sensor_noise = (
            setup.generator(RandomStream.SENSORS, episode) if model.sensors else None
        )
        self.timeline = model.timeline(episode, first) if timeline is None else timeline
        if boundary:
            start = boundary.state
            measurement = boundary.reading if model.indirect else None
        else:
            start = model.draw_start(setup.generator(RandomStream.START, episode))
            measurement = self._measure(start, 0)
        self.recorder = Recorder(model, setup.config, start, measurement, first)
        self._last_reward = boundary.reward if boundary else None
        self._earned = 0.0
        self._diverged = False

    @property
    def truth(self) -> Array:
        """The true parameters at the present state."""
        return self.truths[self.step_number]

    @property
    def proposal(self) -> Array | None:
        """What another controller would do now, if the run filters proposals."""
        return None if self._proposals is None else self._proposals[self.step_number]

    @property
    def reading(self) -> Array:
        """All that the plant reveals of its state."""
        return self.recorder.reading

    @property
    def reward(self) -> float | None:
        """The measured reward of the last step."""
        return self.recorder.steps[-1].reward if self.recorder.steps else self._last_reward

    @property
    def signals(self) -> Array:
        """Their values at the present state."""
        return self.timeline[self.step_number, SIGNALS]

    @property
    def safe_input(self) -> Array:
        """What the plant falls back on by itself, when no command reaches it."""
        return self._model.safe_input(self.recorder.state, self.timeline[self.step_number])

    @property
    def step_number(self) -> int:
        """That of the next step, from 0."""
        return len(self.recorder.steps)

    @property
    def outcome(self) -> str | None:
        """Why the episode is over, or None while it goes on."""
        return "diverged" if self._diverged else self.recorder.outcome

    def apply(self, command: Command, latency: float = np.nan) -> Step | None:
        """Advance one step. Return None, and end the episode, if the state is no longer finite."""
        recorder = self.recorder
        world = self._setup.world
        applied = self._model.clip(command.input)
        number = self.step_number
        mean, reward = self._model.step(self.timeline[number], recorder.state, applied, self.truth)
        state_noise = world.state_noise * self._noise.standard_normal(mean.size)
        reward_noise = world.stage_reward_noise * self._noise.standard_normal()
        if not np.abs(mean).max() + abs(reward) < _DIVERGED:
            self._diverged = True
            return None
        self._earned += reward
        state = mean + state_noise
        step = Step(
            input=applied,
            next_state=state,
            reward=reward + reward_noise,
            status=command.status,
            solve_time=command.solve_time,
            slack=command.slack,
            latency=latency,
            measurement=self._measure(state, number + 1),
        )
        recorder.add(step)
        recorder.look_for_end(state, self.timeline[number + 1])
        return step

    def finish(self, outcome: str) -> Trace:
        """End the episode. Only a complete one earns the terminal reward."""
        context = ending(self.timeline[self.step_number][None])
        final = self._model.final_reward(self.recorder.state, self.truth, context)
        if outcome != COMPLETE or self.recorder.goes_on or not np.isfinite(final):
            trace = self.recorder.trace(outcome, mean_reward=self._earned)
        else:
            noise = self._setup.world.terminal_reward_noise * self._noise.standard_normal()
            trace = self.recorder.trace(outcome, final + noise, self._earned + final)
        return trace.during(self.timeline)

    def _measure(self, state: Array, step: int) -> Array | None:
        model = self._model
        if not model.indirect:
            return None
        reading = model.read(state, self.truths[step], self.timeline[step])
        if not model.sensors:
            return reading
        assert self._sensor_noise
        return reading + model.sensors.noise * self._sensor_noise.standard_normal(model.ny)
