"""A node's clocks."""

import time

from rclpy.node import Node


class NodeTime:
    """The `TimeSource` of a `PlantClock` in a node."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.simulated = bool(node.get_parameter("use_sim_time").value)

    def steady(self) -> float:
        return time.monotonic()

    def stamp(self) -> float:
        return float(self._node.get_clock().now().nanoseconds / 1e9)

    def is_published(self) -> bool:
        return bool(self._node.count_publishers("/clock"))
