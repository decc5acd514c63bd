"""The parameters that an episode is planned with, and the random streams behind a run."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.config import Method

# Enough columns to be exact for most tasks, and few enough to be cheap for large ones.
_SPREAD_COLUMNS = 40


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
class Sample:
    """An episode's parameters, with the posterior that they came from.

    `spread` is a square root of the covariance for the guarded method, and else has no columns.
    `excess_noise` is each state's standard deviation beyond the stated one, if the data show any,
    and `delay` the steps by which they show the inputs to act later than stated.
    """

    parameters: Array
    mean: Array
    std: Array
    spread: Array = field(default_factory=lambda: np.empty((0, 0)))
    excess_noise: Array | None = None
    delay: float = 0.0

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
    parameters = mean if method == "nominal" else posterior.sample(rng)
    if method == "guarded":
        spread = posterior.directions(_SPREAD_COLUMNS)
        # A filtered state and excess noise need margins even if the dynamics are known.
        if (posterior.regression.filtered or excess_noise is not None) and not spread.shape[1]:
            spread = np.zeros((mean.size, 1))
        return Sample(parameters, mean, posterior.std, spread, excess_noise)
    return Sample(parameters, mean, posterior.std, excess_noise=excess_noise)
