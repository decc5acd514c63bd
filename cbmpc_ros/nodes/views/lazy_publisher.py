"""A publisher that knows whether its work is wanted."""

from collections.abc import Callable
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import QoSProfile


class LazyPublisher:
    def __init__(self, node: Node, kind: type, topic: str, qos: QoSProfile | int) -> None:
        self._publisher = node.create_publisher(kind, topic, qos)
        self.viewers = 0
        self._shown: object = None

    def look(self) -> bool:
        """Count the subscribers, and return whether there are any."""
        before = self.viewers
        self.viewers = self._publisher.get_subscription_count()
        # A newcomer that is not transient-local gets nothing that was sent before.
        if self.viewers > before:
            self._shown = None
        return self.viewers > 0

    def publish(self, message: Any) -> None:
        self._publisher.publish(message)

    def show(self, version: object, build: Callable[[], Any]) -> None:
        """Build and publish a message, unless nobody listens or they have this version."""
        if self.viewers and version != self._shown:
            self._shown = version
            self.publish(build())

    def flush(self, seconds: float) -> None:
        """Give the last message a moment to arrive."""
        if self.viewers and seconds > 0:
            self._publisher.wait_for_all_acked(Duration(nanoseconds=int(seconds * 1e9)))
