"""What every node of the graph shares: its setup, its messages and its sign of life."""

import inspect
import json
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Generic

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray, String

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.nodes.protocol import messages
from cbmpc_ros.nodes.protocol.envelope import M, Message, Tag
from cbmpc_ros.nodes.protocol.messages import Directive, Phase, latched
from cbmpc_ros.nodes.protocol.reader import Malformed
from cbmpc_ros.system import hurry


class GraphNode:
    """One process of the graph. Its `node` is the ROS node.

    Setting `done` ends the process, and an exception in a callback ends it as a failure.
    """

    role: str
    # Whether a deadline depends on this node.
    timely = False
    # How many unread messages a topic of a flight stack keeps.
    depth = 50

    def __init__(self, node: Node, setup: Setup) -> None:
        self.node = node
        self.log = node.get_logger()
        self.setup = setup
        self.model = self.setup.model
        self.config = self.setup.config
        self.done = False
        self.failure: BaseException | None = None
        # Told that the node's work is done and stored, and for how many seconds it may yet speak.
        self.on_last_words: Callable[[int], object] = lambda seconds: None
        # What the node is waiting for, when it is a person and so may take any time.
        self.waiting_for = ""
        self.fingerprint = setup.fingerprint()
        self._identity = secrets.token_hex(8)
        self._publishers: dict[type[Message], Any] = {}
        self._presence = node.create_publisher(String, messages.PRESENCE, latched())
        self._responsive = 0.0
        self._leaving = threading.Event()
        self._beat = threading.Thread(target=self._keep_beating, daemon=True)

    def announce(self) -> None:
        """Start the sign of life, on a thread so that it goes on through a long solve."""
        self.every(messages.REPEAT_SECONDS, self._on_repeat)
        self._beat.start()

    def keep_time(self) -> None:
        """Get ready to meet deadlines. Call once the node has all its threads."""
        if not self.timely or self.config.lockstep:
            return
        # rclpy looks up the caller of each log message, which takes 30 ms the first time.
        inspect.stack()
        try:
            hurry(self.config.ros.priority)
        except PermissionError:
            self.log.warning(
                f"'ros.priority' is {self.config.ros.priority}, which this user may not have, so "
                "the node runs without it. Allow it with `rtprio` in /etc/security/limits.conf."
            )

    def repeat(self) -> None:
        """Say again whatever has not yet taken effect. Called every REPEAT_SECONDS."""

    def close(self) -> None:
        if self._beat.is_alive():
            self._leaving.set()
            self._beat.join()

    def advertise(self, *kinds: type[Message]) -> None:
        for kind in kinds:
            self._publishers[kind] = self.node.create_publisher(
                Float64MultiArray, kind.topic, latched(10 if kind is messages.Observation else 1)
            )

    def send(self, message: Message) -> None:
        self._publishers[type(message)].publish(message.encode())

    def is_heard(self, kind: type[Message]) -> bool:
        return bool(self._publishers[kind].get_subscription_count())

    def listen(self, kind: type[M], callback: Callable[[M], None], depth: int = 10) -> Any:
        """Subscribe. A malformed message never reaches the callback."""

        def receive(raw: Float64MultiArray) -> None:
            try:
                message = kind.decode(raw, self.model, lossy=self.config.plant != "simulation")
            except Malformed as error:
                self.log.warning(
                    f"Ignored a message on {kind.topic}: {error}.", throttle_duration_sec=5.0
                )
                return
            callback(message)

        return self.node.create_subscription(
            Float64MultiArray, kind.topic, self.guarded(receive), latched(depth)
        )

    def every(self, seconds: float, callback: Callable[[], None]) -> Any:
        """Start a timer on the steady clock, which no time server can step."""
        call = self.guarded(callback)
        # rclpy would pass timer info to a callback that takes arguments.
        return self.node.create_timer(
            seconds, lambda: call(), clock=Clock(clock_type=ClockType.STEADY_TIME)
        )

    def guarded(self, callback: Callable[..., Any]) -> Callable[..., None]:
        """Wrap a timer's or a subscription's callback, since executors differ on exceptions."""

        def call(*arguments: Any) -> None:
            try:
                if not self.done:
                    callback(*arguments)
            except Exception as error:
                self.failure = error
                self.done = True

        return call

    def _on_repeat(self) -> None:
        self._responsive = time.monotonic()
        self.repeat()

    def _keep_beating(self) -> None:
        while True:
            left = self._leaving.is_set()
            facts = {
                "role": self.role,
                "identity": self._identity,
                "config": self.fingerprint,
                "waiting_for": self.waiting_for,
                "busy": time.monotonic() - self._responsive > 3 * messages.REPEAT_SECONDS,
                "left": left,
            }
            self._presence.publish(String(data=json.dumps(facts)))
            if left:
                return
            self._leaving.wait(messages.REPEAT_SECONDS)


class Follower(GraphNode):
    """A node that does as the manager directs. It follows each phase once, and in order."""

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self.directive: Directive | None = None
        self._past_runs: set[int] = set()
        self.listen(Directive, self._on_directive)

    @property
    def tag(self) -> Tag | None:
        return self.directive.tag if self.directive else None

    def follow(self, directive: Directive, before: Directive | None) -> None:
        """React to a new attempt or a new phase."""
        raise NotImplementedError

    def _on_directive(self, directive: Directive) -> None:
        before = self.directive
        if directive.tag.run in self._past_runs:
            return
        if before and before.tag.run != directive.tag.run:
            self._past_runs.add(before.tag.run)
        elif before and directive.order[:2] <= before.order[:2]:
            # Within a phase, a directive only says what is stored, and what a service has asked.
            if directive.order >= before.order:
                self.directive = directive
            return
        self.directive = directive
        self.follow(directive, before)
        self.done = self.done or directive.phase is Phase.DONE


class Latest(Generic[M]):
    """The furthest message of each of the last few attempts, which may outrun their directive."""

    def __init__(self) -> None:
        self._kept: dict[Tag, tuple[int, M]] = {}

    def offer(self, message: M, rank: int = 0) -> None:
        if rank >= self._kept.get(message.tag, (0,))[0]:
            self._kept[message.tag] = rank, message
        if len(self._kept) > 4:
            del self._kept[next(iter(self._kept))]

    def get(self, tag: Tag | None) -> M | None:
        return self._kept[tag][1] if tag is not None and tag in self._kept else None


class Unstored(Generic[M]):
    """Messages that are kept until the manager's tag has passed theirs.

    Attributes:
        repeats: How often the oldest has been due.
    """

    def __init__(self) -> None:
        self._kept: deque[M] = deque()
        self.repeats = 0

    def add(self, message: M) -> None:
        self._kept.append(message)

    def count(self, tag: Tag | None) -> int:
        while tag and self._kept and self._kept[0].tag < tag:
            self._kept.popleft()
            self.repeats = 0
        return len(self._kept)

    def due(self, tag: Tag | None) -> M | None:
        """Return the oldest, which is the one that the manager needs next."""
        if not self.count(tag):
            return None
        self.repeats += 1
        # The first sending has most likely arrived, and a large one is not free to send.
        return self._kept[0] if self.repeats > 1 else None
