"""The estimator node: learns from stored episodes, and samples for each new one."""

from rclpy.node import Node

from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.nodes.protocol.messages import Directive, Phase, Request, Sampled, Stored, Warned
from cbmpc_ros.nodes.protocol.node import Follower

# The repeats for which the run's end waits for its last episode: less than the manager's farewell.
_LAST_CALLS = 8


class EstimatorNode(Follower):
    """It asks the manager for each episode that it lacks, so a restart needs no special path."""

    role = "estimator"

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self._learner = Learner(self.setup, self._warn)
        self._sampled: Sampled | None = None
        self._end: Directive | None = None
        self._calls = 0
        # The plant has the truth, and a task without an end is learnt by its controller.
        self._is_idle = setup.method.knows_truth or self.model.endless
        self.advertise(Request, Sampled, Warned)
        if not self.model.endless:
            self.listen(Stored, self._on_stored)

    def follow(self, directive: Directive, before: Directive | None) -> None:
        if before and before.tag.run != directive.tag.run:
            self._learner = Learner(self.setup, self._warn)
        self._advance()

    def repeat(self) -> None:
        if self._end:
            self._calls += 1
            self._on_directive(self._end)
        elif self._sampled and self._sampled.tag == self.tag:
            if self.directive and self.directive.phase is Phase.PREPARE:
                self.send(self._sampled)
        else:
            self._advance()

    def _on_directive(self, directive: Directive) -> None:
        """Hold the run's end back if it overtook the last episode, whose warnings are still due."""
        tag = directive.tag
        own = self.directive
        self._end = None
        if (
            directive.phase is Phase.DONE
            and own
            and (own.tag.run, own.tag.episode) == (tag.run, self._learner.episodes)
            and self._learner.episodes == tag.episode - 1
            and not self._is_idle
            and self._calls < _LAST_CALLS
        ):
            self._end = directive
            self.send(Request(tag._replace(episode=self._learner.episodes)))
        else:
            super()._on_directive(directive)

    def _on_stored(self, stored: Stored) -> None:
        tag = self.tag
        if tag and stored.tag.run == tag.run and stored.tag.episode == self._learner.episodes:
            learner = self._learner
            learner.learn(stored.trace)
            self._advance()
            after = tag._replace(episode=learner.episodes)
            self.send(Warned(after, learner.left_out, learner.warnings))
            if self._end:
                self._on_directive(self._end)

    def _warn(self, text: str) -> None:
        self.log.warning(text)

    def _advance(self) -> None:
        directive = self.directive
        learnt = self._learner.episodes
        if directive is None or directive.phase > Phase.RUN or self._is_idle:
            return
        tag = directive.tag
        if learnt < tag.episode:
            self.send(Request(tag._replace(episode=learnt)))
        elif learnt == tag.episode and not (self._sampled and self._sampled.tag == tag):
            self._sampled = Sampled(tag, self._learner.sample())
            self.send(self._sampled)
