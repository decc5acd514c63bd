"""Reward, regret and uncertainty, each as one number an episode, for plotting tools."""

from collections.abc import Callable, Iterator

from rclpy.node import Node
from std_msgs.msg import Float64

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.nodes.protocol.messages import Tag, latched
from cbmpc_ros.nodes.views.history import BACKLOG, EpisodeHistory
from cbmpc_ros.nodes.views.lazy_publisher import LazyPublisher
from cbmpc_ros.nodes.views.oracle import Oracle
from cbmpc_ros.nodes.views.watch import Watch


class Curve(LazyPublisher):
    """While subscribed to, it goes through the episodes in order, from the last finished one."""

    def __init__(self, node: Node, name: str) -> None:
        # Deep, because a lockstep run finishes many episodes between two updates.
        super().__init__(node, Float64, f"cbmpc/view/{name}", latched(100))
        self._history: EpisodeHistory | None = None
        self._idle = True
        self.next = 0

    def extend(self, history: EpisodeHistory, point: Callable[[int], float | None]) -> None:
        """Publish each episode's point, up to the first that is not ready."""
        for index in self._due(history):
            if (value := point(index)) is None:
                return
            self.publish(Float64(data=value))

    def _due(self, history: EpisodeHistory) -> Iterator[int]:
        if history is not self._history:
            self._history = history
            self._idle = True
            self.next = 0
        # Creeping along the backlog's end, a slow oracle would be too late for every episode.
        if self._idle or history.finished - self.next > BACKLOG:
            self.next = max(self.next, history.finished - 1)
        self._idle = not self.viewers
        while self.viewers and self.next < history.finished:
            if self.next in history.scores:
                yield self.next
            elif history.can_read or self.next == history.finished - 1:
                return
            self.next += 1


class Curves:
    def __init__(self, node: Node, setup: Setup) -> None:
        self._setup = setup
        self._log = node.get_logger()
        self._reward = Curve(node, "reward")
        self.uncertainty = Curve(node, "uncertainty")
        # Only a simulation has a truth, and noise that can be met again. Without an end, an oracle
        # would have to keep up with the whole run.
        has_oracle = setup.config.plant == "simulation" and not setup.model.endless
        self._regret = Curve(node, "regret") if has_oracle else None
        self.publishers = [c for c in (self._reward, self.uncertainty, self._regret) if c]
        self._oracle: Oracle | None = None
        self._sampled: Tag | None = None

    def on_sample(self, watch: Watch) -> None:
        """Publish the uncertainty that an episode starts with, once however often it is tried."""
        if watch.sampled and (tag := watch.sampled.tag._replace(attempt=0)) != self._sampled:
            self._sampled = tag
            self.uncertainty.publish(Float64(data=watch.uncertainty))

    def update(self, watch: Watch) -> None:
        history = watch.history
        regret = self._regret
        self._reward.extend(history, lambda index: history.scores[index].reward)
        if regret is None:
            return
        if not regret.viewers:
            self.close()
            regret.extend(history, lambda _: None)
            return
        oracle = self._oracle = self._oracle or Oracle(self._setup)

        def point(index: int) -> float | None:
            best = oracle.value(index)
            return None if best is None else best - history.scores[index].value

        try:
            regret.extend(history, point)
            # Ahead of time, so that the last episode's is ready when the run ends.
            oracle.value(regret.next)
        except CbmpcError as error:
            self._log.warning(f"{error} Regret is no longer published.")
            self._regret = None
            self.close()

    def close(self) -> None:
        if self._oracle:
            self._oracle.close()
            self._oracle = None
