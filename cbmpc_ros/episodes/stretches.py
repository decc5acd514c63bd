"""A run without an end, as it is kept by a process other than its controller's."""

from dataclasses import replace

from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.endless_belief import Sampler, caught_up
from cbmpc_ros.episodes.episode import Episode
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.writer import Resumption, RunWriter
from cbmpc_ros.learning.sampling import Sample


class Stretches:
    """Stores each stretch with the belief after it, and draws the sample that the next one has.

    Attributes:
        checkpoint: The belief after the last stretch that is stored.
    """

    def __init__(self, setup: Setup, store: RunWriter) -> None:
        self._setup = setup
        self._store = store
        self._sampler = Sampler(setup)
        self.checkpoint = Checkpoint(setup.prior)

    def resume(self) -> Resumption:
        """Return where a new attempt begins. Steps that had to be learnt again are so only once."""
        resumption = self._store.resumption()
        self.checkpoint = resumption.checkpoint
        self._store.put_checkpoint(self.checkpoint)
        return resumption

    def sample(self, index: int, first: int) -> Sample:
        """Return that of the next stretch, given its number and that of its first step."""
        setup = self._setup
        start = self.checkpoint if first else self.checkpoint.for_new_episode(setup.model)
        sample = self._sampler.sample(start, index, first, setup.method)
        # Only a controller needs the covariance, which may be large.
        return replace(sample, exploration=None)

    def finish(self, episode: Episode, crossed: Checkpoint | None) -> Episode:
        """Store a stretch. Without its controller's checkpoint, its steps are learnt here."""
        if crossed:
            episode = replace(episode, bindings=crossed.bindings)
        stretch = episode.index, episode.trace
        self.checkpoint = crossed or caught_up(self._setup, self.checkpoint, [stretch])
        self._store.finish(episode, self._store.hint, self.checkpoint)
        return episode
