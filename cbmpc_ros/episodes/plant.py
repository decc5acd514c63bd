"""The simulated plant: the task's own model, with the true parameters and noise."""

import numpy as np

from cbmpc_ros.episodes.episode import COMPLETE, Step, Trace
from cbmpc_ros.episodes.recorder import Recorder
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import RandomStream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.mpc.controller import Command

_DIVERGED = 1e30


class SimulatedPlant:
    """An episode's start and noise depend on its number alone, so every method meets the same.

    `timeline` has the episode's contexts, whose signals may be replaced while it runs.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._model = setup.model
        self.truth = setup.truth()
        self.reset(0)

    def reset(self, episode: int, timeline: Array | None = None) -> None:
        start = self._model.draw_start(self._setup.generator(RandomStream.START, episode))
        self._noise = self._setup.generator(RandomStream.NOISE, episode)
        self.timeline = self._model.timeline(episode) if timeline is None else timeline
        if self._model.sensors:
            self._sensor_noise = self._setup.generator(RandomStream.SENSORS, episode)
        self.recorder = Recorder(self._model, self._setup.config, start, self._measure(start, 0))
        self._earned = 0.0
        self._diverged = False

    @property
    def reading(self) -> Array:
        """All that the plant reveals of its state."""
        return self.recorder.reading

    @property
    def reward(self) -> float | None:
        """The measured reward of the last step."""
        return self.recorder.steps[-1].reward if self.recorder.steps else None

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
        return len(self.recorder.steps)

    @property
    def outcome(self) -> str | None:
        return "diverged" if self._diverged else self.recorder.outcome

    def apply(self, command: Command, latency: float = np.nan) -> Step | None:
        """Advance one step. Return None, and end the episode, if the state is no longer finite."""
        recorder = self.recorder
        levels = self._setup.world.noise
        applied = self._model.clip(command.input)
        number = self.step_number
        mean, reward = self._model.step(self.timeline[number], recorder.state, applied, self.truth)
        noise = levels[:-1] * self._noise.standard_normal(levels.size - 1)
        if not np.abs(mean).max() + abs(reward) < _DIVERGED:
            self._diverged = True
            return None
        self._earned += reward
        report = command.status, command.solve_time, command.slack, latency
        state = mean + noise[:-1]
        step = Step(applied, state, reward + noise[-1], *report, self._measure(state, number + 1))
        recorder.add(step)
        return step

    def finish(self, outcome: str) -> Trace:
        """End the episode. Only a complete one earns the terminal reward."""
        final = self._model.final_reward(self.recorder.state, self.truth, self.timeline[-1])
        if outcome != COMPLETE or not np.isfinite(final):
            trace = self.recorder.trace(outcome, mean_reward=self._earned)
        else:
            measured = (
                final + self._setup.world.terminal_reward_noise * self._noise.standard_normal()
            )
            trace = self.recorder.trace(outcome, measured, self._earned + final)
        return trace.during(self.timeline)

    def _measure(self, state: Array, step: int) -> Array | None:
        model = self._model
        if not model.indirect:
            return None
        reading = model.read(state, self.truth, self.timeline[step])
        if not model.sensors:
            return reading
        return reading + model.sensors.noise * self._sensor_noise.standard_normal(model.ny)
