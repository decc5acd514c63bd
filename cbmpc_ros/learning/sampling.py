"""The parameters that an episode is planned with, and the random streams behind a run."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from cbmpc_ros.config.schema import Method
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.prior import Prior

# Enough columns to be exact for most tasks, and few enough to be cheap for large ones.
SPREAD_COLUMNS = 40


class Stream(IntEnum):
    TRUTH = 0
    START = 1
    NOISE = 2
    SAMPLE = 3
    SENSORS = 4


def generator(seed: int, experiment: int, stream: Stream, episode: int = 0) -> np.random.Generator:
    """Return a generator that depends on nothing that ran before, so any episode can be redone."""
    return np.random.default_rng(
        np.random.SeedSequence(seed, spawn_key=(experiment, int(stream), episode))
    )


@dataclass(frozen=True)
class Outlook:
    """The whole posterior, the episodes `done` and those `ahead`, and the seed of the draws."""

    belief: Prior
    done: int
    ahead: float
    seed: int


@dataclass(frozen=True)
class Sample:
    """An episode's parameters, with the posterior that they came from.

    `spread` is a square root of the covariance for `guarded` and `adaptive`, and else has no
    columns. `excess_noise` is each state's standard deviation beyond the stated one, if the data
    show any, and `delay` the steps by which they show the inputs to act later than stated. With an
    `outlook`, which is for `adaptive`, the parameters are the mean and the controller moves them.
    """

    parameters: Array
    mean: Array
    std: Array
    spread: Array = field(default_factory=lambda: np.empty((0, 0)))
    excess_noise: Array | None = None
    delay: float = 0.0
    outlook: Outlook | None = None

    @classmethod
    def certain(cls, parameters: Array) -> "Sample":
        return cls(parameters, parameters, np.zeros_like(parameters))


def draw(
    posterior: Posterior,
    method: Method,
    rng: np.random.Generator,
    excess_noise: Array | None = None,
) -> Sample:
    """Choose the parameters for one episode."""
    mean = posterior.mean
    parameters = mean if method in ("nominal", "adaptive") else posterior.sample(rng)
    if method in ("guarded", "adaptive"):
        spread = posterior.directions(SPREAD_COLUMNS)
        return Sample(parameters, mean, posterior.std, spread, excess_noise)
    return Sample(parameters, mean, posterior.std, excess_noise=excess_noise)


def outlook(posterior: Posterior, done: int, planned: int, rng: np.random.Generator) -> Outlook:
    """Return what the adaptive method needs for the episode after `done` of `planned`.

    A run may be resumed, so it is taken to go on past its end for half as long as it has lasted.
    That is stretched by a factor with a Pareto tail, which leaves every trial a chance in every
    episode. So no belief, however wrong, ends exploration for good.
    """
    left = max(planned - done - 1, 0) + done / 2
    stretch = 1 / math.sqrt(1 - rng.random())
    return Outlook(posterior.as_prior(), done, left * stretch, int(rng.integers(2**53)))
