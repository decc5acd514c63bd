"""The estimator: a posterior that learns from whole episodes and is sampled before each."""

from cbmpc_ros.episodes.episode import Trace
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.sampling import Sample, Stream, draw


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
        self.posterior.forget()
        self.posterior.update(trace.transitions())
        self.episodes += 1
