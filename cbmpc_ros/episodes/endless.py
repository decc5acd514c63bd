"""The controller of a task without an end, which keeps its own belief and never stops to learn.

Its steps are cut into stretches. At each boundary it writes all that it knows into a checkpoint,
and builds itself anew from that, with a new sample. So nothing grows with the run, and a run that
resumes from a checkpoint is in the very state of one that went on.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.endless_belief import EndlessBelief, Sampler
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.mpc.controller import Controller


class EndlessController:
    """Call `begin` or `go_on`, and then `command` for each step. Steps count on over boundaries.

    Args:
        setup: That of a task without an end.
        controller: The MPC, whose `log` takes the warnings.
        crossed: Takes the checkpoint of each boundary.

    Attributes:
        method: The one that the next sample is for.
        episode: The number of the present stretch.
        sample: Its parameters.
        belief: What makes the checkpoints, and has the findings.
    """

    def __init__(
        self,
        setup: Setup,
        controller: Controller,
        crossed: Callable[[Checkpoint], object] = lambda checkpoint: None,
    ) -> None:
        self._setup = setup
        self._controller = controller
        self._crossed = crossed
        self._length = setup.model.steps - 1
        self.method = setup.method
        self.episode = 0
        self.sample = controller.observer.sample
        self.belief = EndlessBelief(setup, controller.observer, controller.warn)
        self._sampler = Sampler(setup)
        self._start = Checkpoint(setup.prior)
        # The number of the stretch's first step, and whether the controller has its sample.
        self._first = 0
        self._has_begun = False

    @property
    def posterior(self) -> Posterior:
        """The belief after the latest reading."""
        running = self._controller.observer.belief
        if self._has_begun and running:
            return running.posterior
        return self._sampler.posterior(self._start)

    def checkpoint(self) -> Checkpoint:
        """Return the belief after the latest reading, for an episode that begins anew."""
        if not self._has_begun:
            return self._start
        return self.belief.checkpoint(self._start, self.episode, self._first)

    def begin(
        self,
        checkpoint: Checkpoint,
        episode: int,
        reading: Array,
        signals: Mapping[str, Any] | None = None,
        proposal: Array | None = None,
    ) -> None:
        """Search for a first plan, at the start of an episode."""
        self._take(checkpoint.for_new_episode(self._setup.model), episode, 0)
        self._controller.begin(self.sample, reading, episode, signals=signals, proposal=proposal)
        self._has_begun = True

    def go_on(self, checkpoint: Checkpoint) -> None:
        """Take the stretch after a boundary's checkpoint."""
        self._rebuild(checkpoint, checkpoint.episode + 1, checkpoint.first + self._length)

    def renew(self) -> None:
        """Take a new sample within the stretch, as for another `method`."""
        if self._has_begun:
            self._rebuild(self._whole_checkpoint(), self.episode, self._first)

    def end(self) -> None:
        """Keep the belief of an episode that is over."""
        if self._has_begun:
            self._close()
            self._start = self.checkpoint()
            self._has_begun = False
            self.episode += 1

    def command(self, step: int, reading: Array, **others: Any) -> Command:
        """Return the input for a step. The other arguments are those of `Controller.command`."""
        self.cross(step)
        return self._controller.command(step, reading, **others)

    def prepare(self) -> None:
        """Use the time before the next reading, for a boundary too. It never changes a result."""
        if self._has_begun:
            self.cross(self._controller.observer.step + 1)
            self._controller.prepare()

    def cross(self, step: int) -> None:
        """Pass the boundaries that lie before a step."""
        while step >= self._first + self._length:
            self._close()
            checkpoint = self._whole_checkpoint()
            self._crossed(checkpoint)
            self.go_on(checkpoint)

    def _close(self) -> None:
        if running := self._controller.observer.belief:
            running.close()

    def _whole_checkpoint(self) -> Checkpoint:
        controller = self._controller
        return replace(self.checkpoint(), bindings=controller.bindings, memory=controller.memory())

    def _rebuild(self, checkpoint: Checkpoint, episode: int, first: int) -> None:
        self._take(checkpoint, episode, first)
        step = checkpoint.first + checkpoint.step
        self._controller.go_on(self.sample, episode, step, checkpoint.memory)
        self._has_begun = True

    def _take(self, checkpoint: Checkpoint, episode: int, first: int) -> None:
        self._start = checkpoint
        self.episode = episode
        self._first = first
        self.belief.recall(checkpoint, episode)
        self.sample = self._sampler.sample(checkpoint, episode, first, self.method)
