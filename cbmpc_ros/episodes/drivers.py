"""How an `Agent` drives its controller and learns: episode by episode, or without an end."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from cbmpc_ros.episodes.endless import EndlessController
from cbmpc_ros.episodes.episode import switched
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.learning.methods import ADAPTIVE
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.mpc.controller import Controller

Signals = Mapping[str, Any] | None


class StepResult(NamedTuple):
    """What a step led to. `applied` is None if that was the command."""

    reading: Array
    applied: Array | None = None
    reward: float = math.nan


class Driver(Protocol):
    """For each episode: `begin`, `command` for each step, and `end`."""

    @property
    def posterior(self) -> Posterior:
        """The belief so far."""

    @property
    def warnings(self) -> list[Finding]:
        """The latest of each kind."""

    def adapt(self) -> None:
        """Plan as `adaptive` does from now on."""

    def begin(self, reading: Array, signals: Signals, proposal: Array | None) -> None:
        """Search for an episode's first plan."""

    def command(
        self, step: int, result: StepResult, signals: Signals, proposal: Array | None, budget: float
    ) -> Command:
        """Return the input for a step, given the result of the one before."""

    def prepare(self) -> None:
        """Use the time before the next reading."""

    def end(self, result: StepResult | None, final_reward: float) -> None:
        """Learn the episode. Without a `result`, its last command was not part of it."""


class EpisodeDriver:
    """Keeps an episode's steps, for a `Learner` to take with hindsight."""

    def __init__(self, setup: Setup, controller: Controller) -> None:
        self._controller = controller
        self._learner = Learner(setup, controller.log)
        self._results: list[StepResult] = []
        self._sent: Array | None = None
        self._joins = False

    @property
    def posterior(self) -> Posterior:
        observer = self._controller.observer
        if self._results and observer.belief and observer.sample.exploration:
            return observer.belief.posterior
        return self._learner.posterior

    @property
    def warnings(self) -> list[Finding]:
        return self._learner.warnings

    def adapt(self) -> None:
        self._joins = bool(self._results) and self._learner.method is not ADAPTIVE
        self._learner.method = ADAPTIVE

    def begin(self, reading: Array, signals: Signals, proposal: Array | None) -> None:
        self._learner.frozen = ()
        self._search(0, reading, signals, proposal)

    def command(
        self, step: int, result: StepResult, signals: Signals, proposal: Array | None, budget: float
    ) -> Command:
        controller = self._controller
        if self._joins:
            self._joins = False
            timeline = controller.observer.timeline
            self._search(step, result.reading, None, proposal)
            controller.observer.timeline = timeline
        reading, applied, reward = result
        command = controller.command(step, reading, applied, reward, signals, budget, proposal)
        self._keep(result)
        self._sent = command.input.copy()
        return command

    def prepare(self) -> None:
        self._controller.prepare()

    def end(self, result: StepResult | None, final_reward: float) -> None:
        if result:
            self._keep(result)
        readings, inputs, rewards = zip(*self._results, strict=True)
        self._results = []
        signals = self._controller.signals
        self._learner.observe(readings, inputs[1:], rewards[1:], final_reward, signals)

    def _keep(self, result: StepResult) -> None:
        if self._results:
            is_frozen = self._controller.observer.frozen
            self._learner.frozen = switched(self._learner.frozen, len(self._results) - 1, is_frozen)
        applied = self._sent if result.applied is None else result.applied
        self._results.append(result._replace(applied=applied))

    def _search(self, step: int, reading: Array, signals: Signals, proposal: Array | None) -> None:
        controller = self._controller
        controller.begin(
            self._learner.sample(),
            reading,
            self._learner.episodes,
            step=step,
            hint=controller.hint,
            signals=signals,
            proposal=proposal,
        )


class EndlessDriver:
    """Keeps no step, since the controller's own belief is the one that lasts."""

    def __init__(self, setup: Setup, controller: Controller) -> None:
        self._controller = controller
        self._endless = EndlessController(setup, controller)

    @property
    def posterior(self) -> Posterior:
        return self._endless.posterior

    @property
    def warnings(self) -> list[Finding]:
        return list(self._endless.belief.findings.by_kind.values())

    def adapt(self) -> None:
        if self._endless.method is not ADAPTIVE:
            self._endless.method = ADAPTIVE
            self._endless.renew()

    def begin(self, reading: Array, signals: Signals, proposal: Array | None) -> None:
        endless = self._endless
        endless.begin(endless.checkpoint(), endless.episode, reading, signals, proposal)

    def command(
        self, step: int, result: StepResult, signals: Signals, proposal: Array | None, budget: float
    ) -> Command:
        return self._endless.command(
            step,
            result.reading,
            applied=result.applied,
            reward=result.reward,
            signals=signals,
            budget=budget,
            proposal=proposal,
        )

    def prepare(self) -> None:
        self._endless.prepare()

    def end(self, result: StepResult | None, final_reward: float) -> None:
        observer = self._controller.observer
        if result and np.isfinite(result.reading).any():
            observer.state(observer.step + 1, *result, final_reward)
        elif result is None and observer.belief:
            observer.belief.take_final_reward(final_reward)
        self._endless.end()
