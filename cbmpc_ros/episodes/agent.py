"""The one object that a control loop needs."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from cbmpc_ros.episodes.drivers import Driver, EndlessDriver, EpisodeDriver, StepResult
from cbmpc_ros.episodes.setup import Setup, loaded
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.prior_file import write_prior
from cbmpc_ros.model.arrays import Array, vector
from cbmpc_ros.model.signals import SIGNALS, by_column
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.mpc.controller import Controller, check_budget

_log = logging.getLogger(__name__)


class Agent:
    """Learner and controller in one. Call `step` with each reading, and apply what it returns.

    An episode ends after its last input, when a reading meets the task's condition, or with
    `end_episode`. The next `step` then begins another. A task without an end just goes on.

    Args:
        setup: What `load` returns.
        log: Takes the text of each warning. It is Python's logging by default, and None drops them.

    Attributes:
        done: Whether the episode has had its last command, until `end_episode` or the next `step`.

    Raises:
        InputError: The method is `oracle`, which needs a simulation.
    """

    def __init__(self, setup: Setup, log: Callable[[str], object] | None = _log.warning) -> None:
        if loaded(setup, "Agent").method.knows_truth:
            raise InputError("`oracle` exists in simulation only. Choose another `method`.")
        self._model = setup.model
        self._controller = Controller(setup.model, setup.config, log=log)
        kind = EndlessDriver if setup.model.endless else EpisodeDriver
        self._driver: Driver = kind(setup, self._controller)
        self.done = False
        # The number of the episode's next step, and the last value that each signal was given.
        self._step = 0
        self._held: dict[str, float] = {}
        # What led to the reading that met the task's condition, and that reading.
        self._last: StepResult | None = None

    def __reduce__(self) -> NoReturn:
        raise InputError(
            "An Agent cannot be copied or sent to another process. Send its setup, and the file "
            "of `save_prior`."
        )

    @property
    def posterior(self) -> Posterior:
        """The belief so far, with `mean`, `std` and `noise`."""
        return self._driver.posterior

    @property
    def warnings(self) -> list[Finding]:
        """The latest of each kind of thing that the data showed against the model."""
        return self._driver.warnings

    @property
    def path(self) -> Array:
        """The planned states, a row each from the present one to the horizon. It may have none."""
        plan = self._controller.plan if self._step and not self._last else None
        own = self._model.nx_task
        if plan is None:
            return np.empty((0, own))
        return plan.states[self._step - 1 - plan.step :, :own].copy()

    @property
    def exploring(self) -> bool:
        """Whether it explores as its method does. Set it to false to plan on the belief's mean."""
        return self._controller.exploring

    @exploring.setter
    def exploring(self, explores: bool) -> None:
        self._controller.exploring = explores

    @property
    def frozen(self) -> bool:
        """Whether the belief stays as it is. It may be set at any time."""
        return self._controller.observer.frozen

    @frozen.setter
    def frozen(self, frozen: bool) -> None:
        self._controller.observer.frozen = bool(frozen)

    def step(
        self,
        reading: ArrayLike,
        *,
        reward: float | None = None,
        applied: ArrayLike | None = None,
        signals: Mapping[str, Any] | None = None,
        proposal: ArrayLike | None = None,
        budget: float = math.inf,
    ) -> Command:
        """Learn from a reading, and return the input for it, which is finite and within bounds.

        Args:
            reading: One number for each state, or for each measurement if the task has them, in
                their own units. A missing one is NaN.
            reward: The stage reward that was measured for the last step.
            applied: The inputs that the plant took at the last step, if they were not the command.
            signals: New values by name, from this step on: one, or one for each step. The last is
                held, through later episodes too.
            proposal: Another controller's input. The command is that very input while a safe way
                out remains, and else the nearest that leaves one. NaN stands for the safe input.
                From the first proposal on, the method is `adaptive`.
            budget: The seconds after which no further work begins, and the best plan so far is
                used. An episode's first step takes as long as its search does.

        Returns:
            The `input`, with its `status`, `solve_time`, `slack` and `intervention`. For a reading
            that meets the task's condition to end, and has no proposal, it is the safe input.

        Raises:
            InputError: An argument has the wrong shape. The agent is then as it was.
        """
        started = time.perf_counter()
        model = self._model
        result = self._checked(reading, reward, applied)
        wanted = None if proposal is None else vector(proposal, model.nu, "The proposal")
        news = by_column(list(model.signals), {} if signals is None else signals)
        check_budget(budget)
        if self.done:
            # The reading is of the next episode, and may have no step that leads to it.
            self._end(self._last or result._replace(reading=np.full(model.ny, np.nan)), math.nan)
        if wanted is not None:
            self._driver.adapt()
        if not self._step:
            self._driver.begin(result.reading, {**self._held, **(signals or {})}, wanted)
            result = StepResult(result.reading)
        command = self._driver.command(self._step, result, signals, wanted, budget)
        names = list(model.signals)
        self._held |= {names[column - SIGNALS.start]: own[-1] for column, own in news.items()}
        last = self._ended_on(result)
        # The plant may well go on under its own controller, which then stays filtered.
        command = last if last and wanted is None else command
        self._step += 1
        self.done = self._last is not None or self._step >= model.last_step
        return replace(command, solve_time=time.perf_counter() - started)

    def prepare(self) -> None:
        """Use the time before the next reading arrives. Without a `budget` it changes no result."""
        if self._step and not self.done:
            self._driver.prepare()

    def end_episode(
        self,
        reading: ArrayLike | None = None,
        *,
        reward: float | None = None,
        applied: ArrayLike | None = None,
        final_reward: float | None = None,
    ) -> None:
        """Learn the episode, however far it has come. The plant may then be put anywhere.

        Args:
            reading: The one that the last command led to. Without it, that step is not learnt.
            reward: As for `step`.
            applied: As for `step`.
            final_reward: The terminal reward, as measured.

        Raises:
            InputError: An argument has the wrong shape. The agent is then as it was.
        """
        unread = np.full(self._model.ny, np.nan)
        result = self._checked(unread if reading is None else reading, reward, applied)
        final = math.nan if final_reward is None else vector(final_reward, 1, "`final_reward`")[0]
        if self._step:
            self._end(self._last or result, final)

    def save_prior(self, path: str | Path) -> None:
        """Write the belief so far, for a config's `prior_file`.

        Args:
            path: The JSON file, which is replaced if it exists.

        Raises:
            CbmpcError: It cannot be written.
        """
        if not isinstance(path, str | PathLike):
            raise InputError(f"`path` is {path!r:.40}. Give that of a JSON file.")
        write_prior(Path(path), self._model, self.posterior.as_prior(), {"from": "an Agent"})

    def _checked(self, reading: ArrayLike, reward: Any, applied: ArrayLike | None) -> StepResult:
        model = self._model
        return StepResult(
            vector(reading, model.ny, "The measurement" if model.sensors else "The state"),
            None if applied is None else vector(applied, model.nu, "`applied`"),
            math.nan if reward is None else float(vector(reward, 1, "`reward`")[0]),
        )

    def _ended_on(self, result: StepResult) -> Command | None:
        """Return the command for a reading that meets the task's condition, and note the end."""
        model = self._model
        state = self._controller.estimate
        if model.end is None or state is None or not self._step:
            return None
        context = self._controller.observer.timeline[self._step]
        if not model.ends_at(state, context):
            return None
        self._last = result
        return Command(model.safe_input(state, context), Status.SAFE)

    def _end(self, result: StepResult, final_reward: float) -> None:
        self._driver.end(None if self._last else result, final_reward)
        self._step = 0
        self._last = None
        self.done = False
