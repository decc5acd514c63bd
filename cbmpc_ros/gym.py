"""The safety filter as a Gymnasium wrapper. This module alone needs `gymnasium`."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbmpc_ros.episodes.agent import Agent
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.libraries import pip_install
from cbmpc_ros.model.arrays import vector

try:
    import gymnasium
except ImportError:
    raise ImportError(f"cbmpc_ros.gym needs Gymnasium. Run `{pip_install('gymnasium')}`.") from None

__all__ = ["SafetyFilter"]

_log = logging.getLogger(__name__)


class SafetyFilter(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Passes each action on while a safe way out remains, and else changes it as little as it can.

    The plant is learnt meanwhile, through all episodes. Each step's `info` gains `applied`, the
    action that the environment got, and `intervention`, which is None if that was the one given.
    A task with an end is kept safe only up to it, so there the episode is truncated.

    Args:
        env: An environment whose actions are a `Box` of the task's inputs, in their units.
        setup: What `load` returns.
        reading: Turns an observation into the task's states or measurements, if it is not those.
        signals: Gives the task's signals by name, from an observation and its `info`.
        log: As for `Agent`.

    Attributes:
        agent: The filter, with its `posterior` and `save_prior`.

    Raises:
        InputError: The environment's spaces do not fit the task.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        setup: Setup,
        *,
        reading: Callable[[Any], ArrayLike] | None = None,
        signals: Callable[[Any, dict[str, Any]], Mapping[str, Any]] | None = None,
        log: Callable[[str], object] | None = _log.warning,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, setup=setup, reading=reading, signals=signals, log=log, _disable_deepcopy=True
        )
        gymnasium.Wrapper.__init__(self, env)
        self.agent = Agent(setup, log)
        self._model = setup.model
        self._read = reading or (lambda observation: np.ravel(observation))
        self._signals = signals or (lambda observation, info: {})
        self._check_spaces(reads_itself=reading is None)
        # The latest observation with its `info`, and the action that led to it.
        self._seen: tuple[Any, dict[str, Any]] | None = None
        self._applied: ArrayLike | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Learn the episode that is over, and reset the environment.

        Args:
            seed: The environment's.
            options: Likewise.
        """
        if self._seen:
            self.agent.end_episode(self._read(self._seen[0]), applied=self._applied)
        self._seen = self.env.reset(seed=seed, options=options)
        self._applied = None
        return self._seen

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Filter an action, and step the environment.

        Args:
            action: The proposal.
        """
        if self._seen is None:
            raise InputError("The environment has no state yet. Call reset() first.")
        command = self.agent.step(
            self._read(self._seen[0]),
            applied=self._applied,
            signals=self._signals(*self._seen),
            proposal=vector(np.ravel(action), self._model.nu, "The action"),
        )
        space = self.action_space
        applied = command.input.astype(space.dtype).reshape(space.shape)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        info = {**info, "applied": applied, "intervention": command.intervention}
        self._seen = observation, info
        self._applied = applied.ravel()
        return observation, reward, terminated, truncated or self.agent.done, info

    def _check_spaces(self, reads_itself: bool) -> None:
        model = self._model
        space = self.action_space
        if not isinstance(space, gymnasium.spaces.Box) or space.low.size != model.nu:
            raise InputError(
                f"The environment's actions are {space}. Give it a Box of {model.nu} numbers: "
                f"{', '.join(model.input_names)}."
            )
        slack = 1e-6 * (model.input_upper - model.input_lower)
        wider = (model.input_lower + slack < space.low.ravel()) | (
            model.input_upper - slack > space.high.ravel()
        )
        if wider.any():
            index = int(wider.argmax())
            raise InputError(
                f"The task lets '{model.input_names[index]}' go further than the environment does. "
                f"Bound it within {space.low.flat[index]:g} to {space.high.flat[index]:g}."
            )
        shape = self.observation_space.shape
        if reads_itself and (shape is None or np.prod(shape) != model.ny):
            raise InputError(
                f"The environment's observations are {self.observation_space}, and the task reads "
                f"{', '.join(model.reading_names)}. Give `reading`, which turns one into the other."
            )
