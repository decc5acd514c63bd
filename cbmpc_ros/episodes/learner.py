"""The estimator: a posterior that learns from whole episodes and is sampled before each."""

import numpy as np
from numpy.typing import ArrayLike

from cbmpc_ros.episodes.episode import SCALARS, Trace
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.sampling import Sample, Stream, draw
from cbmpc_ros.model.arrays import Array


class Learner:
    """`episodes` counts the episodes learnt, and so is the number of the next one."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.posterior = Posterior(setup.model, setup.prior, setup.config.learning)
        self.episodes = 0

    def sample(self) -> Sample:
        """Return the next episode's parameters: the same ones until `learn` is called."""
        rng = self._setup.generator(Stream.SAMPLE, self.episodes)
        return draw(self.posterior, self._setup.config.method, rng)

    def learn(self, trace: Trace) -> None:
        """Update the posterior with an episode, complete or not."""
        self.posterior.learn_episode(trace.transitions())
        self.episodes += 1

    def observe(
        self,
        states: ArrayLike,
        inputs: ArrayLike,
        rewards: ArrayLike | None = None,
        final_reward: float | None = None,
    ) -> None:
        """Learn an episode from plain arrays, with one more state than inputs and stage rewards."""
        model = self._setup.model
        x, u = np.asarray(states, dtype=float), np.asarray(inputs, dtype=float)
        count = len(x) - 1 if x.ndim else 0
        r = np.full(count, np.nan) if rewards is None else np.asarray(rewards, dtype=float)
        found = x.shape, u.shape, r.shape
        if found != ((count + 1, model.nx), (count, model.nu), (count,)):
            raise InputError(
                f"States, inputs and rewards have the shapes {found}. For n steps, give "
                f"(n + 1, {model.nx}), (n, {model.nu}) and (n,)."
            )
        table = np.column_stack([r, np.zeros((count, SCALARS - 1)), u, x[1:]])
        self.learn(
            Trace(x[0], table, final_reward=np.nan if final_reward is None else final_reward)
        )


class KnownTruth:
    """The oracle's belief, which has nothing to learn."""

    def __init__(self, truth: Array) -> None:
        self._sample = Sample.certain(truth)

    def sample(self) -> Sample:
        return self._sample

    def learn(self, trace: Trace) -> None:
        """The data add nothing to the truth."""
