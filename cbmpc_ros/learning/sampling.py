"""The parameters that an episode is planned with, and the random streams behind a run."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from cbmpc_ros.learning.explanation import AS_STATED, Explanation
from cbmpc_ros.learning.methods import GIVEN, ORACLE, Method
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.prior import Prior

# Enough columns to be exact for most tasks, and few enough to be cheap for large ones.
SPREAD_COLUMNS = 40


class RandomStream(IntEnum):
    """The independent sequences of random numbers in a run."""

    TRUTH = 0
    START = 1
    NOISE = 2
    SAMPLE = 3
    SENSORS = 4
    DRIFT = 5
    PROPOSALS = 6


def generator(
    seed: int, experiment: int, stream: RandomStream, episode: int = 0
) -> np.random.Generator:
    """Return a generator that depends on nothing that ran before, so any episode can be redone."""
    return np.random.default_rng(
        np.random.SeedSequence(seed, spawn_key=(experiment, int(stream), episode))
    )


@dataclass(frozen=True)
class Exploration:
    """What a method that adapts needs in order to learn and to explore within an episode.

    Attributes:
        belief: The whole posterior at the episode's start.
        episodes_done: How many episodes that posterior has learnt.
        episodes_ahead: How many later ones are expected to gain from what this one finds.
        seed: That of the episode's exploring draws.
    """

    belief: Prior
    episodes_done: int
    episodes_ahead: float
    seed: int

    @classmethod
    def after(
        cls, posterior: Posterior, done: int, planned: int, rng: np.random.Generator
    ) -> "Exploration":
        """Return that of the episode after `done` of a run's `planned` ones.

        A run may be resumed, so it is taken to go on past its end for half as long as it has
        lasted. That is stretched by a factor with a Pareto tail, which leaves every trial a chance
        in every episode. So no belief, however wrong, ends exploration for good.
        """
        left = max(planned - done - 1, 0) + done / 2
        stretch = 1 / math.sqrt(1 - rng.random())
        return cls(posterior.as_prior(), done, left * stretch, int(rng.integers(2**53)))


@dataclass(frozen=True)
class Sample:
    """An episode's parameters, with the posterior that they came from.

    Vectors of parameters have the shape (parameters,), with each entry in its own parameter's
    unit. `model.unpack` splits one by name.

    Attributes:
        parameters: What the episode's first plan is made on.
        mean: The posterior's mean.
        std: The posterior's standard deviations.
        spread: A square root of its covariance, of shape (parameters, columns), for a method that
            guards. Else it has no columns.
        excess_noise: Each state's standard deviation a step beyond the stated one, of shape (nx,),
            if the data show any.
        delay: The steps by which the data show the inputs to act later than stated.
        exploration: What a method that adapts needs besides.
        method: How the controller is to plan on this. A stored episode keeps the first three
            attributes only. Its method is `given`, which is planned on with fixed margins.
        noise: For a method that guards, each state's standard deviation a step before any excess,
            if it was fitted or learnt to be other than the task states.
        explanation: What else the data have shown, such as a load that the model lacks.
    """

    parameters: Array
    mean: Array
    std: Array
    spread: Array = field(default_factory=lambda: np.empty((0, 0)))
    excess_noise: Array | None = None
    delay: float = 0.0
    exploration: Exploration | None = None
    method: Method = GIVEN
    noise: Array | None = None
    explanation: Explanation = AS_STATED

    @classmethod
    def certain(cls, parameters: Array) -> "Sample":
        """Return the sample of parameters that are known exactly.

        Args:
            parameters: Their values, of shape (parameters,).
        """
        return cls(parameters, parameters, np.zeros_like(parameters), method=ORACLE)


def draw(
    posterior: Posterior,
    method: Method,
    rng: np.random.Generator,
    excess_noise: Array | None = None,
) -> Sample:
    """Choose the parameters for one episode."""
    mean = posterior.mean
    parameters = posterior.sample(rng) if method.draws else mean
    spread = posterior.directions(SPREAD_COLUMNS) if method.guards else np.empty((0, 0))
    return Sample(parameters, mean, posterior.std, spread, excess_noise, method=method)
